"""The input as one table of rows over many files, of which each rank reads its own range."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mpimst.arrays import HIGHEST, Array, Ints, Records, bounds, chunks
from mpimst.arrays.store import Filling, MemoryStore, RowStore
from mpimst.base.errors import InputError
from mpimst.base.options import Options
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import overlaps, own_range
from mpimst.readers.columns import listed
from mpimst.readers.counting import count_rows, piece_of
from mpimst.readers.folders import files_in
from mpimst.readers.formats import open_source
from mpimst.readers.source import Batch, Source, first_unusable, first_zero, held_as, too_fine

_FORMATS_OF_OPTION = {
    "dataset": "HDF5, .npz and safetensors",
    "columns": "text, JSON, Parquet and Arrow",
    "header": "text",
}
_CHECKED_VALUES = 2**17  # at a time, which bounds the temporary arrays
_SPARSE_ROW_COPIES = 3  # of a sparse row, made dense as float64: it, its batch, and the batch before


class _FileHeader(NamedTuple):
    """What all ranks learn about a file from the one that opened it."""

    rows: int  # -1 until they are counted
    d: int
    buffer: int
    names_hash: int  # 0 if the coordinates have no names
    option_bits: int  # for each of `_FORMATS_OF_OPTION` that chooses within the file
    most_pieces: int
    is_sparse: int
    type: str


_FILE_HEADER = np.dtype([(name, "S4" if name == "type" else np.int64) for name in _FileHeader._fields])


@dataclass(frozen=True)
class Shards:
    paths: list[Path]
    options: Options
    pieces: Records  # for each piece, in order: the number of its `file`, and the fields of `Piece`
    starts: Ints  # the first input row of each piece, and then n
    d: int
    dtype: np.dtype[Any]  # holds the values of every file
    buffer: int  # bytes that reading takes beside the rows
    about: str  # what was taken from the files; on rank 0 only
    left_out: str = ""  # the columns that are no coordinates, in words, unless --columns chose; on rank 0 only
    indices: range = range(0)  # those that sparse rows without a size use

    @property
    def n(self) -> int:
        return int(self.starts[-1])


def survey(machine: Machine, inputs: Sequence[Path], options: Options, is_strict: bool = True) -> Shards:
    """The files' shapes and types. Each rank opens only some of them. One round, and up to two to count text.

    is_strict: whether to refuse an option that none of the files' formats has.
    """
    paths = []
    unread = []
    for given in inputs:
        found, others = files_in(given)
        paths += found
        unread += others

    with machine.budget.suspended():  # however small the budget, a refusal must know the size of the input
        own_paths = paths[slice(*own_range(machine, len(paths)))]
        own_headers = [_header(open_source(path, options, machine.budget)) for path in own_paths]
        headers = machine.allgather(np.array(own_headers, _FILE_HEADER))
        if is_strict:
            _check_options_apply(options, headers)
        pieces, piece_rows, indices = count_rows(machine, paths, options, headers)
        headers["d"][headers["is_sparse"] > 0] = len(indices)

        # An empty file need not agree with the others.
        filled = np.flatnonzero(np.bincount(pieces["file"], piece_rows))
        if not len(filled):
            raise InputError(f"{listed([str(given) for given in inputs])}: no rows")
        headers = headers[filled]
        _check_alike(machine, [paths[file] for file in filled], options, headers)

        about = ""
        left_out = ""
        if machine.rank == 0:
            source = open_source(paths[filled[0]], options, machine.budget)
            about = _about(source, len(paths), unread)
            left_out = source.left_out if options.columns is None else ""
            machine.ledger.note(about, routine=False)

    dtype = held_type(np.result_type(*(code.decode() for code in set(headers["type"]))), options)
    buffer = int(headers["buffer"].max())
    if headers["is_sparse"].any():
        buffer += _SPARSE_ROW_COPIES * len(indices) * np.dtype(np.float64).itemsize
    d = int(headers["d"][0])
    return Shards(paths, options, pieces, bounds(piece_rows), d, dtype, buffer, about, left_out, indices)


def held_type(dtype: np.dtype[Any], options: Options) -> np.dtype[Any]:
    """The type in which to hold rows of this one. Kernels take uint16 only if it is translated, which turns a row."""
    return np.dtype(np.float32) if dtype == np.uint16 and options.metric == "cosine" else dtype


def read_rows(machine: Machine, shards: Shards) -> RowStore | Filling:
    """This rank's even share of the rows, checked to be finite. A scratch file is yet to be filled. No round."""
    first, last = own_range(machine, shards.n)
    store = machine.new_store((last - first, shards.d), shards.dtype)
    if not isinstance(store, MemoryStore):
        return Filling(store, _read_blocks(machine, shards, first, store))
    _read_range(machine, shards, first, store.held_rows)
    return store


