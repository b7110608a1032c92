"""Counting and parsing the rows of a table. NumPy's parser does the work, and a line that it refuses is examined.

Text moves through here in blocks that have a newline before and after every row. A fault is a phrase that follows
"line N" in a message.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, groupby
from typing import Any, NoReturn

import numpy as np

from mpimst.arrays import Array
from mpimst.readers.columns import named
from mpimst.readers.source import LARGEST, Batch, Count, Piece, Source, first_unusable, too_fine
from mpimst.readers.text.dialects import FORMATTED_NUMBER
from mpimst.readers.text.layout import BOOLEAN, INTEGER, MINUS, SWAP_POINT_AND_COMMA, Layout
from mpimst.readers.text.lines import BLOCK, COMMENT, Lines, shown
from mpimst.readers.text.pieces import byte_range, framed_blocks, most_pieces
from mpimst.readers.text.quotes import BAD_QUOTE, INNER_BREAK, RowJoiner
from mpimst.readers.text_kinds import doubt, vector_length

_TOTALS = re.compile(rb'"?(?:grand )?totals?:?"?[\t,;|]', re.IGNORECASE)
_LONG_INTEGER = re.compile(rb"(?<![\d.])\d{16,19}(?![\d.eE])")
# Turns all but printable ASCII and its spaces into "?", so that NumPy does not split a name at a Unicode space.
_TO_ASCII = bytes(code if code in b"\t\n\v\f" or 32 <= code < 127 else ord("?") for code in range(256))


@dataclass(kw_only=True)
class TextTable(Source):
    lines: Lines
    layout: Layout

    def count(self, piece: Piece) -> Count:
        row_count = 0
        line_count = 0
        last_row = b""
        joiner = self._joiner(piece)
        for block in self._blocks(piece, joiner):
            rows = self._without_comments(block)
            row_count += _rows_in(rows)
            line_count += _lines_in(block)
            last_row = rows[rows.rfind(b"\n", 0, -1) + 1 :].strip() or last_row
        is_last_piece = piece.number + 1 == piece.total
        if is_last_piece and self.layout.names and _TOTALS.match(last_row):
            self.refuse(f"its last row holds totals, and is no point. Remove it: {shown(last_row[:40])!r}")
        return Count(row_count, line_count, joiner.ends_in_quotes)

    def read(self, piece: Piece, first: int, last: int) -> Iterator[Batch]:
        rows_before = 0
        lines_before = self.layout.lines_before + piece.lines_before
        blocks = self._blocks(piece, self._joiner(piece))
        for block in chain.from_iterable(map(self._batches, blocks)):
            rows = self._without_comments(block)
            row_count = _rows_in(rows)
            low = max(rows_before, first)
            high = min(rows_before + row_count, last)
            if low < high:
                values = self._parse(rows, row_count)
                if values is None:
                    self._refuse_first_bad_line(block, lines_before)
                yield Batch(low, 0, values[low - rows_before : high - rows_before])
            rows_before += row_count
            lines_before += _lines_in(block)
            if rows_before >= last:
                return

    def is_a_row(self, line: bytes) -> bool:
        """And neither blank nor a comment."""
        return _rows_in(self._without_comments(b"\n%s\n" % line)) > 0

    def _joiner(self, piece: Piece) -> RowJoiner:
        return RowJoiner(self.layout.dialect.separator, bool(piece.starts_in_quotes))

    def _blocks(self, piece: Piece, joiner: RowJoiner) -> Iterator[bytes]:
        layout = self.layout
        start, stop = byte_range(self.lines, piece, layout.start, layout.stop)
        blocks = framed_blocks(self.lines, start, stop, aligned=start == layout.start)
        if not layout.dialect.separator:  # between spaces, a field cannot span lines
            return blocks
        return joiner.rows(blocks, later_blocks=framed_blocks(self.lines, stop, layout.stop, aligned=False))

    def _batches(self, block: bytes) -> Iterator[bytes]:
        """The parts of a block that are parsed at once."""
        yield block

    def _without_comments(self, block: bytes) -> bytes:
        """And without blank lines."""
        return self._blank_or_comment.sub(self._keep_if_a_point if self.layout.has_row_names else b"", block)

    @cached_property
    def _blank_or_comment(self) -> re.Pattern[bytes]:
        """Such a line, with the newline before it. A spreadsheet saves a blank row as empty fields, maybe quoted."""
        separator = self.layout.dialect.separator
        blank = rb"[ \t\x1a%s]*" % (separator or b",;")
        if self.layout.width > 1 and separator:
            blank += rb'|(?:""%s)+""' % re.escape(separator)
        return re.compile(rb"\n(?:%s|(?P<comment>%s[^\n]*))(?=\n)" % (blank, COMMENT.pattern))

    def _keep_if_a_point(self, match: re.Match[bytes]) -> bytes:
        """A row's name can begin as a comment does."""
        comment = match["comment"]
        is_remark = not comment or (self.layout.dialect.separator and comment.startswith(b"# "))
        return b"" if is_remark or self._fault(comment) else match[0]

    def _parse(self, rows: bytes, row_count: int) -> Array | None:
        """None if any line is at fault."""
        if self._has_bad_quotes(rows):
            return None
        dialect = self.layout.dialect
        rows = self._with_plain_numbers(rows)
        separator = dialect.separator
        if dialect.decimal_comma:  # which also makes any point an error
            rows = rows.translate(SWAP_POINT_AND_COMMA)
            separator = separator.translate(SWAP_POINT_AND_COMMA)
        lines = rows.translate(_TO_ASCII).decode().split("\n")[1:-1]
        try:
            records = np.loadtxt(
                lines,
                self._record_type,
                comments=None,
                delimiter=separator.decode() or None,
                quotechar='"' if dialect.quoted else None,
                ndmin=1,
            )
        except (ValueError, OverflowError):
            return None
        values = np.hstack(_runs_with_role(records, "taken"))
        if len(values) != row_count or first_unusable(values):
            return None

        # NumPy accepts two kinds of row that may be at fault. They are rare, so they are examined one by one.
        def as_written(row: int) -> bytes:
            return lines[row].encode().translate(SWAP_POINT_AND_COMMA if dialect.decimal_comma else None)

        for run in _runs_with_role(records, "empty"):
            filled_rows = set(np.nonzero(np.strings.strip(run))[0].tolist())
            if any(self._stray_value(dialect.fields(as_written(row))) for row in filled_rows):
                return None
        if not self.layout.is_int64 and np.abs(values).max() >= 2.0**53 and _LONG_INTEGER.search(rows):
            maybe_rounded = np.flatnonzero(np.abs(values).max(axis=1) >= 2.0**53).tolist()
            if any(self._fault(as_written(row)) for row in maybe_rounded):
                return None
        return values

    def _with_plain_numbers(self, rows: bytes) -> bytes:
        if not rows.isascii():
            rows = rows.replace(MINUS, b"-")
        if self.layout.has_booleans:
            rows = re.sub(rb"\b(?:True|TRUE|true)\b", b"1", rows)
            rows = re.sub(rb"\b(?:False|FALSE|false)\b", b"0", rows)
        return rows

    @cached_property
    def _record_type(self) -> np.dtype[Any]:
        """Has every column, so that the parser checks their number. Adjacent columns of one role are one subarray."""
        type_of_role = {"taken": self.dtype.str, "empty": "S16", "skipped": "S1"}  # text is cut short
        roles = ["skipped"] * self.layout.width
        for column in self.layout.empty_columns:
            roles[column] = "empty"
        for column in self.layout.taken:
            roles[column] = "taken"
        runs = [(role, len(list(run))) for role, run in groupby(roles)]
        return np.dtype([(f"{role}{number}", type_of_role[role], (size,)) for number, (role, size) in enumerate(runs)])

    def _refuse_first_bad_line(self, block: bytes, lines_before: int) -> NoReturn:
        number = lines_before + 1
        for line in block.split(b"\n")[1:-1]:
            row = self._without_comments(b"\n%s\n" % line)
            if _rows_in(row):
                if fault := self._fault(line):
                    self.refuse(f"line {number}{fault}")
                if self._parse(row, 1) is None:
                    self.refuse(f"line {number} cannot be read: it begins {shown(line[:60])!r}")
            number += 1 + line.count(INNER_BREAK)
        # Each line is sound alone.
        self.refuse(f"a quote that is not closed joins two lines, soon after line {lines_before + 1}")

    def _fault(self, line: bytes) -> str | None:
        layout = self.layout
        fields = layout.dialect.fields(line)
        # Where spaces separate the fields, no `RowJoiner` has marked a quote that stays open.
        has_odd_quotes = layout.dialect.quoted and not layout.dialect.separator and line.count(b'"') % 2
        if self._is_misquoted(line) or (has_odd_quotes and any(field.startswith(b'"') for field in fields)):
            return " opens a quote and does not close it"
        if len(fields) != layout.width:
            noun = "field" if len(fields) == 1 else "fields"
            return f" has {len(fields):,} {noun}, and the table has {layout.width:,}"
        for column in layout.taken:
            if fault := self._field_fault(fields[column], column):
                return f", column {named(column, layout.names)} {fault}"
        return self._stray_value(fields)

    def _stray_value(self, fields: list[bytes]) -> str | None:
        """The fault, if a column that was empty in the head holds what could be a coordinate."""
        names = self.layout.names
        for column in self.layout.empty_columns:
            field = fields[column]
            if not field:
                continue
            is_named = names and names[column]
            if not is_named or FORMATTED_NUMBER.fullmatch(field) or vector_length(field) or doubt("", [field]):
                return f", column {named(column, names)} holds something, and is empty above. Choose with --columns"
        return None

    def _has_bad_quotes(self, rows: bytes) -> bool:
        return INNER_BREAK in rows and any(map(self._is_misquoted, rows.split(b"\n")))

    def _is_misquoted(self, row: bytes) -> bool:
        """Two stray quotes would make one row of all the points between them. Then its end lines are points too."""
        if BAD_QUOTE in row:
            return True
        lines = row.split(INNER_BREAK)
        if len(lines) == 1 or self.layout.width == 1:
            return False
        return self._is_point_without_quotes(lines[0]) and self._is_point_without_quotes(lines[-1])

    def _is_point_without_quotes(self, line: bytes) -> bool:
        fields = self.layout.dialect._replace(quoted=False).fields(line)
        if len(fields) != self.layout.width:
            return False
        return not any(self._field_fault(fields[column], column) for column in self.layout.taken)

    def _field_fault(self, field: bytes, column: int) -> str | None:
        dialect = self.layout.dialect
        text = shown(field[:40])
        if not field:
            return "is empty"
        if BOOLEAN.fullmatch(field) and self.layout.has_booleans:
            return None
        if not dialect.is_number(field) or BOOLEAN.fullmatch(field):
            return f"is {text!r}, not a {'number with a decimal comma' if dialect.decimal_comma else 'plain number'}"
        value = float(field.replace(b",", b"."))
        if abs(value) > LARGEST:
            return f"is {text}, beyond {LARGEST}"
        # An integer that no 64-bit type holds is meant as a float, and may be rounded.
        is_integer = INTEGER.fullmatch(field) and len(field) <= 20 and abs(value) < 1e19
        if self.layout.is_int64:
            return None if is_integer and abs(int(field)) < 2**63 else f"is {text}, and the rows above are all int64"
        if is_integer and int(field) != value:
            return f"is {too_fine(int(field))}"
        return None


