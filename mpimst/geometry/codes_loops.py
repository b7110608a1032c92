"""8-bit scalar quantization of rows, and the exact integer products of their codes.

A row is first taken as its offset from a centre, in multiples of a `unit`. That offset is about `scale * code`, and
differs from it by a vector whose length is the row's `error`. The *code* is a vector of int8. Each row has a *scale* of
its own, which keeps its code short enough that the product of two codes fits 16 bits.

The processor's instructions multiply signed bytes by unsigned ones. So `pack` adds a bias to the codes of one side, and
each product starts from a value that cancels that.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mpimst.host.compiler.declare import Float32s1D, Int8s2D, Int32s1D, Int32s2D, Reals2D, helper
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

LARGEST_CODE = 90  # which is also the bias that makes one side unsigned: 2 * 90 * 180 fits int16
_SIGN_BITS = 0x80808080  # flipping these adds 128 to each of a word's four signed bytes, and makes them unsigned
_EXCESS = (128 - LARGEST_CODE) * 0x01010101  # subtracting this then leaves just the bias in each
_MOST_NORM = 2**15 - 1  # of a code, squared. By Cauchy and Schwarz, no product of two codes exceeds it
_CENTRE_SAMPLE = 16  # rows
_ROWS_IN_CACHE = 8 * TILE_ROWS  # codes that meet all panels before the next ones do


class Coded(NamedTuple):
    """Room for some rows and their codes, padded to whole tiles and vectors. Each array has an entry for each row."""

    rows: Reals2D  # as `copy_rows` leaves them: not yet centred
    codes: Int8s2D
    words: Int32s2D  # the same memory as `codes`, four codes to a word
    starts: Int32s1D  # what cancels the other side's bias in a product
    scales: Float32s1D  # the length of one step of the code, in units
    squared_norms: Float32s1D  # of `scale * code`
    errors: Float32s1D  # in units


@helper
def find_centre(rows: Any, centre: Any) -> float:
    """Set `centre` to the mean of a few rows. Returns the unit: the most that a coordinate of those differs from it."""
    step = max(len(rows) // _CENTRE_SAMPLE, 1)
    sample_size = (len(rows) - 1) // step + 1
    weight = spread(1 / sample_size)
    widest = spread(0.0)
    for k in range(0, len(centre), WIDTH):
        mean = spread(0.0)
        for i in range(0, len(rows), step):
            mean = mean + load_whole(rows[i], k, np.float64) * weight
        store_whole(centre, k, mean)
        for i in range(0, len(rows), step):
            widest = maximum(widest, abs(load_whole(rows[i], k, np.float64) - load_whole(centre, k, np.float64)))
    if largest(widest) == 0:
        return 1.0
    least_unit = 1e-36 if centre.itemsize == 4 else 1e-300  # whose reciprocal is finite in the rows' type
    return max(largest(widest), least_unit)


@helper
def encode(coded: Any, count: int, centre: Any, unit: float) -> None:
    """Quantize the first `count` of `coded.rows`, and fill in the other arrays for them."""
    d = len(centre)
    real = coded.rows.dtype.type
    in_units = spread(real(1 / unit))
    # The squared norm to aim for. Rounding adds about 1/12 for each coordinate, and the first try should mostly fit.
    aim = max(_MOST_NORM * 0.95 - d / 10, _MOST_NORM / 4)
    for i in range(count):
        row = coded.rows[i]
        code = coded.codes[i]
        widest = spread(real(0))
        squares = spread(real(0))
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

        # Stretch the offset as far as the largest code and the norm allow, and round it.
        factor = min(LARGEST_CODE / extent, math.sqrt(aim / square))
        norm = np.inf
        while norm > _MOST_NORM:
            norms = spread(real(0))  # code . code
            matches = spread(real(0))  # code . offset
            sums = spread(real(0))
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
            # That difference cancels, so 2^-17 of the square (64 of float32's eps) is added for the sums' own rounding.
            coded.errors[i] = math.sqrt(abs(square - norm * scale * scale) + square * 2.0**-17)


@helper
def pack(coded: Any, count: int, panels: Any) -> None:
    """Lay the first `count` codes, with their bias, into `panels`, which is (panel, word, TILE_COLUMNS).

    The rows that pad the last panel get an infinite norm, so they are infinitely far from any other.
    """
    for j in range(count):
        row = coded.words[j]
        panel = panels[j // TILE_COLUMNS]
        for k in range(len(panel)):
            biased = (int(row[k]) ^ _SIGN_BITS) - _EXCESS
            panel[k, j % TILE_COLUMNS] = np.int32(np.int64(biased))  # its low 32 bits
    for j in range(count, padded(count)):
        coded.scales[j] = 0
        coded.squared_norms[j] = np.inf
        coded.errors[j] = 0


@helper
def padded(count: int) -> int:
    """Rounded up to whole panels, which are whole vectors too."""
    return (count + TILE_COLUMNS - 1) // TILE_COLUMNS * TILE_COLUMNS


@helper
def multiply(coded: Any, count: int, panels: Any, columns: int, dots: Any) -> None:
    """Set `dots[i, j]` to the product of code i of `coded` with code j of the `panels`, for j below `columns`."""
    for first in range(0, count, _ROWS_IN_CACHE):
        for column in range(0, columns, TILE_COLUMNS):
            for row in range(first, min(first + _ROWS_IN_CACHE, count), TILE_ROWS):
                multiply_tile(coded.words, panels[column // TILE_COLUMNS], coded.starts, dots, row, column)
