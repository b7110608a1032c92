"""Kept columns from a text table. A column is of numbers only if they print as they were written, so "007" stays text.

The reader of the points decides what a row is, but it changes the line ends within a quoted field. So each of its rows
is matched with the file's own lines, and the fields are taken from those.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import Any

from mpimst.readers.arrow.library import arrow
from mpimst.readers.columns import chosen
from mpimst.readers.kept.values import in_batches
from mpimst.readers.source import Piece
from mpimst.readers.text.lines import shown
from mpimst.readers.text.pieces import byte_range, framed_blocks
from mpimst.readers.text.quotes import INNER_BREAK, RowJoiner
from mpimst.readers.text.table import TextTable

_PLAIN_INTEGER = re.compile(rb"0|-?[1-9]\d{0,18}")


def text_columns(
    source: TextTable, names: list[str], types: Sequence[Any] | None, piece: Piece, first: int, last: int
) -> Iterator[list[Any]]:
    """A column without a name goes by its number, from 0."""
    layout = source.layout
    indices = []
    for name in names:
        index, *more = chosen(source.path, name, layout.names, layout.width)
        if more:
            source.refuse(f"--keep takes single columns, and {name!r} is a range")
        indices.append(index)

    def kept_fields(row: bytes) -> tuple[bytes, ...]:
        fields = layout.dialect.unchanged_fields(row)
        # A row that is too short is refused when the points are read.
        return tuple(fields[index] if index < len(fields) else b"" for index in indices)

    for columns in in_batches(map(kept_fields, islice(_rows_as_written(source, piece), first, last))):
        yield [_as_arrow(fields, kind) for fields, kind in zip(columns, types or [None] * len(names), strict=True)]


def _rows_as_written(source: TextTable, piece: Piece) -> Iterator[bytes]:
    layout = source.layout
    start, _ = byte_range(source.lines, piece, layout.start, layout.stop)
    aligned = start == layout.start
    as_written = source.lines.blocks(start, layout.stop, aligned)
    lines: Iterator[bytes] = (line for block in as_written for line in block.splitlines(keepends=True))
    blocks = framed_blocks(source.lines, start, layout.stop, aligned)
    if piece.starts_in_quotes:  # a lone quote stands for the beginning of the row, which is then left out
        lines = chain([b'"\n'], lines)
        blocks = chain([b'\n"\n'], blocks)
    if layout.dialect.separator:
        blocks = RowJoiner(layout.dialect.separator, starts_in_quotes=False).rows(blocks, later_blocks=())

    joined_rows = (row for block in blocks for row in block.split(b"\n")[1:-1])
    for number, joined in enumerate(joined_rows):
        own_lines = [next(lines, b"")]
        breaks = joined.count(INNER_BREAK) - own_lines[0].count(INNER_BREAK)  # the file may have such bytes itself
        while breaks > 0:
            own_lines.append(next(lines, b""))
            breaks -= 1 + own_lines[-1].count(INNER_BREAK)
        if (number > 0 or not piece.starts_in_quotes) and source.is_a_row(joined):
            yield b"".join(own_lines)


def _as_arrow(fields: Sequence[bytes], kind: Any) -> Any:
    """Among numbers, an empty field is null."""
    pyarrow = arrow()
    filled = [field for field in fields if field]
    if kind is None and not filled:
        return pyarrow.nulls(len(fields))
    if kind is None or pyarrow.types.is_integer(kind) or pyarrow.types.is_floating(kind):
        with suppress(ValueError, OverflowError):
            return pyarrow.array([_number(field) if field else None for field in fields], kind)
    if kind == pyarrow.null():
        return pyarrow.nulls(len(fields))
    return pyarrow.array(map(shown, fields), pyarrow.string())


def _number(field: bytes) -> int | float:
    if _PLAIN_INTEGER.fullmatch(field):
        return int(field)
    if repr(float(field)).encode() != field or field.lstrip(b"-").isalpha():  # "nan" and "inf" may be words
        raise ValueError(field)
    return float(field)
