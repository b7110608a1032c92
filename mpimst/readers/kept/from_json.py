"""Kept columns from JSON's records. A column that has no one type, such as numbers among words, becomes text."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

from mpimst.readers.arrow.library import arrow
from mpimst.readers.json.fields import values_at
from mpimst.readers.json.records import JsonSource
from mpimst.readers.kept.values import in_batches
from mpimst.readers.source import Piece
from mpimst.readers.vectors import FieldError

_ABSENT = object()  # unlike a null


def json_columns(
    source: JsonSource, names: list[str], types: Sequence[Any] | None, piece: Piece, first: int, last: int
) -> Iterator[list[Any]]:
    for columns in in_batches(islice(_rows(source, names, piece), first, last)):
        kinds = types or [None] * len(names)
        yield [_as_arrow(source, *each) for each in zip(names, columns, kinds, strict=True)]


def _rows(source: JsonSource, names: list[str], piece: Piece) -> Iterator[tuple[Any, ...]]:
    for number, item in enumerate(source.items(piece), piece.lines_before + 1):
        if item is None:
            continue
        try:
            record = source.record_of(item)
            count = source.rows_in(item)
            yield from zip(*(_values(record, name, count) for name in names), strict=True)
        except FieldError as error:
            source.refuse(f"{source.item_name} {number}{error}")


def _values(record: dict[str, Any], name: str, count: int) -> list[Any]:
    """For each of the record's `count` rows. They share a field that does not lie in their list."""
    if name in record:
        return [record[name]] * count
    found = values_at(record, tuple(name.split(".")))
    if all(value is None for value in found):
        return [_ABSENT] * count
    if len(found) == count:
        return found
    return [found[0] if len(found) == 1 else found] * count


def _as_arrow(source: JsonSource, name: str, values: Sequence[Any], kind: Any) -> Any:
    pyarrow = arrow()
    if kind is None and all(value is _ABSENT for value in values):
        return None
    values = [None if value is _ABSENT else value for value in values]
    # Arrow would take True for 1.0, and Parquet has no place for an empty object.
    mixes_booleans = len({isinstance(value, bool) for value in values if value is not None}) > 1
    if not mixes_booleans:
        with suppress(pyarrow.ArrowInvalid, pyarrow.ArrowTypeError, OverflowError, UnicodeError):
            array = pyarrow.array(values, kind)
            if "struct<>" not in str(array.type):
                return array
    if kind not in (None, pyarrow.string(), pyarrow.large_string()):
        source.refuse(f"its field {name!r} has a value that cannot be kept as {kind}, which the other rows need")
    return pyarrow.array(map(_as_text, values), pyarrow.string())


def _as_text(value: Any) -> str | None:
    if value is None:
        return None
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return text.encode(errors="backslashreplace").decode()  # JSON can spell half of a surrogate pair, and UTF-8 cannot
