"""Tables that hold a whole vector in one field."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpimst.arrays import Array
from mpimst.base.errors import InputError
from mpimst.readers.columns import Column, Kind, described, left_out, named, select
from mpimst.readers.text.dialects import Sample, dialect_in_words
from mpimst.readers.text.layout import INTEGER, NUMBER, Layout
from mpimst.readers.text.lines import shown
from mpimst.readers.text.quotes import BREAK, UNCLOSED
from mpimst.readers.text.table import TextTable
from mpimst.readers.text.vector_dialects import VectorSample, best_vector_sample
from mpimst.readers.text_kinds import is_bare, text_column
from mpimst.readers.vectors import BATCH_VALUES, FieldError, vector_of_width, width_of


@dataclass(kw_only=True)
class VectorTable(TextTable):
    def _batches(self, block: bytes) -> Iterator[bytes]:
        """A short line can stand for a long sparse vector."""
        lines, height = block.split(b"\n")[1:-1], max(BATCH_VALUES // self.d, 1)
        return (b"\n%s\n" % b"\n".join(lines[start : start + height]) for start in range(0, len(lines), height))

    def _parse(self, rows: bytes, count: int) -> Array | None:
        layout, values = self.layout, np.empty((count, self.d))
        for row, line in zip(values, rows.split(b"\n")[1:-1], strict=True):
            if len(fields := layout.dialect.fields(line)) != layout.width or UNCLOSED in line:
                return None
            try:
                np.concatenate(
                    list(map(vector_of_width, (fields[place] for place in layout.taken), layout.widths)), out=row
                )
            except FieldError:
                return None
        return None if BREAK in rows and any(map(self._is_misquoted, rows.split(b"\n"))) else values

    def _field_fault(self, field: bytes, place: int) -> str | None:
        try:
            vector_of_width(field, self.layout.widths[self.layout.taken.index(place)])
        except FieldError as error:
            return str(error)
        return None


def vector_layout(
    path: Path, head: list[bytes], numbers: list[int], plain: Sample, wanted: str | None, header: str | None
) -> Layout | None:
    """None if the coordinates are plain numbers, as `plain` cuts them. `numbers` are the lines that may be rows."""
    if not (cut := best_vector_sample([head[number] for number in numbers], plain)):
        _check_commas(path, plain)
        return None
    titled = cut.header(header)
    fields = [] if titled is None else cut.rows[titled]
    names = tuple(map(shown, [b""] * (cut.width - len(fields)) + fields)) if fields else ()
    first = cut.first_fitting() if titled is None else titled + 1
    columns = [_column(cut, place, names) for place in range(cut.width)]
    taken = _taken(path, cut, columns, wanted)
    if first == len(numbers) or not (cut.dialect.bracketed or set(taken) & set(cut.vectors)):
        return None
    line = numbers[titled] + 1 if titled is not None else numbers[first] if first else int(head[0][:4] == b"sep=")
    row = next(at for at in range(first, len(numbers)) if len(cut.rows[at]) == cut.width or at == len(numbers) - 1)
    where = f"{path}: line {numbers[row] + 1 + b''.join(head[: numbers[row]]).count(BREAK)}"
    return Layout(
        f"{dialect_in_words(cut.dialect, bool(names), line)}; {described(taken, names, range(cut.width))}",
        cut.dialect,
        cut.width,
        taken,
        start=sum(map(len, head[:line])),
        line=line + b"".join(head[:line]).count(BREAK),
        longest=max(map(len, head)),
        names=names,
        named_rows=columns[0].kind is not Kind.VECTOR,
        widths=tuple(_width(f"{where}, column {named(at, names)}", cut.rows[row][at : at + 1]) for at in taken),
        left_out=left_out(taken, names, range(cut.width)),
    )


def _check_commas(path: Path, plain: Sample) -> None:
    is_first_only = plain.dialect.decimal_comma and plain.numbers.count(b",") == len(plain.full) > 2
    if is_first_only and not plain.dialect.separator and plain.width > 1 and all(b"," in row[0] for row in plain.full):
        raise InputError(
            f"{path}: the comma in {shown(plain.full[0][0])} may mark decimals or end an id. "
            "Save the numbers with decimal points, or put names above the columns"
        )


def _column(cut: VectorSample, place: int, names: tuple[str, ...]) -> Column:
    keys, fields = (names[place] if names else "",), cut.columns[place]
    if place not in cut.vectors and any(map(NUMBER.fullmatch, fields)):
        return Column(keys, Kind.NUMBER)
    return text_column(keys, fields)


def _taken(path: Path, cut: VectorSample, columns: list[Column], wanted: str | None) -> list[int]:
    """None of the vectors, if they are ids or labels and the plain numbers are the coordinates."""
    if wanted is None and all(columns[place].kind is Kind.TEXT for place in cut.vectors):
        return []
    taken = select(path, wanted, columns)
    is_unmarked = wanted is None and not any(column.name for column in columns) and is_bare(cut.columns[taken[0]][0])
    for place, column in enumerate(columns if is_unmarked else ()):
        if column.kind is Kind.NUMBER and not all(map(INTEGER.fullmatch, cut.columns[place])):
            raise InputError(f"{path}: has several separators between numbers. Use one, or choose with --columns")
    return taken


def _width(where: str, field: list[bytes]) -> int:
    try:
        return width_of(b"".join(field))
    except FieldError as error:
        raise InputError(f"{where} {error}") from None
