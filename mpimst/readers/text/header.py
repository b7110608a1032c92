"""Telling a table's title and header from its first point.

A row's index is its position in a sample. `line_of_row` gives the line of the head that each came from, from 0.
`header` is the option of that name: "yes", "no" or None.
"""

from pathlib import Path

from mpimst.base.errors import InputError
from mpimst.readers.columns import is_label
from mpimst.readers.text.dialects import FORMATTED_NUMBER, MISSING, Sample
from mpimst.readers.text.layout import INTEGER
from mpimst.readers.text.lines import shown


def word2vec_rows(sample: Sample) -> int | None:
    """The rows that such a file claims: its first line is the number of words and their dimension."""
    top = sample.rows[0]
    if sample.dialect.separator or len(top) != 2 or not all(field.isdigit() and len(field) < 30 for field in top):
        return None
    words, dimension = map(int, top)
    could_be_a_point = sample.width <= 2 and 0 in sample.numeric
    return words if dimension == sample.width - 1 and not could_be_a_point else None


def first_row(path: Path, sample: Sample, header: str | None, line_of_row: list[int]) -> tuple[int, bool]:
    """The index of the first row that is a point, and whether the one above names the columns."""
    rows = sample.rows
    first_sound = next((index for index, row in enumerate(rows) if _is_sound_point(sample, row)), len(rows))
    # A first point with a flaw must be an error, and not be taken for a title.
    first = next((index for index, row in enumerate(rows) if not _is_words(sample, row)), first_sound)
    if header == "no":
        return first, False
    for index in reversed(range(first_sound)):
        if _is_header_of_words(sample, index, is_just_above=index + 1 == first):
            return index + 1, True
    if header == "yes":
        return first + 1, True
    if first == first_sound and first < len(rows) and _is_header_of_numbers(path, sample, first, line_of_row[first]):
        return first + 1, True
    return first, False


def _numeric_fields(sample: Sample, row: list[bytes]) -> list[bytes]:
    """The row's fields in the numeric columns."""
    return [row[column] for column in sample.numeric if column < len(row)]


def _is_words(sample: Sample, row: list[bytes]) -> bool:
    """Whether it has no number where the points have theirs. A row of missing values is a point, and a faulty one."""
    fields = _numeric_fields(sample, row)
    if any(fields) and all(map(MISSING.fullmatch, fields)):
        return False
    return not any(sample.dialect.is_number(field) or FORMATTED_NUMBER.fullmatch(field) for field in fields)


def _is_sound_point(sample: Sample, row: list[bytes]) -> bool:
    filled = [field for field in _numeric_fields(sample, row) if field]
    return len(row) == sample.width and bool(filled) and all(map(sample.dialect.is_number, filled))


def _is_header_of_words(sample: Sample, index: int, is_just_above: bool) -> bool:
    row = sample.rows[index]
    if not _is_words(sample, row):
        return False
    # Just above the points, several separated words are a header even if they do not fit.
    if is_just_above and sample.dialect.separator and sum(map(bool, row)) > 1:
        return True
    lacks_one_name = len(row) > 1 and len(row) == sample.width - 1 and _may_lack_a_name(sample, index + 1)
    # The first column may be an index without a name.
    names_the_numbers = all(row[column] for column in sample.numeric if 0 < column < len(row))
    return (len(row) == sample.width or lacks_one_name) and names_the_numbers


def _may_lack_a_name(sample: Sample, first: int) -> bool:
    """Whether a header may be one short: for R's row names, or for the nothing after a last separator."""
    rows = sample.rows[first:]
    has_row_names = 0 not in sample.numeric or counts_up([row[0] for row in rows])
    return has_row_names or not any(row[-1] for row in rows)


def _is_header_of_numbers(path: Path, sample: Sample, index: int, line: int) -> bool:
    """pandas names columns 0, 1, 2, ..., and people name them by years. If a point could be meant, this refuses."""
    row = sample.rows[index]
    below = [other for other in sample.rows[index + 1 :] if len(other) == sample.width]
    integer_columns = [column for column in range(sample.width) if INTEGER.fullmatch(row[column])]
    integers = [row[column] for column in integer_columns]
    has_other_numbers = any(row[column] for column in set(sample.numeric) - set(integer_columns))
    if not below or not counts_up(integers, any_start=True) or has_other_numbers:
        return False

    from_zero = integers[0] == b"0"
    has_unnamed_index = integer_columns[0] > 0 and not row[0] and all(other[0] for other in below)
    only_fractions_below = not any(INTEGER.fullmatch(other[column]) for other in below for column in integer_columns)
    if from_zero and has_unnamed_index:  # ,0,1
        return True
    if len(integers) > 1 and from_zero and only_fractions_below:  # 0,1 above 0.5,2.5
        return True
    if len(integers) > 1 and is_label(shown(row[0])):  # name,2001,2002
        return True

    differs_from_rows_below = only_fractions_below and (from_zero or len(integers) > 1)
    is_long_count = len(integers) > 2 and (from_zero or has_unnamed_index)
    if differs_from_rows_below or is_long_count:
        raise InputError(
            f"{path}: line {line + 1} may be a point or the columns' names. Use --header no or --header yes"
        )
    return False


def counts_up(fields: list[bytes], any_start: bool = False) -> bool:
    """Whether these go up by one, from 0 or 1."""
    if not fields or not all(field.isdigit() and len(field) < 16 for field in fields):
        return False
    start = int(fields[0])
    return (any_start or start < 2) and list(map(int, fields)) == list(range(start, start + len(fields)))


def names_above(path: Path, sample: Sample, first: int, line: int) -> tuple[str, ...]:
    """One for each column, from the row above `first`, which is on `line`."""
    names = sample.rows[first - 1]
    while len(names) > sample.width and not names[-1]:
        names = names[:-1]
    if len(names) == sample.width - 1 and _may_lack_a_name(sample, first):
        is_last_column_empty = not any(row[-1] for row in sample.rows[first:])
        names = [*names, b""] if is_last_column_empty else [b"", *names]
    if len(names) != sample.width:
        raise InputError(f"{path}: line {line + 1} has {len(names)} names, and the rows have {sample.width} fields")
    return tuple(map(shown, names))


def names_in_comment(sample: Sample, line: bytes, needed: bool) -> tuple[str, ...]:
    """As NumPy writes them. Words between spaces may be a mere remark, so they count only if they are of use."""
    fields = sample.dialect.fields(line[1:]) if line.startswith(b"#") else []
    if len(fields) != sample.width or not all(fields[1:]) or any(map(FORMATTED_NUMBER.fullmatch, fields)):
        return ()
    names = tuple(map(shown, fields))
    return names if sample.dialect.separator or needed or is_label(names[0]) else ()
