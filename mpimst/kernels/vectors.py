"""Vectors of WIDTH floats for kernels, where the compiler's own vectorising leaves too much on the table.

The bodies here say in NumPy what each operation means. Compiled, a kernel gets the instructions of `intrinsics`
in their place, and so does arithmetic on vectors.
"""

from typing import Any, TypeAlias

import numpy as np

WIDTH = 16
TILE_ROWS, TILE_COLUMNS = 8, 2 * WIDTH
Vector: TypeAlias = Any


def load(row: Any, at: int, real: Any) -> Vector:
    """Elements from `at` on as the type `real`, and zeros past the row's end."""
    values = row[at : at + WIDTH].astype(real)
    return np.pad(values, (0, WIDTH - len(values)))


def store(row: Any, at: int, vector: Vector) -> None:
    """As many elements as the row has room for."""
    row[at : at + WIDTH] = vector[: len(row) - at]


def spread(value: Any) -> Vector:
    return np.full(WIDTH, value)


def maximum(a: Vector, b: Vector) -> Vector:
    return np.maximum(a, b)


def minimum(a: Vector, b: Vector) -> Vector:
    return np.minimum(a, b)


def rounded(vector: Vector) -> Vector:
    return np.rint(vector)


def total(vector: Vector) -> Any:
    return vector.sum()


def largest(vector: Vector) -> Any:
    return vector.max()


def at_most(a: Vector, b: Vector) -> int:
    """A bit for each element."""
    return int((a <= b) @ (1 << np.arange(WIDTH)))


def lowest_bit(bits: int) -> int:
    return (bits & -bits).bit_length() - 1


def count_bits(bits: int) -> int:
    return bits.bit_count()


def prefetch(row: Any) -> None:
    """A hint that the row will be read soon."""


def multiply_tile(codes: Any, panel: Any, starts: Any, dots: Any, row: int, column: int) -> None:
    """The products of TILE_ROWS rows of signed `codes` with the unsigned columns of a `panel`, added to their `starts`.

    A panel holds, for every four coordinates, those four bytes of each of TILE_COLUMNS columns.
    """
    columns = panel.view(np.uint8).reshape(len(panel), TILE_COLUMNS, 4).transpose(0, 2, 1).reshape(-1, TILE_COLUMNS)
    rows = slice(row, row + TILE_ROWS)
    dots[rows, column : column + TILE_COLUMNS] = starts[rows, None] + codes[rows, : len(columns)].astype(int) @ columns
