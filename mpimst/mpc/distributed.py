"""Look-up by position."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mpimst.arrays import Array, Ints, RowStore, bounds, localized, row_bytes, sorted_unique
from mpimst.arrays.indices import as_local_indices
from mpimst.mpc.machine import Machine


class Distributed:
    """A distributed array whose rows any rank can read. `local` holds the rows from `start` on."""

    def __init__(self, machine: Machine, local: Array, first: int = 0) -> None:
        """Rows are numbered from `first`. One round."""
        self.machine, self.local = machine, local
        self.bounds = first + bounds(machine.each(len(local)))
        self.start = int(self.bounds[machine.rank])
        self.length = int(self.bounds[-1]) - first
        self.share = -(-self.length // machine.ranks)
        self.row_bytes = row_bytes(local)

    def ids(self) -> Ints:
        return self.start + np.arange(len(self.local))

    @property
    def own(self) -> range:
        return range(self.start, self.start + len(self.local))

    def owner(self, ids: Ints) -> Ints:
        return np.searchsorted(self.bounds, ids, side="right") - 1

    def localized(self, ids: Ints) -> tuple[Ints, Ints]:
        """The distinct ones of other ranks, in order; and the place of each id, among the local rows and then those."""
        return (ids[:0], ids - self.start) if self.machine.ranks == 1 else localized(ids, self.own)

    def take(self, ids: Ints) -> Array:
        """Two rounds."""
        if self.machine.ranks == 1:
            return self.local.take(ids - self.start, axis=0)
        distinct, inverse = sorted_unique(ids)
        return _Request(self, distinct).of(self.local).take(inverse, axis=0)

    def replicated(self) -> "Distributed":
        """If it is small beside a batch, a copy on each rank, whose look-ups take no round. One round, or none."""
        machine = self.machine
        if machine.ranks > 1 and self.length * self.row_bytes > machine.budget.batch_bytes // 4:
            return self
        whole = machine.allgather(self.local) if machine.ranks > 1 else self.local
        return Distributed(machine.alone(), whole, int(self.bounds[0]))


def reshared(machine: Machine, rows: Array, length: int) -> Array:
    """The same distributed array, with `length` rows of it on this rank. Two rounds."""
    have, want = map(bounds, machine.each([len(rows), length]).T)
    return machine.exchange(rows, np.diff(want.clip(have[machine.rank], have[machine.rank + 1]))).rows


class _Request:
    """Rows asked of their owners by distinct `ids`, in order. One round."""

    def __init__(self, table: Distributed, ids: Ints) -> None:
        self.ids, self._table = ids, table
        self._counts = np.diff(np.searchsorted(ids, table.bounds))
        self._asked, self._asked_counts, self._total, _ = table.machine.exchange(ids, self._counts)
        self._asked -= table.start

    def of(self, local: Array) -> Array:
        """Those rows of any array that is spread like the table. One round."""
        return self._table.machine.exchange(local, self._asked_counts, self._asked).rows if self._total else local[:0]

    def reverse(self, rows: Array) -> tuple[Ints, Array]:
        """Send a row for each id to its owner, which gets them with their places. One round."""
        return self._asked, self._table.machine.exchange(rows, self._counts).rows if self._total else rows


class Ghosts(_Request):
    """Rows of which only those of other ranks move, from `table.localized`. `places` finds them in a RowStore."""

    def __init__(self, table: Distributed, distinct: Ints, places: Ints) -> None:
        self.places = as_local_indices(places)
        super().__init__(table, distinct)

    @contextmanager
    def rows(self) -> Iterator[RowStore]:
        """The table's rows, which are freed at the end. One round."""
        store = RowStore(self._table.local, self.of(self._table.local))
        yield store
        store.ghosts = store.local[:0]
