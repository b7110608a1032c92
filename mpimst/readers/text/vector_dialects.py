"""Finding the separator by which a table has whole vectors for fields.

Many heads can be split in two ways. By tabs, `word<TAB>1,2,3` is a name and a vector; by commas, it is a name and two
numbers. So each dialect that finds vectors is weighed against `plain`, the best way to split into plain numbers.
"""

import re
from collections import Counter
from collections.abc import Iterator

from mpimst.readers.text.dialects import SEPARATORS, Sample
from mpimst.readers.text.layout import INTEGER, NUMBER, Dialect
from mpimst.readers.text.left_out import hides_a_coordinate
from mpimst.readers.text_kinds import MANY_NUMBERS, NULL, are_vectors, is_bare, vector_length


class VectorSample:
    """The head of a file, split into fields by one dialect, and the columns that then hold vectors."""

    def __init__(self, lines: list[bytes], dialect: Dialect) -> None:
        self.dialect = dialect
        self.rows = [dialect.fields(line) for line in lines]
        with_vectors = [index for index, row in enumerate(self.rows) if any(map(vector_length, row))]
        widths = Counter(len(self.rows[index]) for index in with_vectors)
        self.width = max(widths, key=widths.__getitem__, default=0)
        self.first_with_vector = with_vectors[0] if with_vectors else 0

        body = self.rows[self.first_with_vector :]
        full_rows = [row for row in body if len(row) == self.width]
        self.columns = list(zip(*full_rows, strict=True))  # the fields of each
        self.vector_columns = []
        if 2 * len(full_rows) > len(body):
            self.vector_columns = [column for column, fields in enumerate(self.columns) if are_vectors(fields)]

    def longest_vector(self) -> int:
        return max(vector_length(field) for column in self.vector_columns for field in self.columns[column][:4])

    def is_better_than(self, plain: Sample) -> bool:
        """A seeming vector may lie in the words, or be the very fields, of a table with another separator."""
        if not self.vector_columns:
            return False
        if self.dialect.separator == plain.dialect.separator or not plain.numeric:
            return True
        # A header that fits one of the two decides.
        if self._has_row_above(self.rows, self.width):
            return not self._ignores(plain.dialect.separator)
        if self._has_row_above(plain.rows, plain.width):
            return False
        if all(is_bare(self.columns[column][0]) for column in self.vector_columns):
            return self._explains_more_than(plain)
        return not self._ignores(plain.dialect.separator)

    def _has_row_above(self, rows: list[list[bytes]], width: int) -> bool:
        """Whether a row of that many fields comes before the first vector."""
        return width > 1 and any(len(row) == width for row in rows[: self.first_with_vector])

    def _explains_more_than(self, plain: Sample) -> bool:
        """For numbers with neither brackets nor a header, whether `plain` would lose one of them in a name."""
        separator = self.dialect.separator
        plain_separator = plain.dialect.separator
        first_vectors = [self.columns[column][0] for column in self.vector_columns]
        length = sum(map(vector_length, first_vectors))
        if self.width == 1 or len(plain.numeric) in (plain.width, length):
            return False  # `plain` finds every number
        order = list(SEPARATORS)
        if order.index(separator) < order.index(plain_separator):
            return True  # the rarer separator is the outer one
        has_spaces_in_names = any(b" " in fields[0] for fields in self._other_columns())
        if plain_separator == b"\t" or has_spaces_in_names or plain.dialect.decimal_comma:
            return False
        if not separator and (length < MANY_NUMBERS or not re.match(rb"[+-]?\d*\.", first_vectors[0])):
            return False  # as the name in: version 1.5,3,4
        text_columns = (column for column in range(plain.width) if column not in plain.numeric)
        return any(hides_a_coordinate(plain.full_rows, column, plain.numeric) for column in text_columns)

    def _ignores(self, separator: bytes) -> bool:
        """Whether this splits at spaces, and so overlooks a real separator: a tab, or one that stays in a column."""
        if self.dialect.separator:
            return False
        return separator == b"\t" or any(all(separator in field for field in each) for each in self._other_columns())

    def _other_columns(self) -> list[tuple[bytes, ...]]:
        return [fields for column, fields in enumerate(self.columns) if column not in self.vector_columns]

    def header_row(self, header: str | None) -> int | None:
        """The row of names. It is above the first vector, and has words or a mere 0 where the others have numbers."""
        if header == "no":
            return None
        for index, row in enumerate(self.rows[: self.first_with_vector]):
            if len(row) == self.width - 1 and self._has_row_names():  # R writes no name for that column
                row = [b"", *row]
            if len(row) == self.width and (header == "yes" or self._are_names(row)):
                return index
        return 0 if header == "yes" else None

    def first_full_row(self) -> int:
        """The rows above it are a title."""
        above = self.rows[: self.first_with_vector]
        return next((index for index, row in enumerate(above) if len(row) == self.width), self.first_with_vector)

    def _has_row_names(self) -> bool:
        return self.width > 2 and 0 not in self.vector_columns and all(map(INTEGER.fullmatch, self.columns[0]))

    def _are_names(self, row: list[bytes]) -> bool:
        above_vectors = [row[column] for column in self.vector_columns]
        if any(map(NULL.fullmatch, above_vectors)):  # a point without its vector
            return False
        numbers = [field for field in row if NUMBER.fullmatch(field)]
        pandas_names = [b"%d" % number for number in range(len(numbers))]
        return not numbers or (numbers == pandas_names and all(map(NUMBER.fullmatch, above_vectors)))


def best_vector_sample(lines: list[bytes], plain: Sample) -> VectorSample | None:
    """The one with the longest vectors; None if `plain` reads the lines better than any."""
    samples = (VectorSample(lines, dialect) for dialect in _dialects(lines))
    better = (sample for sample in samples if sample.is_better_than(plain))
    return max(better, key=VectorSample.longest_vector, default=None)


def _dialects(lines: list[bytes]) -> Iterator[Dialect]:
    """Those by which a field could hold several numbers. That takes brackets, quotes or a second separator."""
    text = b"".join(lines)
    present = [separator for separator in SEPARATORS if (separator or b" ") in text]
    has_brackets = not is_bare(text)
    if not has_brackets and len(present) < 2 and b'"' not in text:
        return
    for separator in filter(None, SEPARATORS):
        # The comma is tried in any case, since a CSV file of one column need have none outside its quotes.
        if separator == b"," or 2 * text.count(separator) >= len(lines):
            yield Dialect(separator)
            if has_brackets:
                yield Dialect(separator, bracketed=True)
    if has_brackets or present != [b""]:
        yield Dialect(bracketed=has_brackets)
