r"""CSV rows whose quoted fields span several lines.

The rest of the text reader takes one line for one row. This module makes that true, by replacing each line end within
a quoted field with INNER_BREAK, a vertical tab:

    in the file     7,"two\nlines",1.5\n8,short,2.5\n       three lines
    afterwards      7,"two\vlines",1.5\n8,short,2.5\n       two rows, of one line each

The parsers take a vertical tab for a space, so a vector that NumPy printed over several lines still reads as one. And
the tabs can be counted, to give the file's own line numbers in messages.

There are two ways in. `join_head` serves the guess at a file's layout, before its separator is known. `RowJoiner`
serves counting and reading, for which the ranks cut the file into pieces at line ends, maybe within a quoted field.

Nothing here raises an error. A row whose quote is never properly closed is marked with BAD_QUOTE, and the reader, which
knows the row's line number, refuses it.
"""

import re
from collections.abc import Iterable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from mpimst.readers.text.lines import LONGEST_LINE, Lines, head_lines

INNER_BREAK = b"\v"
BAD_QUOTE = b"\0" + INNER_BREAK  # text has no NUL bytes, so nothing else looks like this

_ALL_SEPARATORS = b",;|\t"
_NO_ROWS = b"\n"  # an empty block


class RowJoiner:
    r"""Turns the lines of one piece of a file into the rows that begin in that piece.

    It takes and gives blocks, which have a newline before and after every line: b"\nfirst\nsecond\n".

    A row belongs to the piece in which it begins. So a piece that starts within a quoted field drops the rest of that
    row, and a piece that ends within one reads on to finish the row. A piece cannot tell which way it starts:
    `counting.py` works that out from `ends_in_quotes` of the piece before.
    """

    def __init__(self, separator: bytes, starts_in_quotes: bool) -> None:
        self._separator = separator
        # The lines so far of a row whose last field is still open, as a block. Empty between rows.
        self._unfinished = b""
        # Whether that row began in an earlier piece.
        self._is_earlier_pieces_row = starts_in_quotes
        if starts_in_quotes:
            self._unfinished = b'\n"\n'  # a lone opening quote stands in for the part that this piece cannot see
        self.ends_in_quotes = False  # valid once `rows` has been read to its end

    def rows(self, blocks: Iterable[bytes], later_blocks: Iterable[bytes]) -> Iterator[bytes]:
        """Blocks of whole rows, from the piece's `blocks`. The later ones are read only to finish its last row."""
        for block in blocks:
            rows = self._finished_rows(block)
            if self._is_earlier_pieces_row and rows != _NO_ROWS:
                rows = _without_first_line(rows)
                self._is_earlier_pieces_row = False
            yield rows
            if len(self._unfinished) > LONGEST_LINE:
                break  # a stray quote must not draw the rest of the file into memory
        self.ends_in_quotes = bool(self._unfinished)
        if self._unfinished and not self._is_earlier_pieces_row:
            yield self._finish_last_row(later_blocks)

    def _finished_rows(self, block: bytes) -> bytes:
        """The rows that end in this block. The lines of a row that does not are kept for the next call."""
        if self._unfinished:
            block = self._unfinished + block[1:]  # the two blocks share a newline
        elif not _may_span_lines(block):
            return block
        text, open_field_start = _join_fields(block, self._separator, mark_bad_quotes=True)
        if open_field_start is None:
            self._unfinished = b""
            return text
        newline_before_row = text.rfind(b"\n", 0, open_field_start)
        self._unfinished = text[newline_before_row:]
        return text[: newline_before_row + 1]

    def _finish_last_row(self, later_blocks: Iterable[bytes]) -> bytes:
        """A block with only that row. The rows after it are the next piece's."""
        for block in later_blocks:
            if len(self._unfinished) > LONGEST_LINE:
                break
            rows = self._finished_rows(block)
            if rows != _NO_ROWS:
                return b"\n" + _first_line(rows) + b"\n"
        # The file ended with the quote still open, or the row grew too long.
        return b"\n" + _first_line(self._unfinished) + BAD_QUOTE + b"\n"


