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

MOST_ROWS = 2**40
MOST_COLUMNS = 2**20
LARGEST = 1e280  # of a coordinate; beyond it a sum of distances could overflow

_SLACK = 16 * MIB  # added to a budget that is named before the input's shape is known
_FLOAT16_MAGNITUDE = 0x7FFF  # all bits but the sign
_FLOAT16_INFINITY = 0x7C00  # the NaNs lie above it


class Piece(NamedTuple):
    """The rows that begin in one of several equal ranges of a file's bytes. Only text has more than one piece."""

    number: int = 0
    total: int = 1  # the pieces of this file
    lines_before: int = 0  # in the earlier pieces
    starts_in_quotes: int = 0  # whether its first line begins within a quoted field


class Count(NamedTuple):
    """What a piece holds."""

    rows: int
    lines: int = 0
    ends_in_quotes: int = 0  # whether its last line ends within a quoted field
    lowest_index: int = 1  # in sparse rows; or 1, if that is lower
    highest_index: int = 0


class Batch(NamedTuple):
    """A rectangle of values, and its top left corner within a piece. The next batch may overwrite the values."""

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
    buffer: int  # bytes that reading takes beside the rows. tests/readers/test_memory.py checks it for each format
    names: tuple[str, ...] = ()  # of the coordinates, if the file names them
    option_names: tuple[str, ...] = ()  # the options that choose within it
    most_pieces: int = 0  # that its rows can be counted in; 0 if `rows` can be trusted
    left_out: str = ""  # the columns that are no coordinates, in words
    indices: range | None = None  # of sparse rows that state no size; those of the whole input, once it is counted

    def __post_init__(self) -> None:
        if self.dtype.kind not in "biuf":
            self.refuse(f"holds {self.dtype}, not real numbers")
        check_shape(self.path, self.rows or 0, self.d)

    def count(self, piece: Piece) -> Count:
        return Count(self.rows or 0)

    def read(self, piece: Piece, first: int, last: int) -> Iterator[Batch]:
        """Batches that cover each value once, of the piece's rows from `first` up to but not including `last`."""
        raise NotImplementedError

    def location(self, row: int, column: int) -> str:
        return f"row {row}, column {named(column, self.names)}"

    def refuse(self, cause: str) -> NoReturn:
        raise InputError(f"{self.path}: {cause}")


def check_shape(path: Path, rows: int, d: int) -> None:
    if not 0 <= rows <= MOST_ROWS:
        raise InputError(f"{path}: claims {rows:,} rows, and the limit is {MOST_ROWS:,}")
    fewest_columns = 1 if rows else 0
    if not fewest_columns <= d <= MOST_COLUMNS:
        raise InputError(f"{path}: claims {d:,} coordinates a row, and there must be from 1 to {MOST_COLUMNS:,}")


def check_room(path: Path, budget: Budget, size: int, purpose: str) -> None:
    """For the few files whose shape is not known until `size` bytes of them are unpacked."""
    need = budget.need(size)
    if need > budget.limit:
        raise BudgetError(f"{path}: needs {format_size(need)} {purpose}. Use {memory_option(need + _SLACK)} or more")


def held_as(dtype: np.dtype[Any]) -> str:
    """NumPy's code for the type in which a rank holds such values."""
    return "u1" if dtype.kind == "b" else f"{dtype.kind}{min(dtype.itemsize, 8)}"


def first_unusable(values: Array) -> tuple[int, int, str] | None:
    """The row and the column of the first value that is NaN, infinite or too large, and which of those it is."""
    if values.dtype.kind != "f" or not values.size:
        return None
    if values.dtype == np.float16 and (values.view(np.uint16) & _FLOAT16_MAGNITUDE).max() < _FLOAT16_INFINITY:
        return None  # NumPy's own test takes ten times as long for this type
    with np.errstate(invalid="ignore"):  # a signalling NaN
        usable = np.isfinite(values) if values.dtype.itemsize < 8 else np.abs(values) <= LARGEST
        if usable.all():
            return None
        row, column = divmod(int(usable.argmin()), usable.shape[1])
        value = values[row, column]
        if np.isnan(value):
            return row, column, "NaN"
        if np.isinf(value):
            return row, column, "infinite"
        return row, column, f"{value}, beyond {LARGEST}"


def first_zero(rows: Array) -> tuple[int, str] | None:
    """The first row that is all zeros, and why that is a fault."""
    zero_rows = np.flatnonzero(np.count_nonzero(rows, axis=1) == 0)
    if not len(zero_rows):
        return None
    return int(zero_rows[0]), "a zero vector, which has no direction for the cosine metric"


def too_fine(value: int) -> str:
    return f"{value}, which float64 would round, and not all coordinates fit int64. Subtract an origin from that column"
