"""Compiled loops that copy rows from their stored type, and measure between them. `distances.py` calls them.

A row is named by its local index, which counts through `local` and on through `ghosts`, as in a Resident. That
look-up is written out each time, since a compiled helper cannot return a view of an array.
`spread`, `load` and the like work on vectors of WIDTH numbers: see `host.compiler.vectors`.
"""

import math
from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mpimst.host.compiler.declare import Float64s1D, Float64s2D, Int64s1D, Reals2D, UInt8s2D, helper, kernel
from mpimst.host.compiler.vectors import WIDTH, largest, load, maximum, prefetch, spread, store, total

# The stored types. Numba has no float16, and `load` takes its bits as a uint16. So `Points` turns true uint16 into
# int16, as it turns int64 into uint64.
NARROW = ("u1", "i1", "i2", "f2", "f4")  # float32 holds these exactly
WIDE = ("i4", "u4", "u8", "f8")
_UINT8, _INT8, _INT16, _FLOAT16, _FLOAT32 = range(len(NARROW))
_INT32, _UINT32, _UINT64, _FLOAT64 = range(len(WIDE))
StoredRows2D: TypeAlias = Annotated[NDArray[Any], 2, *NARROW, *WIDE]

_PREFETCH_AHEAD = 4  # rows. Each is far from the last, so the processor cannot guess it


class RawRows(NamedTuple):
    """A Resident of any stored type, as bytes, so that one compiled kernel serves them all."""

    local: UInt8s2D
    ghosts: UInt8s2D
    stored_type: int  # its index in NARROW, or in WIDE


# Copying.


@helper
def _prefetch_row(local: Any, ghosts: Any, indices: Any, i: int) -> None:
    if i < len(indices):
        index = indices[i]
        prefetch(local[index] if index < len(local) else ghosts[index - len(local)])


@helper
def _convert(row: Any, out: Any) -> None:
    for k in range(0, len(out), WIDTH):
        store(out, k, load(row, k, out.dtype.type))


@helper
def copy_rows(rows: Any, indices: Any, start: int, stop: int, out: Any) -> None:
    """Copy the rows `indices[start:stop]` of a RawRows to `out`. Any further columns of `out` become 0.

    `out` is float32 for a NARROW type and float64 for a WIDE one, and so says to which the `stored_type` refers.
    """
    local, ghosts, stored_type = rows
    for i in range(start, stop):
        _prefetch_row(local, ghosts, indices, i + _PREFETCH_AHEAD)
        index = indices[i]
        raw = local[index] if index < len(local) else ghosts[index - len(local)]
        copy = out[i - start]
        if isinstance(copy[0], np.float32):  # decided when it is compiled
            if stored_type == _UINT8:
                _convert(raw, copy)
            elif stored_type == _INT8:
                _convert(raw.view(np.int8), copy)
            elif stored_type == _INT16:
                _convert(raw.view(np.int16), copy)
            elif stored_type == _FLOAT16:
                _convert(raw.view(np.uint16), copy)
            else:
                _convert(raw.view(np.float32), copy)
        elif stored_type == _INT32:
            _convert(raw.view(np.int32), copy)
        elif stored_type == _UINT32:
            _convert(raw.view(np.uint32), copy)
        elif stored_type == _UINT64:
            _convert(raw.view(np.uint64), copy)
        else:
            _convert(raw.view(np.float64), copy)


@kernel
def gather(rows: RawRows, indices: Int64s1D, out: Reals2D) -> None:
    """`copy_rows`, for all the `indices`."""
    copy_rows(rows, indices, 0, len(indices), out)


# Measuring.


@helper
def squared_distance(a: Any, b: Any, real: Any) -> Any:
    """Between two rows, computed in the float type `real`. It may overflow or underflow."""
    sums = spread(real(0))
    for k in range(0, len(a), WIDTH):
        gaps = load(a, k, real) - load(b, k, real)
        sums = sums + gaps * gaps
    return total(sums)


@helper
def careful_distance(a: Any, b: Any) -> float:
    """Between two rows, in float64 and at any magnitude. Extreme gaps are scaled so that their squares are in range."""
    widest = spread(0.0)
    for k in range(0, len(a), WIDTH):
        widest = maximum(widest, abs(load(a, k, np.float64) - load(b, k, np.float64)))
    factor = 1.0  # a power of two, which changes no digits
    if largest(widest) < 1e-100:
        factor = 2.0**600
    elif largest(widest) > 1e100:
        factor = 2.0**-600

    sums = spread(0.0)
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
    if 1e-280 < square < 1e280:  # far enough from the ends of float64's range that no term that matters was lost
        return math.sqrt(square)
    return careful_distance(a, b)


@kernel
def measure(local: StoredRows2D, ghosts: StoredRows2D, ends: Int64s1D, out: Float64s1D) -> None:
    """`out[i]` is the distance between the rows `ends[2 * i]` and `ends[2 * i + 1]`, to float64's precision."""
    for i in range(len(out)):
        _prefetch_row(local, ghosts, ends, 2 * i + _PREFETCH_AHEAD)
        _prefetch_row(local, ghosts, ends, 2 * i + _PREFETCH_AHEAD + 1)
        u = ends[2 * i]
        v = ends[2 * i + 1]
        a = local[u] if u < len(local) else ghosts[u - len(local)]
        b = local[v] if v < len(local) else ghosts[v - len(local)]
        out[i] = _distance(a, b)


# Sums and maxima.


@kernel
def add_rows(rows: Reals2D, groups: Int64s1D, sums: Float64s2D) -> None:
    """Add each row i to `sums[groups[i]]`."""
    for i in range(len(rows)):
        row = rows[i]
        running_sum = sums[groups[i]]
        for k in range(0, len(row), WIDTH):
            store(running_sum, k, load(running_sum, k, np.float64) + load(row, k, np.float64))


@kernel
def magnitudes(rows: Float64s2D, out: Float64s1D) -> None:
    """`out[i]` is the largest absolute value in row i."""
    for i in range(len(rows)):
        widest = spread(0.0)
        for k in range(0, rows.shape[1], WIDTH):
            widest = maximum(widest, abs(load(rows[i], k, np.float64)))
        out[i] = largest(widest)
