"""What the rules need to know of a frame, whichever library holds it."""

import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, Protocol

import numpy as np

from mpimst.arrays import Array, Ints
from mpimst.readers.objects import Rows, cast_exactly, is_number

_SAMPLE = 200  # cells, spread over a column, that show its kind
_NUMBER = r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
_ENTRY = rf"(?:\d+:)?{_NUMBER}"
# Brackets that open on a number, or several numbers or index:value pairs.
_WRITTEN_VECTOR = re.compile(
    rf"""\s*(?:[\w.]*(?:[\[({{]\s*(?:["'][^"']*["']\s*:\s*)?)+(?:np\.\w+\()?{_NUMBER}.*[\])}}]"""
    rf"|{_ENTRY}(?:[\s,;|]+{_ENTRY})+[,;|]?)\s*",
    re.DOTALL,
)


class Kind(Enum):
    NUMBERS = auto()
    VECTORS = auto()
    PACKED = auto()  # perhaps vectors, as text, bytes or records
    OTHER = auto()


class Column(Protocol):
    """`owner` is how a message refers to the column."""

    @property
    def name(self) -> Hashable: ...

    def kind(self) -> Kind: ...

    def numbers(self, owner: str) -> Rows:
        """Of shape (n, 1). Raises InputError unless each cell is a real number."""

    def vectors(self, owner: str) -> Rows:
        """Of shape (n, d). Raises InputError unless each cell is a vector of d real numbers."""


@dataclass(frozen=True)
class Frame:
    length: int
    columns: Sequence[Column]
    # The columns at these positions as NumPy would convert them, which may round long integers;
    # or None if NumPy would not make numbers of them.
    as_matrix: Callable[[Sequence[int]], Rows | None]


def owner_of(column: Column) -> str:
    return f"the frame's column {column.name!r}"


def side_by_side(columns: Sequence[Column], may_round: bool) -> Rows:
    """Columns of numbers as one matrix, in their common type."""
    owners = [owner_of(column) for column in columns]
    numbers = [column.numbers(owner) for column, owner in zip(columns, owners, strict=True)]
    dtype = np.result_type(*{column.dtype for column in numbers})

    def block(part: slice) -> Array:
        pieces = [column[part] for column in numbers]
        if not may_round:
            pieces = [cast_exactly(piece, dtype, owner) for piece, owner in zip(pieces, owners, strict=True)]
        return np.concatenate(pieces, axis=1, dtype=dtype)

    return Rows((len(numbers[0]), len(columns)), dtype, block)


def sample_of(is_present: Array) -> Ints:
    """A few rows, spread evenly over those whose cell is not missing."""
    present = np.flatnonzero(is_present)
    return present[:: len(present) // _SAMPLE + 1]


def kind_of_cells(sample: Iterable[Any]) -> Kind:
    """The kind of a column whose type does not tell, from some of its cells as Python objects."""
    kinds = [_kind_of_cell(cell) for cell in sample]
    # One vector or number decides. Any other cells among them are faults, which reading names.
    if Kind.VECTORS in kinds:
        return Kind.VECTORS
    if Kind.NUMBERS in kinds:
        return Kind.NUMBERS
    if kinds and 2 * kinds.count(Kind.PACKED) >= len(kinds):
        return Kind.PACKED
    return Kind.OTHER


def _kind_of_cell(cell: Any) -> Kind:
    if is_number(cell):
        return Kind.NUMBERS
    if isinstance(cell, str):
        return Kind.PACKED if _WRITTEN_VECTOR.fullmatch(cell) else Kind.OTHER
    if isinstance(cell, bytes | bytearray | memoryview | Mapping | set) or hasattr(cell, "toarray"):
        return Kind.PACKED
    if not np.iterable(cell):
        return Kind.PACKED if hasattr(cell, "__len__") else Kind.OTHER
    first = next((item for item in cell if item is not None), None)
    if isinstance(first, str):  # words, or numbers as text
        return Kind.PACKED if re.fullmatch(_ENTRY, first) else Kind.OTHER
    kind_of_first = _kind_of_cell(first)
    if kind_of_first is Kind.NUMBERS or hasattr(first, "__float__"):
        return Kind.VECTORS
    return kind_of_first
