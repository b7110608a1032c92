"""A text file as blocks of whole lines, in bytes.

Numbers and separators are ASCII in UTF-8 and in every Windows code page, so only UTF-16 and UTF-32 are decoded.
Offsets count the bytes after that, and after any byte-order mark.
"""

import codecs
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from mpimst.arrays import HIGHEST
from mpimst.base.errors import InputError
from mpimst.base.units import KIB, MIB, format_size
from mpimst.host.files import head_of, is_gzipped, open_bytes, size_of

LONGEST_LINE = 4 * MIB
BLOCK = 128 * KIB
COMMENT = re.compile(rb'[ \t]*"?(?:#(?!N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!)|%|//)')  # but Excel's errors

_HEAD_LINES = 8, 400  # the least and the most that show a layout, beside comments
_MARKS = {
    codecs.BOM_UTF8: None,
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


class Lines:
    def __init__(self, path: Path) -> None:
        self.path, first = path, head_of(path, 4 * KIB)
        self._mark = next((mark for mark in _MARKS if first.startswith(mark)), b"")
        self._encoding = _MARKS[self._mark] if self._mark else _unmarked_encoding(first)
        while self._mark and first.startswith(self._mark * 2):  # a program added one to a file that had one
            self._mark *= 2
        self.seekable = not self._encoding and not is_gzipped(path)
        self.size = size_of(path) - len(self._mark)

    def head(self) -> list[bytes]:
        """The first lines, with their ends."""
        return head_lines(line for block in self.blocks(0) for line in self._checked(block).splitlines(True))

    def _checked(self, block: bytes) -> bytes:
        if b"\0" in block:
            raise InputError(f"{self.path}: is not text, nor in a binary format that mpimst reads")
        return block

    def blocks(self, start: int, stop: int = HIGHEST, aligned: bool = True) -> Iterator[bytes]:
        """The lines that begin from `start` on and before `stop`. `aligned` says that one begins at `start`."""
        place, rest = start if aligned else start - 1, b""
        for chunk in self.chunks(place) if start < stop else ():
            data = rest + chunk
            if len(data) > LONGEST_LINE and _line_end(data, 0) > LONGEST_LINE:
                limit = format_size(LONGEST_LINE)
                raise InputError(f"{self.path}: the line at byte {place:,} is longer than the limit of {limit}")
            # A last CR may be the first half of a CRLF.
            whole = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1 if chunk else len(data)
            if whole:
                begin = 0 if aligned else _line_end(data, 0)
                end = whole if place + whole < stop else _line_end(data, stop - place - 1)
                if begin < end:
                    yield data[begin:end]
                if place + whole >= stop:
                    return
                aligned = True
            place, rest = place + whole, data[whole:]

    def chunks(self, start: int) -> Iterator[bytes]:
        """The bytes from `start` on, and then an empty chunk."""
        with open_bytes(self.path) as file:
            if self._encoding is None:
                file.seek(len(self._mark) + start)
                yield from iter(lambda: file.read(BLOCK), b"")
            else:
                file.seek(len(self._mark))
                try:
                    for text in codecs.iterdecode(iter(lambda: file.read(BLOCK), b""), self._encoding):
                        chunk = text.encode()
                        if start < len(chunk):
                            yield chunk[start:]
                        start = max(start - len(chunk), 0)
                except UnicodeDecodeError as error:
                    raise InputError(f"{self.path}: is damaged {self._encoding.upper()}: {error.reason}") from error
        yield b""


def head_lines(lines: Iterable[bytes]) -> list[bytes]:
    """As many of the first as show a layout."""
    found: list[bytes] = []
    telling = size = 0
    for line in lines:
        found.append(line)
        telling += bool(line.strip()) and not COMMENT.match(line)
        size += len(line)
        if telling >= _HEAD_LINES[size < BLOCK] or size > LONGEST_LINE:
            break
    return found


def as_utf8(first: bytes) -> bytes:
    """A file's first bytes, without their mark."""
    mark = next((mark for mark in _MARKS if first.startswith(mark)), b"")
    encoding = _MARKS[mark] if mark else _unmarked_encoding(first)
    return first[len(mark) :].decode(encoding, "replace").encode() if encoding else first[len(mark) :]


def shown(field: bytes) -> str:
    """For names and messages only, so a wrong guess at the code page changes no number."""
    try:
        return field.decode()
    except UnicodeDecodeError:
        return field.decode("cp1252", "replace")


def _line_end(data: bytes, place: int) -> int:
    """Just past the end of the line that holds this byte."""
    found = re.compile(rb"\r\n?|\n").search(data, place)
    return found.end() if found else len(data)


def _unmarked_encoding(first: bytes) -> str | None:
    """UTF-16 without a mark shows by the zero in every other byte."""
    even, odd, half = first[::2].count(0), first[1::2].count(0), len(first) // 4
    return "utf-16-le" if odd > half + 4 * even else "utf-16-be" if even > half + 4 * odd else None
