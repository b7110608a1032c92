"""Each point's few nearest candidates."""

import numpy as np

from mpimst.arrays import HIGHEST, Floats, Ints, chunks, order_by, ranges, run_sizes, run_starts

NONE = HIGHEST  # the key of no candidate
_CHUNK = 2**12  # points


class Packing:
    """A candidate as one integer key: the bits of its distance, with the lowest replaced by its id.

    Keys take 8 bytes, and sort by distance and then id. With ids below 2^32 a distance keeps 20 bits.
    """

    def __init__(self, id_bound: int) -> None:
        self._mask = (1 << id_bound.bit_length()) - 1

    def keys(self, ids: Ints, distances: Floats) -> Ints:
        """An infinite distance means no candidate."""
        return np.where(np.isinf(distances), NONE, distances.view(np.int64) & ~self._mask | ids)

    def ids(self, keys: Ints) -> Ints:
        """-1 where there is no candidate."""
        ids = keys & self._mask
        ids[keys == NONE] = -1
        return ids

    def distances(self, keys: Ints) -> Floats:
        return np.where(keys == NONE, np.inf, (keys & ~self._mask).view(np.float64))


class Shortlist:
    """For each of `length` points, the `keys` of the `width` nearest candidates so far, whatever order they came in."""

    def __init__(self, length: int, width: int, packing: Packing) -> None:
        self.packing = packing
        self.keys = np.full((length, width), NONE)

    def offer(self, points: Ints, keys: Ints, barred: Ints) -> None:
        """Offer each row of `keys` to the point at the same place in `points`, less that point's id in `barred`."""
        order = order_by(points)
        for part in chunks(len(order), 4 * _CHUNK):
            sizes = run_sizes(run_starts(points[order[part]]))
            turns = ranges(np.zeros_like(sizes), sizes)  # a point that is offered several rows takes them in turns
            for turn in range(sizes.max()):
                offers = order[part][turns == turn]
                who, offered = points[offers], keys[offers]
                offered[self.packing.ids(offered) == barred[who, None]] = NONE
                self.keys[who] = _merge(self.keys[who], offered)

    def absorb(self, other: "Shortlist") -> None:
        """Take the candidates of another list for the same points, less those that are here already."""
        for part in chunks(len(self.keys), _CHUNK):
            keys, offered = self.keys[part], other.keys[part]
            known = (self.packing.ids(offered)[:, :, None] == self.packing.ids(keys)[:, None, :]).any(axis=2)
            keys[:] = _merge(keys, np.where(known, NONE, offered))


def _merge(keys: Ints, offered: Ints) -> Ints:
    return np.sort(np.concatenate([keys, offered], axis=1), axis=1)[:, : keys.shape[1]]
