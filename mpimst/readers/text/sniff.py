"""The layout of a table, from its first lines: where its points begin, and which columns are coordinates."""

import re
from pathlib import Path
from typing import NamedTuple

from mpimst.base.errors import InputError
from mpimst.readers.columns import chosen, described, is_label, left_out
from mpimst.readers.partitions import PartitionKeys
from mpimst.readers.text.dialects import MISSING, Sample, best_sample, dialect_in_words
from mpimst.readers.text.header import counts_up, first_row, names_above, names_in_comment, word2vec_rows
from mpimst.readers.text.layout import BOOLEAN, Dialect, Layout
from mpimst.readers.text.left_out import check_left_out
from mpimst.readers.text.lines import COMMENT, shown
from mpimst.readers.text.quotes import INNER_BREAK
from mpimst.readers.text.vectors import vector_layout

_EXCELS_HINT = re.compile(rb'"?sep=([\t;|,])"?\s*')
_BLANK = b" \t\r\n,;|\x1a"  # with the mark that DOS put at the end of a file
_UNSET = re.compile(rb"|\\N|\[\]|\{\}")
_NO_ROWS = Layout("text", Dialect(), width=1, taken=[0], start=0, lines_before=0, longest_line=0, stop=0)


class _Header(NamedTuple):
    first_point: int  # among the sample's rows
    lines: int  # of the head, before the points
    names: tuple[str, ...]
    claimed_rows: int | None  # by word2vec's first line


def sniff_layout(path: Path, head: list[bytes], wanted: str | None, header: str | None) -> Layout:
    """`wanted` and `header` are the options --columns and --header."""
    hint = _EXCELS_HINT.fullmatch(head[0]) if head else None
    hint_lines = 1 if hint else 0
    line_of_row = _lines_with_rows(head, hint_lines)
    if not line_of_row:
        return _NO_ROWS
    sample = best_sample(path, [head[line] for line in line_of_row], hint[1] if hint else None)
    has_a_number = re.search(rb"^\W*\d|[\s,;|(]\W*\d", head[line_of_row[0]])
    if len(line_of_row) == 1 and not has_a_number:  # a header alone
        return _NO_ROWS
    if layout := vector_layout(path, head, line_of_row, sample, wanted, header):
        return layout
    if not sample.numeric:
        last = line_of_row[-1]
        beginning = shown(head[last].strip()[:60])
        raise InputError(f"{path}: has no column of plain numbers; line {last + 1} begins {beginning!r}")

    found = _find_header(path, sample, header, line_of_row, hint_lines)
    if found.first_point == 0 and header != "no" and line_of_row[0] > hint_lines:
        names = names_in_comment(sample, head[line_of_row[0] - 1], needed=wanted is not None)
        if names:
            found = found._replace(lines=line_of_row[0], names=names)
    return _plain_layout(path, head, line_of_row, sample, found, wanted)


def _lines_with_rows(head: list[bytes], skipped: int) -> list[int]:
    """Those that are neither blank nor comments."""
    filled = [line for line in range(skipped, len(head)) if head[line].strip(_BLANK)]
    uncommented = [line for line in filled if not COMMENT.match(head[line])]
    if len(uncommented) > 1:
        return uncommented
    # The rows may have names such as #ff0000.
    return [line for line in filled if line in uncommented or re.match(rb"#\w+[\t;|,]\d", head[line])]


def _find_header(path: Path, sample: Sample, header: str | None, line_of_row: list[int], hint_lines: int) -> _Header:
    claimed_rows = word2vec_rows(sample)
    if claimed_rows is not None:
        return _Header(1, line_of_row[0] + 1, (), claimed_rows)
    first, has_names = first_row(path, sample, header, line_of_row)
    if first == 0:
        return _Header(0, hint_lines, (), None)
    last_line = line_of_row[first - 1]
    names = names_above(path, sample, first, last_line) if has_names else ()
    return _Header(first, last_line + 1, names, None)


