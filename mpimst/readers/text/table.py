"""Counting and parsing the rows of a table. NumPy's parser does the work, and a line that it refuses is examined."""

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
from mpimst.readers.text.layout import BOOLEAN, INTEGER, MINUS, SWAP_MARKS, Layout
from mpimst.readers.text.lines import BLOCK, COMMENT, Lines, shown
from mpimst.readers.text.pieces import framed, most_pieces, span_of
from mpimst.readers.text.quotes import BREAK, UNCLOSED, RowJoiner
from mpimst.readers.text_kinds import doubt, vector_length

_TOTALS = re.compile(rb'"?(?:grand )?totals?:?"?[\t,;|]', re.IGNORECASE)


@dataclass(kw_only=True)
class TextTable(Source):
    lines: Lines
    layout: Layout

    def count(self, piece: Piece) -> Count:
        rows, lines, last = 0, 0, b""
        joiner = RowJoiner(self.layout.dialect.separator, bool(piece.in_quotes))
        for block in self._blocks(piece, joiner):
            kept = self._rows(block)
            rows, lines = rows + kept.count(b"\n") - 1, lines + _lines_in(block)
            last = kept[kept.rfind(b"\n", 0, -1) + 1 :].strip() or last
        if piece.part + 1 == piece.parts and self.layout.names and _TOTALS.match(last):
            self.refuse(f"its last row holds totals, and is no point. Remove it: {shown(last[:40])!r}")
        return Count(rows, lines, joiner.ends_in_quotes)

    def read(self, piece: Piece, first: int, last: int) -> Iterator[Batch]:
        row, line = 0, self.layout.line + piece.line
        blocks = self._blocks(piece, RowJoiner(self.layout.dialect.separator, bool(piece.in_quotes)))
        for block in chain.from_iterable(map(self._batches, blocks)):
            rows = self._rows(block)
            low, high = max(row, first), min(row + (count := rows.count(b"\n") - 1), last)
            if low < high:
                values = self._parse(rows, count)
                yield Batch(low, 0, (self._blame(block, line) if values is None else values)[low - row : high - row])
            row, line = row + count, line + _lines_in(block)
            if row >= last:
                return

    def _blocks(self, piece: Piece, joiner: RowJoiner) -> Iterator[bytes]:
        """Each has a newline before and after every row."""
        layout = self.layout
        start, stop = span_of(self.lines, piece, layout.start, layout.stop)
        blocks = framed(self.lines, start, stop, aligned=start == layout.start)
        if not layout.dialect.separator:
            return blocks
        return joiner.rows(blocks, framed(self.lines, stop, layout.stop, aligned=False))

    def _batches(self, block: bytes) -> Iterator[bytes]:
        """The parts of a block that are parsed at once."""
        yield block

    def _rows(self, block: bytes) -> bytes:
        """Without blank lines and comments."""
        return self._skipped.sub(self._unless_a_point if self.layout.named_rows else b"", block)

    @cached_property
    def _skipped(self) -> re.Pattern[bytes]:
        blank = rb"[ \t\x1a%s]*" % (self.layout.dialect.separator or b",;")
        if self.layout.width > 1 and self.layout.dialect.separator:
            blank += rb'|(?:""%s)+""' % re.escape(self.layout.dialect.separator)
        return re.compile(rb"\n(?:%s|(%s[^\n]*))(?=\n)" % (blank, COMMENT.pattern))

    def _unless_a_point(self, found: re.Match[bytes]) -> bytes:
        """A name can begin as a comment does."""
        is_remark = not found[1] or (self.layout.dialect.separator and found[1].startswith(b"# "))
        return b"" if is_remark or self._fault(found[1]) else found[0]

    def _parse(self, rows: bytes, count: int) -> Array | None:
        """None if any line is at fault."""
        layout, (separator, quoted, decimal_comma, _) = self.layout, self.layout.dialect
        if BREAK in rows and any(map(self._is_misquoted, rows.split(b"\n"))):
            return None
        if not rows.isascii():
            rows = rows.replace(MINUS, b"-")
        if layout.booleans:
            rows = re.sub(rb"\b(?:False|FALSE|false)\b", b"0", re.sub(rb"\b(?:True|TRUE|true)\b", b"1", rows))
        if decimal_comma:  # which also makes any point an error
            rows, separator = rows.translate(SWAP_MARKS), separator.translate(SWAP_MARKS)
        lines = rows.translate(_PLAIN).decode().split("\n")[1:-1]
        try:
            fields = np.loadtxt(
                lines, self._record, None, separator.decode() or None, ndmin=1, quotechar='"' if quoted else None
            )
        except (ValueError, OverflowError):
            return None
        values = np.hstack([fields[name] for name in self._record.names or () if name.startswith("take")])
        pads = (fields[name] for name in self._record.names or () if name.startswith("pad"))
        filled = {row for pad in pads for row in np.nonzero(np.strings.strip(pad))[0].tolist()}
        if len(values) != count or first_unusable(values):
            return None
        marks = SWAP_MARKS if decimal_comma else None
        if any(self._stray(layout.dialect.fields(lines[row].encode().translate(marks))) for row in filled):
            return None
        if not layout.whole and np.abs(values).max() >= 2.0**53 and re.search(rb"(?<![\d.])\d{16,19}(?![\d.eE])", rows):
            suspects = np.flatnonzero(np.abs(values).max(axis=1) >= 2.0**53)
            if any(self._fault(lines[row].encode().translate(marks)) for row in suspects):
                return None
        return values

    @cached_property
    def _record(self) -> np.dtype[Any]:
        """It has every column, so that the parser checks their number. Text is cut short."""
        roles = dict.fromkeys(range(self.layout.width), ("skip", "S1"))
        roles |= dict.fromkeys(self.layout.padding, ("pad", "S16"))
        roles |= dict.fromkeys(self.layout.taken, ("take", self.dtype.str))
        runs = enumerate(groupby(roles.values()))
        return np.dtype([(f"{role}{place}", kind, (len(list(run)),)) for place, ((role, kind), run) in runs])

    def _blame(self, block: bytes, before: int) -> NoReturn:
        number = before + 1
        for line in block.split(b"\n")[1:-1]:
            if (row := self._rows(b"\n%s\n" % line)) != b"\n":
                if fault := self._fault(line):
                    self.refuse(f"line {number}{fault}")
                if self._parse(row, 1) is None:
                    self.refuse(f"line {number} cannot be read: it begins {shown(line[:60])!r}")
            number += 1 + line.count(BREAK)
        self.refuse(f"a quote that is not closed joins two lines, soon after line {before + 1}")

    def _fault(self, line: bytes) -> str | None:
        layout = self.layout
        fields = layout.dialect.fields(line)
        opens = layout.dialect.quoted and line.count(b'"') % 2 and any(field.startswith(b'"') for field in fields)
        if self._is_misquoted(line) or (opens and not layout.dialect.separator):
            return " opens a quote and does not close it"
        if len(fields) != layout.width:
            return f" has {len(fields):,} {'cell' if len(fields) == 1 else 'cells'}, and the table has {layout.width:,}"
        for place in layout.taken:
            if fault := self._field_fault(fields[place], place):
                return f", column {named(place, layout.names)} {fault}"
        return self._stray(fields)

    def _stray(self, fields: list[bytes]) -> str | None:
        """What a column that was empty must not hold."""
        names = self.layout.names
        for place in self.layout.padding:
            field, is_named = fields[place], names and names[place]
            if field and (
                not is_named or FORMATTED_NUMBER.fullmatch(field) or vector_length(field) or doubt("", [field])
            ):
                return f", column {named(place, names)} holds something, and is empty above. Choose with --columns"
        return None

    def _is_misquoted(self, row: bytes) -> bool:
        """Two stray quotes would make one row of all the points between them."""
        layout, lines = self.layout, row.split(BREAK)
        if UNCLOSED in row or len(lines) == 1 or layout.width == 1:
            return UNCLOSED in row
        apart = [layout.dialect._replace(quoted=False).fields(line) for line in (lines[0], lines[-1])]
        return all(
            len(fields) == layout.width and not any(self._field_fault(fields[place], place) for place in layout.taken)
            for fields in apart
        )

    def _field_fault(self, field: bytes, place: int) -> str | None:
        dialect, text = self.layout.dialect, shown(field[:40])
        if not field:
            return "is empty"
        if BOOLEAN.fullmatch(field) and self.layout.booleans:
            return None
        if not dialect.is_number(field) or BOOLEAN.fullmatch(field):
            return f"is {text!r}, not a {'number with a decimal comma' if dialect.decimal_comma else 'plain number'}"
        if not abs(value := float(field.replace(b",", b"."))) <= LARGEST:
            return f"is {text}, beyond {LARGEST}"
        exact = int(text) if INTEGER.fullmatch(field) and len(field) <= 20 and abs(value) < 1e19 else None
        if self.layout.whole:
            return None if exact is not None and abs(exact) < 2**63 else f"is {text}, and the rows above are all int64"
        return None if exact in (None, value) else f"is {too_fine(exact or 0)}"


# Only ASCII's own spaces may separate fields, whatever a name holds.
_PLAIN = bytes(code if code in b"\t\n\v\f" or 32 <= code < 127 else ord("?") for code in range(256))


def _lines_in(block: bytes) -> int:
    return block.count(b"\n") - 1 + (block.count(BREAK) if BREAK in block else 0)


def _bytes_to_parse(layout: Layout) -> int:
    """tests/readers/test_memory.py holds this against measured peaks."""
    block = 48 * max(BLOCK, layout.longest) + 24 * sum(layout.widths)
    sniffing = 1400 * layout.width  # a column's fields in eight rows, and its entries in several sets and lists
    return max(block, sniffing)


def open_table(
    lines: Lines, layout: Layout, option_names: tuple[str, ...] = (), kind: type[TextTable] = TextTable
) -> TextTable:
    return kind(
        lines.path,
        layout.about,
        layout.rows,
        sum(layout.widths) or len(layout.taken),
        np.dtype(np.int64 if layout.whole else np.float64),
        _bytes_to_parse(layout),
        tuple(layout.names[place] for place in layout.taken) if layout.names and not layout.widths else (),
        option_names,
        most_pieces(lines),
        layout.left_out,
        lines=lines,
        layout=layout,
    )
