"""Rows that become a plain array only a block at a time, and Python's objects as such rows."""

from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

from mpimst.arrays import Array, chunks
from mpimst.base.errors import InputError
from mpimst.readers.source import too_fine

BLOCK = 2**17  # values
_EXACT_BELOW = 2.0**53  # float64 holds every smaller integer


@dataclass(frozen=True)
class Rows:
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    block: Callable[[slice], Array]  # in any type that converts to `dtype`
    names: tuple[str, ...] = ()  # of the columns that were chosen, if there was a choice
    warning: str = ""

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, part: slice) -> Array:
        if not range(len(self))[part]:
            return np.empty((0, *self.shape[1:]), self.dtype)
        return exactly(self.block(part), self.dtype, "the points")


def real_type(dtype: np.dtype[Any]) -> np.dtype[Any] | None:
    """NumPy's own type for such values, if they are real numbers. That is float32 for bfloat16 and its kin."""
    if dtype.type.__module__.startswith("ml_dtypes"):
        return np.dtype(np.float32) if np.can_cast(dtype, np.float32) else None
    return dtype if dtype.kind in "biuf" else None


def exactly(values: Array, dtype: np.dtype[Any], owner: str) -> Array:
    """In a type that other values share. No integer may be rounded."""
    converted = values.astype(dtype, copy=False)
    if dtype.kind == "f" and values.dtype.kind in "iuO" and values.itemsize == 8:
        for value in values[np.abs(converted, dtype=np.float64) >= _EXACT_BELOW].tolist():
            if isinstance(value, Integral) and int(float(value)) != int(value):
                raise InputError(f"{owner}: a value is {too_fine(int(value))}")
    return converted


def is_number(cell: object) -> bool:
    if isinstance(cell, np.generic):
        return real_type(cell.dtype) is not None
    return isinstance(cell, Real | Decimal)


def object_rows(cells: Array, owner: str) -> Rows:
    """Of a 2-D array of numbers, or of a 1-D array of vectors."""
    if cells.ndim == 2 and cells.shape[1] == 1 and len(cells) and np.iterable(cells[0, 0]):
        cells = cells[:, 0]
    if not cells.size:
        return Rows(cells.shape, np.dtype(np.float64), cells.__getitem__)
    d = len(_vector(cells[0], owner, 0))

    def block(part: slice) -> Array:
        return _stacked(cells[part], d, owner, range(len(cells))[part])

    types = {block(part).dtype for part in chunks(len(cells), BLOCK // max(d, 1))}
    return Rows((len(cells), d), np.result_type(*types), block)


def _stacked(cells: Array, d: int, owner: str, numbers: range) -> Array:
    """NumPy does the work. Only a block that it cannot take for sure is examined row by row."""
    try:
        values = np.array(cells.tolist())
    except (TypeError, ValueError):
        values = cells
    if (dtype := real_type(values.dtype)) is not None and values.shape == (len(cells), d):
        values = values.astype(dtype, copy=False)
        if dtype.kind != "f" or dtype.itemsize < 8 or not (np.abs(values) >= _EXACT_BELOW).any():
            return values
    vectors = [_vector(cell, owner, number) for cell, number in zip(cells, numbers, strict=True)]
    for vector, number in zip(vectors, numbers, strict=True):
        if len(vector) != d:
            raise InputError(f"{owner}: row {number} has {len(vector):,} numbers, but row 0 has {d:,}")
    dtype = np.result_type(*{vector.dtype for vector in vectors})
    return np.array([exactly(vector, dtype, owner) for vector in vectors])


def _vector(cell: Any, owner: str, row: int) -> Array:
    values = np.asarray(cell, object if isinstance(cell, list | tuple) else None)
    if values.dtype == object and values.shape == (1,) and isinstance(values[0], np.ndarray):
        values = values[0]
    if not values.ndim or values.size != values.shape[-1]:  # a list of one list will do
        raise InputError(f"{owner}: row {row} is {cell!r:.60}, not a vector of real numbers")
    values = values.reshape(-1)
    if (dtype := real_type(values.dtype)) is not None:
        return values.astype(dtype, copy=False)
    for column, value in enumerate(values):
        if not is_number(value):
            raise InputError(f"{owner}: row {row}, column {column} is {value!r:.60}, and such are not real numbers")
    try:
        whole = all(isinstance(value, Integral) and abs(int(value)) < 2**63 for value in values)
        return values.astype(np.int64) if whole else exactly(values, np.dtype(np.float64), owner)
    except OverflowError as error:
        raise InputError(f"{owner}: row {row} has a number that is too large") from error
