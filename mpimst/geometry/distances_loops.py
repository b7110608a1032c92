"""Rows in their stored type. Each is named by its place in `local`, or past the end of that, in `ghosts`."""

import math
from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mpimst.host.compiler.declare import Float64s1D, Float64s2D, Int64s1D, Reals2D, UInt8s2D, helper, kernel
from mpimst.host.compiler.vectors import WIDTH, largest, load, maximum, prefetch, spread, store, total

# Numba takes float16 as the bits of a uint16, so true uint16 is not among these.
NARROW = ("u1", "i1", "i2", "f2", "f4")  # float32 holds these exactly
WIDE = ("i4", "u4", "u8", "f8")
StoredRows2D: TypeAlias = Annotated[NDArray[Any], 2, *NARROW, *WIDE]
_AHEAD = 4  # rows, since each is far from the last


@helper
def squared_distance(a: Any, b: Any, real: Any) -> Any:
    sums = spread(real(0))
    for k in range(0, len(a), WIDTH):
        gaps = load(a, k, real) - load(b, k, real)
        sums = sums + gaps * gaps
    return total(sums)


@helper
def careful_distance(a: Any, b: Any) -> float:
    """In float64, at any magnitude."""
    widest = sums = spread(0.0)
    for k in range(0, len(a), WIDTH):
        widest = maximum(widest, abs(load(a, k, np.float64) - load(b, k, np.float64)))
    factor = 2.0**600 if largest(widest) < 1e-100 else 2.0**-600 if largest(widest) > 1e100 else 1.0
    for k in range(0, len(a), WIDTH):
        gaps = (load(a, k, np.float64) - load(b, k, np.float64)) * spread(factor)
        sums = sums + gaps * gaps
    return math.sqrt(total(sums)) / factor


@helper
def _distance(a: Any, b: Any) -> float:
    if isinstance(a[0], np.uint64):  # which float64 cannot hold, though it may hold their difference
        square = 0.0
        for k in range(len(a)):
            square += np.float64(max(a[k], b[k]) - min(a[k], b[k])) ** 2
        return math.sqrt(square)
    square = squared_distance(a, b, np.float64)
    return math.sqrt(square) if 1e-280 < square < 1e280 else careful_distance(a, b)


@helper
def _prefetch(local: Any, ghosts: Any, places: Any, i: int) -> None:
    if i < len(places):
        prefetch(local[places[i]] if places[i] < len(local) else ghosts[places[i] - len(local)])


class RawRows(NamedTuple):
    """A store of any stored type, as bytes, so that one compiled kernel serves them all."""

    local: UInt8s2D
    ghosts: UInt8s2D
    kind: int  # the type's place in NARROW, or in WIDE


@helper
def _convert(row: Any, out: Any) -> None:
    for k in range(0, len(out), WIDTH):
        store(out, k, load(row, k, out.dtype.type))


@helper
def fetch(rows: Any, places: Any, first: int, last: int, out: Any) -> None:
    """Copy the rows at `places[first:last]`, into float32 if they are narrow and else into float64."""
    local, ghosts, kind = rows
    for i in range(first, last):
        _prefetch(local, ghosts, places, i + _AHEAD)
        raw, copy = local[places[i]] if places[i] < len(local) else ghosts[places[i] - len(local)], out[i - first]
        if isinstance(copy[0], np.float32):
            if kind == 0:
                _convert(raw, copy)
            elif kind == 1:
                _convert(raw.view(np.int8), copy)
            elif kind == 2:
                _convert(raw.view(np.int16), copy)
            elif kind == 3:
                _convert(raw.view(np.uint16), copy)
            else:
                _convert(raw.view(np.float32), copy)
        elif kind == 0:
            _convert(raw.view(np.int32), copy)
        elif kind == 1:
            _convert(raw.view(np.uint32), copy)
        elif kind == 2:
            _convert(raw.view(np.uint64), copy)
        else:
            _convert(raw.view(np.float64), copy)


@kernel
def gather(rows: RawRows, places: Int64s1D, out: Reals2D) -> None:
    fetch(rows, places, 0, len(places), out)


@kernel
def add_rows(rows: Reals2D, groups: Int64s1D, sums: Float64s2D) -> None:
    for i in range(len(rows)):
        row, running = rows[i], sums[groups[i]]
        for k in range(0, len(row), WIDTH):
            store(running, k, load(running, k, np.float64) + load(row, k, np.float64))


@kernel
def measure(local: StoredRows2D, ghosts: StoredRows2D, ends: Int64s1D, out: Float64s1D) -> None:
    """The distance between the rows at each two places of `ends`, to float64's precision."""
    for i in range(len(out)):
        _prefetch(local, ghosts, ends, 2 * i + _AHEAD)
        _prefetch(local, ghosts, ends, 2 * i + _AHEAD + 1)
        u, v = ends[2 * i], ends[2 * i + 1]
        a = local[u] if u < len(local) else ghosts[u - len(local)]
        b = local[v] if v < len(local) else ghosts[v - len(local)]
        out[i] = _distance(a, b)


@kernel
def magnitudes(rows: Float64s2D, out: Float64s1D) -> None:
    for i in range(len(rows)):
        widest = spread(0.0)
        for k in range(0, rows.shape[1], WIDTH):
            widest = maximum(widest, abs(load(rows[i], k, np.float64)))
        out[i] = largest(widest)
