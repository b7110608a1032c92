"""The layout of a table, from its first lines: its header, and which columns are coordinates."""

import re
from pathlib import Path

from mpimst.errors import InputError
from mpimst.io.columns import chosen, described, is_label
from mpimst.io.text.dialects import MISSING, SEPARATORS, Sample, best_sample
from mpimst.io.text.layout import TRUTH, WHOLE, Dialect, Layout
from mpimst.io.text.lines import COMMENT, shown


def sniff_layout(path: Path, head: list[bytes], wanted: str | None, header: str | None) -> Layout:
    """`wanted` and `header` are the options of those names."""
    hint = re.fullmatch(rb'"?sep=([\t;|,])"?\s*', head[0]) if head else None  # Excel's
    filled = [number for number, line in enumerate(head) if line.strip(b" \t\r\n,;|\x1a")][bool(hint) :]
    numbers = [number for number in filled if not COMMENT.match(head[number])]
    if len(numbers) < 2:  # the rows may have names such as #ff0000
        numbers = [number for number in filled if number in numbers or re.match(rb"#\w+[\t;|,]\d", head[number])]
    sample = best_sample(path, [head[number] for number in numbers], hint and hint[1]) if numbers else None
    if sample is None or (len(sample.rows) == 1 and not re.search(rb"^\W*\d|[\s,;|]\W*\d", head[numbers[0]])):
        return Layout("text", Dialect(), 1, [0], 0, 0, 0, stop=0)  # no rows, with or without a header
    if not sample.numeric:
        last = shown(head[numbers[-1]].strip()[:60])
        raise InputError(f"{path}: has no column of plain numbers; line {numbers[-1] + 1} begins {last!r}")
    claimed = _word2vec_rows(sample)
    first, titled = (1, False) if claimed is not None else _first_row(path, sample, header, numbers)
    names = _names(path, sample, first, numbers[first - 1]) if titled else ()
    rows = [row for row in sample.rows[first:] if len(row) == sample.width]
    empty = [place for place, column in enumerate(zip(*rows, strict=True)) if not any(column)]
    padding = {place for place in empty if not names or not names[place]}
    if wanted is not None:
        taken = chosen(path, wanted, names, sample.width)
    elif claimed is not None:
        taken = list(range(1, sample.width))
    else:
        taken = _coordinates(path, sample, rows, names, padding)
    dialect, named_rows = sample.dialect, claimed is not None or 0 not in sample.meant_numeric
    if named_rows and not dialect.separator and not titled:
        # GloVe's words are not quoted, and one of them is a quote.
        lines = [head[number] for number in numbers[first:]]
        dialect = dialect._replace(quoted=sum(len(line.split()) == sample.width for line in lines) < len(rows))
    line = numbers[first - 1] + 1 if first else bool(hint)
    cells = b"\n".join(row[place] for row in rows for place in taken)
    about = "word2vec text" if claimed is not None else _about(dialect, titled, line)
    about += f"; {described(taken, names, [place for place in range(sample.width) if place not in padding])}"
    if wanted is None and len(rows) > 3 and taken[0] == 0 < len(taken) - 1 and _counts([row[0] for row in rows]):
        about += "; column 0 counts the rows, so if it is no coordinate, use --columns"
    return Layout(
        about,
        dialect,
        sample.width,
        taken,
        start=sum(map(len, head[:line])),
        line=line,
        longest=max(map(len, head)),
        rows=claimed,
        names=names,
        padding=tuple(sorted(padding - set(taken))) if wanted is None else (),
        named_rows=named_rows and 0 not in padding,
        truths=bool(TRUTH.search(cells)),
        whole=not re.search(rb"[^\d\n+-]|\d{20}", cells) and _needs_int64(re.findall(rb"-?\d{16,}", cells)),
    )


def _word2vec_rows(sample: Sample) -> int | None:
    """Its first line is the number of words and their dimension."""
    top = sample.rows[0]
    if sample.dialect.separator or len(top) != 2 or not all(cell.isdigit() and len(cell) < 30 for cell in top):
        return None
    is_header = int(top[1]) == sample.width - 1 and (sample.width > 2 or 0 not in sample.numeric)
    return int(top[0]) if is_header else None