def _read_blocks(machine: Machine, shards: Shards, first: int, store: RowStore) -> Iterator[tuple[slice, Array]]:
    # Blocks are as large as can be, since some formats are read from their start to find a row.
    free = machine.budget.limit - machine.budget.need(shards.buffer)
    block = store.empty(min(max(free // 2 // store.row_bytes, 1), len(store)))
    for part in chunks(len(store), len(block)):
        rows = block[: part.stop - part.start]
        _read_range(machine, shards, first + part.start, rows)
        store.write(part.start, rows)
        yield part, rows


def _read_range(machine: Machine, shards: Shards, first: int, rows: Array) -> None:
    """Fill `rows` with the input's, from the row `first` on."""
    own_first, own_last = own_range(machine, shards.n)
    file_of_piece = shards.pieces["file"]
    for file, in_file in groupby(overlaps(shards.starts, first, rows), lambda overlap: file_of_piece[overlap[0]]):
        source = open_source(shards.paths[file], shards.options, machine.budget)
        if source.indices is not None:
            source.indices = shards.indices
            source.d = shards.d
        for piece_index, start, target in in_file:
            machine.ledger.advance("rows", int(shards.starts[piece_index]) + start - own_first, own_last - own_first)
            _read_piece(source, shards, piece_index, start, target)


def _read_piece(source: Source, shards: Shards, piece_index: int, start: int, target: Array) -> None:
    """Fill `target` with a piece's rows from `start` on."""
    piece = piece_of(shards.pieces[piece_index])
    # Messages count rows within the file.
    rows_before = int(shards.starts[piece_index] - shards.starts[piece_index - piece.number])
    missing = target.size
    if source.d == shards.d:  # or else the file has changed since the survey
        for batch in source.read(piece, start, start + len(target)):
            _check_values(source, batch._replace(row=rows_before + batch.row), shards.dtype)
            height, width = batch.values.shape
            top = batch.row - start
            target[top : top + height, batch.column : batch.column + width] = batch.values
            missing -= batch.values.size
    if missing:
        source.refuse("has fewer rows than it had, or claimed, when the run began")
    if shards.options.metric == "cosine":
        for part in chunks(len(target), _CHECKED_VALUES // shards.d):
            if zero := first_zero(target[part]):
                row, cause = zero
                source.refuse(f"row {rows_before + start + part.start + row} is {cause}")


def _header(source: Source) -> _FileHeader:
    return _FileHeader(
        rows=-1 if source.rows is None else source.rows,
        d=source.d,
        buffer=min(source.buffer, HIGHEST),
        names_hash=zlib.crc32(_comparable(source.names).encode()) + 1 if source.names else 0,
        option_bits=sum(1 << bit for bit, name in enumerate(_FORMATS_OF_OPTION) if name in source.option_names),
        most_pieces=source.most_pieces,
        is_sparse=source.indices is not None,
        type=held_as(source.dtype),
    )


def _comparable(names: str | tuple[str, ...]) -> str:
    return ascii(names).lower()


def _check_options_apply(options: Options, headers: Records) -> None:
    for bit, (name, formats) in enumerate(_FORMATS_OF_OPTION.items()):
        applies = (headers["option_bits"] & (1 << bit)).any()
        if getattr(options, name) is not None and not applies:
            raise InputError(f"--{name} is for {formats} files, and the input has none")


def _check_alike(machine: Machine, paths: list[Path], options: Options, headers: Records) -> None:
    """That the files agree in their dimension, and in their columns' names if they have any."""
    d = headers["d"]
    if (d != d[0]).any():
        odd = np.argmax(d != d[0])
        raise InputError(f"{paths[odd]} has {d[odd]} coordinates a row, but {paths[0]} has {d[0]}")

    with_names = np.flatnonzero(headers["names_hash"])
    hashes = headers["names_hash"][with_names]
    if len(set(hashes.tolist())) > 1:
        first_path = paths[with_names[0]]
        odd_path = paths[with_names[np.argmax(hashes != hashes[0])]]
        first_names = open_source(first_path, options, machine.budget).names
        odd_names = open_source(odd_path, options, machine.budget).names
        for odd_name, name in zip(odd_names, first_names, strict=True):
            if _comparable(odd_name) != _comparable(name):
                raise InputError(f"{odd_path} has the column {odd_name!r} where {first_path} has {name!r}")


def _about(first: Source, file_count: int, unread: list[str]) -> str:
    files = f"{file_count:,} files, such as {first.path.name!r}" if file_count > 1 else repr(first.path.name)
    skipped = f"; not read: {listed([repr(name) for name in unread], 4)}" if unread else ""
    return f"{files}: {first.about}{skipped}"


def _check_values(source: Source, batch: Batch, dtype: np.dtype[Any]) -> None:
    """That the values can be used, and that `dtype` holds them."""
    for part in chunks(len(batch.values), _CHECKED_VALUES // batch.values.shape[1]):
        values = batch.values[part]
        if fault := first_unusable(values) or _first_rounded(values, dtype):
            row, column, cause = fault
            source.refuse(f"{source.location(batch.row + part.start + row, batch.column + column)} is {cause}")


def _first_rounded(values: Array, dtype: np.dtype[Any]) -> tuple[int, int, str] | None:
    """The row and the column of the first 64-bit integer that would not survive as a float, and the cause in words."""
    if values.dtype.kind not in "iu" or values.itemsize < 8 or dtype.kind != "f":
        return None
    with np.errstate(invalid="ignore"):
        rounded = np.argwhere(values.astype(dtype).astype(values.dtype) != values)
    if not len(rounded):
        return None
    row, column = rounded[0].tolist()
    return row, column, too_fine(values[row, column])
