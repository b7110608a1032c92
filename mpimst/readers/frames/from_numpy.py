"""A Polars frame by way of NumPy, for when pyarrow is not installed or cannot take one of its columns."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mpimst.arrays import Array
from mpimst.base.errors import InputError
from mpimst.readers.frames.frame import ColumnKind, Frame, kind_of_entries, sample_of, side_by_side
from mpimst.readers.objects import Rows, is_number, object_rows, real_type


def numpy_frame(frame: Any) -> Frame:
    columns = [_NumpyColumn(name, frame[name]) for name in frame.columns]

    def as_matrix(positions: Sequence[int]) -> Rows | None:
        taken = [columns[position] for position in positions]
        if all(column.is_real() and column.entries.ndim == 1 for column in taken):
            return side_by_side(taken, may_round=True)
        return None

    return Frame(len(frame), columns, as_matrix)


def number_rows(entries: Array, owner: str) -> Rows:
    """A 1-D array of real numbers, which may be Python's objects, as rows of one column."""
    if entries.dtype == object:
        for row, entry in enumerate(entries):
            if not is_number(entry):
                raise InputError(f"{owner}: row {row} is {entry!r:.60}, and the column holds numbers")
        entries = object_rows(entries[:, None], owner)[:].ravel()
    dtype = real_type(entries.dtype)
    if dtype is None or entries.ndim != 1:
        raise InputError(f"{owner} holds {entries.dtype if entries.ndim == 1 else 'vectors'}, not real numbers")
    return Rows((len(entries), 1), dtype, entries[:, None].__getitem__)


@dataclass
class _NumpyColumn:
    name: Hashable
    series: Any

    @cached_property
    def entries(self) -> Array:
        if str(self.series.dtype) in ("Int128", "UInt128"):  # as hashes are kept; NumPy has no such type
            return np.array(self.series.to_list(), object)
        return self.series.to_numpy()  # `np.asarray` would pad each text to the longest

    def is_real(self) -> bool:
        return real_type(self.entries.dtype) is not None

    def kind(self) -> ColumnKind:
        if getattr(self.series.dtype, "fields", None):  # records, which NumPy would show as vectors
            return ColumnKind.PACKED
        if self.is_real():
            return ColumnKind.NUMBERS if self.entries.ndim == 1 else ColumnKind.VECTORS
        if self.entries.dtype != object:
            return ColumnKind.OTHER
        is_present = np.array([entry is not None for entry in self.entries])
        return kind_of_entries(self.entries[sample_of(is_present)])

    def numbers(self, owner: str) -> Rows:
        return number_rows(self.entries, owner)

    def vectors(self, owner: str) -> Rows:
        return Rows.of(self.entries) if self.is_real() else object_rows(self.entries, owner)
