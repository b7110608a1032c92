"""LIBSVM and SVMlight: a label, and then `index:value` for each coordinate that is not zero."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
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

# Numbers or a word, if there is any label; and then ids of queries and costs.
_LABEL = rb"(?:(?:%s(?:,\s?%s)*|[A-Za-z_][\w-]*)(?:\s+|$))?(?:(?:qid|sid|cost):\S+\s*)*" % (DECIMAL, DECIMAL)
_LINE = re.compile(rb"%s((?:\d{1,18}:[^\s:]++\s*+)*+)" % _LABEL)
_INDEX = re.compile(rb"\s(\d{1,18}):")


@dataclass(kw_only=True)
class LibsvmSource(RowwiseSource):
    lines: Lines

    def items(self, piece: Piece) -> Iterator[bytes | None]:
        return (_uncommented(line) or None for line in lines_of(self.lines, piece))

    def count(self, piece: Piece) -> Count:
        """The dimension is the highest index in any file. Indices count from 1, unless one of them is 0."""
        rows = 0
        lines = 0
        lowest = 1
        highest = 0
        for line in self.items(piece):
            lines += 1
            if line is None:
                continue
            rows += 1
            indices = list(map(int, _INDEX.findall(b" " + line)))
            lowest = min([lowest, *indices])
            highest = max([highest, *indices])
        return Count(rows, lines, lowest_index=lowest, highest_index=highest)

    def convert(self, item: bytes) -> list[Array]:
        match = _LINE.fullmatch(item)
        if not match:
            raise FieldError(f" is not a label and then index:value; it begins {shown(item[:40])!r}")
        first_index = self.indices.start if self.indices else 0
        try:
            numbers = floats(match[1].replace(b":", b" ").split())
            return [densify(self.d, indices=numbers[::2] - first_index, values=numbers[1::2])]
        except FieldError as error:
            raise FieldError(f" {error}") from None


def is_libsvm(path: Path, head: bytes) -> bool:
    """Most lines are of that form, and their pairs are not just a time of day."""
    text = as_utf8(head)
    if not re.search(rb"\d:[-+.\d]", text):
        return False
    lines = list(filter(None, map(_uncommented, text.rstrip(b":").splitlines())))  # the head may end within a pair
    pairs_by_line = [match[1].split() for match in map(_LINE.fullmatch, lines) if match]
    pairs = [pair for in_line in pairs_by_line for pair in in_line]
    are_times = all(map(CLOCK.fullmatch, pairs)) and all(len(in_line) < 2 for in_line in pairs_by_line)
    has_a_value = any(re.search(rb":%s$" % DECIMAL, pair) for pair in pairs)
    return 2 * len(pairs_by_line) > len(lines) and has_a_value and not are_times


def libsvm(path: Path, *_: object) -> LibsvmSource:
    lines = Lines(path)
    longest = max([BLOCK, *map(len, lines.head())])
    return LibsvmSource(
        path,
        "LIBSVM; left out the labels",
        rows=None,
        d=1,  # until the indices of the whole input are known
        dtype=np.dtype(np.float64),
        buffer=2 * MIB + 48 * longest,  # each number of a line becomes several of Python's objects
        most_pieces=most_pieces(lines),
        left_out="the labels",
        indices=range(0),
        lines=lines,
    )


def _uncommented(line: bytes) -> bytes:
    return line.partition(b"#")[0].strip()
