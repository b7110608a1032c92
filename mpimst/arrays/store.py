"""The row store: one rank's rows of a large array, in memory or in a scratch file.

Algorithms ask a store for ranges and lists of rows, and never index an array of all of them. So the same code runs
whether or not the rows fit the budget. `Machine.new_store` and `Machine.put_away` choose which kind a store is.
Nothing here communicates.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from mpimst.arrays import Array, Bools, Ints, chunks, run_starts, sorted_unique
from mpimst.base.units import KIB, MIB
from mpimst.host.scratch import Scratch, ScratchFile

BLOCK_BYTES = MIB  # that pass through a buffer at once
# Two rows that lie closer than this are read in one call, with all between them. A call fetches two pages in any case.
GAP_BYTES = 8 * KIB


class RowStore(ABC):
    """`shape[0]` rows of one type. `held` is the range of them that is in memory, as the array `held_rows`."""

    held: range
    held_rows: Array

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self.shape = shape
        self.dtype: np.dtype[Any] = np.dtype(dtype)
        self.row_bytes = self.dtype.itemsize * math.prod(shape[1:])

    def __len__(self) -> int:
        return self.shape[0]

    @abstractmethod
    def read(self, part: slice = slice(None)) -> Array:
        """A range of rows, by default all. It may be a view, so a caller that changes it must `write` it too."""

    @abstractmethod
    def write(self, start: int, rows: Array) -> None:
        """Replace the rows from `start` on."""

    @abstractmethod
    def take(self, indices: Ints) -> Array:
        """A copy of the rows at these indices, which may come in any order and repeat."""

    @contextmanager
    def holding(self, part: slice) -> Iterator[None]:
        """Inside, at least these rows are `held`."""
        yield

    def blocks(self, size: int | None = None) -> Iterator[tuple[slice, Array]]:
        """All rows in order, `size` at a time, each block with its range."""
        for part in chunks(len(self), size or BLOCK_BYTES // max(self.row_bytes, 1)):
            yield part, self.read(part)

    def empty(self, length: int = 0) -> Array:
        """Room for so many rows."""
        return np.empty((length, *self.shape[1:]), self.dtype)


class MemoryStore(RowStore):
    """It holds all its rows. It takes the array over, without a copy."""

    def __init__(self, rows: Array) -> None:
        super().__init__(rows.shape, rows.dtype)
        self.held = range(len(rows))
        self.held_rows = rows

    def read(self, part: slice = slice(None)) -> Array:
        return self.held_rows[part]

    def write(self, start: int, rows: Array) -> None:
        self.held_rows[start : start + len(rows)] = rows

    def take(self, indices: Ints) -> Array:
        return self.held_rows.take(indices, axis=0)

    def shorten(self, length: int) -> None:
        """Keep only the first rows. The rest are freed, unless something else refers to the array."""
        self.shape = (length, *self.shape[1:])
        self.held = range(length)
        try:
            self.held_rows.resize(self.shape)
        except ValueError:
            self.held_rows = self.held_rows[:length]


class FileStore(RowStore):
    """Its rows lie end to end in a scratch file, which is freed with it."""

    def __init__(self, scratch: Scratch, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        super().__init__(shape, dtype)
        self.scratch = scratch
        self.held = range(0)
        self.held_rows = self.empty()
        self._file = ScratchFile(scratch)
        self._block = max(BLOCK_BYTES // max(self.row_bytes, 1), 1)  # rows

    def read(self, part: slice = slice(None)) -> Array:
        start, stop, _ = part.indices(len(self))
        if self.held.start <= start and stop <= self.held.stop:
            return self.held_rows[start - self.held.start : stop - self.held.start]
        rows = self.empty(max(stop - start, 0))
        self.read_into(start, rows)
        return rows

    def read_into(self, start: int, out: Array) -> None:
        self._file.read(start * self.row_bytes, out)

    def will_read(self, start: int, stop: int) -> None:
        """A hint, so that the disk works while the rank computes."""
        self._file.will_read(start * self.row_bytes, (stop - start) * self.row_bytes)

    def write(self, start: int, rows: Array) -> None:
        self._file.write(start * self.row_bytes, rows.astype(self.dtype, copy=False))

    def take(self, indices: Ints) -> Array:
        if (indices[1:] <= indices[:-1]).any():
            distinct, places = sorted_unique(indices.astype(np.int64, copy=False))
            return self.take(distinct).take(places, axis=0)
        rows = self.empty(len(indices))
        low, high = np.searchsorted(indices, [self.held.start, self.held.stop])
        self._read_rising(indices[:low], rows[:low])
        self.held_rows.take(indices[low:high] - self.held.start, axis=0, out=rows[low:high], mode="clip")
        self._read_rising(indices[high:], rows[high:])
        return rows

    @contextmanager
    def holding(self, part: slice) -> Iterator[None]:
        self.held_rows = self.read(part)
        self.held = range(*part.indices(len(self)))
        self.will_read(self.held.stop, self.held.stop + len(self.held))  # callers go through the rows in order
        try:
            yield
        finally:
            self.held = range(0)
            self.held_rows = self.empty()

    def will_take(self, indices: Ints) -> None:
        """`will_read`, for rising indices, if they fill most of their range."""
        if len(indices) and indices[-1] - indices[0] < 2 * len(indices) and int(indices[0]) not in self.held:
            self.will_read(int(indices[0]), int(indices[-1]) + 1)

    def starts_of_reads(self, indices: Ints) -> Bools:
        """Which of some rising indices begin a read. A read takes rows that lie near each other, within one block."""
        starts = run_starts(indices // self._block)
        starts[1:] |= np.diff(indices) - 1 > GAP_BYTES // self.row_bytes
        return starts

    def _read_rising(self, indices: Ints, out: Array) -> None:
        starts_read = self.starts_of_reads(indices)
        buffer = self.empty(min(self._block, len(self)))
        for low, high in pairwise([*np.flatnonzero(starts_read).tolist(), len(indices)]):
            first = int(indices[low])
            length = int(indices[high - 1]) + 1 - first
            if length == high - low:
                self.read_into(first, out[low:high])
            else:
                self.read_into(first, buffer[:length])
                buffer.take(indices[low:high] - first, axis=0, out=out[low:high], mode="clip")  # "raise" would buffer


class Filling(NamedTuple):
    """A store whose rows are still on their way. Whoever looks at them as they come is spared a pass over its file."""

    store: RowStore
    blocks: Iterator[tuple[slice, Array]]  # as from `RowStore.blocks`. The store has its rows once all have been taken

    @property
    def shape(self) -> tuple[int, ...]:
        return self.store.shape


def filled(rows: Array | RowStore | Filling) -> RowStore:
    """A store that has all these rows."""
    if isinstance(rows, Filling):
        for _ in rows.blocks:
            pass
        return rows.store
    return rows if isinstance(rows, RowStore) else MemoryStore(rows)
