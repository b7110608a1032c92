"""Finding the coordinates in JSON's records, at any depth, and taking them out."""

import base64
import json
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from mpimst.arrays import Array
from mpimst.base.errors import InputError
from mpimst.base.units import MIB
from mpimst.readers.columns import Column, Kind, described, is_label, left_out, select
from mpimst.readers.json.order import Numbering, batch_key, numbering_of, sort_response
from mpimst.readers.partitions import PartitionKeys
from mpimst.readers.rowwise import RowwiseSource
from mpimst.readers.source import Count, Piece
from mpimst.readers.text.lines import BLOCK
from mpimst.readers.text_kinds import DECIMAL, text_column
from mpimst.readers.vectors import FieldError, is_spark, vector_of_width, width_of

Keys = tuple[str, ...]
SAMPLE = 400  # records, at most, that show what the others hold

_FRACTION = re.compile(rb"[+-]?\d*\.\d+(?:[eE][+-]?\d+)?")


def _unpacked(record: dict[str, Any]) -> dict[str, Any]:
    """Called for each object that is decoded, the inner ones first."""
    sort_response(record)
    # OpenAI's base64 is float32. Anyone else's could be of any type.
    if record.get("object") == "embedding" and isinstance(record.get("embedding"), str):
        record["embedding"] = np.frombuffer(base64.b64decode(record["embedding"], validate=True), "<f4").tolist()
    return record


DECODER = json.JSONDecoder(object_hook=_unpacked, strict=False)


@dataclass(kw_only=True)
class JsonSource(RowwiseSource):
    widths: dict[Keys, int]  # of each column that is taken
    by_place: bool  # whether a list is a record of columns, and not one vector
    seen: frozenset[Keys] | None  # the columns that the first records fill, if a later one could hold the vectors
    numbering: Numbering | None = None  # if the records have ids that must be in order

    def count(self, piece: Piece) -> Count:
        if self.numbering:
            self._require_order(piece, self.numbering)
        return super().count(piece)

    def _require_order(self, piece: Piece, numbering: Numbering) -> None:
        """Of the piece's records and the one after them, so that the pieces together cover every pair."""
        later_pieces = (Piece(part, piece.parts) for part in range(piece.part + 1, piece.parts))
        following = islice(chain.from_iterable(map(self._decoded_items, later_pieces)), 1)
        for before, after in pairwise(chain(self._decoded_items(piece), following)):
            numbering.require_order(self.path, before, after)

    def _decoded_items(self, piece: Piece) -> Iterator[Any]:
        for item in self.items(piece):
            if item is not None:
                with suppress(FieldError):  # reading will name the fault, with its line
                    yield self.decode(item)

    def decode(self, item: Any) -> Any:
        return item

    def rows_in(self, item: Any) -> int:
        return len(_values(self._record(item), next(iter(self.widths)))) if self.several else 1

    def convert(self, item: Any) -> list[Array]:
        record, columns = self._record(item), []
        for keys, width in self.widths.items():
            try:
                columns.append([vector_of_width(value, width) for value in _values(record, keys)])
                if len(columns[-1]) != (len(columns[0]) if self.several else 1):
                    raise FieldError(f"occurs {len(columns[-1])} times")
            except FieldError as error:
                raise FieldError(f", column {'.'.join(keys)!r} {error}") from None
        for keys, value, _ in _leaves(record) if self.seen is not None else ():
            if value and keys not in (self.seen or ()) and _matters(_column(keys, [value], False)):
                raise FieldError(
                    f", column {'.'.join(keys)!r} holds numbers, and is empty above. Choose with --columns"
                )
        return columns[0] if len(columns) == 1 else list(map(np.concatenate, zip(*columns, strict=True)))

    def _record(self, item: Any) -> dict[str, Any]:
        return _as_record(self.decode(item), self.by_place)


def bytes_to_decode(sample_texts: list[bytes]) -> int:
    """For the first items, which are held together, and then for a block of text or the longest item at a time.

    tests/readers/test_memory.py holds this against measured peaks.
    """
    sample = sum(3 * len(text) + 32 * text.count(b",") for text in sample_texts)  # a float, and a pointer to it
    return 2 * MIB + max(sample, 24 * max([BLOCK, *map(len, sample_texts)]))


