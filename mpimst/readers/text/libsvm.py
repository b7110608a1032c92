"""LIBSVM and SVMlight: a label, and then `index:value` for each coordinate that is not zero."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mpimst.arrays import Array
from mpimst.base.units import MIB
from mpimst.readers.rowwise import RowwiseSource
from mpimst.readers.source import Count, Piece
from mpimst.readers.text.lines import BLOCK, Lines, as_utf8, shown
from mpimst.readers.text.pieces import lines_of, most_pieces
from mpimst.readers.text_kinds import CLOCK, DECIMAL
from mpimst.readers.vectors import FieldError, densify, floats

_LABEL = rb"(?:(?:%s(?:,\s?%s)*|[A-Za-z_][\w-]*)(?:\s+|$))?(?:(?:qid|sid|cost):\S+\s*)*" % (DECIMAL, DECIMAL)
_LINE = re.compile(rb"%s((?:\d{1,18}:[^\s:]++\s*+)*+)" % _LABEL)
_INDEX = re.compile(rb"\s(\d{1,18}):")


@dataclass(kw_only=True)
class Sparse(RowwiseSource):
    lines: Lines

    def items(self, piece: Piece) -> Iterator[bytes | None]:
        return (_uncommented(line) or None for line in lines_of(self.lines, piece))

    def count(self, piece: Piece) -> Count:
        """The dimension is the highest index in any file. Indices count from 1, unless one of them is 0."""
        rows, lines, lowest, highest = 0, 0, 1, 0
        for line in self.items(piece):
            rows, lines = rows + bool(line), lines + 1
            if line and (indices := list(map(int, _INDEX.findall(b" " + line)))):
                lowest, highest = min(lowest, *indices), max(highest, *indices)
        return Count(rows, lines, lowest=lowest, highest=highest)

    def convert(self, item: bytes) -> list[Array]:
        if not (found := _LINE.fullmatch(item)):
            raise FieldError(f" is not a label and then index:value; it begins {shown(item[:40])!r}")
        try:
            pairs = floats(found[1].replace(b":", b" ").split())
            return [densify(self.d, pairs[::2] - (self.indices or range(0)).start, pairs[1::2])]
        except FieldError as error:
            raise FieldError(f" {error}") from None


def is_libsvm(path: Path, head: bytes) -> bool:
    """Most lines are of that form, and their pairs are not just a time of day."""
    text = as_utf8(head)
    if not re.search(rb"\d:[-+.\d]", text):
        return False
    lines = list(filter(None, map(_uncommented, text.rstrip(b":").splitlines())))
    found = [match[1].split() for match in map(_LINE.fullmatch, lines) if match]
    pairs = [pair for some in found for pair in some]
    are_times = all(map(CLOCK.fullmatch, pairs)) and max(map(len, found), default=0) < 2
    return 2 * len(found) > len(lines) and not are_times and any(re.search(rb":%s$" % DECIMAL, pair) for pair in pairs)


def libsvm(path: Path, *_: object) -> Sparse:
    lines = Lines(path)
    buffer = 2 * MIB + 48 * max([BLOCK, *map(len, lines.head())])
    source = Sparse(path, "LIBSVM; left out the labels", None, 1, np.dtype(np.float64), buffer, lines=lines)
    return replace(source, parts=most_pieces(lines), left_out="the labels", indices=range(0))


def _uncommented(line: bytes) -> bytes:
    return line.partition(b"#")[0].strip()
