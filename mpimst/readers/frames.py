"""A pandas frame as rows: a matrix if it holds only numbers, and otherwise a table with columns to leave out."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from enum import Enum, auto
from typing import Any

import numpy as np

from mpimst.arrays import Array
from mpimst.base.errors import InputError
from mpimst.readers.columns import is_label, listed
from mpimst.readers.objects import Rows, exactly, is_number, object_rows, real_type

_SAMPLE = 200  # cells, spread over a column, that show its kind
_NUMBER = r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
_ENTRY = rf"(?:\d+:)?{_NUMBER}"
# Brackets that open on a number, or several numbers or index:value pairs.
_WRITTEN_VECTOR = re.compile(
    rf"""\s*(?:[\w.]*(?:[\[({{]\s*(?:["'][^"']*["']\s*:\s*)?)+(?:np\.\w+\()?{_NUMBER}.*[\])}}]"""
    rf"|{_ENTRY}(?:[\s,;|]+{_ENTRY})+[,;|]?)\s*",
    re.DOTALL,
)


class _Kind(Enum):
    NUMBERS = auto()
    VECTORS = auto()
    PACKED = auto()  # perhaps vectors, as text, bytes or records
    OTHER = auto()


def frame_rows(frame: Any) -> Rows:
    if not len(frame):
        return Rows((0, 1), np.dtype(np.float64), np.empty((0, 1)).__getitem__)
    names, columns = [repr(name) for name in frame.columns], [column for _, column in frame.items()]
    labels = [place for place, name in enumerate(frame.columns) if is_label(str(name))]
    if rows := _as_matrix(frame):
        return replace(rows, warning=_doubt([names[place] for place in labels]))
    kinds = [_kind(column) for column in columns]
    if all(kind is _Kind.NUMBERS for kind in kinds):
        return replace(_of_numbers(columns, names), warning=_doubt([names[place] for place in labels]))
    taken = _choose(kinds, names, labels)
    chosen, left = (
        [names[place] for place in taken],
        [names[place] for place in sorted({*range(len(names))} - {*taken})],
    )
    if kinds[taken[0]] is _Kind.VECTORS:
        rows = object_rows(columns[taken[0]].to_numpy(), f"the frame's column {chosen[0]}")
    else:
        rows = _of_numbers([columns[place] for place in taken], chosen)
    warning = f"the frame's coordinates are from {listed(chosen)}; left out: {listed(left, 40)}" if left else ""
    return replace(rows, names=tuple(chosen), warning=warning)


def _as_matrix(frame: Any) -> Rows | None:
    """As NumPy sees it, if that is as numbers. The first row shows it at little cost."""
    if any(map(_is_sparse, frame.dtypes)) or real_type(np.asarray(frame.iloc[:1]).dtype) is None:
        return None
    matrix = np.asarray(frame)
    return None if (dtype := real_type(matrix.dtype)) is None else Rows(matrix.shape, dtype, matrix.__getitem__)


def _is_sparse(dtype: object) -> bool:
    return type(dtype).__name__ == "SparseDtype"


def _doubt(names: Sequence[str]) -> str:
    return f"a frame of numbers is taken whole, so these are coordinates too: {listed(names)}" if names else ""


def _choose(kinds: Sequence[_Kind], names: Sequence[str], labels: Sequence[int]) -> list[int]:
    vectors, packed, numbers = (
        [place for place, found in enumerate(kinds) if found is kind]
        for kind in (_Kind.VECTORS, _Kind.PACKED, _Kind.NUMBERS)
    )
    if len(vectors) > 1:
        raise InputError(f"the frame has several columns of vectors. Pass one: {listed([names[at] for at in vectors])}")
    for place in [] if vectors else packed:
        raise InputError(
            f"the frame's column {names[place]} may hold vectors, as text, bytes or records. "
            "Turn its cells into lists or arrays of numbers, or drop it"
        )
    if taken := vectors or [place for place in numbers if place not in labels]:
        return taken
    raise InputError(f"the frame has no column of coordinates, only {listed(names)}")


def _kind(column: Any) -> _Kind:
    if column.dtype.kind in "biufc":  # complex numbers are to be refused, and not left out
        return _Kind.NUMBERS
    if type(column.dtype).__name__ == "CategoricalDtype" and column.dtype.categories.dtype.kind in "biuf":
        return _Kind.OTHER
    present = column.dropna()
    kinds = [_cell_kind(cell) for cell in present.iloc[:: len(present) // _SAMPLE + 1].tolist()]
    for kind in (_Kind.VECTORS, _Kind.NUMBERS):  # any other cells among them are faults, which reading names
        if kind in kinds:
            return kind
    return _Kind.PACKED if 2 * kinds.count(_Kind.PACKED) >= len(kinds) > 0 else _Kind.OTHER


def _cell_kind(cell: Any) -> _Kind:
    if is_number(cell):
        return _Kind.NUMBERS
    if isinstance(cell, str):
        return _Kind.PACKED if _WRITTEN_VECTOR.fullmatch(cell) else _Kind.OTHER
    if isinstance(cell, bytes | bytearray | memoryview | Mapping | set) or hasattr(cell, "toarray"):
        return _Kind.PACKED
    if not np.iterable(cell):
        return _Kind.PACKED if hasattr(cell, "__len__") else _Kind.OTHER
    first = next((item for item in cell if item is not None), None)
    if isinstance(first, str):  # words, or numbers as text
        return _Kind.PACKED if re.fullmatch(_ENTRY, first) else _Kind.OTHER
    inner = _cell_kind(first)
    return _Kind.VECTORS if inner is _Kind.NUMBERS or hasattr(first, "__float__") else inner


def _of_numbers(columns: Sequence[Any], names: Sequence[str]) -> Rows:
    owners = [f"the frame's column {name}" for name in names]
    arrays = [_numbers(column, owner) for column, owner in zip(columns, owners, strict=True)]
    dtype = np.result_type(
        *{_type_of(np.asarray(array[:1]), owner) for array, owner in zip(arrays, owners, strict=True)}
    )

    def block(part: slice) -> Array:
        found = zip(arrays, owners, strict=True)
        return np.stack([exactly(np.asarray(array[part]), dtype, owner) for array, owner in found], axis=1)

    return Rows((len(columns[0]), len(columns)), dtype, block)


def _type_of(values: Array, owner: str) -> np.dtype[Any]:
    if (dtype := real_type(values.dtype)) is None:
        raise InputError(f"{owner} holds {values.dtype}, not real numbers")
    return dtype


def _numbers(column: Any, owner: str) -> Any:
    """An array, or a sparse one whose slices become arrays."""
    if _is_sparse(column.dtype):
        return column.array
    for row in np.flatnonzero(column.isna())[:1]:
        raise InputError(f"{owner}: row {row} is missing or NaN")
    values = column.to_numpy()
    if values.dtype != object:
        return values
    for row in (row for row, cell in enumerate(values) if not is_number(cell)):
        raise InputError(f"{owner}: row {row} is {values[row]!r:.60}, and the column holds numbers")
    return object_rows(values[:, None], owner)[:].ravel()