def _runs_with_role(records: Array, role: str) -> list[Array]:
    return [records[name] for name in records.dtype.names or () if name.startswith(role)]


def _rows_in(block: bytes) -> int:
    return block.count(b"\n") - 1


def _lines_in(block: bytes) -> int:
    """As the file has them."""
    inner_breaks = block.count(INNER_BREAK) if INNER_BREAK in block else 0  # searching is quicker than counting
    return _rows_in(block) + inner_breaks


def _bytes_to_parse(layout: Layout) -> int:
    """tests/readers/test_memory.py holds this against measured peaks."""
    # The worst text is short lines of single digits, where a few bytes become a string and a row of float64.
    block = 48 * max(BLOCK, layout.longest_line) + 24 * sum(layout.vector_widths)
    sniffing = 1400 * layout.width  # a column's fields in eight rows, and its entries in several sets and lists
    return max(block, sniffing)


def open_table(
    lines: Lines, layout: Layout, option_names: tuple[str, ...] = (), table_type: type[TextTable] = TextTable
) -> TextTable:
    names_each_coordinate = layout.names and not layout.vector_widths
    return table_type(
        path=lines.path,
        about=layout.about,
        rows=layout.rows,
        d=sum(layout.vector_widths) or len(layout.taken),
        dtype=np.dtype(np.int64 if layout.is_int64 else np.float64),
        buffer=_bytes_to_parse(layout),
        names=tuple(layout.names[column] for column in layout.taken) if names_each_coordinate else (),
        option_names=option_names,
        most_pieces=most_pieces(lines),
        left_out=layout.left_out,
        lines=lines,
        layout=layout,
    )
