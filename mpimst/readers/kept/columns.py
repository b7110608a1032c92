"""The kept columns of a whole input, as one table of which any rank can read any range."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, islice
from typing import Any

import numpy as np

from mpimst.arrays import pieces
from mpimst.base.errors import InputError
from mpimst.base.kept import kept_names
from mpimst.host.budget import Budget
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import own_range
from mpimst.readers.arrow.library import arrow, load, load_conversions
from mpimst.readers.arrow.table import ArrowSource
from mpimst.readers.counting import piece_of
from mpimst.readers.formats import open_source
from mpimst.readers.json.records import JsonSource
from mpimst.readers.kept.from_arrow import arrow_columns
from mpimst.readers.kept.from_hdf5 import HDF5_SOURCES, hdf5_columns
from mpimst.readers.kept.from_json import json_columns
from mpimst.readers.kept.from_text import text_columns
from mpimst.readers.shards import Shards
from mpimst.readers.source import Piece, Source
from mpimst.readers.text.table import TextTable

_UNTYPED = JsonSource | TextTable  # their values decide a column's type


@dataclass(frozen=True)
class InputColumns:
    shards: Shards
    budget: Budget
    schema: Any

    @classmethod
    def of(cls, machine: Machine, shards: Shards) -> "InputColumns":
        """Refuses a name that is missing. Text and JSON state no types, so those are read through. Two rounds."""
        load(shards.paths[0], "an input with --keep", machine.budget)
        names = kept_names(shards.options.keep)
        seen: list[dict[Any, None]] = [{} for _ in names]  # each column's types, in the order in which they came
        is_untyped = False
        for source, piece, first, last in _ranges(shards, machine.budget, *own_range(machine, shards.n)):
            batches = _read(source, machine.budget, [kept.source for kept in names], None, piece, first, last)
            is_untyped |= isinstance(source, _UNTYPED)
            for arrays in islice(batches, None if isinstance(source, _UNTYPED) else 1):
                for types, array in zip(seen, arrays, strict=True):
                    if array is not None:
                        types[array.type] = None

        own = [(kept.name, each) for kept, types in zip(names, seen, strict=True) for each in types]
        message = np.frombuffer(arrow().schema(own).serialize(), np.uint8)
        lengths, untyped_ranks = machine.each([len(message), is_untyped]).T
        messages = pieces(machine.allgather(message), lengths)
        fields = [field for data in messages for field in arrow().ipc.read_schema(arrow().py_buffer(data))]

        agreed = []
        for name, source_name in names:
            found = [field.type for field in fields if field.name == name]
            if not found:
                raise InputError(f"{shards.paths[0]}: has no field {source_name!r} to keep")
            common = _common_type(source_name, found, untyped_ranks.any())
            agreed.append((name, _joinable(common, has_many_files=len(shards.paths) > 1)))
        return cls(shards, machine.budget, arrow().schema(agreed))

    @property
    def n(self) -> int:
        return self.shards.n

    def batches(self, first: int, last: int) -> Iterator[Any]:
        """The input rows from `first` up to `last`, as record batches. Local."""
        names = [kept.source for kept in kept_names(self.shards.options.keep)]
        for source, piece, start, stop in _ranges(self.shards, self.budget, first, last):
            missing = stop - start
            for arrays in _read(source, self.budget, names, self.schema.types, piece, start, stop):
                columns = [_cast(source, *each) for each in zip(names, arrays, self.schema.types, strict=True)]
                missing -= len(columns[0])
                yield arrow().RecordBatch.from_arrays(columns, schema=self.schema)
            if missing:
                source.refuse("has other rows than it had when the run began")


def _ranges(shards: Shards, budget: Budget, first: int, last: int) -> Iterator[tuple[Source, Piece, int, int]]:
    """The pieces that hold some input rows, each with the range of its own rows."""
    inside = shards.starts.clip(first, last)
    for file, in_file in groupby(np.flatnonzero(np.diff(inside)).tolist(), shards.pieces["file"].__getitem__):
        source = open_source(shards.paths[file], shards.options, budget)
        for index in in_file:
            start, stop = (inside[index : index + 2] - shards.starts[index]).tolist()
            yield source, piece_of(shards.pieces[index]), start, stop


def _read(
    source: Source, budget: Budget, names: list[str], types: Sequence[Any] | None, piece: Piece, first: int, last: int
) -> Iterator[list[Any]]:
    if isinstance(source, ArrowSource):
        return arrow_columns(source, names, first, last)
    load_conversions(budget)
    if isinstance(source, HDF5_SOURCES):
        return hdf5_columns(source, budget, names, first, last)
    if isinstance(source, JsonSource):
        return json_columns(source, names, types, piece, first, last)
    if isinstance(source, TextTable):
        return text_columns(source, names, types, piece, first, last)
    source.refuse("has no columns to keep. --keep is for Parquet, Arrow, JSON, text tables and HDF5")


def _common_type(name: str, types: list[Any], may_be_text: bool) -> Any:
    pyarrow = arrow()
    schemas = [pyarrow.schema([(name, each)]) for each in types]
    try:
        return pyarrow.unify_schemas(schemas, promote_options="permissive").types[0]
    except pyarrow.ArrowException:
        if may_be_text:
            return pyarrow.string()
        found = " and ".join(dict.fromkeys(map(str, types)))
        raise InputError(f"the column {name!r} cannot be kept, since its files give it the types {found}") from None


def _joinable(kind: Any, has_many_files: bool) -> Any:
    """The same values in a type whose rows Arrow can pick and join. Parquet stores both alike."""
    pyarrow = arrow()
    types = pyarrow.types

    def inner(field: Any) -> Any:
        return field.with_type(_joinable(field.type, has_many_files))

    if types.is_string_view(kind):
        return pyarrow.large_string()
    if types.is_binary_view(kind):
        return pyarrow.large_binary()
    if types.is_dictionary(kind):  # each file may have categories of its own, which together need a wider index
        index = pyarrow.int32() if has_many_files and kind.index_type.bit_width < 32 else kind.index_type
        return pyarrow.dictionary(index, _joinable(kind.value_type, has_many_files), kind.ordered)
    if types.is_struct(kind):
        return pyarrow.struct([inner(field) for field in kind])
    if types.is_list(kind):
        return pyarrow.list_(inner(kind.value_field))
    if types.is_large_list(kind):
        return pyarrow.large_list(inner(kind.value_field))
    if types.is_fixed_size_list(kind):
        return pyarrow.list_(inner(kind.value_field), kind.list_size)
    return kind


def _cast(source: Source, name: str, array: Any, kind: Any) -> Any:
    try:
        return array if array.type == kind else array.cast(kind)
    except MemoryError:
        raise
    except arrow().ArrowException as error:
        source.refuse(f"its column {name!r} cannot be kept as {kind}, which the other rows need: {error}")