def _plain_layout(
    path: Path, head: list[bytes], line_of_row: list[int], sample: Sample, header: _Header, wanted: str | None
) -> Layout:
    """Of a table with one number in each field."""
    names = header.names
    is_word2vec = header.claimed_rows is not None
    rows = [row for row in sample.rows[header.first_point :] if len(row) == sample.width]
    padding, unused = _empty_columns(rows, names)
    if wanted is not None:
        taken = chosen(path, wanted, names, sample.width)
    elif is_word2vec:
        taken = list(range(1, sample.width))
    else:
        taken = _coordinates(path, sample, rows, names, padding | unused | _partition_keys(path, rows, names))
        check_left_out(path, rows, names, taken)

    dialect = sample.dialect
    has_row_names = is_word2vec or 0 not in sample.meant_numeric
    if has_row_names and not dialect.separator and not names:
        # GloVe's words are not quoted, and one of them is a quote. So quotes count only if more rows then fit.
        fit_unquoted = sum(len(head[line].split()) == sample.width for line in line_of_row[header.first_point :])
        dialect = dialect._replace(quoted=fit_unquoted < len(rows))

    present = [column for column in range(sample.width) if column not in padding]
    about = "word2vec text" if is_word2vec else dialect_in_words(dialect, bool(names), header.lines)
    about += f"; {described(taken, names, present)}"
    takes_first_and_more = taken[0] == 0 and len(taken) > 1
    if wanted is None and takes_first_and_more and len(rows) > 3 and counts_up([row[0] for row in rows]):
        about += "; column 0 counts the rows, so if it is no coordinate, use --columns"

    above = b"".join(head[: header.lines])
    numbers = b"\n".join(row[column] for row in rows for column in taken)
    return Layout(
        about,
        dialect,
        sample.width,
        taken,
        start=len(above),
        lines_before=header.lines + above.count(INNER_BREAK),
        longest_line=max(map(len, head)),
        rows=header.claimed_rows,
        names=names,
        empty_columns=tuple(sorted((padding | unused) - set(taken))) if wanted is None else (),
        has_row_names=has_row_names and 0 not in padding,
        has_booleans=bool(BOOLEAN.search(numbers)),
        is_int64=_needs_int64(numbers),
        left_out=left_out(taken, names, present),
    )


def _empty_columns(rows: list[list[bytes]], names: tuple[str, ...]) -> tuple[set[int], set[int]]:
    """Those without a name, which a spreadsheet padded the table with; and those that have a name but no values."""
    padding = set()
    unused = set()
    for column, fields in enumerate(zip(*rows, strict=True)):
        name = names[column] if names else ""
        if not name and not any(fields):
            padding.add(column)
        elif name and not is_label(name) and all(map(_UNSET.fullmatch, fields)):
            unused.add(column)
    return padding, unused


def _coordinates(
    path: Path, sample: Sample, rows: list[list[bytes]], names: tuple[str, ...], excluded: set[int]
) -> list[int]:
    """All but text, labels and an unnamed index. A column of missing values stays, and so is an error."""
    columns = set(sample.meant_numeric)
    for column in set(range(sample.width)) - columns:
        if all(MISSING.fullmatch(row[column]) for row in rows):
            columns.add(column)
    if names:
        first_named = next((column for column, name in enumerate(names) if name), 0)
        columns = {column for column in columns if column >= first_named and not is_label(names[column])}
    columns -= excluded
    if not columns:
        raise InputError(f"{path}: has no column of coordinates. Choose with --columns")
    return sorted(columns)


def _partition_keys(path: Path, rows: list[list[bytes]], names: tuple[str, ...]) -> set[int]:
    partition = PartitionKeys(path)
    return {column for column, name in enumerate(names) if partition.is_key(name, (shown(row[column]) for row in rows))}


def _needs_int64(numbers: bytes) -> bool:
    """Whether these, one on a line, are all integers, which int64 holds and float64 may not."""
    if re.search(rb"[^\d\n+-]|\d{20}", numbers):
        return False
    largest = max(map(int, re.findall(rb"\d{16,}", numbers)), default=0)
    return 2**53 < largest < 2**63
