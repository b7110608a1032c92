"""The records in a JSON object: pandas' orientations, an API's response, and tables of names or of columns."""

import re
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from mpimst.base.errors import InputError
from mpimst.readers.columns import is_label, is_vector_name, listed

_AXIS = re.compile(r"[xyz]|lat(itude)?|lon(gitude)?|lng", re.IGNORECASE)
_FEW = 32  # so many lists of numbers could be columns as well as points


def records_in(path: Path, document: dict[str, Any], wanted: str | None) -> list[Any]:
    """If the object is no table of any kind, it is one record itself. `wanted` is the option --columns."""
    values = list(document.values())
    if isinstance(document.get("columns"), list) and _is_table(document.get("data")):
        return _split(path, document["columns"], document["data"])
    if values and all(isinstance(value, dict) for value in values):
        return _keyed(path, document)
    if values and all(map(_is_numbers, values)):
        return _of_lists(path, document, wanted)
    if tables := [key for key, value in document.items() if _is_table(value)]:
        return _of_tables(path, document, tables)
    may_be_columns = sum(map(_is_numbers, values)) > 1 or any(map(_is_words, values))
    if may_be_columns and not any(map(is_vector_name, document)) and (records := _columns(document)):
        return records
    return [document]


def declared_index(document: dict[str, Any]) -> list[str]:
    """The columns that a Table Schema calls its primary key, as pandas' `orient="table"` does with the index."""
    schema = document.get("schema")
    key = schema.get("primaryKey", []) if isinstance(schema, dict) else []
    return [str(name) for name in key] if isinstance(key, list) else [str(key)]


def _of_tables(path: Path, document: dict[str, Any], tables: list[str]) -> list[Any]:
    """`tables` are the lists of records or of vectors. Other lists of their length are columns beside them."""
    first = document[tables[0]]
    all_hold_records = all(isinstance(_first(document[key]), dict) for key in tables)
    if all_hold_records and _has_own_vector(document):  # one point, with lists of other things
        return [document]
    if all_hold_records and len(tables) == 1:
        return first
    beside = [key for key, value in document.items() if isinstance(value, list) and len(value) == len(first)]
    if not set(tables) <= set(beside) or all_hold_records:
        raise InputError(f"{path}: holds several lists of rows: {listed(tables)}. Save one of them alone")
    return _columns({key: document[key] for key in beside})


def _has_own_vector(document: dict[str, Any]) -> bool:
    return any(is_vector_name(key) and _is_numbers(value) for key, value in document.items())


def _split(path: Path, names: list[Any], rows: list[Any]) -> list[Any]:
    """pandas' `orient="split"`."""
    are_distinct = len(set(map(str, names))) == len(names)
    if not are_distinct or any(not isinstance(row, list) or len(row) != len(names) for row in rows):
        raise InputError(f"{path}: its rows do not have one value for each of its columns' names")
    return [dict(zip(map(str, names), row, strict=True)) for row in rows]


def _columns(document: dict[str, Any]) -> list[Any]:
    """The records of lists that lie side by side; none if their lengths differ."""
    lists = {key: value for key, value in document.items() if isinstance(value, list)}
    if len(set(map(len, lists.values()))) != 1:
        return []
    return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]


def _of_lists(path: Path, document: dict[str, Any], wanted: str | None) -> list[Any]:
    """Lists of numbers are columns, or they are named points."""
    if len(document) == 1 or (any(map(is_vector_name, document)) and len(document) < _FEW):
        return [document]
    is_chosen = wanted is not None and wanted.split(",")[0].strip() in document
    if is_chosen or all(_AXIS.fullmatch(key) or is_label(key) for key in document):
        if records := _columns(document):
            return records
        raise InputError(f"{path}: its lists differ in length: {listed(list(document))}")
    list_length = len(next(iter(document.values())))
    if _are_numbered(document) or len(document) >= min(list_length, _FEW):
        return list(document.values())
    raise InputError(f"{path}: each of its lists may be a point or a column. Save a list of rows, or give --columns")


def _keyed(path: Path, document: dict[str, dict[str, Any]]) -> list[Any]:
    """pandas writes {column: {row: value}} unless it is told to write {row: {column: value}}."""
    first = next(iter(document.values()))
    have_same_keys = all(inner.keys() == first.keys() for inner in document.values())
    if not have_same_keys or _are_rows(path, document, first):
        return list(document.values())
    return [{column: document[column][row] for column in document} for row in first]


def _are_rows(path: Path, document: dict[str, dict[str, Any]], first: dict[str, Any]) -> bool:
    """Whether the inner objects, which all have the keys of the `first`, are rows and not columns."""
    # A row may mix types, and a column does not.
    types_within = _types_of(first.values())
    types_between = _types_of(_first(inner.values()) for inner in document.values())
    if len(types_within) > 1 or len(types_between) > 1:
        return len(types_within) > 1
    if types_within != {"number"}:  # so these are vectors
        has_one_key = len(first) == 1 and len(document) > 1
        return has_one_key or any(map(is_vector_name, first)) or _are_numbered(document)
    if _are_numbered(document) != _are_numbered(first) and _numbered_side_is_rows(document, first):
        return _are_numbered(document)
    inner_keys_are_axes = all(map(_AXIS.fullmatch, first))
    outer_keys_are_axes = all(map(_AXIS.fullmatch, document))
    if inner_keys_are_axes == outer_keys_are_axes:
        raise InputError(f"{path}: its rows cannot be told from its columns. Save it with orient='split' or 'records'")
    return inner_keys_are_axes


def _numbered_side_is_rows(outer: Collection[str], inner: Collection[str]) -> bool:
    """Or else the names are those of the points, and the numbers those of the coordinates."""
    return len(outer) >= len(inner) if _are_numbered(outer) else len(inner) >= len(outer)


def _types_of(values: Iterable[Any]) -> set[str]:
    """But for null. Integers and floats are of one type."""
    filled = (value for value in values if value is not None)
    return {"number" if isinstance(value, int | float) else type(value).__name__ for value in filled}


def _first(values: Any) -> Any:
    return next((value for value in values if value is not None), None)


def _are_numbered(keys: Collection[str]) -> bool:
    return all(key.isdigit() for key in keys)


def _is_table(value: Any) -> bool:
    if not isinstance(value, list):
        return False
    first = _first(value)
    return isinstance(first, dict | list) or (isinstance(first, str) and bool(re.match(r"\[\s*-?\d", first)))


def _is_numbers(value: Any) -> bool:
    return isinstance(value, list) and isinstance(_first(value), int | float)


def _is_words(value: Any) -> bool:
    return isinstance(value, list) and isinstance(_first(value), str)
