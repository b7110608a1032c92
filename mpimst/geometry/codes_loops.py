"""8-bit scalar quantization of rows, and the exact integer products of their codes.

A row is first taken as its offset from a centre, in multiples of a `unit`. That offset is about `scale * code`, and
differs from it by a vector no longer than the row's `error`. Each row has a scale of its own, which keeps its code
short enough that the product of two codes fits 16 bits.
"""

import math
from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mpimst.host.compiler.declare import Int8s2D, Int32s1D, Int32s2D, Reals2D, helper
from mpimst.host.compiler.vectors import (
    TILE_COLUMNS,
    TILE_ROWS,
    WIDTH,
    largest,
    load_whole,
    maximum,
    multiply_tile,
    rounded,
    spread,
    store_whole,
    total,
)

Singles1: TypeAlias = Annotated[NDArray[Any], 1, "f4"]

LARGEST_CODE = 90  # which is also the bias that makes one side unsigned: 2 * 90 * 180 fits int16
_EXCESS = (128 - LARGEST_CODE) * 0x01010101  # of a word whose bytes have had 128 added
_MOST_NORM = 2**15 - 1  # of a code, squared


class Coded(NamedTuple):
    """Room for some rows and their codes, padded to whole tiles and vectors. Each array has an entry for each row."""

    rows: Reals2D
    codes: Int8s2D
    words: Int32s2D  # the same memory as `codes`
    starts: Int32s1D  # what cancels the other side's bias in a product
    scales: Singles1
    squared_norms: Singles1  # of `scale * code`
    errors: Singles1


@helper
def find_centre(rows: Any, centre: Any) -> float:
    """The mean of about 16 of the rows. Returns the unit: the most that one of their coordinates differs from it."""
    step = max(len(rows) // 16, 1)
    part = spread(1 / ((len(rows) - 1) // step + 1))
    widest = spread(0.0)
    for k in range(0, len(centre), WIDTH):
        mean = spread(0.0)
        for i in range(0, len(rows), step):
            mean = mean + load_whole(rows[i], k, np.float64) * part
        store_whole(centre, k, mean)
        for i in range(0, len(rows), step):
            widest = maximum(widest, abs(load_whole(rows[i], k, np.float64) - load_whole(centre, k, np.float64)))
    return max(largest(widest), 1e-36 if centre.itemsize == 4 else 1e-300) if largest(widest) else 1.0


@helper
def encode(coded: Any, count: int, centre: Any, unit: float) -> None:
    """Quantize the first `count` of `coded.rows`."""
    d = len(centre)
    real = coded.rows.dtype.type
    in_units = spread(real(1 / unit))
    aim = max(_MOST_NORM * 0.95 - d / 10, _MOST_NORM / 4)  # rounding adds to the norm
    for i in range(count):
        row = coded.rows[i]
        code = coded.codes[i]
        widest = squares = spread(real(0))
        for k in range(0, d, WIDTH):
            offset = (load_whole(row, k, real) - load_whole(centre, k, real)) * in_units
            widest = maximum(widest, abs(offset))
            squares = squares + offset * offset
        extent = np.float64(largest(widest))
        square = np.float64(total(squares))
        if not 1e-13 < extent < 1e14:  # its squares leave float32's range, so the whole offset is left as the error
            coded.scales[i] = 0
            coded.squared_norms[i] = 0
            coded.errors[i] = min(extent * math.sqrt(d) * 1.001, 1e18) + 1e-15
            continue
        factor = min(LARGEST_CODE / extent, math.sqrt(aim / square))
        norm = np.inf
        while norm > _MOST_NORM:
            norms = matches = sums = spread(real(0))
            for k in range(0, d, WIDTH):
                offset = (load_whole(row, k, real) - load_whole(centre, k, real)) * in_units
                whole = rounded(offset * spread(real(factor)))
                store_whole(code, k, whole)
                norms = norms + whole * whole
                matches = matches + whole * offset
                sums = sums + whole
            norm = np.float64(total(norms))
            factor *= 0.8  # for the next try, should this code be too long
            # By least squares. The error is then at right angles to the code, and Pythagoras gives its length.
            scale = total(matches) / max(norm, 1.0)
            coded.starts[i] = -LARGEST_CODE * int(total(sums))
            coded.scales[i] = scale
            coded.squared_norms[i] = norm * scale * scale
            coded.errors[i] = math.sqrt(abs(square - norm * scale * scale) + square * 2.0**-17)  # with float32's own


@helper
def pack(coded: Any, count: int, panels: Any) -> None:
    """Lay the codes, with their bias, into panels of TILE_COLUMNS. What pads the last is infinitely far."""
    for j in range(count):
        row = coded.words[j]
        panel = panels[j // TILE_COLUMNS]
        for k in range(len(panel)):
            panel[k, j % TILE_COLUMNS] = np.int32(np.int64((int(row[k]) ^ 0x80808080) - _EXCESS))
    for j in range(count, padded(count)):
        coded.scales[j] = 0
        coded.squared_norms[j] = np.inf
        coded.errors[j] = 0


@helper
def padded(count: int) -> int:
    return (count + TILE_COLUMNS - 1) // TILE_COLUMNS * TILE_COLUMNS


@helper
def multiply(coded: Any, count: int, panels: Any, columns: int, dots: Any) -> None:
    """Set `dots[i, j]` to the product of code i of `coded` with code j of the `panels`."""
    for first in range(0, count, 8 * TILE_ROWS):
        for column in range(0, columns, TILE_COLUMNS):
            for row in range(first, min(first + 8 * TILE_ROWS, count), TILE_ROWS):
                multiply_tile(coded.words, panels[column // TILE_COLUMNS], coded.starts, dots, row, column)
