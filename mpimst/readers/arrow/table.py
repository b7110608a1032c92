"""The coordinates in a table of Arrow's types, whichever kind of file stores it."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from mpimst.arrays import Array, bounds
from mpimst.base.errors import InputError
from mpimst.readers.arrow import to_numpy
from mpimst.readers.arrow.library import arrow
from mpimst.readers.columns import Column, Kind, described, is_vector_name, left_out, select
from mpimst.readers.partitions import PartitionKeys
from mpimst.readers.source import Batch, Piece, Source
from mpimst.readers.text_kinds import DECIMAL, NULL, text_column
from mpimst.readers.vectors import BATCH_VALUES

_SAMPLE = 16  # values that show what a column of text holds
PEEKED_ROWS = 128  # at most, in a batch that shows what a column holds

# For each number that is converted at once. tests/readers/test_memory.py holds these against measured peaks.
_BYTES_FOR_A_NUMBER = 64
_BYTES_FOR_A_NUMBER_AS_TEXT = 3 * 24  # its digits, in Arrow, in Python and split up


class StoredTable(Protocol):
    """An open file, whose rows lie in groups: Parquet's row groups, or Arrow's record batches."""

    schema: Any
    group_rows: list[int]

    def batches(self, group: int, column: str, batch_rows: int) -> Iterator[Any]:
        """A column's values in a group, as Arrow arrays."""

    def peeking(self, group: int, column: str) -> AbstractContextManager[int]:
        """Inside, there is memory to read the first batch, if it has no more rows than this gives."""

    def column_bytes(self, group: int, column: str) -> int:
        """Unpacked, but with a value that a dictionary holds counted once."""

    def declared_width(self, column: str) -> int | None:
        """The length of a column's lists, if that is better taken from the metadata than from row 0."""

    def buffer(self, columns: list[str]) -> int:
        """Bytes that it takes to read these columns, one after the other."""


class TakenLeaf(NamedTuple):
    keys: tuple[str, ...]
    width: int  # its coordinates


