"""Tables that hold a whole vector in one field."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpimst.arrays import Array, chunks
from mpimst.base.errors import InputError
from mpimst.readers.columns import Column, Kind, described, left_out, named, select
from mpimst.readers.text.dialects import Sample, dialect_in_words
from mpimst.readers.text.layout import INTEGER, NUMBER, Layout
from mpimst.readers.text.lines import shown
from mpimst.readers.text.quotes import INNER_BREAK
from mpimst.readers.text.table import TextTable
from mpimst.readers.text.vector_dialects import VectorSample, best_vector_sample
from mpimst.readers.text_kinds import is_bare, text_column
from mpimst.readers.vectors import BATCH_VALUES, FieldError, vector_of_width, width_of


@dataclass(kw_only=True)
class VectorTable(TextTable):
    def _batches(self, block: bytes) -> Iterator[bytes]:
        """A short line can stand for a long sparse vector, so a whole block could be too many numbers."""
        lines = block.split(b"\n")[1:-1]
        for part in chunks(len(lines), BATCH_VALUES // self.d):
            yield b"\n%s\n" % b"\n".join(lines[part])

    def _parse(self, rows: bytes, row_count: int) -> Array | None:
        if self._has_bad_quotes(rows):
            return None
        layout = self.layout
        values = np.empty((row_count, self.d))
        for row, line in zip(values, rows.split(b"\n")[1:-1], strict=True):
            fields = layout.dialect.fields(line)
            if len(fields) != layout.width:
                return None
            taken = zip(layout.taken, layout.vector_widths, strict=True)
            try:
                np.concatenate([vector_of_width(fields[column], width) for column, width in taken], out=row)
            except FieldError:
                return None
        return values

    def _field_fault(self, field: bytes, column: int) -> str | None:
        try:
            vector_of_width(field, self.layout.vector_widths[self.layout.taken.index(column)])
        except FieldError as error:
            return str(error)
        return None


def vector_layout(
    path: Path, head: list[bytes], line_of_row: list[int], plain: Sample, wanted: str | None, header: str | None
) -> Layout | None:
    """None if the coordinates are plain numbers, as `plain` splits them. `line_of_row` are the head's lines in that."""
    sample = best_vector_sample([head[line] for line in line_of_row], plain)
    if sample is None:
        _refuse_commas_after_ids(path, plain)
        return None

    header_row = sample.header_row(header)
    names = () if header_row is None else _names(sample, header_row)
    first_point = sample.first_full_row() if header_row is None else header_row + 1
    columns = [_column(sample, column, names) for column in range(sample.width)]
    taken = _taken(path, sample, columns, wanted)
    # The plain reader cannot skip a column of unquoted brackets, so this one reads even the plain numbers beside them.
    is_needed = sample.dialect.bracketed or set(taken) & set(sample.vector_columns)
    if first_point == len(line_of_row) or not is_needed:
        return None

    if header_row is not None:
        header_lines = line_of_row[header_row] + 1
    elif first_point > 0:  # below a title
        header_lines = line_of_row[first_point]
    else:
        header_lines = 1 if head[0].startswith(b"sep=") else 0

    # The first point that has all its fields shows the widths.
    points = range(first_point, len(sample.rows))
    example = next((index for index in points if len(sample.rows[index]) == sample.width), points[-1])
    where = f"{path}: line {_file_lines(head, line_of_row[example]) + 1}"
    about = dialect_in_words(sample.dialect, bool(names), header_lines)
    return Layout(
        f"{about}; {described(taken, names, range(sample.width))}",
        sample.dialect,
        sample.width,
        taken,
        start=sum(map(len, head[:header_lines])),
        lines_before=_file_lines(head, header_lines),
        longest_line=max(map(len, head)),
        names=names,
        has_row_names=columns[0].kind is not Kind.VECTOR,
        vector_widths=tuple(_width(where, sample.rows[example], column, names) for column in taken),
        left_out=left_out(taken, names, range(sample.width)),
    )


def _file_lines(head: list[bytes], count: int) -> int:
    """The lines that the head's first rows take in the file."""
    return count + b"".join(head[:count]).count(INNER_BREAK)


def _names(sample: VectorSample, header_row: int) -> tuple[str, ...]:
    fields = sample.rows[header_row]
    unnamed = [b""] * (sample.width - len(fields))  # R's row names
    return tuple(map(shown, unnamed + fields)) if fields else ()


def _refuse_commas_after_ids(path: Path, plain: Sample) -> None:
    """`7,0 3 4` may be an id and a vector, if every row has a comma in its first number and none elsewhere."""
    if not plain.dialect.decimal_comma or plain.dialect.separator or plain.width < 2 or len(plain.full_rows) < 3:
        return
    if plain.numeric_text.count(b",") == len(plain.full_rows) and all(b"," in row[0] for row in plain.full_rows):
        raise InputError(
            f"{path}: the comma in {shown(plain.full_rows[0][0])} may mark decimals or end an id. "
            "Save the numbers with decimal points, or put names above the columns"
        )


def _column(sample: VectorSample, column: int, names: tuple[str, ...]) -> Column:
    keys = (names[column] if names else "",)
    fields = sample.columns[column]
    if column not in sample.vector_columns and any(map(NUMBER.fullmatch, fields)):
        return Column(keys, Kind.NUMBER)
    return text_column(keys, fields)


def _taken(path: Path, sample: VectorSample, columns: list[Column], wanted: str | None) -> list[int]:
    """None of the vectors, if they are ids or labels and the plain numbers are the coordinates."""
    if wanted is not None:
        return select(path, wanted, columns)
    if all(columns[index].kind is Kind.TEXT for index in sample.vector_columns):
        return []
    taken = select(path, None, columns)
    # With neither names nor brackets, a fraction beside the vector is more likely a coordinate than an id.
    if not any(column.name for column in columns) and is_bare(sample.columns[taken[0]][0]):
        for column, fields in zip(columns, sample.columns, strict=True):
            if column.kind is Kind.NUMBER and not all(map(INTEGER.fullmatch, fields)):
                raise InputError(f"{path}: has several separators between numbers. Use one, or choose with --columns")
    return taken


def _width(where: str, fields: list[bytes], column: int, names: tuple[str, ...]) -> int:
    try:
        return width_of(fields[column] if column < len(fields) else b"")
    except FieldError as error:
        raise InputError(f"{where}, column {named(column, names)} {error}") from None
