"""Telling a table's title and header from its first point. `numbers` are the lines that a sample's rows came from."""

from pathlib import Path

from mpimst.base.errors import InputError
from mpimst.readers.columns import is_label
from mpimst.readers.text.dialects import FORMATTED_NUMBER, MISSING, Sample
from mpimst.readers.text.layout import INTEGER
from mpimst.readers.text.lines import shown


def word2vec_rows(sample: Sample) -> int | None:
    """Its first line is the number of words and their dimension."""
    top = sample.rows[0]
    if sample.dialect.separator or len(top) != 2 or not all(field.isdigit() and len(field) < 30 for field in top):
        return None
    is_header = int(top[1]) == sample.width - 1 and (sample.width > 2 or 0 not in sample.numeric)
    return int(top[0]) if is_header else None


def first_row(path: Path, sample: Sample, header: str | None, numbers: list[int]) -> tuple[int, bool]:
    """The first of the sample's rows that is a point, and whether the one above names the columns."""
    rows, width = sample.rows, sample.width

    def values(row: list[bytes]) -> list[bytes]:
        return [row[place] for place in sample.numeric if place < len(row)]

    def is_words(row: list[bytes]) -> bool:
        """So that a first point with a flaw is an error, and is not taken for a title."""
        fields = values(row)
        if any(fields) and all(map(MISSING.fullmatch, fields)):
            return False
        return not any(sample.dialect.is_number(field) or FORMATTED_NUMBER.fullmatch(field) for field in fields)

    def is_point(row: list[bytes]) -> bool:
        return len(row) == width and all(map(sample.dialect.is_number, filter(None, values(row)))) and any(values(row))

    good = next((place for place, row in enumerate(rows) if is_point(row)), len(rows))
    first = next((place for place, row in enumerate(rows) if not is_words(row)), good)
    for place in reversed(range(good) if header != "no" else ()):
        row, count = rows[place], sum(map(bool, rows[place]))
        fits = len(row) == width or (len(row) == width - 1 > 1 and _is_short_header(sample, place + 1))
        # Just above the points, several separated words are a header even if they do not fit.
        several = count > 1 and sample.dialect.separator and place + 1 == first
        if is_words(row) and (several or (fits and all(row[at] for at in sample.numeric if 0 < at < len(row)))):
            return place + 1, True
    if header == "yes" or (header is None and first == good < len(rows) and _is_numbered(path, sample, good, numbers)):
        return first + 1, True
    return first, False


def _is_short_header(sample: Sample, first: int) -> bool:
    """Whether a header may lack a name: for R's row names, or for the nothing after a last separator."""
    rows = sample.rows[first:]
    return 0 not in sample.numeric or counts_up([row[0] for row in rows]) or not any(row[-1] for row in rows)


def _is_numbered(path: Path, sample: Sample, place: int, numbers: list[int]) -> bool:
    """Whether a row of numbers is a header: pandas names columns 0, 1, 2, ..., and people name them by years."""
    row, below = sample.rows[place], [row for row in sample.rows[place + 1 :] if len(row) == sample.width]
    columns = [column for column in range(sample.width) if INTEGER.fullmatch(row[column])]
    fields = [row[column] for column in columns]
    if not below or not counts_up(fields, any_start=True) or any(row[at] for at in set(sample.numeric) - set(columns)):
        return False
    from_zero, indexed = fields[0] == b"0", columns[0] > 0 and not row[0] and all(row[0] for row in below)
    fractions = not any(INTEGER.fullmatch(row[column]) for row in below for column in columns)
    if (from_zero and indexed) or (len(fields) > 1 and ((from_zero and fractions) or is_label(shown(row[0])))):
        return True
    if (fractions and (from_zero or len(fields) > 1)) or (len(fields) > 2 and (from_zero or indexed)):
        raise InputError(
            f"{path}: line {numbers[place] + 1} may be a point or the columns' names. Use --header no or --header yes"
        )
    return False


def counts_up(fields: list[bytes], any_start: bool = False) -> bool:
    """Whether these go up by one, from 0 or 1."""
    if not fields or not all(field.isdigit() and len(field) < 16 for field in fields):
        return False
    first = int(fields[0])
    return (any_start or first < 2) and list(map(int, fields)) == list(range(first, first + len(fields)))


def names_above(path: Path, sample: Sample, first: int, number: int) -> tuple[str, ...]:
    row = sample.rows[first - 1]
    while len(row) > sample.width and not row[-1]:
        row = row[:-1]
    if len(row) != sample.width and not (len(row) == sample.width - 1 and _is_short_header(sample, first)):
        raise InputError(f"{path}: line {number + 1} has {len(row)} names, and the rows have {sample.width} cells")
    missing = [b""] * (sample.width - len(row))
    return tuple(map(shown, missing + row if any(other[-1] for other in sample.rows[first:]) else row + missing))


def names_in_comment(sample: Sample, line: bytes, needed: bool) -> tuple[str, ...]:
    """As NumPy writes them. Words between spaces may be a mere remark, so they count only if they are of use."""
    fields = sample.dialect.fields(line[1:]) if line.startswith(b"#") else []
    if len(fields) != sample.width or not all(fields[1:]) or any(map(FORMATTED_NUMBER.fullmatch, fields)):
        return ()
    return tuple(map(shown, fields)) if sample.dialect.separator or needed or is_label(shown(fields[0])) else ()
