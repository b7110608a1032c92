"""The coordinates in a table of Arrow's types, whichever kind of file stores it."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from mpimst.arrays import bounds
from mpimst.base.errors import InputError
from mpimst.readers.arrow import cells
from mpimst.readers.arrow.library import arrow
from mpimst.readers.columns import Column, Kind, described, is_vector_name, left_out, select
from mpimst.readers.looks import DECIMAL, NOTHING, text_column
from mpimst.readers.source import Patch, Piece, Source
from mpimst.readers.vectors import BATCH

_SAMPLE = 16  # cells that show what a column of text holds
_TEXT_BYTES = 24  # for a number


class Store(Protocol):
    """An open file, whose rows lie in groups."""

    schema: Any
    sizes: list[int]  # the rows of each group

    def batches(self, group: int, field: str, height: int) -> Iterator[Any]:
        """A column's cells in a group, so many at a time."""

    def buffer(self, fields: list[str]) -> int:
        """Bytes that it takes to read these columns, one after the other."""


class Leaf(NamedTuple):
    keys: tuple[str, ...]
    width: int  # its coordinates


@dataclass(kw_only=True)
class Columnar(Source):
    opener: Callable[[Path], AbstractContextManager[Store]]
    leaves: list[Leaf]

    def read(self, piece: Piece, first: int, last: int) -> Iterator[Patch]:
        """One column at a time, since Arrow holds a page of each column that it reads."""
        with self.opener(self.path) as store:
            starts = bounds(np.array(store.sizes, np.int64)).tolist()
            for group in np.flatnonzero(np.diff(np.clip(starts, first, last))).tolist():
                column = 0
                for leaf in self.leaves:
                    row = starts[group]
                    for batch in store.batches(group, leaf.keys[0], max(BATCH // leaf.width, 1)):
                        low, high = max(row, first), min(row + len(batch), last)
                        if low < high:
                            yield Patch(low, column, self._values(batch[low - row : high - row], leaf, low))
                        if (row := row + len(batch)) >= last:
                            break
                    column += leaf.width

    def _values(self, batch: Any, leaf: Leaf, row: int) -> Any:
        try:
            return cells.as_matrix(cells.descend(batch, leaf.keys[1:]), leaf.width)
        except cells.RowError as error:
            raise _refusal(self.path, leaf.keys, row, error) from None


def open_table(
    path: Path, about: str, wanted: str | None, store: Store, opener: Callable[[Path], AbstractContextManager[Store]]
) -> Columnar:
    """The columns `wanted`, else the only one of vectors, else those of numbers that are no index or label."""
    found = [leaf for field in store.schema for leaf in cells.leaves((field.name,), field.type)]
    if not sum(store.sizes):
        return Columnar(path, about, 0, 1, np.dtype(np.uint8), 0, takes=("columns",), opener=opener, leaves=[])
    columns = _columns(store, found, wanted)
    names, taken = [column.name for column in columns], select(path, wanted, columns)
    dtypes = [_held_type(path, store, columns[place], found[place][1]) for place in taken]
    scalars = [cells.number_type(found[place][1]) is not None for place in taken]
    widths = [1 if scalar else _width(path, store, found[at][0]) for at, scalar in zip(taken, scalars, strict=True)]
    converting = 64 * max(widths) + 3 * _TEXT_BYTES * max(BATCH, *widths) * any(
        cells.is_text(cells.item_type(found[place][1])) for place in taken
    )
    return Columnar(
        path,
        f"{about}; {described(taken, names, range(len(names)))}",
        sum(store.sizes),
        sum(widths),
        np.result_type(*set(dtypes)),
        store.buffer([found[place][0][0] for place in taken]) + converting,
        names=tuple(names[place] for place in taken) if all(scalars) else (),
        takes=("columns",),
        left_out=left_out(taken, names, range(len(names))),
        opener=opener,
        leaves=[Leaf(found[place][0], width) for place, width in zip(taken, widths, strict=True)],
    )


def _columns(store: Store, found: list[tuple[tuple[str, ...], Any]], wanted: str | None) -> list[Column]:
    """A column that is plainly the vectors, by its type and its name, spares a look into text and structs."""
    index = json.loads((store.schema.metadata or {}).get(b"pandas", "{}")).get("index_columns", [])
    lists = [keys[0] for keys, kind in found if not keys[1:] and _is_vector(kind)]
    plain = wanted is None and len(lists) == 1 and is_vector_name(lists[0])
    return [
        Column(keys, Kind.TEXT)
        if (plain and keys[0] not in lists and not is_vector_name(".".join(keys)))
        or (wanted is None and keys[0] in index and not _is_vector(kind))
        else _column(store, keys, kind)
        for keys, kind in found
    ]


def _is_vector(kind: Any) -> bool:
    return cells.is_spark(kind) or (cells.is_list(kind) and cells.number_type(kind.value_type) is not None)


def _column(store: Store, keys: tuple[str, ...], kind: Any) -> Column:
    if cells.number_type(kind) is not None:
        return Column(keys, Kind.NUMBER)
    if _is_vector(kind):
        return Column(keys, Kind.VECTOR)
    if arrow().types.is_null(cells.item_type(kind)):
        return text_column(keys, [])
    if not cells.is_text(cells.item_type(kind)):
        has_numbers = (kind.num_fields or cells.is_list(kind)) and re.search(r"int\d|float|double|decimal", str(kind))
        return Column(keys, Kind.DOUBTFUL, f"holds {kind}") if has_numbers else Column(keys, Kind.TEXT)
    sample = _sample(store, keys)
    if not all(map(_is_printable, sample)):
        return Column(keys, Kind.DOUBTFUL, "holds bytes, which may be numbers of a type that is not recorded")
    if is_vector_name(keys[-1]) and sample and all(re.fullmatch(DECIMAL, cell) for cell in sample):
        return Column(keys, Kind.DOUBTFUL, "holds numbers as text")
    return text_column(keys, sample)


def _sample(store: Store, keys: tuple[str, ...]) -> list[bytes]:
    """The first cells that hold anything, as text."""
    for group in range(len(store.sizes)) if store.schema.names.count(keys[0]) == 1 else ():
        for batch in store.batches(group, keys[0], 8 * _SAMPLE):
            texts = map(_as_text, cells.descend(batch, keys[1:], strict=False).to_pylist())
            if found := [text for text in texts if not NOTHING.fullmatch(text)]:
                return found[:_SAMPLE]
    return []


def _as_text(cell: Any) -> bytes:
    if isinstance(cell, list):
        return b"[%s]" % b",".join(map(_as_text, cell))
    return cell if isinstance(cell, bytes) else str(cell).replace("\0", "").encode()


def _is_printable(cell: bytes) -> bool:
    return b"\0" not in cell and len(cell.decode(errors="ignore").encode()) == len(cell)


def _held_type(path: Path, store: Store, column: Column, kind: Any) -> np.dtype[Any]:
    if store.schema.names.count(column.keys[0]) > 1:
        raise InputError(f"{path}: has several columns named {column.keys[0]!r}")
    if (dtype := cells.number_type(cells.item_type(kind))) is not None:
        return dtype
    if cells.is_spark(kind):
        return np.dtype(np.float64)
    sample = _sample(store, column.keys) if cells.is_text(cells.item_type(kind)) else []
    if not sample or not all(map(_is_printable, sample)) or not re.search(rb"\d", sample[0]):
        raise InputError(f"{path}: column {column.name!r} holds {kind}, not real numbers")
    return np.dtype(np.float64)


def _width(path: Path, store: Store, keys: tuple[str, ...]) -> int:
    first = next(store.batches(next(group for group, size in enumerate(store.sizes) if size), keys[0], 1))
    try:
        return cells.first_width(cells.descend(first, keys[1:]))
    except cells.RowError as error:
        raise _refusal(path, keys, 0, error) from None


def _refusal(path: Path, keys: tuple[str, ...], row: int, error: cells.RowError) -> InputError:
    return InputError(f"{path}: row {row + error.args[0]}, column {'.'.join(keys)!r} {error.args[1]}")