@dataclass(kw_only=True)
class ArrowSource(Source):
    reopen: Callable[[], AbstractContextManager[StoredTable]]
    leaves: list[TakenLeaf]

    def read(self, piece: Piece, first: int, last: int) -> Iterator[Batch]:
        """One column at a time, since Arrow holds a page of each column that it reads."""
        with self.reopen() as table:
            group_starts = bounds(np.array(table.group_rows, np.int64)).tolist()
            wanted_rows_in_group = np.diff(np.clip(group_starts, first, last))
            for group in np.flatnonzero(wanted_rows_in_group).tolist():
                column = 0
                for leaf in self.leaves:
                    row = group_starts[group]
                    for batch in table.batches(group, leaf.keys[0], max(BATCH_VALUES // leaf.width, 1)):
                        low = max(row, first)
                        high = min(row + len(batch), last)
                        if low < high:
                            yield Batch(low, column, self._values(batch[low - row : high - row], leaf, low))
                        row += len(batch)
                        if row >= last:
                            break
                    column += leaf.width

    def _values(self, batch: Any, leaf: TakenLeaf, first_row: int) -> Array:
        try:
            return to_numpy.as_matrix(to_numpy.descend(batch, leaf.keys[1:]), leaf.width)
        except to_numpy.RowError as error:
            raise _refusal(self.path, leaf.keys, first_row, error) from None


def open_table(
    path: Path,
    about: str,
    wanted: str | None,
    table: StoredTable,
    reopen: Callable[[], AbstractContextManager[StoredTable]],
) -> ArrowSource:
    """The columns `wanted`, else the only one of vectors, else those of numbers that are no index, key or label."""
    rows = sum(table.group_rows)
    if not rows:
        return ArrowSource(
            path, about, 0, 1, np.dtype(np.uint8), 0, option_names=("columns",), reopen=reopen, leaves=[]
        )
    leaves = [leaf for field in table.schema for leaf in to_numpy.leaves((field.name,), field.type)]
    unwanted = _unwanted(path, table, leaves) if wanted is None else set()
    columns = [Column(leaf.keys, Kind.TEXT) if leaf.keys in unwanted else _column(table, leaf) for leaf in leaves]
    names = [column.name for column in columns]
    taken = select(path, wanted, columns)
    taken_leaves = [leaves[index] for index in taken]
    dtypes = {_held_type(path, table, leaf) for leaf in taken_leaves}
    widths = [_width(path, table, leaf) for leaf in taken_leaves]

    buffer = table.buffer([leaf.keys[0] for leaf in taken_leaves]) + _BYTES_FOR_A_NUMBER * max(widths)
    if any(to_numpy.is_text(to_numpy.item_type(leaf.type)) for leaf in taken_leaves):
        buffer += _BYTES_FOR_A_NUMBER_AS_TEXT * max(BATCH_VALUES, *widths)
    return ArrowSource(
        path,
        f"{about}; {described(taken, names, range(len(names)))}",
        rows,
        sum(widths),
        np.result_type(*dtypes),
        buffer,
        names=tuple(names[index] for index in taken) if all(map(_is_number, taken_leaves)) else (),
        option_names=("columns",),
        left_out=left_out(taken, names, range(len(names))),
        reopen=reopen,
        leaves=[TakenLeaf(leaf.keys, width) for leaf, width in zip(taken_leaves, widths, strict=True)],
    )


def _unwanted(path: Path, table: StoredTable, leaves: list[to_numpy.Leaf]) -> set[tuple[str, ...]]:
    """The keys of the leaves that are no coordinates, whatever they hold."""
    index_columns = json.loads((table.schema.metadata or {}).get(b"pandas", "{}")).get("index_columns", [])
    unwanted = {leaf.keys for leaf in leaves if leaf.keys[0] in index_columns and not _is_vector(leaf)}

    top_level = [leaf for leaf in leaves if len(leaf.keys) == 1]
    vectors = [leaf.keys[0] for leaf in top_level if _is_vector(leaf)]
    if len(vectors) == 1 and is_vector_name(vectors[0]):
        # That is plainly the vectors, by its type and its name, which spares a look into text and structs.
        return unwanted | {leaf.keys for leaf in leaves if not is_vector_name(".".join(leaf.keys))}

    partition = PartitionKeys(path)
    for leaf in top_level:
        name = leaf.keys[0]
        if name in partition and _is_number(leaf) and partition.is_key(name, _first_values(table, leaf)):
            unwanted.add(leaf.keys)
    return unwanted


def _is_number(leaf: to_numpy.Leaf) -> bool:
    return to_numpy.number_type(leaf.type) is not None


def _is_vector(leaf: to_numpy.Leaf) -> bool:
    is_list_of_numbers = to_numpy.is_list(leaf.type) and to_numpy.number_type(leaf.type.value_type) is not None
    return is_list_of_numbers or to_numpy.is_spark(leaf.type)


def _column(table: StoredTable, leaf: to_numpy.Leaf) -> Column:
    """What a leaf holds, by its type, and for text by its first values."""
    keys = leaf.keys
    if _is_number(leaf):
        return Column(keys, Kind.NUMBER)
    if _is_vector(leaf):
        return Column(keys, Kind.VECTOR)
    if arrow().types.is_null(to_numpy.item_type(leaf.type)):
        return text_column(keys, [])
    if not to_numpy.is_text(to_numpy.item_type(leaf.type)):
        is_nested = leaf.type.num_fields or to_numpy.is_list(leaf.type)
        if is_nested and re.search(r"int\d|float|double|decimal", str(leaf.type)):
            return Column(keys, Kind.DOUBTFUL, f"holds {leaf.type}")
        return Column(keys, Kind.TEXT)
    sample = _text_sample(table, leaf)
    if not all(map(_is_printable, sample)):
        return Column(keys, Kind.DOUBTFUL, "holds bytes, which may be numbers of a type that is not recorded")
    if is_vector_name(keys[-1]) and sample and all(re.fullmatch(DECIMAL, text) for text in sample):
        return Column(keys, Kind.DOUBTFUL, "holds numbers as text")
    return text_column(keys, sample)


def _first_batch(table: StoredTable, column: str, rows: int) -> Any:
    group = _first_filled_group(table)
    with table.peeking(group, column) as most_rows:
        return next(table.batches(group, column, min(rows, most_rows)))


def _first_filled_group(table: StoredTable) -> int:
    return next(group for group, rows in enumerate(table.group_rows) if rows)


def _first_values(table: StoredTable, leaf: to_numpy.Leaf) -> list[Any]:
    return _first_batch(table, leaf.keys[0], PEEKED_ROWS).to_pylist()


def _text_sample(table: StoredTable, leaf: to_numpy.Leaf) -> list[bytes]:
    """The first values that hold anything."""
    column = leaf.keys[0]
    if table.schema.names.count(column) > 1:  # it cannot be read by its name
        return []
    for group in range(len(table.group_rows)):
        with table.peeking(group, column) as batch_rows:
            for batch in table.batches(group, column, batch_rows):
                texts = map(_as_text, to_numpy.descend(batch, leaf.keys[1:], strict=False).to_pylist())
                filled = [text for text in texts if not NULL.fullmatch(text)]
                if filled:
                    return filled[:_SAMPLE]
    return []


def _as_text(value: Any) -> bytes:
    if isinstance(value, list):
        return b"[%s]" % b",".join(map(_as_text, value))
    return value if isinstance(value, bytes) else str(value).replace("\0", "").encode()


def _is_printable(text: bytes) -> bool:
    return b"\0" not in text and len(text.decode(errors="ignore").encode()) == len(text)


def _held_type(path: Path, table: StoredTable, leaf: to_numpy.Leaf) -> np.dtype[Any]:
    if table.schema.names.count(leaf.keys[0]) > 1:
        raise InputError(f"{path}: has several columns named {leaf.keys[0]!r}")
    item_type = to_numpy.item_type(leaf.type)
    if (dtype := to_numpy.number_type(item_type)) is not None:
        return dtype
    if to_numpy.is_spark(leaf.type):
        return np.dtype(np.float64)
    sample = _text_sample(table, leaf) if to_numpy.is_text(item_type) else []
    if not sample or not all(map(_is_printable, sample)) or not re.search(rb"\d", sample[0]):
        raise InputError(f"{path}: column {'.'.join(leaf.keys)!r} holds {leaf.type}, not real numbers")
    return np.dtype(np.float64)


def _width(path: Path, table: StoredTable, leaf: to_numpy.Leaf) -> int:
    """The coordinates that a leaf gives each row."""
    if _is_number(leaf):
        return 1
    if _is_vector(leaf) and to_numpy.is_list(leaf.type) and (width := table.declared_width(leaf.keys[0])):
        return width
    first_row = _first_batch(table, leaf.keys[0], 1)
    try:
        return to_numpy.first_width(to_numpy.descend(first_row, leaf.keys[1:]))
    except to_numpy.RowError as error:
        raise _refusal(path, leaf.keys, 0, error) from None


def _refusal(path: Path, keys: tuple[str, ...], first_row: int, error: to_numpy.RowError) -> InputError:
    return InputError(f"{path}: row {first_row + error.row}, column {'.'.join(keys)!r} {error.cause}")
