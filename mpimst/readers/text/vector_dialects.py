"""Finding the separator by which a table has whole vectors for fields."""

import re
from collections import Counter
from collections.abc import Iterator

from mpimst.readers.text.dialects import SEPARATORS, Sample
from mpimst.readers.text.layout import INTEGER, NUMBER, Dialect
from mpimst.readers.text.left_out import is_glued
from mpimst.readers.text_kinds import MANY_NUMBERS, NULL, are_vectors, is_bare, vector_length


class VectorSample:
    """The head of a file, cut into fields in one way, and the columns that then hold vectors."""

    def __init__(self, lines: list[bytes], dialect: Dialect) -> None:
        self.dialect, self.rows = dialect, [dialect.fields(line) for line in lines]
        holding = [place for place, row in enumerate(self.rows) if any(map(vector_length, row))]
        self.width = Counter(len(self.rows[place]) for place in holding).most_common(1)[0][0] if holding else 0
        self.first = holding[0] if holding else 0  # row with a vector
        self.columns = list(zip(*(row for row in self.rows[self.first :] if len(row) == self.width), strict=True))
        fitting = 2 * sum(len(row) == self.width for row in self.rows[self.first :]) > len(self.rows) - self.first
        self.vectors = [place for place, fields in enumerate(self.columns) if fitting and are_vectors(fields)]

    def longest(self) -> int:
        return max(vector_length(field) for place in self.vectors for field in self.columns[place][:4])

    def is_better_than(self, plain: Sample) -> bool:
        """A seeming vector may lie in the words, or be the very fields, of a table with another separator."""
        separator, other = self.dialect.separator, plain.dialect.separator
        if not self.vectors or separator == other or not plain.numeric:
            return bool(self.vectors)
        if self.width > 1 and any(len(row) == self.width for row in self.rows[: self.first]):
            return bool(separator) or not self._leaves(other)  # it fits the header
        if plain.width > 1 and any(len(row) == plain.width for row in plain.rows[: self.first]):
            return False
        if all(is_bare(self.columns[place][0]) for place in self.vectors):
            return self._explains_more_than(plain)
        return bool(separator) or not self._leaves(other)

    def _explains_more_than(self, plain: Sample) -> bool:
        """For numbers with neither brackets nor a header, whether `plain` would lose one of them in a name."""
        separator, other = self.dialect.separator, plain.dialect.separator
        fields = [self.columns[place][0] for place in self.vectors]
        length = sum(map(vector_length, fields))
        if self.width == 1 or len(plain.numeric) in (plain.width, length):
            return False
        order = list(SEPARATORS)
        if order.index(separator) < order.index(other):
            return True
        is_spaced = any(b" " in fields[0] for at, fields in enumerate(self.columns) if at not in self.vectors)
        if other == b"\t" or is_spaced or plain.dialect.decimal_comma:
            return False
        if not separator and (length < MANY_NUMBERS or not re.match(rb"[+-]?\d*\.", fields[0])):
            return False  # as the name in: version 1.5,3,4
        return any(is_glued(plain.full, at, plain.numeric) for at in range(plain.width) if at not in plain.numeric)

    def _leaves(self, separator: bytes) -> bool:
        """Whether a cut at spaces ignores another separator: a tab, or one that stays beside the vectors."""
        others = (fields for place, fields in enumerate(self.columns) if place not in self.vectors)
        return separator == b"\t" or any(all(separator in field for field in fields) for fields in others)

    def header(self, header: str | None) -> int | None:
        """The row of names. It is above the first vector, and has words or a mere 0 where the others have numbers."""
        for place, row in enumerate(self.rows[: self.first] if header != "no" else ()):
            row = [b""] * (len(row) == self.width - 1 > 0 and self._has_row_names()) + row
            if len(row) == self.width and (header == "yes" or self._are_names(row)):
                return place
        return 0 if header == "yes" else None

    def first_fitting(self) -> int:
        """The rows above it are a title."""
        return next((place for place, row in enumerate(self.rows[: self.first]) if len(row) == self.width), self.first)

    def _has_row_names(self) -> bool:
        return self.width > 2 and 0 not in self.vectors and all(map(INTEGER.fullmatch, self.columns[0]))

    def _are_names(self, row: list[bytes]) -> bool:
        if any(NULL.fullmatch(row[place]) for place in self.vectors):
            return False
        numbers = [field for field in row if NUMBER.fullmatch(field)]
        counting = [b"%d" % number for number in range(len(numbers))]
        return not numbers or (numbers == counting and all(NUMBER.fullmatch(row[place]) for place in self.vectors))


def best_vector_sample(lines: list[bytes], plain: Sample) -> VectorSample | None:
    """The one with the longest vectors; None if `plain` reads the lines better than any."""
    cuts = (VectorSample(lines, dialect) for dialect in _dialects(lines))
    return max((cut for cut in cuts if cut.is_better_than(plain)), key=VectorSample.longest, default=None)


def _dialects(lines: list[bytes]) -> Iterator[Dialect]:
    """Those by which a field could hold several numbers."""
    text = b"".join(lines)
    present = [separator for separator in SEPARATORS if (separator or b" ") in text]
    brackets = bool(re.search(rb"[\[{(]", text))
    if brackets or len(present) > 1 or b'"' in text:
        for separator in SEPARATORS:
            if separator == b"," or (separator and 2 * text.count(separator) >= len(lines)):
                yield Dialect(separator)
                yield from [Dialect(separator, bracketed=True)] * brackets
        if brackets or present != [b""]:
            yield Dialect(bracketed=brackets)
