"""A distributed array whose rows any rank can fetch by their indices in the whole.

Those indices are called `ids` here, since the rows may be of anything. For the points they are positions.
"""

import numpy as np

from mpimst.arrays import Array, Ints, Resident, bounds, sorted_unique
from mpimst.arrays.store import MemoryStore, RowStore
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import share_of

_REPLICAS_IN_A_BATCH = 4  # an array is replicated only if so many copies would fit one batch


class DistributedStore:
    """The ranks' row stores, end to end. This rank's rows have the ids from `start` on.

    bounds: (ranks + 1,) the first id of each rank, and then the end.
    length: of the whole.
    share: the rows that a rank would have if all had as many, rounded up.
    """

    def __init__(self, machine: Machine, store: RowStore, first: int = 0, known_bounds: Ints | None = None) -> None:
        """Rows are numbered from `first`. One round, or none if the caller knows the bounds."""
        self.machine = machine
        self.store = store
        self.bounds = first + bounds(machine.each(len(store))) if known_bounds is None else known_bounds
        self.start = int(self.bounds[machine.rank])
        self.length = int(self.bounds[-1] - self.bounds[0])
        self.share = share_of(self.length, machine.ranks)
        self.row_bytes = store.row_bytes

    def __len__(self) -> int:
        """Of the local rows."""
        return int(self.bounds[self.machine.rank + 1]) - self.start

    def __bool__(self) -> bool:
        """Alike on all ranks, whether or not this one has rows."""
        return True

    def ids(self) -> Ints:
        """Of the local rows. Local."""
        return self.start + np.arange(len(self))

    @property
    def own(self) -> range:
        return range(self.start, self.start + len(self))

    def owner(self, ids: Ints) -> Ints:
        """The rank that holds each row. Local."""
        return np.searchsorted(self.bounds, ids, side="right") - 1

    def alike(self, local: Array) -> "Distributed":
        """Another array, which has a row for each of this one's. Local."""
        return Distributed(self.machine, local, known_bounds=self.bounds)

    def resident(self, local: Array, ghosts: Array) -> Resident:
        """Rows of this table, as kernels are to read them. Local."""
        return Resident(local, ghosts)

    def take(self, ids: Ints) -> Array:
        """The rows at `ids` of any shape. A rank fetches each distinct row once. Two rounds, or none on one rank."""
        return self.ask(ids)[0]

    def ask(self, ids: Ints) -> tuple[Array, bool]:
        """`take`, and whether any rank had an id. If none had, it takes one round."""
        if self.machine.ranks == 1 and isinstance(self.store, MemoryStore):
            return self.store.take(ids - self.start), ids.size > 0
        distinct, place_of_id = sorted_unique(ids.astype(np.int64, copy=False))
        request = Request(self, distinct)
        any_asked = request.total > 0
        rows = request.of_store(self.store)
        del request
        return rows.take(place_of_id, axis=0), any_asked


class Distributed(DistributedStore):
    """One that is in memory, where this rank's rows are the array `local`."""

    def __init__(self, machine: Machine, local: Array, first: int = 0, known_bounds: Ints | None = None) -> None:
        super().__init__(machine, MemoryStore(local), first, known_bounds)

    @property
    def local(self) -> Array:
        return self.store.held_rows

    @local.setter
    def local(self, rows: Array) -> None:
        self.store = MemoryStore(rows)

    def replicated(self) -> "Distributed":
        """If it is small beside a batch, a copy on each rank, whose look-ups take no round. One round, or none."""
        machine = self.machine
        if machine.ranks == 1:
            whole = self.local
        elif self.length * self.row_bytes <= machine.budget.batch_bytes // _REPLICAS_IN_A_BATCH:
            whole = machine.allgather(self.local)
        else:
            return self
        return Distributed(machine.alone(), whole, int(self.bounds[0]))


def reshared(machine: Machine, rows: Array, length: int) -> Array:
    """The same distributed array, with `length` rows of it on this rank. Any rows beyond those are dropped.

    Two rounds.
    """
    old_lengths, new_lengths = machine.each([len(rows), length]).T
    start, stop = bounds(old_lengths)[machine.rank : machine.rank + 2]
    counts = np.diff(bounds(new_lengths).clip(start, stop))
    return machine.exchange(rows[: counts.sum()], counts).rows


class Request:
    """Rows asked of their owners by distinct `ids`, in order. One round.

    total: the ids of all ranks together.
    asked: the local indices of the rows that were asked of this rank: those of rank 0 in order, then of rank 1, ...
    counts_to, counts_from: how many this rank has asked of each rank, and each rank of this one.
    """

    def __init__(self, table: DistributedStore, ids: Ints) -> None:
        self.machine = table.machine
        self.counts_to = np.diff(np.searchsorted(ids, table.bounds))
        delivery = table.machine.exchange(ids, self.counts_to)
        self.total = delivery.total
        self.counts_from = delivery.counts
        self.asked = delivery.rows
        self.asked -= table.start

    def of(self, local: Array) -> Array:
        """Those rows of any array that is spread like the table. One round, or none if no rank asked."""
        if not self.total:
            return local[:0]
        return self.machine.exchange(local, self.counts_from, self.asked.astype(np.int64, copy=False)).rows

    def of_store(self, store: RowStore) -> Array:
        """`of`, for a store. One in a file is read for this request alone, so the request should be small."""
        if isinstance(store, MemoryStore):
            return self.of(store.held_rows)
        if not self.total:
            return store.empty()
        distinct, places = sorted_unique(self.asked)
        return self.machine.exchange(store.take(distinct), self.counts_from, places).rows
