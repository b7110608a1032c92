"""Making sure that the columns which a table leaves out as text hold no coordinates."""

import re
from collections.abc import Sequence
from pathlib import Path

from mpimst.readers.columns import Kind, doubted, is_label, named
from mpimst.readers.text.header import counts_up
from mpimst.readers.text.layout import INTEGER
from mpimst.readers.text.lines import shown
from mpimst.readers.text_kinds import DECIMAL, text_column

_ENDS_IN_NUMBER = re.compile(rb"(?P<name>.*[:=|;,\s])(?<!\d, )(?P<number>%s)" % DECIMAL, re.DOTALL)
_BEGINS_WITH_NUMBER = re.compile(rb"(?P<number>%s(?=[:=|;\t])|[+-]?\d*\.\d++(?= ))(?P<name>.*)" % DECIMAL)
_PAIR = re.compile(rb"[A-Za-z_][\w.-]*[:=]%s" % DECIMAL)
_TIME = re.compile(rb"(?:.*[\sT])?\d\d?:[0-5]\d(?::[0-5]\d(?:[.,]\d+)?)?(?: ?[AP]M|Z|[+-]\d\d:?\d\d)?", re.IGNORECASE)


def check_left_out(path: Path, rows: list[list[bytes]], names: Sequence[str], taken: list[int]) -> None:
    pairs = []
    for place in sorted(set(range(len(rows[0]) if rows else 0)) - set(taken)):
        name, fields = names[place] if names else "", [row[place] for row in rows]
        if is_label(name):
            continue
        if (column := text_column((name,), fields)).kind is not Kind.TEXT:
            raise doubted(
                path, named(place, names), column.cause or f"holds vectors, such as {shown(fields[0][:40])!r}"
            )
        if (not names or re.search(r"[:=|;,\t]", name)) and is_glued(rows, place, taken):
            cause = f"seems to join a name and a coordinate, as in {shown(fields[0][:40])!r}"
            raise doubted(path, named(place, names), cause)
        pairs += [place] * (not names and all(map(_PAIR.fullmatch, fields)))
    if len(pairs) > 1:
        raise doubted(path, str(pairs[0]), f"is one of several like {shown(rows[0][pairs[0]][:40])!r}")


def is_glued(rows: list[list[bytes]], place: int, numeric: Sequence[int]) -> bool:
    """Whether a column's fields hold the first or the last coordinate, behind another separator than the table's."""
    for beside, pattern in ((place + 1, _ENDS_IN_NUMBER), (place - 1, _BEGINS_WITH_NUMBER)):
        found = [match for row in rows if beside in numeric and (match := pattern.fullmatch(row[place]))]
        if rows and len(found) == len(rows) and not all(_TIME.fullmatch(row[place]) for row in rows):
            numbers = [match["number"] for match in found]
            if not all(map(INTEGER.fullmatch, numbers)):
                return True
            is_numbering = counts_up(numbers, any_start=True) or len({match["name"] for match in found}) == 1
            if not is_numbering and all(INTEGER.fullmatch(row[beside]) for row in rows):
                return True
    return False
