"""A Polars frame by way of NumPy, for when pyarrow is not installed or cannot take one of its columns."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mpimst.arrays import Array
from mpimst.base.errors import InputError
from mpimst.readers.frames.frame import Frame, Kind, kind_of_cells, sample_of, side_by_side
from mpimst.readers.objects import Rows, is_number, object_rows, real_type


def numpy_frame(frame: Any) -> Frame:
    columns = [_Column(name, frame[name]) for name in frame.columns]

    def as_matrix(positions: Sequence[int]) -> Rows | None:
        taken = [columns[position] for position in positions]
        if all(column.is_real() and column.cells.ndim == 1 for column in taken):
            return side_by_side(taken, may_round=True)
        return None

    return Frame(len(frame), columns, as_matrix)


def number_rows(cells: Array, owner: str) -> Rows:
    """A 1-D array of real numbers, which may be Python's objects, as rows of one column."""
    if cells.dtype == object:
        for row, cell in enumerate(cells):
            if not is_number(cell):
                raise InputError(f"{owner}: row {row} is {cell!r:.60}, and the column holds numbers")
        cells = object_rows(cells[:, None], owner)[:].ravel()
    dtype = real_type(cells.dtype)
    if dtype is None or cells.ndim != 1:
        raise InputError(f"{owner} holds {cells.dtype if cells.ndim == 1 else 'vectors'}, not real numbers")
    return Rows((len(cells), 1), dtype, cells[:, None].__getitem__)


@dataclass
class _Column:
    name: Hashable
    series: Any

    @cached_property
    def cells(self) -> Array:
        if str(self.series.dtype) in ("Int128", "UInt128"):  # as hashes are kept; NumPy has no such type
            return np.array(self.series.to_list(), object)
        return self.series.to_numpy()  # `np.asarray` would pad each text to the longest

    def is_real(self) -> bool:
        return real_type(self.cells.dtype) is not None

    def kind(self) -> Kind:
        if getattr(self.series.dtype, "fields", None):  # records, which NumPy would show as vectors
            return Kind.PACKED
        if self.is_real():
            return Kind.NUMBERS if self.cells.ndim == 1 else Kind.VECTORS
        if self.cells.dtype != object:
            return Kind.OTHER
        is_present = np.array([cell is not None for cell in self.cells])
        return kind_of_cells(self.cells[sample_of(is_present)])

    def numbers(self, owner: str) -> Rows:
        return number_rows(self.cells, owner)

    def vectors(self, owner: str) -> Rows:
        return Rows.of(self.cells) if self.is_real() else object_rows(self.cells, owner)
