"""What the rules need to know of a frame, whichever library holds it."""

import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, Protocol

import numpy as np

from mpimst.arrays import Array, Ints
from mpimst.readers.objects import Rows, cast_exactly, is_number

_SAMPLE = 200  # entries, spread over a column, that show its kind
_NUMBER = r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
_ENTRY = rf"(?:\d+:)?{_NUMBER}"
# Brackets that open on a number, or several numbers or index:value pairs.
_WRITTEN_VECTOR = re.compile(
    rf"""\s*(?:[\w.]*(?:[\[({{]\s*(?:["'][^"']*["']\s*:\s*)?)+(?:np\.\w+\()?{_NUMBER}.*[\])}}]"""
    rf"|{_ENTRY}(?:[\s,;|]+{_ENTRY})+[,;|]?)\s*",
    re.DOTALL,
)


class ColumnKind(Enum):
    NUMBERS = auto()
    VECTORS = auto()
    PACKED = auto()  # perhaps vectors, as text, bytes or records
    OTHER = auto()


class FrameColumn(Protocol):
    """`owner` is how a message refers to the column."""

    @property
    def name(self) -> Hashable: ...

    def kind(self) -> ColumnKind: ...

    def numbers(self, owner: str) -> Rows:
        """Of shape (n, 1). Raises InputError unless each entry is a real number."""

    def vectors(self, owner: str) -> Rows:
        """Of shape (n, d). Raises InputError unless each entry is a vector of d real numbers."""


@dataclass(frozen=True)
class Frame:
    length: int
    columns: Sequence[FrameColumn]
    # The columns at these positions as NumPy would convert them, which may round long integers;
    # or None if NumPy would not make numbers of them.
    as_matrix: Callable[[Sequence[int]], Rows | None]


def owner_of(column: FrameColumn) -> str:
    return f"the frame's column {column.name!r}"


def side_by_side(columns: Sequence[FrameColumn], may_round: bool) -> Rows:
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
    """A few rows, spread evenly over those whose entry is not missing."""
    present = np.flatnonzero(is_present)
    return present[:: len(present) // _SAMPLE + 1]


def kind_of_entries(sample: Iterable[Any]) -> ColumnKind:
    """The kind of a column whose type does not tell, from some of its entries as Python objects."""
    kinds = [_kind_of_entry(entry) for entry in sample]
    # One vector or number decides. Any other entries among them are faults, which reading names.
    if ColumnKind.VECTORS in kinds:
        return ColumnKind.VECTORS
    if ColumnKind.NUMBERS in kinds:
        return ColumnKind.NUMBERS
    if kinds and 2 * kinds.count(ColumnKind.PACKED) >= len(kinds):
        return ColumnKind.PACKED
    return ColumnKind.OTHER


def _kind_of_entry(entry: Any) -> ColumnKind:
    if is_number(entry):
        return ColumnKind.NUMBERS
    if isinstance(entry, str):
        return ColumnKind.PACKED if _WRITTEN_VECTOR.fullmatch(entry) else ColumnKind.OTHER
    if isinstance(entry, bytes | bytearray | memoryview | Mapping | set) or hasattr(entry, "toarray"):
        return ColumnKind.PACKED
    if not np.iterable(entry):
        return ColumnKind.PACKED if hasattr(entry, "__len__") else ColumnKind.OTHER
    first = next((item for item in entry if item is not None), None)
    if isinstance(first, str):  # words, or numbers as text
        return ColumnKind.PACKED if re.fullmatch(_ENTRY, first) else ColumnKind.OTHER
    kind_of_first = _kind_of_entry(first)
    if kind_of_first is ColumnKind.NUMBERS or hasattr(first, "__float__"):
        return ColumnKind.VECTORS
    return kind_of_first
