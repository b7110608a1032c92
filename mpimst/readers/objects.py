"""Rows that become a plain array only a block at a time, and Python's objects as such rows."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

from mpimst.arrays import Array, chunks
from mpimst.base.errors import InputError
from mpimst.readers.source import first_unusable, first_zero, too_fine

BLOCK = 2**17  # values that are converted at once
EXACT_BELOW = 2.0**53  # float64 holds every smaller integer


@dataclass(frozen=True)
class Rows:
    """Points in the caller's memory. A slice of rows gives an array of `dtype`, which may be a view of the caller's."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    block: Callable[[slice], Array]  # of a slice that is not empty, in any type that converts to `dtype`
    columns: tuple[Hashable, ...] = ()  # the names of the frame's columns that hold the coordinates
    is_choice: bool = False  # whether they were picked from the frame, which was not simply taken whole
    warning: str = ""  # for the user, about the columns

    @classmethod
    def of(cls, array: Array) -> "Rows":
        return cls(array.shape, array.dtype, array.__getitem__)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, part: slice) -> Array:
        if not range(len(self))[part]:
            return np.empty((0, *self.shape[1:]), self.dtype)
        return cast_exactly(self.block(part), self.dtype, "the points")


def require_measurable(block: Array, first_row: int, metric: str) -> None:
    """Refuse a row that has no distance to others. The block begins at the input's `first_row`."""
    unusable = first_unusable(block)
    if unusable:
        row, column, fault = unusable
        raise InputError(f"the points' row {first_row + row}, column {column} is {fault}")
    zero = first_zero(block) if metric == "cosine" else None
    if zero:
        row, fault = zero
        raise InputError(f"the points' row {first_row + row} is {fault}")


def real_type(dtype: np.dtype[Any]) -> np.dtype[Any] | None:
    """NumPy's own type for such values, if they are real numbers. That is float32 for bfloat16 and its kin."""
    if dtype.type.__module__.startswith("ml_dtypes"):
        return np.dtype(np.float32) if np.can_cast(dtype, np.float32) else None
    return dtype if dtype.kind in "biuf" else None


def cast_exactly(values: Array, dtype: np.dtype[Any], owner: str) -> Array:
    """`values` as `dtype`, unless that would round an integer. `owner` is how the message refers to them."""
    converted = values.astype(dtype, copy=False)
    if dtype.kind == "f" and values.dtype.kind in "iuO" and values.itemsize == 8:
        for value in values[np.abs(converted, dtype=np.float64) >= EXACT_BELOW].tolist():
            if isinstance(value, Integral) and int(float(value)) != int(value):
                raise InputError(f"{owner}: a value is {too_fine(int(value))}")
    return converted


def is_number(entry: object) -> bool:
    if isinstance(entry, np.generic):
        return real_type(entry.dtype) is not None
    return isinstance(entry, Real | Decimal)


def object_rows(entries: Array, owner: str) -> Rows:
    """The rows of an array of objects: 2-D with a number in each entry, or 1-D with a vector in each."""
    if entries.ndim == 2 and entries.shape[1] == 1 and len(entries) and np.iterable(entries[0, 0]):
        entries = entries[:, 0]  # a single column of vectors
    if not entries.size:
        return Rows(entries.shape, np.dtype(np.float64), entries.__getitem__)
    d = len(_vector(entries[0], owner, 0))

    def block(part: slice) -> Array:
        return _stacked(entries[part], d, owner, range(len(entries))[part])

    # Any entry may need a wider type than those before it, so all are converted once just to learn the type.
    types = {block(part).dtype for part in chunks(len(entries), BLOCK // max(d, 1))}
    return Rows((len(entries), d), np.result_type(*types), block)


def _stacked(entries: Array, d: int, owner: str, input_rows: range) -> Array:
    """NumPy does the work. Only a block that it cannot take for sure is examined row by row."""
    try:
        values = np.array(entries.tolist())
    except (TypeError, ValueError):
        values = entries
    dtype = real_type(values.dtype)
    if dtype is not None and values.shape == (len(entries), d):
        values = values.astype(dtype, copy=False)
        may_have_rounded = dtype.kind == "f" and dtype.itemsize >= 8 and (np.abs(values) >= EXACT_BELOW).any()
        if not may_have_rounded:
            return values

    vectors = [_vector(entry, owner, row) for entry, row in zip(entries, input_rows, strict=True)]
    for vector, row in zip(vectors, input_rows, strict=True):
        if len(vector) != d:
            raise InputError(f"{owner}: row {row} has {len(vector):,} numbers, but row 0 has {d:,}")
    dtype = np.result_type(*{vector.dtype for vector in vectors})
    return np.array([cast_exactly(vector, dtype, owner) for vector in vectors])


def _vector(entry: Any, owner: str, row: int) -> Array:
    """One entry as a 1-D array of real numbers. A list of one vector will do."""
    values = np.asarray(entry, object if isinstance(entry, list | tuple) else None)
    if values.dtype == object and values.shape == (1,) and isinstance(values[0], np.ndarray):
        values = values[0]
    if not values.ndim or values.size != values.shape[-1]:
        raise InputError(f"{owner}: row {row} is {entry!r:.60}, not a vector of real numbers")
    values = values.reshape(-1)
    dtype = real_type(values.dtype)
    if dtype is not None:
        return values.astype(dtype, copy=False)

    for column, value in enumerate(values):
        if not is_number(value):
            raise InputError(f"{owner}: row {row}, column {column} is {value!r:.60}, and such are not real numbers")
    try:
        if all(isinstance(value, Integral) and abs(int(value)) < 2**63 for value in values):
            return values.astype(np.int64)
        return cast_exactly(values, np.dtype(np.float64), owner)
    except OverflowError as error:
        raise InputError(f"{owner}: row {row} has a number that is too large") from error
