"""Codes of one bit for each coordinate, from which the angle between two rows can be estimated.

A row is first taken as its offset from a centre, and rotated at random, so that no coordinate stands out. A target
keeps only the offset's length and the *signs* of its coordinates. A query keeps a little more: each coordinate is
rounded to a *level* from -2 to 2. The *mismatch* of a pair is the sum of the query's |level| over the coordinates where
the two signs differ. Its share of the sum of all |level| estimates (1 - cos) / 2, as in RaBitQ (Gao and Long, 2024).
For Gaussian coordinates the estimated cosine has a standard deviation of NOISE / sqrt(d), and less at small angles.

Four coordinates are worked on at once, as in faiss's fast scan. The target's four signs are an index into a table of
16 mismatches, and the query's four levels say which of 625 such tables to take.
"""

import math
from typing import Any

import numpy as np

from mpimst.host.compiler.declare import helper
from mpimst.host.compiler.vectors import (
    LOOKUP_COLUMNS,
    LOOKUP_ROWS,
    WIDTH,
    butterflies,
    load_whole,
    look_up_tile,
    maximum,
    minimum,
    rounded,
    spread,
    store_whole,
    total,
)

NOISE = 0.83
ROTATED_TOGETHER = 4 * WIDTH  # coordinates. A row's copy is padded to a multiple of this
TOP_LEVEL = 2
_LEVELS = 2 * TOP_LEVEL + 1
_TABLE_LENGTH = 16
_LEVEL_STEP = 0.84  # standard deviations, at which five even levels fit a Gaussian best (Max, 1960)
# The lengths, in units, whose squares and products stay well within float32's range.
_SHORTEST = 1e-12
_LONGEST = 1e12


@helper
def centre_row(row: Any, centre: Any, unit: float, offset: Any) -> float:
    """Write the row's `offset` from the centre, in units, and return its length. That is cut off at _LONGEST."""
    real = row.dtype.type
    half = spread(real(0.5))  # so that the difference cannot overflow
    in_units = spread(real(2 / unit))
    squares = spread(real(0))
    for k in range(0, len(row), WIDTH):
        some = (load_whole(row, k, real) * half - load_whole(centre, k, real) * half) * in_units
        store_whole(offset, k, some)
        squares = squares + some * some
    return min(math.sqrt(total(squares)), _LONGEST)


@helper
def has_direction(length: float) -> bool:
    """Whether an offset of this length can be coded."""
    return _SHORTEST < length < _LONGEST


@helper
def _rotated(offset: Any, flips: Any, k: int, factor: float) -> tuple[Any, Any, Any, Any]:
    """A vector from each quarter of the offset, with random `flips` of sign, through a Walsh-Hadamard transform.

    That is a rotation of those 64 coordinates, which also stretches them by 8 times the `factor`.
    """
    quarter = len(offset) // 4
    scale = spread(np.float32(factor))
    a = load_whole(offset, k, np.float32) * load_whole(flips, k, np.float32)
    b = load_whole(offset, k + quarter, np.float32) * load_whole(flips, k + quarter, np.float32)
    c = load_whole(offset, k + 2 * quarter, np.float32) * load_whole(flips, k + 2 * quarter, np.float32)
    d = load_whole(offset, k + 3 * quarter, np.float32) * load_whole(flips, k + 3 * quarter, np.float32)
    return (
        butterflies(((a + b) + (c + d)) * scale),
        butterflies(((a - b) + (c - d)) * scale),
        butterflies(((a + b) - (c + d)) * scale),
        butterflies(((a - b) - (c - d)) * scale),
    )


@helper
def _clipped(vector: Any, low: float, high: float) -> Any:
    """Rounded to whole numbers from `low` to `high`."""
    return rounded(minimum(maximum(vector, spread(np.float32(low))), spread(np.float32(high))))


@helper
def _as_digits(a: Any, b: Any, c: Any, d: Any, base: int) -> Any:
    times = spread(np.float32(base))
    return ((a * times + b) * times + c) * times + d


@helper
def encode_signs(offset: Any, length: float, flips: Any, signs: Any, panels: Any, j: int) -> None:
    """Lay target j's signs into `panels`, which is (panel, d / 4, LOOKUP_COLUMNS). `signs` is room for them."""
    if has_direction(length):
        for k in range(0, len(signs), WIDTH):
            a, b, c, d = _rotated(offset, flips, k, 1e6 / length)  # so long that nearly all are clipped
            bits = _as_digits(_clipped(a, 0, 1), _clipped(b, 0, 1), _clipped(c, 0, 1), _clipped(d, 0, 1), 2)
            store_whole(signs, k, bits)
    panel = panels[j // LOOKUP_COLUMNS]
    for k in range(len(signs)):
        panel[k, j % LOOKUP_COLUMNS] = signs[k]


@helper
def encode_levels(offset: Any, length: float, flips: Any, tables: Any) -> float:
    """Set a query's `tables`: where the table for each four levels begins. Returns the sum of all |level|."""
    if not has_direction(length):
        return 0.0
    factor = math.sqrt(len(offset) / ROTATED_TOGETHER) / (length * _LEVEL_STEP)
    middle = spread(np.float32(_LEVELS**4 // 2))  # the table of four zeros
    sizes = spread(np.float32(0))
    for k in range(0, len(tables), WIDTH):
        a, b, c, d = _rotated(offset, flips, k, factor)
        a = _clipped(a, -TOP_LEVEL, TOP_LEVEL)
        b = _clipped(b, -TOP_LEVEL, TOP_LEVEL)
        c = _clipped(c, -TOP_LEVEL, TOP_LEVEL)
        d = _clipped(d, -TOP_LEVEL, TOP_LEVEL)
        sizes = sizes + ((abs(a) + abs(b)) + (abs(c) + abs(d)))
        store_whole(tables, k, (middle + _as_digits(a, b, c, d, _LEVELS)) * spread(np.float32(_TABLE_LENGTH)))
    return total(sizes)


@helper
def count_mismatches(all_tables: Any, tables: Any, count: int, panels: Any, size: int, mismatches: Any) -> None:
    """Set `mismatches[i, j]` for the first `count` queries and `size` targets, and for the padding of their tiles.

    A sum may wrap round, for rows that are about opposite. That only makes them seem nearer.
    """
    for column in range(0, size, LOOKUP_COLUMNS):
        for row in range(0, count, LOOKUP_ROWS):
            look_up_tile(all_tables, tables, panels[column // LOOKUP_COLUMNS], mismatches, row, column)
