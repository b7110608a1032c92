"""Each point's few nearest candidates."""

import numpy as np

from mpimst.arrays import HIGHEST, Bools, Floats, Ints, chunks, order_by, ranges, run_sizes, run_starts


class Shortlist:
    """For each of `length` points, the `width` nearest of the candidates offered so far, in any order of offers.

    A candidate is one integer: the bits of its distance with the lowest replaced by its id, which is below `bound`.
    So candidates sort by distance and then id, and take 8 bytes.
    """

    def __init__(self, length: int, width: int, bound: int) -> None:
        self._id_mask = (1 << bound.bit_length()) - 1
        self.keys = np.full((length, width), HIGHEST)

    def pack(self, ids: Ints, distances: Floats) -> Ints:
        """An infinite distance means no candidate."""
        return np.where(np.isinf(distances), HIGHEST, distances.view(np.int64) & ~self._id_mask | ids)

    def ids(self, keys: Ints) -> Ints:
        """-1 where there is no candidate."""
        return np.where(keys == HIGHEST, -1, keys & self._id_mask)

    def distances(self, keys: Ints) -> Floats:
        return (keys & ~self._id_mask).view(np.float64)

    def drop(self, which: Bools) -> None:
        self.keys[which] = HIGHEST

    def offer(self, points: Ints, keys: Ints) -> None:
        """Offer each row of `keys` to the point at the same place in `points`, which may repeat."""
        order = order_by(points)
        sizes = run_sizes(run_starts(points[order]))
        turns = ranges(np.zeros_like(sizes), sizes)
        for turn in range(sizes.max(initial=0)):
            offers = order[turns == turn]
            self.keys[points[offers]] = _merge(self.keys[points[offers]], keys[offers])

    def absorb(self, other: "Shortlist") -> None:
        """Take the candidates of another list for the same points, less those that are here already."""
        for part in chunks(len(self.keys), 2**12):
            keys, offered = self.keys[part], other.keys[part]
            known = (self.ids(offered)[:, :, None] == self.ids(keys)[:, None, :]).any(axis=2)
            keys[:] = _merge(keys, np.where(known, HIGHEST, offered))


def _merge(keys: Ints, offered: Ints) -> Ints:
    return np.sort(np.concatenate([keys, offered], axis=1), axis=1)[:, : keys.shape[1]]
