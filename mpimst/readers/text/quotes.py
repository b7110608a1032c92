"""Quoted fields that span lines. Their line ends are replaced, so that all else can take a line for a row."""

import re
from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np

from mpimst.readers.text.lines import LONGEST_LINE, Lines, head_lines

BREAK = b"\v"  # a space to every parser
UNCLOSED = b"\0" + BREAK  # in a field that does not end as quoted fields do

_ANY_SEPARATOR = b",;|\t"


class RowJoiner:
    """Turns blocks with a newline before and after every line into such blocks of whole rows."""

    def __init__(self, separator: bytes, in_quotes: bool) -> None:
        self._separator, self._foreign = separator, in_quotes  # a row belongs to the piece in which it begins
        self._open = b'\n"\n' if in_quotes else b""
        self.ends_in_quotes = False

    def rows(self, blocks: Iterable[bytes], beyond: Iterable[bytes]) -> Iterator[bytes]:
        """`beyond` is read only to finish the last row."""
        for block in blocks:
            whole = self._feed(block)
            if self._foreign and len(whole) > 1:
                whole, self._foreign = whole[whole.index(b"\n", 1) :], False
            yield whole
            if len(self._open) > LONGEST_LINE:
                break
        self.ends_in_quotes = bool(self._open)
        if self._open and not self._foreign:
            yield self._last_row(beyond)

    def _last_row(self, beyond: Iterable[bytes]) -> bytes:
        for block in beyond:
            if len(self._open) > LONGEST_LINE:
                break
            if len(whole := self._feed(block)) > 1:
                return whole[: whole.index(b"\n", 1) + 1]
        return self._open[: self._open.index(b"\n", 1)] + UNCLOSED + b"\n"

    def _feed(self, block: bytes) -> bytes:
        if not self._open and not _has_odd_line(block):
            return block
        text, unclosed = _joined((self._open or b"\n") + block[1:], self._separator, strict=True)
        end = text.rfind(b"\n", 0, len(text) - unclosed)
        self._open = text[end:] if unclosed else b""
        return text[: end + 1]


def head_rows(lines: Lines, head: list[bytes]) -> list[bytes]:
    """The file's `head`, with whole rows for lines, and of the same length as they are in the file."""
    if not _has_odd_line(b"\n".join(head)):
        return head
    text = b""
    for block in lines.blocks(0):
        joined, unclosed = _joined(text := text + block, _ANY_SEPARATOR, strict=False)
        head = head_lines(joined.splitlines(keepends=True))
        if sum(map(len, head)) <= len(text) - max(unclosed, 1) or len(text) > LONGEST_LINE:
            break
    return head


def _has_odd_line(text: bytes) -> bool:
    if b'"' not in text:
        return False
    codes = np.frombuffer(text + b"\n", np.uint8)
    return bool((np.searchsorted(np.flatnonzero(codes == ord('"')), np.flatnonzero(codes == ord("\n"))) % 2).any())


def _joined(text: bytes, separators: bytes, strict: bool) -> tuple[bytes, int]:
    """And the length of a last field that the text does not close."""
    unclosed = 0

    def join(found: re.Match[bytes]) -> bytes:
        nonlocal unclosed
        field = found[0]
        if found["end"] == b"":
            unclosed = len(field)
        if not found["end"] or (b"\n" not in field and b"\r" not in field):
            return field
        if found["next"] is None:
            return field.replace(b"\n", UNCLOSED) if strict else field
        return field.replace(b"\r\n", b" \n").replace(b"\r", BREAK).replace(b"\n", BREAK)

    return _pattern(separators).sub(join, text), unclosed


@cache
def _pattern(separators: bytes) -> re.Pattern[bytes]:
    comment = rb"(?<![^\r\n])[ \t]*(?:#|%|//)[^\r\n]*"
    field = rb'(?<![^\r\nS])"[^"]*+(?:""[^"]*+)*+(?P<end>"|\Z)(?=(?P<next> *(?:[\r\nS]|\Z))?)'
    return re.compile(comment + b"|" + field.replace(b"S", re.escape(separators)))
