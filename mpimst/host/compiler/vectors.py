"""Vectors of WIDTH floats for kernels, where the compiler's own vectorising leaves too much on the table.

The bodies here say in NumPy what each operation means. Compiled, a kernel gets the instructions of `intrinsics`
in their place, and so does arithmetic on vectors. Vectors of int64 have only loads, stores, `minimum` and `maximum`.
"""

from typing import Any, TypeAlias

import numpy as np

WIDTH = 16
TILE_ROWS = 8
TILE_COLUMNS = 2 * WIDTH
LOOKUP_ROWS = 4
LOOKUP_COLUMNS = 4 * WIDTH
LOOKUPS_IN_A_BYTE = 64  # that `look_up_tile` adds in 8 bits
Vector: TypeAlias = Any


def load(row: Any, at: int, real: Any) -> Vector:
    """Elements from `at` on as the type `real`, and zeros past the row's end. uint16 stands for float16."""
    values = (row.view(np.float16) if row.dtype == np.uint16 else row)[at : at + WIDTH].astype(real)
    vector = np.zeros(WIDTH, real)
    vector[: len(values)] = values
    return vector


def store(row: Any, at: int, vector: Vector) -> None:
    """As many elements as the row has room for."""
    row[at : at + WIDTH] = vector[: len(row) - at]


def load_whole(row: Any, at: int, real: Any) -> Vector:
    """`load`, from a row that is padded to whole vectors. It is quicker, since it need not look for the end."""
    return load(row[at + np.arange(WIDTH)], 0, real)


def store_whole(row: Any, at: int, vector: Vector) -> None:
    row[at + np.arange(WIDTH)] = vector


def spread(value: Any) -> Vector:
    return np.full(WIDTH, value)


def maximum(a: Vector, b: Vector) -> Vector:
    return np.maximum(a, b)


def minimum(a: Vector, b: Vector) -> Vector:
    return np.minimum(a, b)


def rounded(vector: Vector) -> Vector:
    return np.rint(vector)


def butterflies(vector: Vector) -> Vector:
    """The Walsh-Hadamard transform, which is a rotation but for a factor of sqrt(WIDTH)."""
    lanes = np.arange(WIDTH)
    for step in (1, 2, 4, 8):
        vector = vector[lanes ^ step] + np.where(lanes & step, -vector, vector)
    return vector


def total(vector: Vector) -> Any:
    return vector.sum()


def largest(vector: Vector) -> Any:
    return vector.max()


def at_most(a: Vector, b: Vector) -> int:
    """A bit for each element."""
    return int((a <= b) @ (1 << np.arange(WIDTH)))


def lowest_bit(bits: int) -> int:
    return (int(bits) & -int(bits)).bit_length() - 1


def count_bits(bits: int) -> int:
    return (int(bits) % 2**64).bit_count()  # a negative number has its 64 bits of two's complement


def load_word(data: Any, at: int) -> Any:
    """The eight bytes from `at` on, as one unsigned word."""
    return data[at : at + 8].view(np.uint64)[0]


def store_word(data: Any, at: int, word: Any) -> None:
    data[at : at + 8].view(np.uint64)[0] = word


def prefetch(row: Any) -> None:
    """A hint that the row will be read soon."""


def multiply_tile(words: Any, panel: Any, starts: Any, dots: Any, row: int, column: int) -> None:
    """The products of TILE_ROWS rows of `words` with the columns of a `panel`, added to their `starts`.

    A word is four bytes, which are unsigned in the panel. Each outcome must fit int16, and so must the sum of any two
    terms. Sums in between may wrap round, which lets a processor without VNNI add 16 bits at a time.
    """
    rows = row + np.arange(TILE_ROWS)  # an index past the end raises, where a slice would be cut short
    columns = column + np.arange(TILE_COLUMNS)
    unsigned = np.ascontiguousarray(panel.T).view(np.uint8).T
    signed = words[rows].view(np.int8)[:, : len(unsigned)]
    dots[np.ix_(rows, columns)] = starts[rows, None] + signed.astype(int) @ unsigned


def look_up_tile(tables: Any, offsets: Any, panel: Any, sums: Any, row: int, column: int) -> None:
    """For LOOKUP_ROWS rows of `offsets` and the columns of a `panel`: the sum of `tables[offsets[i, k] + panel[k, j]]`.

    The panel's bytes are below 16, so one instruction looks up a vector of them. Each run of LOOKUPS_IN_A_BYTE terms is
    added modulo 256.
    """
    rows = row + np.arange(LOOKUP_ROWS)
    columns = column + np.arange(LOOKUP_COLUMNS)
    terms = tables[offsets[rows, : len(panel), None] + panel].astype(int)
    runs = np.add.reduceat(terms, np.arange(0, len(panel), LOOKUPS_IN_A_BYTE), axis=1) % 256
    sums[np.ix_(rows, columns)] = runs.sum(axis=1)