def examine(
    path: Path, about: str, sample: dict[int, Any], wanted: str | None, unit: str, index: Collection[str] = ()
) -> dict[str, Any]:
    """The fields of a `JsonSource` for these first items, by their numbers. It lacks `rows` and `buffer`.

    `index` are the columns that the file declares to be its index.
    """
    fields = {"path": path, "dtype": np.dtype(np.float64), "option_names": ("columns",), "unit": unit}
    if not sample:
        return fields | {"about": about, "d": 1, "widths": {}, "by_place": False, "seen": None}
    if not any(isinstance(item, list | dict | str) for item in sample.values()):
        raise InputError(f"{path}: holds single values, not rows. Put each point in a list")
    by_place = wanted is not None or any(isinstance(item, list) and _is_mixed(item) for item in sample.values())
    records = {number: _as_record(item, by_place) for number, item in sample.items()}
    values, repeated = _gathered(records)
    columns = [_column(keys, found, keys in repeated) for keys, found in values.items()]
    partition = PartitionKeys(path)
    ignored = {(name,) for name in index}
    ignored |= {keys for keys in values if len(keys) == 1 and partition.is_key(keys[0], values[keys])}
    if wanted is None:
        columns = [_as_text(column) if column.keys in ignored else column for column in columns]
    if batch_key(next(iter(sample.values()))):
        about += " from a batch job, with the rows in the file's order"
    taken, names = select(path, wanted, columns), [column.name for column in columns]
    scalars = all(columns[place].kind is Kind.NUMBER for place in taken)
    number, first = next(iter(records.items()))
    widths = {columns[at].keys: _width(f"{path}: {unit} {number}", first, columns[at]) for at in taken}
    return fields | {
        "about": f"{about}; {described(taken, names, range(len(names)))}",
        "d": sum(widths.values()),
        "names": tuple(names[place] for place in taken) if scalars else (),
        "left_out": left_out(taken, names, range(len(names))),
        "several": bool(repeated & widths.keys()),
        "widths": widths,
        "by_place": by_place,
        "numbering": numbering_of(sample.values()),
        "seen": frozenset(keys for keys in values if values[keys]) if scalars and wanted is None else None,
    }


def _as_text(column: Column) -> Column:
    """So that it is left out, unless it holds vectors."""
    return column if column.kind is Kind.VECTOR else Column(column.keys, Kind.TEXT)


def _gathered(records: dict[int, dict[str, Any]]) -> tuple[dict[Keys, list[Any]], set[Keys]]:
    """Each column's values that are not null or empty, and the columns that lie in lists of records."""
    values: dict[Keys, list[Any]] = {}
    repeated = set()
    for keys, value, in_list in (leaf for record in records.values() for leaf in _leaves(record)):
        values.setdefault(keys, []).extend([] if value in (None, "", []) else [value])
        repeated |= {keys} if in_list else set()
    outer = {keys[:depth] for keys in values for depth in range(len(keys))}
    return {keys: found for keys, found in values.items() if found or keys not in outer}, repeated


def _width(where: str, record: dict[str, Any], column: Column) -> int:
    try:
        return width_of(_values(record, column.keys)[0])
    except FieldError as error:
        raise InputError(f"{where}, column {column.name!r} {error}") from None


def _is_mixed(items: list[Any]) -> bool:
    if all(isinstance(item, str) and re.fullmatch(DECIMAL, item.encode(errors="replace")) for item in items):
        return False
    return len(items) > 1 and any(isinstance(item, str | list | dict) for item in items)


def _as_record(item: Any, by_place: bool) -> dict[str, Any]:
    if isinstance(item, dict) and not is_spark(item):
        return item
    if isinstance(item, list) and (by_place or _holds_records(item)):
        return {str(place): value for place, value in enumerate(item)}
    return {"row": item}


def _holds_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def _leaves(value: Any, keys: Keys = (), in_list: bool = False) -> Iterator[tuple[Keys, Any, bool]]:
    if isinstance(value, dict) and not is_spark(value):
        for key, inner in value.items():
            yield from _leaves(inner, (*keys, key), in_list)
    elif _holds_records(value):
        for inner in value:
            yield from _leaves(inner, keys, True)
    else:
        yield keys, value, in_list


def _values(value: Any, keys: Keys) -> list[Any]:
    """One for each record of the lists on the way. What is absent is null."""
    if _holds_records(value):
        return [found for inner in value for found in _values(inner, keys)]
    if not keys:
        return [value]
    return _values(value.get(keys[0]), keys[1:]) if isinstance(value, dict) else [None]


def _column(keys: Keys, values: list[Any], in_list: bool) -> Column:
    if any(is_spark(value) and value.get("indices") is not None and "size" not in value for value in values):
        return Column(keys, Kind.DOUBTFUL, "holds sparse vectors that do not state their size")
    if any(is_spark(value) or (isinstance(value, list) and _begins_with_number(value)) for value in values):
        return Column(keys, Kind.VECTOR)
    if any(isinstance(value, int | float) for value in values):
        return Column(keys, Kind.DOUBTFUL if in_list else Kind.NUMBER, "holds numbers in a list of records")
    texts = [str(value).encode(errors="replace") for value in values]
    if texts and all(map(_FRACTION.fullmatch, texts)):
        return Column(keys, Kind.DOUBTFUL, "holds numbers as text")
    return text_column(keys, texts)


def _begins_with_number(items: list[Any]) -> bool:
    first = next((item for item in items if item is not None), None)
    return _begins_with_number(first) if isinstance(first, list) else isinstance(first, int | float)


def _matters(column: Column) -> bool:
    return column.kind is not Kind.TEXT and not is_label(column.keys[-1])
