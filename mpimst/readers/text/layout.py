"""How a table is laid out in its file, and how its lines fall into fields."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from mpimst.arrays import HIGHEST

NUMBER = re.compile(rb"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")
INTEGER = re.compile(rb"[+-]?\d+")
BOOLEAN = re.compile(rb"True|False|TRUE|FALSE|true|false")
SWAP_MARKS = bytes.maketrans(b".,", b",.")
MINUS = "\N{MINUS SIGN}".encode()

_QUOTED = rb'(?:"([^"]*(?:""[^"]*)*)"(?!"))?'
_BRACKETED = rb"\[(?=[\s\[]*[-+.\dn])[^\]]*\]|\{(?=[\s{]*[-+.\d])[^}]*\}|\((?=\s*[-+.\d\[])[^)]*\)"


class Dialect(NamedTuple):
    separator: bytes = b""  # none for runs of spaces and tabs
    quoted: bool = True
    decimal_comma: bool = False
    bracketed: bool = False  # brackets hold a field together, as quotes do

    def fields(self, line: bytes) -> list[bytes]:
        """Without their quotes and padding. A quote that is not closed stays in its field."""
        line = line.rstrip(b"\r\n").replace(MINUS, b"-")
        if not self.bracketed and (not self.quoted or b'"' not in line):
            return list(map(bytes.strip, line.split(self.separator or None)))
        other = b"[^%s]" % (self.separator or rb"\s")
        rest = rb"(?:%s|%s)*+" % (_BRACKETED, other) if self.bracketed else other + b"*"
        start = b"[%s]" % self.separator if self.separator else rb"(?=\S)"
        pairs = re.findall(b"%s%s(%s)" % (start, _QUOTED, rest), self.separator + line)
        return [(inside.replace(b'""', b'"') + after).strip() for inside, after in pairs]

    def is_number(self, field: bytes) -> bool:
        return bool(
            NUMBER.fullmatch(field.translate(SWAP_MARKS) if self.decimal_comma else field) or BOOLEAN.fullmatch(field)
        )


@dataclass(frozen=True)
class Layout:
    about: str
    dialect: Dialect
    width: int  # fields in a row
    taken: list[int]  # the coordinates
    start: int  # the offset of the first line past the header
    line: int  # and the lines before it
    longest: int  # line of the head
    stop: int = HIGHEST
    rows: int | None = None  # as the header claims
    names: tuple[str, ...] = ()  # of all columns
    padding: tuple[int, ...] = ()  # columns that are empty in the head. Those with names may hold words later
    named_rows: bool = False  # the first field is text, so it can begin as a comment does
    booleans: bool = False  # True and False occur
    whole: bool = False  # the numbers are integers too long for float64
    widths: tuple[int, ...] = ()  # the coordinates in each column taken, if any holds vectors
    left_out: str = ""
