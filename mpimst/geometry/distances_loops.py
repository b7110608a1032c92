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
from mpimst.host.compiler.vectors import (
    WIDTH,
    largest,
    load,
    load_whole,
    maximum,
    prefetch,
    spread,
    store,
    store_whole,
    total,
)

# The stored types. Numba has no float16, and `load` takes its bits as a uint16. So `Points` turns true uint16 into
# int16, as it turns int64 into uint64.
NARROW = ("u1", "i1", "i2", "f2", "f4")  # float32 holds these exactly
WIDE = ("i4", "u4", "u8", "f8")
STORED = (*NARROW, *WIDE)
_UINT8, _INT8, _INT16, _FLOAT16, _FLOAT32, _INT32, _UINT32, _UINT64, _FLOAT64 = range(len(STORED))
StoredRows2D: TypeAlias = Annotated[NDArray[Any], 2, *STORED]

UNSURE = -1.0  # in place of a chord
# Scaling two rows leaves an error of about 1e-16 in their chord. So from this square on, 11 of its digits are good.
_LEAST_SURE_SQUARE = 1e-10
_PREFETCH_AHEAD = 4  # rows. Each is far from the last, so the processor cannot guess it


class RawRows(NamedTuple):
    """A Resident of any stored type, as bytes, so that one compiled kernel serves them all."""

    local: UInt8s2D
    ghosts: UInt8s2D
    stored_type: int  # its index in STORED
    is_unit: int  # whether each row is to be scaled to length 1


# Copying.


@helper
def prefetch_row(local: Any, ghosts: Any, indices: Any, i: int) -> None:
    if i < len(indices):
        index = indices[i]
        prefetch(local[index] if index < len(local) else ghosts[index - len(local)])


@helper
def _convert(row: Any, out: Any) -> None:
    whole = len(row) - len(row) % WIDTH
    for k in range(0, whole, WIDTH):
        store_whole(out, k, load_whole(row, k, out.dtype.type))
    for k in range(whole, len(out), WIDTH):
        store(out, k, load(row, min(k, len(row)), out.dtype.type))


@helper
def _convert_to_size_one(row: Any, out: Any) -> None:
    """`_convert`, scaled so that the largest magnitude is about 1. `out` may be `row`."""
    widest = spread(0.0)
    for k in range(0, len(row), WIDTH):
        widest = maximum(widest, abs(load(row, k, np.float64)))
    factor = spread(1 / max(largest(widest), 1e-300))
    for k in range(0, len(out), WIDTH):
        store(out, k, load(row, min(k, len(row)), np.float64) * factor)


@helper
def _squared_norm(row: Any, real: Any) -> Any:
    sums = spread(real(0))
    for k in range(0, len(row), WIDTH):
        values = load(row, k, real)
        sums = sums + values * values
    return total(sums)


@helper
def _normalize(row: Any) -> None:
    """Scale a row to length 1, in place. It is in the cache, so this costs less than to store and send a scale."""
    real = row.dtype.type
    square = _squared_norm(row, real)
    if not 1e-30 < square < 1e30:
        _convert_to_size_one(row, row)
        square = _squared_norm(row, real)
    scale = spread(real(1 / math.sqrt(square)))
    for k in range(0, len(row), WIDTH):
        store(row, k, load(row, k, real) * scale)


@helper
def copy_rows(rows: Any, indices: Any, start: int, stop: int, out: Any) -> None:
    """Copy the rows `indices[start:stop]` of a RawRows to `out`. Any further columns of `out` become 0."""
    local, ghosts, stored_type, is_unit = rows
    for i in range(start, stop):
        prefetch_row(local, ghosts, indices, i + _PREFETCH_AHEAD)
        index = indices[i]
        raw = local[index] if index < len(local) else ghosts[index - len(local)]
        copy = out[i - start]
        if stored_type == _UINT8:
            _convert(raw, copy)
        elif stored_type == _INT8:
            _convert(raw.view(np.int8), copy)
        elif stored_type == _INT16:
            _convert(raw.view(np.int16), copy)
        elif stored_type == _FLOAT16:
            _convert(raw.view(np.uint16), copy)
        elif stored_type == _FLOAT32:
            _convert(raw.view(np.float32), copy)
        elif stored_type == _INT32:
            _convert(raw.view(np.int32), copy)
        elif stored_type == _UINT32:
            _convert(raw.view(np.uint32), copy)
        elif isinstance(copy[0], np.float32):  # decided when it is compiled. Only a direction is narrowed so
            _convert_to_size_one(raw.view(np.float64), copy)
        elif stored_type == _UINT64:
            _convert(raw.view(np.uint64), copy)
        else:
            _convert(raw.view(np.float64), copy)
        if is_unit:
            _normalize(copy)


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
        prefetch_row(local, ghosts, ends, 2 * i + _PREFETCH_AHEAD)
        prefetch_row(local, ghosts, ends, 2 * i + _PREFETCH_AHEAD + 1)
        u = ends[2 * i]
        v = ends[2 * i + 1]
        a = local[u] if u < len(local) else ghosts[u - len(local)]
        b = local[v] if v < len(local) else ghosts[v - len(local)]
        out[i] = _distance(a, b)


@helper
def _chord(a: Any, b: Any, a_square: float, b_square: float) -> float:
    """Between two rows of these squared lengths, once both are scaled to length 1; or UNSURE."""
    if not (1e-100 < a_square < 1e100 and 1e-100 < b_square < 1e100):  # so that their ratio is in range too
        return UNSURE
    if a_square == b_square:
        square = squared_distance(a, b, np.float64) / a_square
        if square == 0:
            return 0.0
    else:
        ratio = spread(math.sqrt(a_square / b_square))
        sums = spread(0.0)
        for k in range(0, len(a), WIDTH):
            gaps = load(a, k, np.float64) - load(b, k, np.float64) * ratio
            sums = sums + gaps * gaps
        square = total(sums) / a_square
    return math.sqrt(square) if square >= _LEAST_SURE_SQUARE else UNSURE


@kernel
def measure_chords(
    local: StoredRows2D, ghosts: StoredRows2D, ends: Int64s1D, squares: Float64s1D, out: Float64s1D
) -> None:
    """`measure`, between the rows' directions. A chord that is too short to be found in this way is UNSURE.

    squares: by local index, each row's squared length; or 0 until it is needed.
    """
    for i in range(len(out)):
        for end in range(2 * i, 2 * i + 2):
            prefetch_row(local, ghosts, ends, end + _PREFETCH_AHEAD)
            index = ends[end]
            if squares[index] == 0:
                row = local[index] if index < len(local) else ghosts[index - len(local)]
                squares[index] = _squared_norm(row, np.float64)
        u = ends[2 * i]
        v = ends[2 * i + 1]
        if squares[u] > squares[v]:  # so that the rounding does not depend on which end comes first
            u, v = v, u
        a = local[u] if u < len(local) else ghosts[u - len(local)]
        b = local[v] if v < len(local) else ghosts[v - len(local)]
        out[i] = _chord(a, b, squares[u], squares[v])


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
