"""Finding the separator and the decimal mark of a table, and what its columns hold."""

import re
from collections import Counter
from collections.abc import Container
from functools import cached_property
from pathlib import Path

from mpimst.base.errors import InputError
from mpimst.readers.source import check_shape
from mpimst.readers.text.layout import BOOLEAN, Dialect
from mpimst.readers.text.lines import shown

SEPARATORS = {b"\t": "tabs", b";": "semicolons", b"|": "bars", b",": "commas", b"": "spaces"}

_ANY_NUMBER = re.compile(rb"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?|" + BOOLEAN.pattern)
MISSING = re.compile(rb"|[+-]?(?:nan|inf(?:inity)?)|na|n/a|<na>|null|none|[-?.]|#[A-Z/0]+[!?]?|#+", re.IGNORECASE)
# Meant as a number, such as 1,234.5 or 12% or [1, 2]. Such a column is an error, and is not dropped as text.
_SIGN = b"|".join(re.escape(sign.encode(page)) for sign in "$€£¥°'\xa0" for page in ("utf-8", "cp1252"))
FORMATTED_NUMBER = re.compile(
    rb"(?:[\s(\[<>+=-]|%s)*[.,]?\d(?:[\s\d.,;%%]|[eEdD][+-]?\d|[+-](?<=[\s,].)|%s)*[)\]-]?" % (_SIGN, _SIGN)
)


class Sample:
    """Some lines of a file, cut into fields in one way."""

    def __init__(self, lines: list[bytes], dialect: Dialect) -> None:
        self.dialect = dialect
        self.rows = [dialect.fields(line) for line in lines]
        with_numbers = [row for row in self.rows if any(map(_ANY_NUMBER.fullmatch, row))]
        votes = Counter(len(row) for row in with_numbers or self.rows)
        # In a tie the first row is right, unless it is so short that it must be a title.
        self.width = max(votes, key=lambda width: (votes[width], 2 * width > max(votes)))
        self.full = [row for row in with_numbers if len(row) == self.width]

    @cached_property
    def numeric(self) -> list[int]:
        """The columns that are mostly numbers."""
        return self._mostly(_ANY_NUMBER)

    @cached_property
    def meant_numeric(self) -> list[int]:
        return sorted({*self.numeric, *self._mostly(FORMATTED_NUMBER, but=set(self.numeric))})

    @cached_property
    def numbers(self) -> bytes:
        return b"\n".join(row[place] for row in self.full for place in self.numeric)

    def digits(self) -> int:
        return len(self.numbers) - len(self.numbers.translate(None, b"0123456789"))

    def _mostly(self, pattern: re.Pattern[bytes], but: Container[int] = ()) -> list[int]:
        found = []
        for place, column in enumerate(zip(*self.full, strict=True)):
            if place not in but:
                others = [field for field in column if not pattern.fullmatch(field)]
                good = len(column) - len(others)
                if good and good >= sum(not MISSING.fullmatch(field) for field in others):
                    found.append(place)
        return found


def best_sample(path: Path, lines: list[bytes], separator: bytes | None) -> Sample:
    """Of the separators that most lines hold, by the one that puts the most digits into columns of numbers."""
    if separator is not None:
        return _with_mark(path, Sample(lines, Dialect(separator)))
    found = []
    for separator in filter(None, SEPARATORS):
        counts = [line.count(separator) for line in lines]
        check_shape(path, 0, max(counts) // 2)
        if 2 * sum(map(bool, counts[-12:])) >= len(counts[-12:]):
            found.append(Sample(lines, Dialect(separator)))
    best = max((sample for sample in found if sample.width > 1 and sample.numeric), key=Sample.digits, default=None)
    if best is None or (best.dialect.separator == b"," and len(best.numeric) < best.width):
        spaced = Sample(lines, Dialect())
        if best is None or len(spaced.numeric) == spaced.width > 1:  # as in 1,5 2,5
            best = spaced
    return _with_mark(path, best)


def _with_mark(path: Path, sample: Sample) -> Sample:
    fields = sample.numbers
    commas, points, separator = fields.count(b","), fields.count(b"."), sample.dialect.separator
    if commas > points or (separator == b";" and not points):
        grouped = re.findall(rb"^[+-]?[1-9]\d{0,2},\d{3}$", fields, re.MULTILINE)
        if separator != b";" and len(grouped) == commas:
            raise InputError(
                f"{path}: the comma in {shown(grouped[0])} may mark decimals or thousands. "
                "Save the numbers with decimal points, and without groups"
            )
        sample.dialect = sample.dialect._replace(decimal_comma=True)
    return sample


def dialect_in_words(dialect: Dialect, titled: bool, line: int) -> str:
    about = f"text separated by {SEPARATORS[dialect.separator]}" + ", with decimal commas" * dialect.decimal_comma
    return about + (f", names on line {line}" if titled else f", no names, from line {line + 1}")
