"""Which columns of a table are coordinates, and how to say so. A column's index is its position in the table."""

import re
from collections.abc import Sequence
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

from mpimst.base.errors import InputError

# What pandas calls an index that it has saved and read back, and the usual names of ids and classes.
_LABEL = re.compile(r"unnamed: \d+|__index_level_\d+__|(.*[_ ])?id|idx|index|name|label|class|target", re.IGNORECASE)
_VECTOR = re.compile(r"embed|(?<![a-z])(embs?|vecs?|vectors?|features)(?![a-z])", re.IGNORECASE)
_RANGE = re.compile(r"(?P<first>[0-9]{1,9})(?P<dash>-(?P<last>[0-9]{1,9})?)?")  # 2, 2-5 or 2-
_LONGEST_RUN = 6  # of adjacent columns that a summary names one by one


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
    """The indices of the coordinates among columns that may hold vectors, or lie in structs. `wanted` is --columns."""
    if wanted is None:
        return _only_vector(path, columns) or _all_numbers(path, columns)
    names = [column.name for column in columns]
    outer_names = list(dict.fromkeys(column.keys[0] for column in columns))
    inner_names = set(names) - set(outer_names)
    is_flat = all(len(column.keys) == 1 for column in columns)
    if is_flat or inner_names & {wanted, *map(str.strip, wanted.split(","))}:
        return chosen(path, wanted, names, len(names))

    # A struct that is chosen as a whole gives what it would give as a table of its own.
    taken = []
    for outer in chosen(path, wanted, outer_names, len(outer_names)):
        members = [index for index, column in enumerate(columns) if column.keys[0] == outer_names[outer]]
        if len(members) > 1:
            members = [members[index] for index in select(path, None, [columns[member] for member in members])]
        taken += members
    return taken


def _unlabelled(kind: Kind, columns: Sequence[Column]) -> list[int]:
    """The columns of a kind that are not named as ids or labels."""
    return [index for index, column in enumerate(columns) if column.kind is kind and not is_label(column.keys[-1])]


def _only_vector(path: Path, columns: Sequence[Column]) -> list[int]:
    """The only column of vectors, if there is one. Beside it, a doubtful column needs a better name to matter."""
    vectors = _unlabelled(Kind.VECTOR, columns)
    if not vectors:
        vectors = [index for index, column in enumerate(columns) if column.kind is Kind.VECTOR]
    if len(vectors) > 1:
        names = [columns[index].name or str(index) for index in vectors]
        raise InputError(f"{path}: choose one of its lists with --columns: {listed(names)}")
    for index in _unlabelled(Kind.DOUBTFUL, columns):
        if not vectors or (is_vector_name(columns[index].name) and not is_vector_name(columns[vectors[0]].name)):
            raise doubted(path, named(index, [column.name for column in columns]), columns[index].cause)
    return vectors


def _all_numbers(path: Path, columns: Sequence[Column]) -> list[int]:
    """A struct of numbers may be the vector, so all must lie in the same one, or in none."""
    numbers = _unlabelled(Kind.NUMBER, columns)
    structs = {columns[index].keys[:-1] for index in numbers}
    if len(structs) == 1:
        return numbers
    fault = "has numbers at several depths" if numbers else "has no column of coordinates"
    names = [columns[index].name for index in numbers or range(len(columns))]
    raise InputError(f"{path}: {fault}. Choose with --columns: {listed(names, 40)}")


def doubted(path: Path, column: str, cause: str) -> InputError:
    return InputError(f"{path}: column {column} {cause}. Save vectors as lists of numbers, or choose with --columns")


def chosen(path: Path, wanted: str, names: Sequence[str], width: int) -> list[int]:
    """The indices that `--columns` lists, in the file's order. A name goes before a number."""
    indices_of: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        indices_of.setdefault(name, []).append(index)
    # A name may have a comma in it.
    items = [wanted] if wanted in indices_of else [item.strip() for item in wanted.split(",")]
    taken: list[int] = []
    for item in items:
        if item and item in indices_of:
            if len(indices_of[item]) > 1:
                raise InputError(f"{path}: has several columns named {item!r}. Choose by number, from 0")
            taken += indices_of[item]
        elif indices := _numbered(item, width):
            taken += indices
        else:
            known = f": {listed([repr(name) for name in names], 40)}" if names else ", and have no names"
            raise InputError(f"{path}: has no column {item!r}. Its columns are 0 to {width - 1}{known}")
    if len(set(taken)) < len(taken):
        raise InputError(f"{path}: --columns {wanted!r} takes a column twice")
    return sorted(taken)


def _numbered(item: str, width: int) -> range:
    """The columns that a number or a range names; none if it is neither, or goes past the table."""
    match = _RANGE.fullmatch(item)
    if not match:
        return range(0)
    first = int(match["first"])
    last = int(match["last"] or width - 1) if match["dash"] else first
    return range(first, last + 1) if last < width else range(0)


def described(taken: Sequence[int], names: Sequence[str], present: Sequence[int]) -> str:
    """The columns taken, and those of `present` that are not."""
    description = f"coordinates from {_in_words(taken, names, 12)}"
    if left := left_out(taken, names, present, 12):
        description += f"; left out {left}"
    return description


def left_out(taken: Sequence[int], names: Sequence[str], present: Sequence[int], most: int | None = None) -> str:
    left = sorted(set(present) - set(taken))
    return _in_words(left, names, most) if left else ""


def _in_words(indices: Sequence[int], names: Sequence[str], most: int | None) -> str:
    """In full, or with long runs cut short and only `most` of them."""
    runs: list[list[int]] = []
    for index in indices:
        if runs and index == runs[-1][-1] + 1:
            runs[-1].append(index)
        else:
            runs.append([index])
    items = []
    for run in runs:
        if most and len(run) > _LONGEST_RUN:
            items.append(f"{named(run[0], names)} to {named(run[-1], names)}")
        else:
            items += [named(index, names) for index in run]
    return f"{'column' if len(indices) == 1 else 'columns'} {listed(items, most or len(items))}"


def named(index: int, names: Sequence[str]) -> str:
    return repr(names[index]) if names and names[index] else str(index)


def listed(items: Sequence[str], most: int = 12) -> str:
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest
