"""Choosing the coordinates among the fields of JSON's records, and taking them out."""

import base64
import json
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
from mpimst.readers.json.fields import Keys, as_record, column_of, fields_of, gather, is_mixed_list, values_at
from mpimst.readers.json.order import Numbering, batch_key, numbering_of, sort_response
from mpimst.readers.partitions import PartitionKeys
from mpimst.readers.rowwise import RowwiseSource
from mpimst.readers.source import Count, Piece
from mpimst.readers.text.lines import BLOCK
from mpimst.readers.vectors import FieldError, vector_of_width, width_of

SAMPLE = 400  # records, at most, that show what the others hold


def _tidy_object(record: dict[str, Any]) -> dict[str, Any]:
    """Called for each object that is decoded, the inner ones first."""
    sort_response(record)
    # OpenAI's base64 is float32. Anyone else's could be of any type.
    if record.get("object") == "embedding" and isinstance(record.get("embedding"), str):
        record["embedding"] = np.frombuffer(base64.b64decode(record["embedding"], validate=True), "<f4").tolist()
    return record


DECODER = json.JSONDecoder(object_hook=_tidy_object, strict=False)


@dataclass(kw_only=True)
class JsonSource(RowwiseSource):
    widths: dict[Keys, int]  # of each field that is taken
    lists_are_records: bool = False  # whether an item that is a list holds columns, and is not one vector
    # The fields that the first records fill, if plain numbers were taken unasked. A later field could be the vectors.
    known_fields: frozenset[Keys] | None = None
    numbering: Numbering | None = None  # if the records have ids that must be in order

    def decode(self, item: Any) -> Any:
        return item

    def count(self, piece: Piece) -> Count:
        if self.numbering:
            self._require_order(piece, self.numbering)
        return super().count(piece)

    def rows_in(self, item: Any) -> int:
        if not self.has_groups:
            return 1
        first_keys = next(iter(self.widths))
        return len(values_at(self.record_of(item), first_keys))

    def convert(self, item: Any) -> list[Array]:
        record = self.record_of(item)
        columns: list[list[Array]] = []  # for each field, its vector in each of the item's rows
        for keys, width in self.widths.items():
            try:
                vectors = [vector_of_width(value, width) for value in values_at(record, keys)]
                columns.append(vectors)
                if len(vectors) != (len(columns[0]) if self.has_groups else 1):
                    raise FieldError(f"occurs {len(vectors)} times")
            except FieldError as error:
                raise FieldError(f", column {'.'.join(keys)!r} {error}") from None
        if self.known_fields is not None:
            _require_no_new_numbers(record, self.known_fields)
        if len(columns) == 1:
            return columns[0]
        return [np.concatenate(vectors) for vectors in zip(*columns, strict=True)]

    def record_of(self, item: Any) -> dict[str, Any]:
        return as_record(self.decode(item), self.lists_are_records)

    def _require_order(self, piece: Piece, numbering: Numbering) -> None:
        """Of the piece's records and the one after them, so that the pieces together cover every pair."""
        later_pieces = (Piece(number, piece.total) for number in range(piece.number + 1, piece.total))
        following = islice(chain.from_iterable(map(self._decoded_items, later_pieces)), 1)
        for before, after in pairwise(chain(self._decoded_items(piece), following)):
            numbering.require_order(self.path, before, after)

    def _decoded_items(self, piece: Piece) -> Iterator[Any]:
        for item in self.items(piece):
            if item is not None:
                with suppress(FieldError):  # reading will name the fault, with its line
                    yield self.decode(item)


def bytes_to_decode(sample_texts: list[bytes]) -> int:
    """For the first items, which are held together, and then for a block of text or the longest item at a time.

    tests/readers/test_memory.py holds this against measured peaks.
    """
    sample = sum(3 * len(text) + 32 * text.count(b",") for text in sample_texts)  # a float, and a pointer to it
    return 2 * MIB + max(sample, 24 * max([BLOCK, *map(len, sample_texts)]))


def examine(
    path: Path, about: str, sample: dict[int, Any], wanted: str | None, item_name: str, index: Collection[str] = ()
) -> dict[str, Any]:
    """The arguments of a `JsonSource`, but for `buffer`, from the first items by their numbers.

    `wanted` is the option --columns, and `index` are the columns that the file declares to be its index.
    """
    arguments = {"path": path, "dtype": np.dtype(np.float64), "option_names": ("columns",), "item_name": item_name}
    if not sample:
        return arguments | {"about": about, "rows": 0, "d": 1, "widths": {}}
    if not any(isinstance(item, list | dict | str) for item in sample.values()):
        raise InputError(f"{path}: holds single values, not rows. Put each point in a list")

    lists_are_records = wanted is not None or any(map(is_mixed_list, sample.values()))
    records = [as_record(item, lists_are_records) for item in sample.values()]
    values, in_lists = gather(records)
    columns = [column_of(keys, filled, keys in in_lists) for keys, filled in values.items()]
    if wanted is None:
        columns = _without_keys(path, columns, values, index)
    names = [column.name for column in columns]
    taken = select(path, wanted, columns)
    taken_columns = [columns[column] for column in taken]

    first_number = next(iter(sample))
    where = f"{path}: {item_name} {first_number}"
    widths = {column.keys: _width(where, records[0], column) for column in taken_columns}
    are_numbers = all(column.kind is Kind.NUMBER for column in taken_columns)
    if batch_key(sample[first_number]):
        about += " from a batch job, with the rows in the file's order"
    return arguments | {
        "about": f"{about}; {described(taken, names, range(len(names)))}",
        "rows": None,
        "d": sum(widths.values()),
        "names": tuple(column.name for column in taken_columns) if are_numbers else (),
        "left_out": left_out(taken, names, range(len(names))),
        "has_groups": not in_lists.isdisjoint(widths),
        "widths": widths,
        "lists_are_records": lists_are_records,
        "known_fields": frozenset(keys for keys in values if values[keys]) if are_numbers and wanted is None else None,
        "numbering": numbering_of(sample.values()),
    }


def _without_keys(
    path: Path, columns: list[Column], values: dict[Keys, list[Any]], index: Collection[str]
) -> list[Column]:
    """With the index and the keys of partitions marked as text, so that they are left out."""
    partition = PartitionKeys(path)

    def is_key(column: Column) -> bool:
        if len(column.keys) != 1 or column.kind is Kind.VECTOR:
            return False
        return column.name in index or partition.is_key(column.name, values[column.keys])

    return [Column(column.keys, Kind.TEXT) if is_key(column) else column for column in columns]


def _width(where: str, record: dict[str, Any], column: Column) -> int:
    try:
        return width_of(values_at(record, column.keys)[0])
    except FieldError as error:
        raise InputError(f"{where}, column {column.name!r} {error}") from None


def _require_no_new_numbers(record: dict[str, Any], known_fields: frozenset[Keys]) -> None:
    for keys, value, _ in fields_of(record):
        if not value or keys in known_fields or is_label(keys[-1]):
            continue
        if column_of(keys, [value], in_list=False).kind is not Kind.TEXT:
            raise FieldError(f", column {'.'.join(keys)!r} holds numbers, and is empty above. Choose with --columns")
