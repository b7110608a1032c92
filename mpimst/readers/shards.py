"""The input as one table of rows over many files, of which each rank reads its own range."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from mpimst.arrays import HIGHEST, Array, Ints, Records, bounds, chunks
from mpimst.base.errors import InputError
from mpimst.base.options import Options
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import overlaps, own_range
from mpimst.readers.columns import listed
from mpimst.readers.counting import count_rows
from mpimst.readers.folders import files_in
from mpimst.readers.formats import open_source
from mpimst.readers.source import Batch, Piece, Source, first_unusable, first_zero, held_as, too_fine

_CHOICES = {"dataset": "HDF5, .npz and safetensors", "columns": "text, JSON, Parquet and Arrow", "header": "text"}
_FACTS = "rows", "d", "buffer", "names", "option_names", "parts", "sparse"
_HEADER = np.dtype([*((name, np.int64) for name in _FACTS), ("type", "S4")])


@dataclass(frozen=True)
class Shards:
    paths: list[Path]
    options: Options
    pieces: Records  # the file of each, and the fields of its Piece
    starts: Ints  # the first row of each piece, and then n
    d: int
    dtype: np.dtype[Any]  # holds the values of every file
    buffer: int  # bytes that reading takes beside the rows
    about: str  # what was taken from the files; on rank 0 only
    left_out: str = ""  # the columns that are no coordinates, in words, unless --columns chose; on rank 0 only
    indices: range = range(0)  # those that sparse rows without a size use

    @property
    def n(self) -> int:
        return int(self.starts[-1])


def survey(machine: Machine, inputs: Sequence[Path], options: Options) -> Shards:
    """The files' shapes and types. Each rank opens only some of them. One round, and up to two to count text."""
    listings = [files_in(given) for given in inputs]
    paths = [path for found, _ in listings for path in found]
    with machine.budget.suspended():  # however small the budget, a refusal must know the size of the input
        mine = paths[slice(*own_range(machine, len(paths)))]
        headers = [_header(open_source(path, options, machine.budget)) for path in mine]
        files = machine.allgather(np.array(headers, _HEADER))
        _check_choices(options, files)
        pieces, rows, indices = count_rows(machine, paths, options, files)
        files["d"][files["sparse"] > 0] = len(indices)
        filled = np.flatnonzero(np.bincount(pieces["file"], rows))
        if not len(filled):
            raise InputError(f"{listed([str(given) for given in inputs])}: no rows")
        _check_alike(machine, [paths[file] for file in filled], options, files[filled])
        about = left_out = ""
        if machine.rank == 0:
            source = open_source(paths[filled[0]], options, machine.budget)
            about = _about(source, len(paths), [name for _, left in listings for name in left])
            left_out = source.left_out if options.columns is None else ""
            machine.ledger.note(about, routine=False)
    dtype = np.result_type(*(code.decode() for code in set(files["type"][filled])))
    d, buffer = int(files["d"][filled[0]]), int(files["buffer"][filled].max()) + 24 * len(indices[1:])
    return Shards(paths, options, pieces, bounds(rows), d, dtype, buffer, about, left_out, indices)


def read_rows(machine: Machine, shards: Shards) -> Array:
    """This rank's even share of the rows, checked to be finite. No round."""
    first, last = own_range(machine, shards.n)
    machine.reserve((last - first) * shards.d * shards.dtype.itemsize)
    rows = np.empty((last - first, shards.d), shards.dtype)
    for file, parts in groupby(overlaps(shards.starts, first, rows), lambda part: shards.pieces["file"][part[0]]):
        source = open_source(shards.paths[file], shards.options, machine.budget)
        if source.indices is not None:
            source.indices, source.d = shards.indices, shards.d
        for place, start, target in parts:
            piece, missing = Piece(*shards.pieces[place].tolist()[1:]), target.size
            above = int(shards.starts[place] - shards.starts[place - piece.part])
            for batch in source.read(piece, start, start + len(target)) if source.d == shards.d else ():
                _check(source, batch._replace(row=above + batch.row), shards.dtype)
                height, width = batch.values.shape
                target[batch.row - start :, batch.column :][:height, :width] = batch.values
                missing -= batch.values.size
            if missing:
                source.refuse("has fewer rows than it had, or claimed, when the run began")
            for part in chunks(len(target) * (shards.options.metric == "cosine"), 2**17 // shards.d):
                if zero := first_zero(target[part]):
                    source.refuse(f"row {above + start + part.start + zero[0]} is {zero[1]}")
    return rows


def _header(source: Source) -> tuple[int | str, ...]:
    return (
        -1 if source.rows is None else source.rows,
        source.d,
        min(source.buffer, HIGHEST),
        zlib.crc32(ascii(source.names).lower().encode()) + 1 if source.names else 0,
        sum(1 << place for place, name in enumerate(_CHOICES) if name in source.option_names),
        source.parts,
        source.indices is not None,
        held_as(source.dtype),
    )


def _check_choices(options: Options, files: Records) -> None:
    for place, (name, formats) in enumerate(_CHOICES.items()):
        if getattr(options, name) is not None and not (files["option_names"] & 1 << place).any():
            raise InputError(f"--{name} is for {formats} files, and the input has none")


def _check_alike(machine: Machine, paths: list[Path], options: Options, files: Records) -> None:
    d = files["d"]
    for odd in np.flatnonzero(d != d[0])[:1]:
        raise InputError(f"{paths[odd]} has {d[odd]} coordinates a row, but {paths[0]} has {d[0]}")
    named = np.flatnonzero(files["names"])
    for odd in named[files["names"][named] != files["names"][named[:1]]][:1]:
        pair = paths[odd], paths[named[0]]
        names = zip(*(open_source(path, options, machine.budget).names for path in pair), strict=True)
        one, other = next(both for both in names if ascii(both[0]).lower() != ascii(both[1]).lower())
        raise InputError(f"{pair[0]} has the column {one!r} where {pair[1]} has {other!r}")


def _about(first: Source, count: int, unread: list[str]) -> str:
    files = f"{count:,} files, such as {first.path.name!r}" if count > 1 else repr(first.path.name)
    skipped = f"; not read: {listed([repr(name) for name in unread], 4)}" if unread else ""
    return f"{files}: {first.about}{skipped}"


def _check(source: Source, batch: Batch, dtype: np.dtype[Any]) -> None:
    """That the values can be used, and that `dtype` holds them."""
    for part in chunks(len(batch.values), 2**17 // batch.values.shape[1]):
        values = batch.values[part]
        found = first_unusable(values)
        if values.dtype.kind in "iu" and values.itemsize == 8 and dtype.kind == "f":
            with np.errstate(invalid="ignore"):
                rounded = np.argwhere(values.astype(dtype).astype(values.dtype) != values)
            for row, column in rounded[:1].tolist():
                found = row, column, too_fine(values[row, column])
        if found:
            row, column, cause = found
            source.refuse(f"{source.place(batch.row + part.start + row, batch.column + column)} is {cause}")
