"""How a table is laid out in its file, and how its lines fall into fields."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from mpimst.arrays import HIGHEST

NUMBER = re.compile(rb"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")
INTEGER = re.compile(rb"[+-]?\d+")
BOOLEAN = re.compile(rb"True|False|TRUE|FALSE|true|false")
SWAP_POINT_AND_COMMA = bytes.maketrans(b".,", b",.")
MINUS = "\N{MINUS SIGN}".encode()

_QUOTED = rb'"([^"]*(?:""[^"]*)*)"(?!")'  # captures what is inside, where a doubled quote stands for one
# A pair of [], {} or () whose contents begin as a vector's do.
_BRACKETED = rb"\[(?=[\s\[]*[-+.\dn])[^\]]*\]|\{(?=[\s{]*[-+.\d])[^}]*\}|\((?=\s*[-+.\d\[])[^)]*\)"


class Dialect(NamedTuple):
    separator: bytes = b""  # none for runs of spaces and tabs
    quoted: bool = True
    decimal_comma: bool = False
    bracketed: bool = False  # brackets hold a field together, as quotes do

    def fields(self, line: bytes) -> list[bytes]:
        """Without their quotes and padding. A quote that is not closed stays in its field."""
        return list(map(bytes.strip, self.unchanged_fields(line.replace(MINUS, b"-"))))

    def unchanged_fields(self, line: bytes) -> list[bytes]:
        """Without their quotes, but with their padding."""
        line = line.rstrip(b"\r\n")
        if not self.bracketed and (not self.quoted or b'"' not in line):
            return line.split(self.separator or None)
        # A field is its separator, perhaps a quoted part, and the rest up to the next separator.
        start = b"[%s]" % self.separator if self.separator else rb"(?=\S)"
        no_separator = b"[^%s]" % (self.separator or rb"\s")
        rest = rb"(?:%s|%s)*+" % (_BRACKETED, no_separator) if self.bracketed else no_separator + b"*"
        matches = re.findall(b"%s(?:%s)?(%s)" % (start, _QUOTED, rest), self.separator + line)
        return [inside.replace(b'""', b'"') + after for inside, after in matches]

    def is_number(self, field: bytes) -> bool:
        with_point = field.translate(SWAP_POINT_AND_COMMA) if self.decimal_comma else field
        return bool(NUMBER.fullmatch(with_point) or BOOLEAN.fullmatch(field))


@dataclass(frozen=True)
class Layout:
    about: str
    dialect: Dialect
    width: int  # fields in a row
    taken: list[int]  # the columns that are coordinates
    start: int  # the offset of the first line past the header
    lines_before: int  # that offset
    longest_line: int  # of the head, in bytes
    stop: int = HIGHEST  # the offset at which the rows end
    rows: int | None = None  # as the header claims
    names: tuple[str, ...] = ()  # of all columns
    empty_columns: tuple[int, ...] = ()  # in the head. Those with names may hold words later
    has_row_names: bool = False  # the first field is text, so it can begin as a comment does
    has_booleans: bool = False  # True and False occur
    is_int64: bool = False  # the numbers are integers too long for float64
    vector_widths: tuple[int, ...] = ()  # the coordinates in each column taken, if any holds vectors
    left_out: str = ""
