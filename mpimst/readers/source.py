"""What every reader of a format offers, and the limits that they share."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

from mpimst.arrays import Array
from mpimst.base.errors import BudgetError, InputError
from mpimst.base.units import MIB, format_size, memory_option
from mpimst.host.budget import Budget
from mpimst.readers.columns import named

MOST_ROWS, MOST_COLUMNS = 2**40, 2**20
LARGEST = 1e280  # of a coordinate; beyond it a sum of distances could overflow

_SLACK = 16 * MIB


class Piece(NamedTuple):
    """One of the equal `parts` of a file, and the lines in the parts before it. Only text has more than one."""

    part: int = 0
    parts: int = 1
    line: int = 0
    in_quotes: int = 0  # whether it begins within a quoted field


class Count(NamedTuple):
    """What a piece holds."""

    rows: int
    lines: int = 0
    in_quotes: int = 0  # whether it ends within a quoted field
    lowest: int = 1  # of the indices in sparse rows, and 1
    highest: int = 0


class Batch(NamedTuple):
    """A rectangle of values and its top left corner. The values may be overwritten by the next batch."""

    row: int
    column: int
    values: Array


@dataclass
class Source:
    """One file of points. It is cheap to make, and holds nothing open."""

    path: Path
    about: str  # the format, and what was chosen in it
    rows: int | None  # as the file declares them
    d: int
    dtype: np.dtype[Any]
    buffer: int  # bytes that reading takes beside the rows
    names: tuple[str, ...] = ()  # of the coordinates, if the file names them
    option_names: tuple[str, ...] = ()  # the options that choose within it
    parts: int = 0  # the most that its rows can be counted in; none if `rows` can be trusted
    left_out: str = ""  # the columns that are no coordinates, in words
    indices: range | None = None  # of sparse rows that state no size; those of the whole input, once it is counted

    def __post_init__(self) -> None:
        if self.dtype.kind not in "biuf":
            self.refuse(f"holds {self.dtype}, not real numbers")
        check_shape(self.path, self.rows or 0, self.d)

    def count(self, piece: Piece) -> Count:
        return Count(self.rows or 0)

    def read(self, piece: Piece, first: int, last: int) -> Iterator[Batch]:
        """Batches that cover these rows of a piece once."""
        raise NotImplementedError

    def place(self, row: int, column: int) -> str:
        return f"row {row}, column {named(column, self.names)}"

    def refuse(self, cause: str) -> NoReturn:
        raise InputError(f"{self.path}: {cause}")


def check_shape(path: Path, rows: int, d: int) -> None:
    if not 0 <= rows <= MOST_ROWS:
        raise InputError(f"{path}: claims {rows:,} rows, and the limit is {MOST_ROWS:,}")
    if not (rows > 0) <= d <= MOST_COLUMNS:
        raise InputError(f"{path}: claims {d:,} coordinates a row, and there must be from 1 to {MOST_COLUMNS:,}")


def check_room(path: Path, budget: Budget, size: int, purpose: str) -> None:
    """For the few files whose shape is not known until `size` bytes of them are unpacked."""
    if (need := budget.need(size)) > budget.limit:
        raise BudgetError(f"{path}: needs {format_size(need)} {purpose}. Use {memory_option(need + _SLACK)} or more")


def held_as(dtype: np.dtype[Any]) -> str:
    """NumPy's code for the type in which a rank holds such values."""
    return "u1" if dtype.kind == "b" else f"{dtype.kind}{min(dtype.itemsize, 8)}"


def first_unusable(values: Array) -> tuple[int, int, str] | None:
    """The row and the column of the first value that is NaN, infinite or too large, and which of those it is."""
    if values.dtype.kind != "f" or not values.size:
        return None
    if values.dtype == np.float16 and (values.view(np.uint16) & 0x7FFF).max() < 0x7C00:
        return None  # NumPy's own test takes ten times as long for this type
    with np.errstate(invalid="ignore"):  # a signalling NaN
        good = np.isfinite(values) if values.dtype.itemsize < 8 else np.abs(values) <= LARGEST
        if good.all():
            return None
        row, column = divmod(int(good.argmin()), good.shape[1])
        value = values[row, column]
        return (
            row,
            column,
            "NaN" if np.isnan(value) else "infinite" if np.isinf(value) else f"{value}, beyond {LARGEST}",
        )


def first_zero(rows: Array) -> tuple[int, str] | None:
    for row in np.flatnonzero(np.count_nonzero(rows, axis=1) == 0)[:1].tolist():
        return row, "a zero vector, which has no direction for the cosine metric"
    return None


def too_fine(value: int) -> str:
    return f"{value}, which float64 would round, and not all coordinates fit int64. Subtract an origin from that column"
