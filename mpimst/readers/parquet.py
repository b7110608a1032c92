"""Parquet, through pyarrow: a column of lists, or columns of numbers."""

import io
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from mpimst.arrays import bounds
from mpimst.base.errors import InputError
from mpimst.base.units import KIB, MIB
from mpimst.host.budget import Budget
from mpimst.host.files import reading
from mpimst.readers.columns import chosen, described, is_label, listed
from mpimst.readers.source import Patch, Piece, Source

_BATCH = 2**16  # numbers


@dataclass
class Parquet(Source):
    fields: tuple[str, ...] = ()  # the columns taken
    widths: tuple[int, ...] = ()  # the coordinates in each

    def read(self, piece: Piece, first: int, last: int) -> Iterator[Patch]:
        """One column at a time, since Arrow holds a page of each column that it reads."""
        with _open(self.path) as file:
            starts = bounds(np.array([group.num_rows for group in _groups(file)])).tolist()
            for group in np.flatnonzero(np.diff(np.clip(starts, first, last))).tolist():
                column = 0
                for field, width in zip(self.fields, self.widths, strict=True):
                    row = starts[group]
                    for batch in file.iter_batches(max(_BATCH // width, 1), [group], [field], use_threads=False):
                        low, high = max(row, first), min(row + len(batch), last)
                        if low < high:
                            yield self._patch(batch[field][low - row : high - row], field, low, column, width)
                        if (row := row + len(batch)) >= last:
                            break
                    column += width

    def _patch(self, cells: Any, field: str, row: int, column: int, width: int) -> Patch:
        if cells.null_count:
            self.refuse(f"row {row + cells.to_pylist().index(None)}, column {field!r} is null")
        cells = getattr(cells, "storage", cells)
        if _is_list(cells.type):
            if hasattr(cells, "offsets"):
                lengths = np.diff(_as_numpy(cells.offsets))
                for odd in np.flatnonzero(lengths != width)[:1]:
                    self.refuse(f"row {row + odd}, column {field!r} has {lengths[odd]} numbers, but row 0 has {width}")
            cells = cells.flatten()
            if cells.null_count:
                self.refuse(f"row {row + cells.to_pylist().index(None) // width}, column {field!r} holds a null")
        return Patch(row, column, _as_numpy(cells).reshape(-1, width))


def parquet(path: Path, wanted: str | None, budget: Budget) -> Parquet:
    """The columns `wanted`, else the only column of lists, else the columns of numbers that are no index or label."""
    try:
        with budget.starting_up():
            _arrow()
    except ImportError:
        raise InputError(f"{path}: is Parquet, which needs: pip install pyarrow") from None
    with _open(path) as file:
        schema, rows = file.schema_arrow, file.metadata.num_rows
        names, types = schema.names, [getattr(kind, "storage_type", kind) for kind in schema.types]
        if rows != sum(group.num_rows for group in _groups(file)):
            raise InputError(f"{path}: is damaged: it claims {rows:,} rows, and its row groups do not")
        taken = _coordinates(path, schema, types) if wanted is None else chosen(path, wanted, names, len(names))
        dtypes = [_dtype(types[place]) for place in taken]
        for place, dtype in zip(taken, dtypes, strict=True):
            if dtype is None:
                raise InputError(f"{path}: column {names[place]!r} holds {types[place]}, not real numbers")
            if len(schema.get_all_field_indices(names[place])) > 1:
                raise InputError(f"{path}: has several columns named {names[place]!r}")
        widths = [_width(path, file, names[place]) if _is_list(types[place]) and rows else 1 for place in taken]
        return Parquet(
            path,
            f"Parquet; {described(taken, names, range(len(names)))}",
            rows,
            sum(widths),
            np.result_type(*{dtype for dtype in dtypes if dtype is not None}),
            12 * MIB + 64 * max(widths) + 16 * file.metadata.serialized_size,  # pages are of 1 MiB, as a rule
            names=() if any(_is_list(types[place]) for place in taken) else tuple(names[place] for place in taken),
            takes=("columns",),
            fields=tuple(names[place] for place in taken),
            widths=tuple(widths),
        )


def _coordinates(path: Path, schema: Any, types: list[Any]) -> list[int]:
    names, index = schema.names, json.loads((schema.metadata or {}).get(b"pandas", "{}")).get("index_columns", [])
    numeric = [place for place, kind in enumerate(types) if _dtype(kind) is not None]
    lists = [place for place in numeric if _is_list(types[place])]
    if len(lists) > 1:
        raise InputError(f"{path}: choose one of its lists with --columns: {listed([names[at] for at in lists])}")
    taken = lists or [place for place in numeric if names[place] not in index and not is_label(names[place])]
    if not taken:
        raise InputError(f"{path}: has no column of coordinates. Choose with --columns: {listed(names, 40)}")
    return taken


def _width(path: Path, file: Any, field: str) -> int:
    first = next(file.iter_batches(1, columns=[field], use_threads=False))[field]
    first = getattr(first, "storage", first)[0]
    if not first.is_valid or not len(first):
        raise InputError(f"{path}: row 0, column {field!r} is {'empty' if first.is_valid else 'null'}")
    return len(first)


def _groups(file: Any) -> Iterator[Any]:
    return map(file.metadata.row_group, range(file.metadata.num_row_groups))


def _is_list(kind: Any) -> bool:
    types = _arrow().types
    return types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)


def _dtype(kind: Any) -> np.dtype[Any] | None:
    """Of a number or a list of numbers."""
    types, kind = _arrow().types, kind.value_type if _is_list(kind) else kind
    if types.is_boolean(kind):
        return np.dtype(np.uint8)
    if types.is_decimal(kind):
        return np.dtype(np.float64)
    for code, test in (("i", types.is_signed_integer), ("u", types.is_unsigned_integer), ("f", types.is_floating)):
        if test(kind):
            return np.dtype(f"{code}{kind.bit_width // 8}")
    return None


def _as_numpy(cells: Any) -> Any:
    """Arrow's own conversion imports pandas where it can."""
    arrow = _arrow()
    if arrow.types.is_boolean(cells.type):
        bits = np.unpackbits(np.frombuffer(cells.buffers()[1], np.uint8), bitorder="little")
        return bits[cells.offset :][: len(cells)]
    if arrow.types.is_decimal(cells.type):
        cells = cells.cast(arrow.string()).cast(arrow.float64())  # the direct cast does not round correctly
    return np.frombuffer(cells.buffers()[1], _dtype(cells.type), cells.offset + len(cells))[cells.offset :]


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    arrow = _arrow()
    with reading(path), path.open("rb") as stream:
        try:
            yield arrow.parquet.ParquetFile(
                stream, buffer_size=256 * KIB, pre_buffer=False, page_checksum_verification=True
            )
        except MemoryError:
            raise
        except (arrow.ArrowException, OSError, ValueError) as error:
            cause = " ".join(str(error).split())
            raise InputError(f"{path}: is not a whole Parquet file: {cause}") from error


@cache
def _arrow() -> Any:
    """Import it, and run it once, so that its code is part of a rank's start-up size."""
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # its own allocators reserve far more than a budget
    import pyarrow
    import pyarrow.compute
    import pyarrow.parquet

    numbers = pyarrow.Array.from_buffers(pyarrow.float32(), 4, [None, pyarrow.py_buffer(bytes(16))])
    stored = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.Table.from_arrays([numbers], ["x"]), stored)
    next(pyarrow.parquet.ParquetFile(stored, pre_buffer=False).iter_batches(use_threads=False))
    return pyarrow
