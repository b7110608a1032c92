"""Rows as 8-bit codes, and the products of those.

A row's code, times its scale, is its offset from a centre but for an error of at most its slack.
`facts` has a row for each of SCALE, NORM (the scaled code's, squared) and SLACK, in multiples of a `unit`.
"""

import math

import numpy as np

from mpimst.host.compiler.declare import Codes2, Doubles1, Reals1, Reals2, Singles2, Smalls1, Smalls2, Smalls3, kernel
from mpimst.host.compiler.vectors import (
    TILE_COLUMNS,
    TILE_ROWS,
    WIDTH,
    largest,
    load,
    maximum,
    multiply_tile,
    rounded,
    spread,
    store,
    total,
)

SCALE, NORM, SLACK = range(3)


@kernel
def find_centre(rows: Reals2, centre: Reals1, unit: Doubles1) -> None:
    """The mean of about 16 of the rows, and the most that one of their coordinates differs from it."""
    step, widest = max(len(rows) // 16, 1), spread(0.0)
    part = spread(1 / ((len(rows) - 1) // step + 1))
    for k in range(0, len(centre), WIDTH):
        mean = spread(0.0)
        for i in range(0, len(rows), step):
            mean = mean + load(rows[i], k, np.float64) * part
        store(centre, k, mean)
        for i in range(0, len(rows), step):
            widest = maximum(widest, abs(load(rows[i], k, np.float64) - load(centre, k, np.float64)))
    unit[0] = largest(widest)


@kernel
def encode(rows: Reals2, centre: Reals1, unit: float, codes: Codes2, facts: Singles2) -> None:
    d, real = len(centre), rows.dtype.type
    levels = min(127.0, math.floor(math.sqrt((2**31 - 1) / d)))  # so that a product fits int32
    for i in range(len(rows)):
        row, code, widest = rows[i], codes[i], spread(real(0))
        for k in range(0, d, WIDTH):
            widest = maximum(widest, abs(load(row, k, real) - load(centre, k, real)))
        extent = largest(widest)
        scale, factor = extent / unit / levels, real(levels) / extent
        if not (1e-15 < scale < 1e12 and factor < np.inf):  # too small or large to square in float32
            facts[SCALE, i] = facts[NORM, i] = 0
            facts[SLACK, i] = extent / unit * math.sqrt(d) * 1.001 + 1e-15
            continue
        norms = errors = spread(real(0))
        for k in range(0, d, WIDTH):
            exact = (load(row, k, real) - load(centre, k, real)) * spread(factor)
            whole = rounded(exact)
            store(code, k, whole)
            norms, errors = norms + whole * whole, errors + (exact - whole) * (exact - whole)
        norm = total(norms)
        facts[SCALE, i], facts[NORM, i] = scale, norm * scale * scale
        facts[SLACK, i] = (math.sqrt(total(errors)) + math.sqrt(norm) / 1024) * scale  # with float32's rounding


@kernel
def pack(words: Smalls2, flip: int, panels: Smalls3) -> None:
    """Lay rows of words into panels of TILE_COLUMNS, with the bits of `flip` flipped."""
    for j in range(len(words)):
        row, panel = words[j], panels[j // TILE_COLUMNS]
        for k in range(len(panel)):
            panel[k, j % TILE_COLUMNS] = row[k] ^ flip


@kernel
def cancel_bias(codes: Codes2, starts: Smalls1) -> None:
    """What to add to each row's products with codes that are 128 too high."""
    for i in range(len(codes)):
        code, amount = codes[i], np.int32(0)
        for k in range(len(code)):
            amount = np.int32(amount + code[k])
        starts[i] = -128 * amount


@kernel
def multiply(words: Smalls2, panels: Smalls3, starts: Smalls1, dots: Smalls2) -> None:
    """For processors with AVX-512 VNNI or AVX2."""
    for first in range(0, len(words), 8 * TILE_ROWS):
        for panel in range(len(panels)):
            for row in range(first, min(first + 8 * TILE_ROWS, len(words)), TILE_ROWS):
                multiply_tile(words, panels[panel], starts, dots, row, panel * TILE_COLUMNS)
