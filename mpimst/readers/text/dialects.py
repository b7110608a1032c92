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

# From the least likely to occur within a field to the most.
SEPARATORS = {b"\t": "tabs", b";": "semicolons", b"|": "bars", b",": "commas", b"": "spaces"}
MISSING = re.compile(rb"|[+-]?(?:nan|inf(?:inity)?)|na|n/a|<na>|null|none|[-?.]|#[A-Z/0]+[!?]?|#+", re.IGNORECASE)

_ANY_NUMBER = re.compile(rb"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?|" + BOOLEAN.pattern)  # with either mark
_THOUSANDS = re.compile(rb"^[+-]?[1-9]\d{0,2},\d{3}$", re.MULTILINE)
_VOTING_LINES = 12  # at the end of the head, where no title is
_SYMBOL = b"|".join(re.escape(symbol.encode(page)) for symbol in "$€£¥°'\xa0" for page in ("utf-8", "cp1252"))
# Meant as a number, such as 1,234.5 or 12% or [1, 2]. Such a column is an error, and is not dropped as text.
FORMATTED_NUMBER = re.compile(
    rb"(?!\d\d?\.\d\d?\.\d{2,4}$|\d{4}\.\d\d?\.\d\d?$)"  # but not a date such as 01.03.2024
    rb"(?:[\s(\[<>+=-]|%s)*[.,]?\d(?:[\s\d.,;%%]|[eEdD][+-]?\d|[+-](?<=[\s,].)|%s)*[)\]-]?" % (_SYMBOL, _SYMBOL)
)


class Sample:
    """The head of a file, split into fields by one dialect, as a table of plain numbers."""

    def __init__(self, lines: list[bytes], dialect: Dialect) -> None:
        self.dialect = dialect
        self.rows = [dialect.fields(line) for line in lines]
        with_numbers = [row for row in self.rows if any(map(_ANY_NUMBER.fullmatch, row))]
        votes = Counter(len(row) for row in with_numbers or self.rows)
        widest = max(votes)
        # In a tie the first row is right, unless it is so short that it must be a title.
        self.width = max(votes, key=lambda width: (votes[width], 2 * width > widest))
        self.full_rows = [row for row in with_numbers if len(row) == self.width]

    @cached_property
    def numeric(self) -> list[int]:
        """The columns that are mostly numbers."""
        return self._columns_matching(_ANY_NUMBER)

    @cached_property
    def meant_numeric(self) -> list[int]:
        """Those, and the columns that are mostly formatted numbers."""
        return sorted({*self.numeric, *self._columns_matching(FORMATTED_NUMBER, skipped=set(self.numeric))})

    @cached_property
    def numeric_text(self) -> bytes:
        """The fields of the numeric columns, one on a line."""
        return b"\n".join(row[column] for row in self.full_rows for column in self.numeric)

    def count_digits(self) -> int:
        return len(self.numeric_text) - len(self.numeric_text.translate(None, b"0123456789"))

    def _columns_matching(self, pattern: re.Pattern[bytes], skipped: Container[int] = ()) -> list[int]:
        """In at least half of their fields, not counting the missing values."""
        matching = []
        for column, fields in enumerate(zip(*self.full_rows, strict=True)):
            if column in skipped:
                continue
            others = [field for field in fields if not pattern.fullmatch(field)]
            matches = len(fields) - len(others)
            if matches and matches >= sum(not MISSING.fullmatch(field) for field in others):
                matching.append(column)
        return matching


def best_sample(path: Path, lines: list[bytes], known_separator: bytes | None) -> Sample:
    """Of the separators that most lines hold, by the one that puts the most digits into columns of numbers."""
    if known_separator is not None:
        return _with_decimal_mark(path, Sample(lines, Dialect(known_separator)))
    candidates = []
    for separator in filter(None, SEPARATORS):
        counts = [line.count(separator) for line in lines]
        check_shape(path, 0, max(counts) // 2)  # before a far too wide line is split; half may be decimal commas
        voting = counts[-_VOTING_LINES:]
        if 2 * sum(count > 0 for count in voting) >= len(voting):
            sample = Sample(lines, Dialect(separator))
            if sample.width > 1 and sample.numeric:
                candidates.append(sample)
    if not candidates:
        return _with_decimal_mark(path, Sample(lines, Dialect()))
    best = max(candidates, key=Sample.count_digits)
    if best.dialect.separator == b"," and len(best.numeric) < best.width:
        spaced = Sample(lines, Dialect())
        if spaced.width > 1 and len(spaced.numeric) == spaced.width:  # as in 1,5 2,5
            best = spaced
    return _with_decimal_mark(path, best)


def _with_decimal_mark(path: Path, sample: Sample) -> Sample:
    commas = sample.numeric_text.count(b",")
    points = sample.numeric_text.count(b".")
    # Excel separates by semicolons where the comma marks decimals.
    has_semicolons = sample.dialect.separator == b";"
    if commas > points or (has_semicolons and not points):
        like_thousands = _THOUSANDS.findall(sample.numeric_text)
        if not has_semicolons and len(like_thousands) == commas:
            raise InputError(
                f"{path}: the comma in {shown(like_thousands[0])} may mark decimals or thousands. "
                "Save the numbers with decimal points, and without groups"
            )
        sample.dialect = sample.dialect._replace(decimal_comma=True)
    return sample


def dialect_in_words(dialect: Dialect, has_names: bool, header_lines: int) -> str:
    about = f"text separated by {SEPARATORS[dialect.separator]}"
    if dialect.decimal_comma:
        about += ", with decimal commas"
    if has_names:
        return f"{about}, names on line {header_lines}"
    return f"{about}, no names, from line {header_lines + 1}"
