"""Kept columns from Parquet and Arrow files."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mpimst.arrays import bounds
from mpimst.readers.arrow.library import arrow
from mpimst.readers.arrow.table import ArrowSource, StoredTable
from mpimst.readers.columns import listed
from mpimst.readers.kept import BATCH_BYTES, BATCH_ROWS


def arrow_columns(source: ArrowSource, names: list[str], first: int, last: int) -> Iterator[list[Any]]:
    """A name such as `meta.url` may also lead into structs."""
    with source.reopen() as table:
        paths = [_path_to(source, table.schema, name) for name in names]
        for arrays in column_batches(table, [path[0] for path in paths], first, last):
            yield [_member(array, path[1:]) for array, path in zip(arrays, paths, strict=True)]


def column_batches(table: StoredTable, columns: list[str], first: int, last: int) -> Iterator[list[Any]]:
    """A range of the rows, as an array of each column for every batch."""
    starts = bounds(np.array(table.group_rows, np.int64))
    for group in np.flatnonzero(np.diff(starts.clip(first, last))).tolist():
        size = sum(table.column_bytes(group, column) for column in columns)
        batch_rows = min(max(BATCH_BYTES * table.group_rows[group] // max(size, 1), 1), BATCH_ROWS)
        row = int(starts[group])
        for arrays in zip(*(table.batches(group, column, batch_rows) for column in columns), strict=True):
            wanted = slice(max(first - row, 0), last - row)
            row += len(arrays[0])
            if row > first:
                yield [array[wanted] for array in arrays]
            if row >= last:
                return


def _path_to(source: ArrowSource, schema: Any, name: str) -> list[str]:
    path = [name] if name in schema.names else name.split(".")
    fields = list(schema)
    for key in path:
        found = [field for field in fields if field.name == key]
        if len(found) > 1:
            source.refuse(f"has several columns named {name!r}")
        if not found:
            source.refuse(
                f"has no column {name!r} to keep. Its columns are {listed(list(map(repr, schema.names)), 40)}"
            )
        fields = list(found[0].type) if arrow().types.is_struct(found[0].type) else []
    return path


def _member(array: Any, keys: list[str]) -> Any:
    for key in keys:
        array = array.flatten()[array.type.names.index(key)]
    return array
