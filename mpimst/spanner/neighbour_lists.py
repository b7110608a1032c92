"""Each point's nearest candidates so far, as a short sorted list that serves as pynndescent's heap does."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mpimst.arrays import Floats, Ints, Records, Resident, chunks, order_by, ranges, records, run_sizes, run_starts
from mpimst.arrays.store import RowStore
from mpimst.geometry.lists_loops import NONE, push_all
from mpimst.mpc.distributed import DistributedStore
from mpimst.mpc.ghosts import Ghosts
from mpimst.mpc.scatter import Scatter

KEY_BYTES = np.dtype(np.int64).itemsize
_LISTS_AT_ONCE = 2**12  # in a temporary array


def edges_of(u: Ints, v: Ints, length: Floats) -> Records:
    """Edges as records, with the lesser end as `u`."""
    return records(u=np.minimum(u, v), v=np.maximum(u, v), length=length)


class KeyPacking:
    """A candidate as one int64 *key*: the bits of its float64 distance, with the lowest replaced by its id.

    The id is a point's position, or the number of a node in the k-means tree. Keys sort by distance and then by id,
    and NONE, which is no candidate, sorts last. With ids below 2^32 a distance keeps 20 bits of its mantissa.
    """

    def __init__(self, id_bound: int) -> None:
        self.mask = (1 << id_bound.bit_length()) - 1  # the bits of the id. All ones is no candidate's id

    def ids(self, keys: Ints) -> Ints:
        """Each key's id, or -1 for NONE and for a filler."""
        ids = keys & self.mask
        ids[ids == self.mask] = -1
        return ids

    def fillers(self, distances: Floats) -> Ints:
        """Keys of no candidate, which keep whatever is farther out of a neighbour list."""
        return np.where(np.isinf(distances), NONE, distances.view(np.int64) | self.mask)

    def without_fillers(self, keys: Ints) -> Ints:
        return np.where(keys & self.mask == self.mask, NONE, keys)

    def distances(self, keys: Ints) -> Floats:
        """Each key's distance, or infinity for NONE."""
        return np.where(keys == NONE, np.inf, (keys & ~self.mask).view(np.float64))

    def scaled(self, keys: Ints, exponent: int) -> Ints:
        """The keys with their distances times 2^exponent."""
        bits = np.ldexp(self.distances(keys), exponent).view(np.int64)
        return np.where(keys == NONE, NONE, (bits & ~self.mask) | (keys & self.mask))

    def reverse(self, keys: Ints, owners: Ints) -> tuple[Ints, Ints]:
        """The reverse neighbours, where row i of `keys` is the neighbour list of `owners[i]`.

        Returns every candidate, and the key that its owner would have in that candidate's neighbour list.
        """
        found = keys & self.mask != self.mask
        return keys[found] & self.mask, ((keys & ~self.mask) | owners[:, None])[found]


class NeighbourLists:
    """For each of `length` points, the `width` nearest candidates that were pushed, whatever order they came in.

    keys: (length, width), nearest first and padded with NONE. A candidate appears once in a row, by its least key.
    """

    def __init__(self, length: int, width: int, packing: KeyPacking) -> None:
        self.packing = packing
        self.row_bytes = KEY_BYTES * width
        self.keys = np.full((length, width), NONE)

    @classmethod
    def of(cls, keys: Ints, packing: KeyPacking) -> "NeighbourLists":
        """Neighbour lists that use `keys` as they are, without a copy."""
        lists = cls(0, keys.shape[1], packing)
        lists.keys = keys
        return lists

    def drop_fillers(self) -> None:
        for part in chunks(len(self.keys), _LISTS_AT_ONCE):
            self.keys[part] = self.packing.without_fillers(self.keys[part])

    def nearest(self, width: int) -> "NeighbourLists":
        """A copy of the first `width` candidates of each point."""
        return self.of(self.keys[:, :width].copy(), self.packing)

    def resized(self, width: int) -> "NeighbourLists":
        """These lists if they have that width, and else a copy that is cut or padded to it."""
        if width == self.keys.shape[1]:
            return self
        other = NeighbourLists(len(self.keys), width, self.packing)
        other.keys[:, : self.keys.shape[1]] = self.keys[:, :width]
        return other

    def push(self, indices: Ints, keys: Ints, barred: Ints | None = None) -> None:
        """Push row i of `keys` to neighbour list `indices[i]`.

        barred: for each neighbour list, an id that it refuses, such as its own point's.
        """
        if barred is not None:
            keys = np.where((keys & self.packing.mask) == barred[indices, None], NONE, keys)
        push_all(self.keys, indices, np.ascontiguousarray(keys), self.packing.mask)

    def merge(self, other: RowStore) -> None:
        """Push the keys that a store has for the same points."""
        for part, keys in other.blocks():
            self.push(np.arange(part.start, part.stop), keys)

    def send(self, table: DistributedStore, targets: Ints, keys: Ints) -> None:
        """Push `keys[i]` to the neighbour list of row `targets[i]` of `table`, on whichever rank. One round."""
        is_local = table.owner(targets) == table.machine.rank
        self.push(targets[is_local] - table.start, keys[is_local, None])
        targets = targets[~is_local]
        keys = keys[~is_local]

        # A rank sends a target no more keys than it can keep, so a hub cannot flood its owner.
        order = order_by(targets, keys)
        sizes = run_sizes(run_starts(targets[order]))
        order = order[ranges(np.zeros_like(sizes), sizes) < self.keys.shape[1]]
        arrived = Scatter(
            table.machine, records(target=targets[order], key=keys[order]), table.owner(targets[order])
        ).rows
        self.push(arrived["target"] - table.start, arrived["key"][:, None])

    def push_reverse(self, table: DistributedStore, part: slice, keys: Ints) -> None:
        """Push each local row in `part` to the neighbour lists of the candidates in its row of `keys`. One round."""
        self.send(table, *self.packing.reverse(keys, table.start + np.arange(*part.indices(len(table)))))

    @contextmanager
    def with_ghosts(self, ghosts: Ghosts) -> Iterator[Resident]:
        """The local neighbour lists and one for each ghost row, to push to. Three rounds, as a rule.

        A ghost's starts full of fillers at its owner's k-th distance, which keep out what the owner would refuse. At
        the end it is merged into the owner's. The fillers have the id of no point, since a real candidate that was
        pushed again could take several of their places.
        """
        fillers = ghosts.of_column(self.keys, -1) | self.packing.mask
        lists = Resident(self.keys[ghosts.held], fillers[:, None].repeat(self.keys.shape[1], axis=1))
        yield lists
        for indices, keys in ghosts.reverse(lists.ghosts):
            self.push(indices, keys)
        lists.ghosts = lists.ghosts[:0].copy()
