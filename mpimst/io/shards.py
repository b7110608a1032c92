"""The input as one table of rows over many files, of which each rank reads its own range."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpimst.arrays import HIGHEST, Array, Ints, bounds, chunks
from mpimst.errors import InputError
from mpimst.io.hdf5 import SUFFIXES, open_points
from mpimst.mpc.machine import Machine
from mpimst.units import MIB

LARGEST = 1e280  # of a coordinate; beyond it a sum of distances could overflow

_HEADER = np.dtype([("rows", np.int64), ("d", np.int64), ("type", "S4"), ("buffer", np.int64)])


@dataclass(frozen=True)
class Shards:
    paths: list[Path]
    dataset: str | None
    starts: Ints  # the first row of each file, and then n
    d: int
    dtype: np.dtype[Any]  # holds the values of every file
    buffer: int  # bytes that reading takes beside the rows

    @property
    def n(self) -> int:
        return int(self.starts[-1])


def survey(machine: Machine, inputs: Sequence[Path], dataset: str | None) -> Shards:
    """The files' shapes and types. Each rank opens only some of them. One round."""
    paths = [path for given in inputs for path in _files(given)]
    mine = paths[slice(*own_range(machine, len(paths)))]
    with machine.budget.suspended():  # however small the budget, a refusal must know the size of the input
        headers = machine.allgather(np.array([_header(path, dataset) for path in mine], _HEADER))
    filled = np.flatnonzero(headers["rows"])
    if not len(filled):
        raise InputError(f"{', '.join(map(str, inputs))}: no rows")
    d = int(headers["d"][filled[0]])
    for odd in filled[headers["d"][filled] != d][:1]:
        raise InputError(f"{paths[odd]} has {headers['d'][odd]} coordinates a row, but {paths[filled[0]]} has {d}")
    dtype = np.result_type(*(code.decode() for code in set(headers["type"][filled])))
    return Shards(paths, dataset, bounds(headers["rows"]), d, dtype, int(headers["buffer"].max()))


def read_rows(machine: Machine, shards: Shards) -> Array:
    """This rank's even share of the rows, checked to be finite. No round."""
    first, last = own_range(machine, shards.n)
    machine.reserve((last - first) * shards.d * shards.dtype.itemsize)
    rows = np.empty((last - first, shards.d), shards.dtype)
    for file, start, target in overlaps(shards.starts, first, rows):
        _read(shards.paths[file], shards.dataset, start, target)
    return rows


def own_range(machine: Machine, length: int) -> tuple[int, int]:
    return length * machine.rank // machine.ranks, length * (machine.rank + 1) // machine.ranks


def overlaps(starts: Ints, first: int, rows: Array) -> Iterator[tuple[int, int, Array]]:
    """The files that fill `rows`, from row `first` of all: each one's number, its first row there, and its slice."""
    inside = starts.clip(first, first + len(rows))
    for file in np.flatnonzero(np.diff(inside)).tolist():
        yield file, int(inside[file] - starts[file]), rows[inside[file] - first : inside[file + 1] - first]


def _files(given: Path) -> Iterator[Path]:
    try:
        if not given.is_dir():
            yield given
            return
        found = [path for path in given.iterdir() if path.suffix.lower() in SUFFIXES and path.name[0] != "."]
    except OSError as error:
        raise InputError(f"{given}: {error.strerror}") from error
    if not found:
        raise InputError(f"{given}: holds no HDF5 file ({', '.join(SUFFIXES)})")
    yield from sorted(found, key=_natural_order)


def _natural_order(path: Path) -> tuple[list[int | str], str]:
    words = re.split(r"(\d+)", path.name)
    return [int(word) if place % 2 else word for place, word in enumerate(words)], path.name


def _header(path: Path, dataset: str | None) -> tuple[int, int, str, int]:
    with open_points(path, dataset) as points:
        (rows, d), kind, size = points.shape, points.dtype.kind, points.dtype.itemsize
        chunk = math.prod(points.chunks or [0]) * size  # HDF5 holds one as stored, and grows another as it unpacks
        buffer = min(_band(points), rows) * d * size + 4 * chunk
        return rows, d, "u1" if kind == "b" else f"{kind}{min(size, 8)}", min(buffer, HIGHEST)


def _band(points: h5py.Dataset) -> int:
    """Rows to read at once: whole chunks, so that none is unpacked twice, and not many, since each costs memory."""
    rows = max(MIB // (points.shape[1] * points.dtype.itemsize), 1)
    if not points.chunks:
        return rows
    height, width = points.chunks
    return height * max(min(rows // height, 256 * width // points.shape[1]), 1)


def _read(path: Path, dataset: str | None, first: int, target: Array) -> None:
    with open_points(path, dataset) as points:
        band, last = _band(points), first + len(target)
        for top in range(first - first % band, last, band):
            start, stop = max(top, first), min(top + band, last)
            values = target[start - first : stop - first]
            if points.dtype == target.dtype:
                points.read_direct(values, np.s_[start:stop])
            else:
                values = points[start:stop]
            if values.dtype.kind == "f":
                for part in chunks(len(values), 2**17 // values.shape[1]):
                    _check_finite(path, start + part.start, values[part])
            if points.dtype != target.dtype:
                target[start - first : stop - first] = values
            del values


def _check_finite(path: Path, first: int, values: Array) -> None:
    if values.dtype == np.float16 and (values.view(np.uint16) & 0x7FFF).max() < 0x7C00:
        return  # NumPy's own test takes ten times as long for this type
    good = np.isfinite(values) if values.dtype.itemsize < 8 else np.abs(values) <= LARGEST
    if not good.all():
        row, column = np.unravel_index(good.argmin(), good.shape)
        value = values[row, column]
        cause = "NaN" if np.isnan(value) else "infinite" if np.isinf(value) else f"{value:g}, beyond {LARGEST:g}"
        raise InputError(f"{path}: row {first + row}, column {column} is {cause}")
