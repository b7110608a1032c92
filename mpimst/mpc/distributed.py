"""A distributed array whose rows any rank can fetch by their indices in the whole.

Those indices are called `ids` here, since the rows may be of anything. For the points they are positions.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mpimst.arrays import Array, Ints, Resident, bounds, localized, row_bytes, sorted_unique
from mpimst.arrays.indices import as_local_indices
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import share_of

_REPLICAS_IN_A_BATCH = 4  # an array is replicated only if so many copies would fit one batch


class Distributed:
    """The ranks' `local` arrays, end to end. This rank's rows have the ids from `start` on.

    bounds: (ranks + 1,) the first id of each rank, and then the end.
    length: of the whole.
    share: the rows that a rank would have if all had as many, rounded up.
    """

    def __init__(self, machine: Machine, local: Array, first: int = 0) -> None:
        """Rows are numbered from `first`. One round."""
        self.machine = machine
        self.local = local
        self.bounds = first + bounds(machine.each(len(local)))
        self.start = int(self.bounds[machine.rank])
        self.length = int(self.bounds[-1]) - first
        self.share = share_of(self.length, machine.ranks)
        self.row_bytes = row_bytes(local)

    def ids(self) -> Ints:
        """Of the local rows. Local."""
        return self.start + np.arange(len(self.local))

    @property
    def own(self) -> range:
        return range(self.start, self.start + len(self.local))

    def owner(self, ids: Ints) -> Ints:
        """The rank that holds each row. Local."""
        return np.searchsorted(self.bounds, ids, side="right") - 1

    def localized(self, ids: Ints) -> tuple[Ints, Ints]:
        """The distinct ids of other ranks, in order; and each id's local index, where those follow the own. Local."""
        if self.machine.ranks == 1:
            return ids[:0], ids - self.start
        return localized(ids, self.own)

    def take(self, ids: Ints) -> Array:
        """The rows at `ids` of any shape. A rank fetches each distinct row once. Two rounds, or none on one rank."""
        return self.ask(ids)[0]

    def ask(self, ids: Ints) -> tuple[Array, bool]:
        """`take`, and whether any rank had an id. If none had, it takes one round."""
        if self.machine.ranks == 1:
            return self.local.take(ids - self.start, axis=0), ids.size > 0
        distinct, place_of_id = sorted_unique(ids)
        request = _Request(self, distinct)
        any_asked = request.total > 0
        rows = request.of(self.local)
        del request
        return rows.take(place_of_id, axis=0), any_asked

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
    """The same distributed array, with `length` rows of it on this rank. Two rounds."""
    old_lengths, new_lengths = machine.each([len(rows), length]).T
    start, stop = bounds(old_lengths)[machine.rank : machine.rank + 2]
    counts = np.diff(bounds(new_lengths).clip(start, stop))
    return machine.exchange(rows, counts).rows


class _Request:
    """Rows asked of their owners by distinct `ids`, in order. `total` counts those of all ranks. One round."""

    def __init__(self, table: Distributed, ids: Ints) -> None:
        self.ids = ids
        self._table = table
        self._counts_to = np.diff(np.searchsorted(ids, table.bounds))
        delivery = table.machine.exchange(ids, self._counts_to)
        self.total = delivery.total
        self._counts_from = delivery.counts
        self._asked = delivery.rows  # the local rows that others want
        self._asked -= table.start

    def of(self, local: Array) -> Array:
        """Those rows of any array that is spread like the table. One round, or none if no rank asked."""
        if not self.total:
            return local[:0]
        return self._table.machine.exchange(local, self._counts_from, self._asked).rows

    def reverse(self, rows: Array) -> tuple[Ints, Array]:
        """Send a row for each id to its owner, which gets their local indices and the rows. One round, or none."""
        if self.total:
            rows = self._table.machine.exchange(rows, self._counts_to).rows
        return self._asked, rows


class Ghosts(_Request):
    """Copies of other ranks' rows, to be fetched. It is made from the two results of `table.localized`. One round.

    places: for each id that was given to `localized`, its local index in the store that `rows` yields.
    """

    def __init__(self, table: Distributed, distinct: Ints, places: Ints) -> None:
        self.places = as_local_indices(places)
        super().__init__(table, distinct)

    @contextmanager
    def rows(self) -> Iterator[Resident]:
        """The table's own rows and the ghost rows, which are freed at the end. One round."""
        store = Resident(self._table.local, self.of(self._table.local))
        yield store
        store.ghosts = store.local[:0]
