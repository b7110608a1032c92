"""Which columns of a table are coordinates, and how to say so."""

import re
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

from mpimst.base.errors import InputError

# What pandas calls an index that it has saved and read back, and the usual names of ids and classes.
_LABEL = re.compile(r"unnamed: \d+|__index_level_\d+__|(.*[_ ])?id|idx|index|name|label|class|target", re.IGNORECASE)


def is_label(name: str) -> bool:
    """Whether a column of this name tells about a point, even if it holds numbers, and is no coordinate."""
    return bool(_LABEL.fullmatch(name))


def chosen(path: Path, wanted: str, names: Sequence[str], width: int) -> list[int]:
    """The places that `--columns` lists, in the file's order. A name goes before a number."""
    places_of: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        places_of.setdefault(name, []).append(place)
    found: list[int] = []
    for item in [wanted] if wanted in places_of else map(str.strip, wanted.split(",")):
        span = re.fullmatch(r"([0-9]{1,9})(-([0-9]{1,9})?)?", item)
        first, last = (int(span[1]), int(span[3] or width - 1) if span[2] else int(span[1])) if span else (1, 0)
        if item and item in places_of:
            if len(places_of[item]) > 1:
                raise InputError(f"{path}: has several columns named {item!r}. Choose by number, from 0")
            found += places_of[item]
        elif first <= last < width:
            found += range(first, last + 1)
        else:
            known = f": {listed([repr(name) for name in names], 40)}" if names else ", and have no names"
            raise InputError(f"{path}: has no column {item!r}. Its columns are 0 to {width - 1}{known}")
    if len(set(found)) < len(found):
        raise InputError(f"{path}: --columns {wanted!r} takes a column twice")
    return sorted(found)


def described(taken: Sequence[int], names: Sequence[str], present: Sequence[int]) -> str:
    """The columns taken, and those of `present` that are not."""

    def words(places: Sequence[int]) -> str:
        found = []
        for _, pairs in groupby(enumerate(places), lambda pair: pair[1] - pair[0]):
            run = [named(place, names) for _, place in pairs]
            found += [f"{run[0]} to {run[-1]}"] if len(run) > 6 else run
        return f"{'column' if len(places) == 1 else 'columns'} {listed(found)}"

    left = sorted(set(present) - set(taken))
    return f"coordinates from {words(taken)}" + (f"; left out {words(left)}" if left else "")


def named(place: int, names: Sequence[str]) -> str:
    return repr(names[place]) if names and names[place] else str(place)


def listed(items: Sequence[str], most: int = 12) -> str:
    return ", ".join(items[:most]) + (f" and {len(items) - most:,} more" if len(items) > most else "")
