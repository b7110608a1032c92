"""The layout of a table, from its first lines: where its points begin, and which columns are coordinates."""

import re
from pathlib import Path

from mpimst.base.errors import InputError
from mpimst.readers.columns import chosen, described, is_label, left_out
from mpimst.readers.partitions import PartitionKeys
from mpimst.readers.text.dialects import MISSING, Sample, best_sample, dialect_in_words
from mpimst.readers.text.header import counts_up, first_row, names_above, names_in_comment, word2vec_rows
from mpimst.readers.text.layout import BOOLEAN, Dialect, Layout
from mpimst.readers.text.left_out import check_left_out
from mpimst.readers.text.lines import COMMENT, shown
from mpimst.readers.text.quotes import BREAK
from mpimst.readers.text.vectors import vector_layout

_UNSET = re.compile(rb"|\\N|\[\]|\{\}")


def sniff_layout(path: Path, head: list[bytes], wanted: str | None, header: str | None) -> Layout:
    """`wanted` and `header` are the options of those names."""
    hint = re.fullmatch(rb'"?sep=([\t;|,])"?\s*', head[0]) if head else None  # Excel's
    filled = [number for number, line in enumerate(head) if line.strip(b" \t\r\n,;|\x1a")][bool(hint) :]
    numbers = [number for number in filled if not COMMENT.match(head[number])]
    if len(numbers) < 2:  # the rows may have names such as #ff0000
        numbers = [number for number in filled if number in numbers or re.match(rb"#\w+[\t;|,]\d", head[number])]
    sample = best_sample(path, [head[number] for number in numbers], hint and hint[1]) if numbers else None
    if sample is None or (len(sample.rows) == 1 and not re.search(rb"^\W*\d|[\s,;|(]\W*\d", head[numbers[0]])):
        return Layout("text", Dialect(), 1, [0], 0, 0, 0, stop=0)  # no rows, with or without a header
    if vectors := vector_layout(path, head, numbers, sample, wanted, header):
        return vectors
    if not sample.numeric:
        last = shown(head[numbers[-1]].strip()[:60])
        raise InputError(f"{path}: has no column of plain numbers; line {numbers[-1] + 1} begins {last!r}")
    claimed = word2vec_rows(sample)
    first, titled = (1, False) if claimed is not None else first_row(path, sample, header, numbers)
    names = names_above(path, sample, first, numbers[first - 1]) if titled else ()
    line = numbers[first - 1] + 1 if first else bool(hint)  # those before the points
    if not first and header != "no" and numbers[0] > line:
        names = names_in_comment(sample, head[numbers[0] - 1], needed=wanted is not None)
        line = numbers[0] if names else line
    rows = [row for row in sample.rows[first:] if len(row) == sample.width]
    empty = [place for place, column in enumerate(zip(*rows, strict=True)) if not any(column)]
    padding = {place for place in empty if not names or not names[place]}
    unused = {at for at, name in enumerate(names) if name and rows and all(_UNSET.fullmatch(row[at]) for row in rows)}
    unused -= {place for place in unused if is_label(names[place])}
    if wanted is not None:
        taken = chosen(path, wanted, names, sample.width)
    elif claimed is not None:
        taken = list(range(1, sample.width))
    else:
        taken = _coordinates(path, sample, rows, names, padding | unused | _partition_keys(path, rows, names))
        check_left_out(path, rows, names, taken)
    dialect, named_rows = sample.dialect, claimed is not None or 0 not in sample.meant_numeric
    if named_rows and not dialect.separator and not names:
        # GloVe's words are not quoted, and one of them is a quote.
        lines = [head[number] for number in numbers[first:]]
        dialect = dialect._replace(quoted=sum(len(line.split()) == sample.width for line in lines) < len(rows))
    fields = b"\n".join(row[place] for row in rows for place in taken)
    about = "word2vec text" if claimed is not None else dialect_in_words(dialect, bool(names), line)
    present = [place for place in range(sample.width) if place not in padding]
    about += f"; {described(taken, names, present)}"
    if wanted is None and len(rows) > 3 and taken[0] == 0 < len(taken) - 1 and counts_up([row[0] for row in rows]):
        about += "; column 0 counts the rows, so if it is no coordinate, use --columns"
    return Layout(
        about,
        dialect,
        sample.width,
        taken,
        start=sum(map(len, head[:line])),
        line=line + b"".join(head[:line]).count(BREAK),
        longest=max(map(len, head)),
        rows=claimed,
        names=names,
        padding=tuple(sorted((padding | unused) - set(taken))) if wanted is None else (),
        named_rows=named_rows and 0 not in padding,
        booleans=bool(BOOLEAN.search(fields)),
        whole=not re.search(rb"[^\d\n+-]|\d{20}", fields) and _needs_int64(re.findall(rb"-?\d{16,}", fields)),
        left_out=left_out(taken, names, present),
    )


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


def _partition_keys(path: Path, rows: list[list[bytes]], names: tuple[str, ...]) -> set[int]:
    partition = PartitionKeys(path)
    return {column for column, name in enumerate(names) if partition.is_key(name, (shown(row[column]) for row in rows))}


def _needs_int64(long_numbers: list[bytes]) -> bool:
    return bool(long_numbers) and 2**53 < max(map(abs, map(int, long_numbers))) < 2**63
