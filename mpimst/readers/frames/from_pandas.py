"""A pandas frame as a `Frame`. pandas is not imported."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpimst.base.errors import InputError
from mpimst.readers.frames.frame import ColumnKind, Frame, kind_of_entries, sample_of
from mpimst.readers.frames.from_numpy import number_rows
from mpimst.readers.objects import Rows, object_rows, real_type


def pandas_frame(frame: Any) -> Frame:
    def as_matrix(positions: Sequence[int]) -> Rows | None:
        is_whole = list(positions) == list(range(frame.shape[1]))
        return _as_matrix(frame if is_whole else frame.iloc[:, positions])

    return Frame(len(frame), [_PandasColumn(name, series) for name, series in frame.items()], as_matrix)


def _as_matrix(frame: Any) -> Rows | None:
    if any(_is_sparse(dtype) for dtype in frame.dtypes):
        return None
    if real_type(np.asarray(frame.iloc[:1]).dtype) is None:  # the first row shows it at little cost
        return None
    matrix = np.asarray(frame)
    dtype = real_type(matrix.dtype)
    return None if dtype is None else Rows(matrix.shape, dtype, matrix.__getitem__)


def _is_sparse(dtype: object) -> bool:
    return type(dtype).__name__ == "SparseDtype"


@dataclass(frozen=True)
class _PandasColumn:
    name: Hashable
    series: Any

    def kind(self) -> ColumnKind:
        dtype = self.series.dtype
        if dtype.kind in "biufc":  # complex numbers are to be refused, and not left out
            return ColumnKind.NUMBERS
        if type(dtype).__name__ == "CategoricalDtype" and dtype.categories.dtype.kind in "biuf":
            return ColumnKind.OTHER
        return kind_of_entries(self.series.iloc[sample_of(np.asarray(self.series.notna()))].tolist())

    def numbers(self, owner: str) -> Rows:
        if _is_sparse(self.series.dtype):  # made dense only a block at a time
            entries = self.series.array
            dtype = number_rows(np.asarray(entries[:1]), owner).dtype
            return Rows((len(entries), 1), dtype, lambda part: np.asarray(entries[part])[:, None])
        missing = np.flatnonzero(self.series.isna())
        if len(missing):
            raise InputError(f"{owner}: row {missing[0]} is missing or NaN")
        return number_rows(self.series.to_numpy(), owner)

    def vectors(self, owner: str) -> Rows:
        return object_rows(self.series.to_numpy(), owner)
