"""Making sure that the columns which a table leaves out as text hold no coordinates."""

import re
from collections.abc import Sequence
from pathlib import Path

from mpimst.readers.columns import Kind, doubted, is_label, named
from mpimst.readers.text.header import counts_up
from mpimst.readers.text.layout import INTEGER
from mpimst.readers.text.lines import shown
from mpimst.readers.text_kinds import DECIMAL, text_column

# As in "word=0.5", but not the date "Jan 1, 2024".
_ENDS_IN_NUMBER = re.compile(rb"(?P<name>.*[:=|;,\s])(?<!\d, )(?P<number>%s)" % DECIMAL, re.DOTALL)
# As in "0.5:word" or "0.5 word", but not the address "12 Elm Street".
_BEGINS_WITH_NUMBER = re.compile(rb"(?P<number>%s(?=[:=|;\t])|[+-]?\d*\.\d++(?= ))(?P<name>.*)" % DECIMAL)
_NAME_AND_VALUE = re.compile(rb"[A-Za-z_][\w.-]*[:=]%s" % DECIMAL)
_TIME = re.compile(rb"(?:.*[\sT])?\d\d?:[0-5]\d(?::[0-5]\d(?:[.,]\d+)?)?(?: ?[AP]M|Z|[+-]\d\d:?\d\d)?", re.IGNORECASE)


def check_left_out(path: Path, rows: list[list[bytes]], names: Sequence[str], taken: list[int]) -> None:
    if not rows:
        return
    with_values = []  # the columns such as "height:3"
    for column in sorted(set(range(len(rows[0]))) - set(taken)):
        name = names[column] if names else ""
        if is_label(name):
            continue
        fields = [row[column] for row in rows]
        example = repr(shown(fields[0][:40]))
        guess = text_column((name,), fields)
        if guess.kind is not Kind.TEXT:
            raise doubted(path, named(column, names), guess.cause or f"holds vectors, such as {example}")
        # A header vouches for the separator, unless this name has another one in it too.
        may_be_two_columns = not names or re.search(r"[:=|;,\t]", name)
        if may_be_two_columns and hides_a_coordinate(rows, column, taken):
            raise doubted(path, named(column, names), f"seems to join a name and a coordinate, as in {example}")
        if not names and all(map(_NAME_AND_VALUE.fullmatch, fields)):
            with_values.append(column)
    if len(with_values) > 1:
        column = with_values[0]
        raise doubted(path, str(column), f"is one of several like {shown(rows[0][column][:40])!r}")


def hides_a_coordinate(rows: list[list[bytes]], column: int, numeric: Sequence[int]) -> bool:
    """Whether a column of text holds the first or the last coordinate, behind another separator than the table's."""
    if not rows or all(_TIME.fullmatch(row[column]) for row in rows):
        return False
    for neighbour, pattern in ((column + 1, _ENDS_IN_NUMBER), (column - 1, _BEGINS_WITH_NUMBER)):
        if neighbour not in numeric:
            continue
        matches = [match for row in rows if (match := pattern.fullmatch(row[column]))]
        if len(matches) < len(rows):
            continue
        numbers = [match["number"] for match in matches]
        if not all(map(INTEGER.fullmatch, numbers)):
            return True
        # Integers may just number the names, as in "Item 7". They are suspect only beside other integers.
        is_numbering = counts_up(numbers, any_start=True) or len({match["name"] for match in matches}) == 1
        if not is_numbering and all(INTEGER.fullmatch(row[neighbour]) for row in rows):
            return True
    return False
