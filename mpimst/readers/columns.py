"""Which columns of a table are coordinates, and how to say so."""

import re
from collections.abc import Sequence
from enum import Enum, auto
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from mpimst.base.errors import InputError

# What pandas calls an index that it has saved and read back, and the usual names of ids and classes.
_LABEL = re.compile(r"unnamed: \d+|__index_level_\d+__|(.*[_ ])?id|idx|index|name|label|class|target", re.IGNORECASE)
_VECTOR = re.compile(r"embed|(?<![a-z])(embs?|vecs?|vectors?|features)(?![a-z])", re.IGNORECASE)


class Kind(Enum):
    TEXT = auto()  # or anything else that is surely no coordinate
    NUMBER = auto()
    VECTOR = auto()
    DOUBTFUL = auto()  # may be a vector, so it is neither taken nor left out unasked


class Column(NamedTuple):
    keys: tuple[str, ...]  # its name, after those of the structs that it lies in
    kind: Kind
    cause: str = ""  # of the doubt

    @property
    def name(self) -> str:
        return ".".join(self.keys)


def is_label(name: str) -> bool:
    """Whether a column of this name tells about a point, even if it holds numbers, and is no coordinate."""
    return bool(_LABEL.fullmatch(name))


def is_vector_name(name: str) -> bool:
    return bool(_VECTOR.search(name))


def select(path: Path, wanted: str | None, columns: Sequence[Column]) -> list[int]:
    """The places of the coordinates among columns that may hold vectors, or lie in structs."""
    if wanted is None:
        return _vector(path, columns) or _numbers(path, columns)
    names = [column.name for column in columns]
    if all(len(column.keys) == 1 for column in columns):
        return chosen(path, wanted, names, len(names))
    outer = list(dict.fromkeys(column.keys[0] for column in columns))
    if {wanted, *map(str.strip, wanted.split(","))} & (set(names) - set(outer)):
        return chosen(path, wanted, names, len(names))
    taken = []
    for place in chosen(path, wanted, outer, len(outer)):
        inner = [at for at, column in enumerate(columns) if column.keys[0] == outer[place]]
        taken += [inner[at] for at in select(path, None, [columns[at] for at in inner])] if inner[1:] else inner
    return taken


def _of_kind(kind: Kind, columns: Sequence[Column]) -> list[int]:
    return [at for at, column in enumerate(columns) if column.kind is kind and not is_label(column.keys[-1])]


def _vector(path: Path, columns: Sequence[Column]) -> list[int]:
    """The only column of vectors, if there is one. Beside it, a doubtful column needs a better name to matter."""
    found = _of_kind(Kind.VECTOR, columns) or [at for at, column in enumerate(columns) if column.kind is Kind.VECTOR]
    if len(found) > 1:
        names = [columns[at].name or str(at) for at in found]
        raise InputError(f"{path}: choose one of its lists with --columns: {listed(names)}")
    for place in _of_kind(Kind.DOUBTFUL, columns):
        if not found or is_vector_name(columns[place].name) > is_vector_name(columns[found[0]].name):
            raise doubted(path, named(place, [column.name for column in columns]), columns[place].cause)
    return found


def _numbers(path: Path, columns: Sequence[Column]) -> list[int]:
    """A struct of numbers may be the vector, so all must lie in the same one, or in none."""
    found = _of_kind(Kind.NUMBER, columns)
    if not found or len({columns[at].keys[:-1] for at in found}) > 1:
        fault = "has numbers at several depths" if found else "has no column of coordinates"
        names = [columns[at].name for at in found or range(len(columns))]
        raise InputError(f"{path}: {fault}. Choose with --columns: {listed(names, 40)}")
    return found


def doubted(path: Path, column: str, cause: str) -> InputError:
    return InputError(f"{path}: column {column} {cause}. Save vectors as lists of numbers, or choose with --columns")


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
    left = left_out(taken, names, present, 12)
    return f"coordinates from {_in_words(taken, names, 12)}" + (f"; left out {left}" if left else "")


def left_out(taken: Sequence[int], names: Sequence[str], present: Sequence[int], most: int | None = None) -> str:
    left = sorted(set(present) - set(taken))
    return _in_words(left, names, most) if left else ""


def _in_words(places: Sequence[int], names: Sequence[str], most: int | None) -> str:
    """In full, or with long runs cut short and only `most` of them."""
    found = []
    for _, pairs in groupby(enumerate(places), lambda pair: pair[1] - pair[0]):
        run = [named(place, names) for _, place in pairs]
        found += [f"{run[0]} to {run[-1]}"] if most and len(run) > 6 else run
    return f"{'column' if len(places) == 1 else 'columns'} {listed(found, most or len(found))}"


def named(place: int, names: Sequence[str]) -> str:
    return repr(names[place]) if names and names[place] else str(place)


def listed(items: Sequence[str], most: int = 12) -> str:
    return ", ".join(items[:most]) + (f" and {len(items) - most:,} more" if len(items) > most else "")
