"""Each point's few nearest candidates."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mpimst.arrays import Floats, Ints, Records, RowStore, order_by, ranges, records, run_sizes, run_starts
from mpimst.geometry.lists_loops import NONE, push_all
from mpimst.mpc.distributed import Distributed, Ghosts
from mpimst.mpc.scatter import Scatter


def edges_of(u: Ints, v: Ints, length: Floats) -> Records:
    return records(u=np.minimum(u, v), v=np.maximum(u, v), length=length)


class KeyPacking:
    """A candidate as one integer key: the bits of its distance, with the lowest replaced by its id.

    Keys take 8 bytes, and sort by distance and then id. With ids below 2^32 a distance keeps 20 bits.
    """

    def __init__(self, id_bound: int) -> None:
        self.mask = (1 << id_bound.bit_length()) - 1

    def ids(self, keys: Ints) -> Ints:
        """-1 where there is no candidate."""
        ids = keys & self.mask
        ids[keys == NONE] = -1
        return ids

    def distances(self, keys: Ints) -> Floats:
        return np.where(keys == NONE, np.inf, (keys & ~self.mask).view(np.float64))

    def scaled(self, keys: Ints, exponent: int) -> Ints:
        """With their distances times 2^exponent."""
        bits = np.ldexp(self.distances(keys), exponent).view(np.int64)
        return np.where(keys == NONE, NONE, bits & ~self.mask | keys & self.mask)

    def turned(self, keys: Ints, owners: Ints) -> tuple[Ints, Ints]:
        """Every candidate in rows of `keys`, and the key that its row's owner would have in that candidate's list."""
        found = keys != NONE
        return keys[found] & self.mask, (keys & ~self.mask | owners[:, None])[found]


class NeighbourLists:
    """For each of `length` points, the `keys` of the `width` nearest candidates so far, whatever order they came in."""

    def __init__(self, length: int, width: int, packing: KeyPacking) -> None:
        self.packing = packing
        self.row_bytes = 8 * width
        self.keys = np.full((length, width), NONE)

    @classmethod
    def of(cls, keys: Ints, packing: KeyPacking) -> "NeighbourLists":
        lists = cls(0, keys.shape[1], packing)
        lists.keys = keys
        return lists

    def nearest(self, width: int) -> "NeighbourLists":
        """A copy of the first so many of each list."""
        return self.of(self.keys[:, :width].copy(), self.packing)

    def push(self, points: Ints, keys: Ints, barred: Ints | None = None) -> None:
        """Offer each row of `keys` to the point at the same place in `points`, less that point's id in `barred`."""
        if barred is not None:
            keys = np.where(keys & self.packing.mask == barred[points, None], NONE, keys)
        push_all(self.keys, points, np.ascontiguousarray(keys), self.packing.mask)

    def absorb(self, *others: "NeighbourLists") -> None:
        for other in others:
            self.push(np.arange(len(self.keys)), other.keys)

    def send(self, table: Distributed, points: Ints, keys: Ints) -> None:
        """Offer a key to each of `points` on any rank, for lists that are spread like `table`. One round."""
        own = table.owner(points) == table.machine.rank
        self.push(points[own] - table.start, keys[own, None])
        points = points[~own]
        keys = keys[~own]
        order = order_by(points, keys)  # a point that many are near gets only as many as it can keep from each rank
        sizes = run_sizes(run_starts(points[order]))
        order = order[ranges(np.zeros_like(sizes), sizes) < self.keys.shape[1]]
        arrived = Scatter(table.machine, records(point=points[order], key=keys[order]), table.owner(points[order])).rows
        self.push(arrived["point"] - table.start, arrived["key"][:, None])

    def push_reverse(self, table: Distributed, rows: slice, keys: Ints) -> None:
        """Offer these local rows to the candidates that their `keys` name. One round."""
        self.send(table, *self.packing.turned(keys, table.ids()[rows]))

    @contextmanager
    def lent(self, ghosts: Ghosts) -> Iterator[RowStore]:
        """The lists at the ghosts's places, to be improved inside. Two rounds.

        A borrowed one starts full of its owner's last distance, which keeps out what the owner would. Then it goes
        back. Those fillers have the id of no point: a real candidate could take several of their places.
        """
        fillers = ghosts.of(self.keys[:, -1] | self.packing.mask)
        lists = RowStore(self.keys, fillers[:, None].repeat(self.keys.shape[1], axis=1))
        yield lists
        self.push(*ghosts.reverse(lists.ghosts))
