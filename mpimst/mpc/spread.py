"""Look-up by position."""

import numpy as np

from mpimst.arrays import Array, Ints, bounds, row_bytes, unique
from mpimst.mpc.machine import Machine


class Spread:
    """A distributed array whose rows any rank can read. `local` holds the rows from `start` on."""

    def __init__(self, machine: Machine, local: Array, first: int = 0) -> None:
        """Rows are numbered from `first`. One round."""
        self.machine, self.local = machine, local
        self._bounds = first + bounds(machine.each(len(local)))
        self.start = int(self._bounds[machine.rank])
        self.length = int(self._bounds[-1]) - first
        self.share = -(-self.length // machine.ranks)
        self.row_bytes = row_bytes(local)

    def ids(self) -> Ints:
        return self.start + np.arange(len(self.local))

    def owner(self, ids: Ints) -> Ints:
        return np.searchsorted(self._bounds, ids, side="right") - 1

    def fetch(self, ids: Ints) -> tuple[Array, Ints]:
        """One copy of each row that `ids` names, and the place of each id among them. Two rounds."""
        distinct, inverse = unique(ids)
        asked = self.machine.exchange(distinct, np.diff(np.searchsorted(distinct, self._bounds)))
        if not asked.total:
            return self.local[:0], inverse
        return self.machine.exchange(self.local, asked.counts, asked.rows - self.start).rows, inverse

    def take(self, ids: Ints) -> Array:
        rows, inverse = self.fetch(ids)
        return rows.take(inverse, axis=0)