def join_head(lines: Lines, head: list[bytes]) -> list[bytes]:
    """A file's first rows, given `head`, its first lines. Both keep their line ends.

    A row has as many bytes as in the file, so adding up their lengths gives an offset in the file.
    """
    if not _may_span_lines(b"\n".join(head)):
        return head
    # A row may take many lines, so `head` may be too short. Read more until the rows that are wanted are all finished.
    raw = b""
    for block in lines.blocks(0):
        raw += block
        # The separator is a guess, so what looks like a bad quote may be none.
        text, open_field_start = _join_fields(raw, _ALL_SEPARATORS, mark_bad_quotes=False)
        head = head_lines(text.splitlines(keepends=True))
        head_end = sum(map(len, head))
        # If the rows use up the text, `head_lines` may have wanted more.
        has_enough = head_end < len(text) if open_field_start is None else head_end <= open_field_start
        if has_enough or len(raw) > LONGEST_LINE:
            break
    return head


def _may_span_lines(text: bytes) -> bool:
    """Whether an odd number of quotes comes before any line end. This quick test lets most blocks pass untouched."""
    if b'"' not in text:
        return False
    codes = np.frombuffer(text + b"\n", np.uint8)
    quotes = np.flatnonzero(codes == ord('"'))
    line_ends = np.flatnonzero(codes == ord("\n"))
    quotes_before_line_end = np.searchsorted(quotes, line_ends)
    return bool((quotes_before_line_end % 2).any())


class _Joined(NamedTuple):
    text: bytes
    open_field_start: int | None  # the offset in `text` of a last quoted field that it does not close


def _join_fields(text: bytes, separators: bytes, mark_bad_quotes: bool) -> _Joined:
    """Replace the line ends within each quoted field that is closed. `text` must begin outside quotes."""
    open_field_length = 0

    def joined(match: re.Match[bytes]) -> bytes:
        nonlocal open_field_length
        matched = match[0]
        if match["comment"]:
            return matched
        if not match["closing_quote"]:  # the text ends within this field
            open_field_length = len(matched)
            return matched
        if b"\n" not in matched and b"\r" not in matched:
            return matched
        if match["field_end"] is None:
            # As in `"a\nb"c`. Most likely the first quote was a stray one, and the second opens a later row's field.
            return matched.replace(b"\n", BAD_QUOTE) if mark_bad_quotes else matched
        # CRLF becomes two bytes, a space and the break, so that offsets in the file still hold.
        return matched.replace(b"\r\n", b" " + INNER_BREAK).replace(b"\r", INNER_BREAK).replace(b"\n", INNER_BREAK)

    text = _comment_or_quoted_field(separators).sub(joined, text)
    return _Joined(text, len(text) - open_field_length if open_field_length else None)


@cache
def _comment_or_quoted_field(separators: bytes) -> re.Pattern[bytes]:
    """Comment lines are matched only so that the search skips the quotes in them."""
    pattern = rb"""
        (?<![^\r\n])                        # at the start of the text or of a line,
        (?P<comment> [ \t]* (?:\#|%|//) [^\r\n]* )
    |
        (?<![^\r\nSEPARATORS])              # at the start of a field, so not the quote in: 12" pipe
        "
        [^"]*+ (?: "" [^"]*+ )*+            # anything, where a doubled quote stands for one
        (?: (?P<closing_quote>") | \Z )
        (?= (?P<field_end> [ ]* (?: [\r\nSEPARATORS] | \Z ) )? )    # note whether the field ends here, as it should
    """
    return re.compile(pattern.replace(b"SEPARATORS", re.escape(separators)), re.VERBOSE)


def _first_line(block: bytes) -> bytes:
    """Without its newlines."""
    return block[1 : block.index(b"\n", 1)]


def _without_first_line(block: bytes) -> bytes:
    return block[block.index(b"\n", 1) :]
