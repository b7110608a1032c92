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

# The lines that show a layout, beside comments: the most, or as many as fill a block, but no fewer than the least.
_LEAST_HEAD_LINES = 8
_MOST_HEAD_LINES = 400
_LINE_END = re.compile(rb"\r\n?|\n")
_ENCODING_OF_BOM = {  # UTF-32 comes first, since its little-endian mark begins as that of UTF-16 does
    codecs.BOM_UTF8: None,
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


class Lines:
    def __init__(self, path: Path) -> None:
        self.path = path
        first_bytes = head_of(path, 4 * KIB)
        self._bom, self._encoding = _bom_and_encoding(first_bytes)
        while self._bom and first_bytes.startswith(self._bom * 2):  # a program added one to a file that had one
            self._bom *= 2
        self.seekable = not self._encoding and not is_gzipped(path)
        self.size = size_of(path) - len(self._bom)

    def head(self) -> list[bytes]:
        """The first lines, with their ends."""
        return head_lines(line for block in self.blocks(0) for line in self._as_text(block).splitlines(keepends=True))

    def _as_text(self, block: bytes) -> bytes:
        if b"\0" in block:
            raise InputError(f"{self.path}: is not text, nor in a binary format that mpimst reads")
        return block

    def blocks(self, start: int, stop: int = HIGHEST, aligned: bool = True) -> Iterator[bytes]:
        """The lines that begin from `start` on and before `stop`. `aligned` says that one begins at `start`."""
        if start >= stop:
            return
        # Otherwise skip the line that holds the byte before `start`. If that byte ends a line, no more is skipped.
        offset = start if aligned else start - 1  # of `data` in the file
        unfinished_line = b""
        for chunk in self.chunks(offset):
            data = unfinished_line + chunk
            if len(data) > LONGEST_LINE and _line_end(data, 0) > LONGEST_LINE:
                limit = format_size(LONGEST_LINE)
                raise InputError(f"{self.path}: the line at byte {offset:,} is longer than the limit of {limit}")
            is_end_of_file = not chunk
            finished = len(data) if is_end_of_file else _last_line_end(data)
            if finished:
                reaches_stop = offset + finished >= stop
                begin = 0 if aligned else _line_end(data, 0)
                end = _line_end(data, stop - offset - 1) if reaches_stop else finished
                if begin < end:
                    yield data[begin:end]
                if reaches_stop:
                    return
                aligned = True
            offset += finished
            unfinished_line = data[finished:]

    def chunks(self, start: int) -> Iterator[bytes]:
        """The bytes from `start` on, and then an empty chunk."""
        with open_bytes(self.path) as file:
            stored_chunks = iter(lambda: file.read(BLOCK), b"")
            if self._encoding is None:
                file.seek(len(self._bom) + start)
                yield from stored_chunks
            else:
                file.seek(len(self._bom))
                yield from self._decoded(stored_chunks, self._encoding, start)
        yield b""

    def _decoded(self, stored_chunks: Iterable[bytes], encoding: str, skipped: int) -> Iterator[bytes]:
        """As UTF-8, without its first `skipped` bytes."""
        try:
            for text in codecs.iterdecode(stored_chunks, encoding):
                chunk = text.encode()
                if skipped < len(chunk):
                    yield chunk[skipped:]
                skipped = max(skipped - len(chunk), 0)
        except UnicodeDecodeError as error:
            raise InputError(f"{self.path}: is damaged {encoding.upper()}: {error.reason}") from error


def head_lines(lines: Iterable[bytes]) -> list[bytes]:
    """As many of the first as show a layout."""
    head = []
    filled_lines = 0
    size = 0
    for line in lines:
        head.append(line)
        size += len(line)
        if line.strip() and not COMMENT.match(line):
            filled_lines += 1
        wanted = _MOST_HEAD_LINES if size < BLOCK else _LEAST_HEAD_LINES
        if filled_lines >= wanted or size > LONGEST_LINE:
            break
    return head


def as_utf8(first_bytes: bytes) -> bytes:
    """A file's first bytes, without their byte-order mark."""
    bom, encoding = _bom_and_encoding(first_bytes)
    text = first_bytes[len(bom) :]
    return text.decode(encoding, "replace").encode() if encoding else text


def shown(field: bytes) -> str:
    """Decoded for names and messages only, so a wrong guess at the code page changes no number."""
    try:
        return field.decode()
    except UnicodeDecodeError:
        return field.decode("cp1252", "replace")


def _line_end(data: bytes, offset: int) -> int:
    """Just past the end of the line that holds this byte."""
    match = _LINE_END.search(data, offset)
    return match.end() if match else len(data)


def _last_line_end(data: bytes) -> int:
    """Just past it, or 0. A CR in the last byte does not count, since it may be the first half of a CRLF."""
    return max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1


def _bom_and_encoding(first_bytes: bytes) -> tuple[bytes, str | None]:
    """The encoding is None if the text needs no decoding."""
    for bom, encoding in _ENCODING_OF_BOM.items():
        if first_bytes.startswith(bom):
            return bom, encoding
    # UTF-16 without a mark shows by the zero in every other byte: in over half of them, and few in the rest.
    even_zeros = first_bytes[::2].count(0)
    odd_zeros = first_bytes[1::2].count(0)
    half_of_characters = len(first_bytes) // 4
    if odd_zeros > half_of_characters + 4 * even_zeros:
        return b"", "utf-16-le"
    if even_zeros > half_of_characters + 4 * odd_zeros:
        return b"", "utf-16-be"
    return b"", None
