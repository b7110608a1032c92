"""The fields of JSON's records, at any depth, and what they hold.

A field is known by its keys from the record's top: ("response", "data", "embedding"). Lists of records on the way
add no key, so within them a field has one value for each of their records.
"""

import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from mpimst.readers.columns import Column, Kind
from mpimst.readers.text_kinds import DECIMAL, text_column
from mpimst.readers.vectors import is_spark

Keys = tuple[str, ...]

_FRACTION = re.compile(rb"[+-]?\d*\.\d+(?:[eE][+-]?\d+)?")


class Field(NamedTuple):
    keys: Keys
    value: Any
    in_list: bool  # whether it lies within a list of records


def as_record(item: Any, lists_are_records: bool) -> dict[str, Any]:
    """A list becomes a record with the keys "0", "1", ..., or else is the one field "row"."""
    if isinstance(item, dict) and not is_spark(item):
        return item
    if isinstance(item, list) and (lists_are_records or _holds_records(item)):
        return {str(index): value for index, value in enumerate(item)}
    return {"row": item}


def is_mixed_list(item: Any) -> bool:
    """Whether it is a list that cannot be one vector, as ["name", 1, 2] is. Numbers as text could be."""
    if not isinstance(item, list) or len(item) < 2:
        return False
    if all(isinstance(value, str) and re.fullmatch(DECIMAL, value.encode(errors="replace")) for value in item):
        return False
    return any(isinstance(value, str | list | dict) for value in item)


def fields_of(value: Any, keys: Keys = (), in_list: bool = False) -> Iterator[Field]:
    if isinstance(value, dict) and not is_spark(value):
        for key, inner in value.items():
            yield from fields_of(inner, (*keys, key), in_list)
    elif _holds_records(value):
        for inner in value:
            yield from fields_of(inner, keys, in_list=True)
    else:
        yield Field(keys, value, in_list)


def values_at(value: Any, keys: Keys) -> list[Any]:
    """One for each record of the lists on the way. What is absent is null."""
    if _holds_records(value):
        return [found for inner in value for found in values_at(inner, keys)]
    if not keys:
        return [value]
    return values_at(value.get(keys[0]), keys[1:]) if isinstance(value, dict) else [None]


def gather(records: Iterable[dict[str, Any]]) -> tuple[dict[Keys, list[Any]], set[Keys]]:
    """Each field's values that are not null or empty, and the fields that lie in lists of records."""
    values: dict[Keys, list[Any]] = {}
    in_lists = set()
    for record in records:
        for field in fields_of(record):
            filled = values.setdefault(field.keys, [])
            if field.value not in (None, "", []):
                filled.append(field.value)
            if field.in_list:
                in_lists.add(field.keys)
    # A null where other records have an object is no field of its own.
    objects = {keys[:depth] for keys in values for depth in range(len(keys))}
    return {keys: filled for keys, filled in values.items() if filled or keys not in objects}, in_lists


def column_of(keys: Keys, values: list[Any], in_list: bool) -> Column:
    """What a field is, by some of its values."""
    if any(is_spark(value) and value.get("indices") is not None and "size" not in value for value in values):
        return Column(keys, Kind.DOUBTFUL, "holds sparse vectors that do not state their size")
    if any(is_spark(value) or (isinstance(value, list) and _begins_with_number(value)) for value in values):
        return Column(keys, Kind.VECTOR)
    if any(isinstance(value, int | float) for value in values):
        if in_list:  # these may be the coordinates of one point, or belong to several
            return Column(keys, Kind.DOUBTFUL, "holds numbers in a list of records")
        return Column(keys, Kind.NUMBER)
    texts = [str(value).encode(errors="replace") for value in values]
    if texts and all(map(_FRACTION.fullmatch, texts)):
        return Column(keys, Kind.DOUBTFUL, "holds numbers as text")
    return text_column(keys, texts)


def _holds_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def _begins_with_number(items: list[Any]) -> bool:
    first = next((item for item in items if item is not None), None)
    return _begins_with_number(first) if isinstance(first, list) else isinstance(first, int | float)
