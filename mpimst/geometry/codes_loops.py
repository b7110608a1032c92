"""Rows as 8-bit codes, and the products of those.

A row's code, times its scale, is its offset from a centre but for an error of at most its slack. Codes are short
enough that their products fit 16 bits. `facts` has a row for each of SCALE, NORM (the scaled code's, squared) and
SLACK, in multiples of a `unit`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mpimst.host.compiler.declare import Codes2, Reals2, Singles2, Smalls1, Smalls2, helper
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

SCALE, NORM, SLACK = range(3)
LARGEST_CODE = 90  # which is also the bias that makes one side unsigned: 2 * 90 * 180 fits int16
_EXCESS = (128 - LARGEST_CODE) * 0x01010101  # of a word whose bytes have had 128 added
_MOST_NORM = 2**15 - 1


class Coded(NamedTuple):
    """Room for some rows and their codes, padded to whole tiles and vectors."""

    rows: Reals2
    codes: Codes2
    words: Smalls2  # the same memory
    starts: Smalls1  # what cancels the other side's bias in a product
    facts: Singles2


@helper
def find_centre(rows: Any, centre: Any) -> float:
    """The mean of about 16 of the rows. Returns the unit: the most that one of their coordinates differs from it."""
    step, widest = max(len(rows) // 16, 1), spread(0.0)
    part = spread(1 / ((len(rows) - 1) // step + 1))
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
    rows, codes, _, starts, facts = coded
    d, real = len(centre), rows.dtype.type
    in_units, aim = spread(real(1 / unit)), max(_MOST_NORM * 0.95 - d / 10, _MOST_NORM / 4)  # rounding adds to the norm
    for i in range(count):
        row, code = rows[i], codes[i]
        widest = squares = spread(real(0))
        for k in range(0, d, WIDTH):
            offset = (load_whole(row, k, real) - load_whole(centre, k, real)) * in_units
            widest, squares = maximum(widest, abs(offset)), squares + offset * offset
        extent, square = np.float64(largest(widest)), np.float64(total(squares))
        facts[SCALE, i] = facts[NORM, i] = 0
        facts[SLACK, i] = min(extent * math.sqrt(d) * 1.001, 1e18) + 1e-15
        factor, norm = min(LARGEST_CODE / extent, math.sqrt(aim / square)) if 1e-13 < extent < 1e14 else 0.0, np.inf
        while factor and norm > _MOST_NORM:
            norms = matches = sums = spread(real(0))
            for k in range(0, d, WIDTH):
                offset = (load_whole(row, k, real) - load_whole(centre, k, real)) * in_units
                whole = rounded(offset * spread(real(factor)))
                store_whole(code, k, whole)
                norms, matches, sums = norms + whole * whole, matches + whole * offset, sums + whole
            factor, norm = factor * 0.8, np.float64(total(norms))
            scale = total(matches) / max(norm, 1.0)  # by least squares, so that no error lies along the row
            starts[i] = -LARGEST_CODE * int(total(sums))
            facts[SCALE, i], facts[NORM, i] = scale, norm * scale * scale
            facts[SLACK, i] = math.sqrt(abs(square - norm * scale * scale) + square * 2.0**-17)  # with float32's error


@helper
def pack(coded: Any, count: int, panels: Any) -> None:
    """Lay the codes, with their bias, into panels of TILE_COLUMNS. What pads the last is infinitely far."""
    for j in range(count):
        row, panel = coded.words[j], panels[j // TILE_COLUMNS]
        for k in range(len(panel)):
            panel[k, j % TILE_COLUMNS] = np.int32(np.int64((int(row[k]) ^ 0x80808080) - _EXCESS))
    for j in range(count, padded(count)):
        coded.facts[SCALE, j], coded.facts[NORM, j], coded.facts[SLACK, j] = 0, np.inf, 0


@helper
def padded(count: int) -> int:
    return (count + TILE_COLUMNS - 1) // TILE_COLUMNS * TILE_COLUMNS


@helper
def multiply(coded: Any, count: int, panels: Any, columns: int, dots: Any) -> None:
    for first in range(0, count, 8 * TILE_ROWS):
        for column in range(0, columns, TILE_COLUMNS):
            for row in range(first, min(first + 8 * TILE_ROWS, count), TILE_ROWS):
                multiply_tile(coded.words, panels[column // TILE_COLUMNS], coded.starts, dots, row, column)
