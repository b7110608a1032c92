"""Bins of 32-bit numbers that fill bit by bit and in any order, in memory or in a scratch file. All of it is local."""

import numpy as np

from mpimst.arrays import Array, Ints, bounds
from mpimst.mpc.machine import Machine

_PAGES_IN_A_BATCH = 256


class Bins:
    """Bin i holds `sizes[i]` numbers, in the order in which they were added.

    In a file each bin has a range of its own, so it is read in one call. In memory it is a list of pages, which are all
    of one size: what an emptied bin frees then suits any other, and the heap does not grow as a graph is rebuilt.
    """

    def __init__(self, machine: Machine, capacities: Ints) -> None:
        """capacities: the most that each bin will hold. They cost nothing until they are used."""
        self.sizes = [0] * len(capacities)
        self._starts = bounds(capacities).tolist()
        self._file = machine.new_store((self._starts[-1],), np.int32) if machine.spills else None
        self._pages: list[list[Array]] = [[] for _ in capacities]
        self._page_size = max(machine.budget.batch_bytes // _PAGES_IN_A_BATCH // np.dtype(np.int32).itemsize, 1)

    def add(self, which: int, numbers: Array) -> None:
        size = self.sizes[which]
        self.sizes[which] += len(numbers)
        assert self.sizes[which] <= self._starts[which + 1] - self._starts[which]
        if self._file is not None:
            self._file.write(self._starts[which] + size, numbers)
            return
        pages = self._pages[which]
        while len(numbers):
            used = size % self._page_size
            if not used:
                pages.append(np.empty(self._page_size, np.int32))
            count = min(self._page_size - used, len(numbers))
            pages[-1][used : used + count] = numbers[:count]
            numbers = numbers[count:]
            size += count

    def read(self, which: int, part: slice = slice(None)) -> Array:
        """A copy of a range of a bin, by default of all."""
        start, stop, _ = part.indices(self.sizes[which])
        if start == stop:
            return np.empty(0, np.int32)
        if self._file is not None:
            return self._file.read(slice(self._starts[which] + start, self._starts[which] + stop))
        first_page, skipped = divmod(start, self._page_size)
        last_page, last_place = divmod(stop - 1, self._page_size)
        pages = self._pages[which][first_page : last_page + 1]
        pages[-1] = pages[-1][: last_place + 1]
        pages[0] = pages[0][skipped:]
        return np.concatenate(pages)

    def clear(self, which: int) -> None:
        self.sizes[which] = 0
        self._pages[which] = []

    def pop(self, which: int) -> Array:
        """All of a bin, which is then empty."""
        numbers = self.read(which)
        self.clear(which)
        return numbers