def _first_row(path: Path, sample: Sample, header: str | None, numbers: list[int]) -> tuple[int, bool]:
    """The first of the sample's rows that is a point, and whether the one above names the columns."""
    rows, width = sample.rows, sample.width

    def values(row: list[bytes]) -> list[bytes]:
        return [row[place] for place in sample.numeric if place < len(row)]

    def is_words(row: list[bytes]) -> bool:
        """So that a first point with a flaw is an error, and is not taken for a title."""
        cells = values(row)
        numbers = any(map(sample.dialect.is_number, cells)) or (any(cells) and all(map(MISSING.fullmatch, cells)))
        return not numbers and not sample.dialect.is_number(row[0].translate(None, b".,"))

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
    return 0 not in sample.numeric or _counts([row[0] for row in rows]) or not any(row[-1] for row in rows)


def _is_numbered(path: Path, sample: Sample, place: int, numbers: list[int]) -> bool:
    """Whether a row of numbers is a header: pandas names columns 0, 1, 2, ..., and people name them by years."""
    row, below = sample.rows[place], [row for row in sample.rows[place + 1 :] if len(row) == sample.width]
    columns = [column for column in range(sample.width) if WHOLE.fullmatch(row[column])]
    cells = [row[column] for column in columns]
    if not below or not _counts(cells, any_start=True) or any(row[at] for at in set(sample.numeric) - set(columns)):
        return False
    from_zero, indexed = cells[0] == b"0", columns[0] > 0 and not row[0] and all(row[0] for row in below)
    fractions = not any(WHOLE.fullmatch(row[column]) for row in below for column in columns)
    if (from_zero and indexed) or (len(cells) > 1 and ((from_zero and fractions) or is_label(shown(row[0])))):
        return True
    if (fractions and (from_zero or len(cells) > 1)) or (len(cells) > 2 and (from_zero or indexed)):
        raise InputError(
            f"{path}: line {numbers[place] + 1} may be a point or the columns' names. Use --header no or --header yes"
        )
    return False


def _counts(cells: list[bytes], any_start: bool = False) -> bool:
    """Whether these go up by one, from 0 or 1."""
    if not cells or not all(cell.isdigit() and len(cell) < 16 for cell in cells):
        return False
    first = int(cells[0])
    return (any_start or first < 2) and list(map(int, cells)) == list(range(first, first + len(cells)))


def _names(path: Path, sample: Sample, first: int, number: int) -> tuple[str, ...]:
    row = sample.rows[first - 1]
    while len(row) > sample.width and not row[-1]:
        row = row[:-1]
    if len(row) != sample.width and not (len(row) == sample.width - 1 and _is_short_header(sample, first)):
        raise InputError(f"{path}: line {number + 1} has {len(row)} names, and the rows have {sample.width} cells")
    missing = [b""] * (sample.width - len(row))
    return tuple(map(shown, missing + row if any(other[-1] for other in sample.rows[first:]) else row + missing))


def _coordinates(
    path: Path, sample: Sample, rows: list[list[bytes]], names: tuple[str, ...], padding: set[int]
) -> list[int]:
    """All but text, labels and an unnamed index. A column of gaps stays, and so is an error."""
    meant = set(sample.meant_numeric)
    meant |= {at for at in range(sample.width) if at not in meant and all(MISSING.fullmatch(row[at]) for row in rows)}
    if names:
        index = next((place for place, name in enumerate(names) if name), 0)
        meant = {place for place in meant if place >= index and not is_label(names[place])}
    if not meant - padding:
        raise InputError(f"{path}: has no column of coordinates. Choose with --columns")
    return sorted(meant - padding)


def _needs_int64(long_numbers: list[bytes]) -> bool:
    return bool(long_numbers) and 2**53 < max(map(abs, map(int, long_numbers))) < 2**63


def _about(dialect: Dialect, titled: bool, line: int) -> str:
    about = f"text separated by {SEPARATORS[dialect.separator]}" + ", with decimal commas" * dialect.decimal_comma
    return about + (f", names on line {line}" if titled else f", no names, from line {line + 1}")
