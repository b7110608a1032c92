"""Rows on their way between ranks. Indices seldom need their 64 bits, so records of 64-bit words travel shortened.

A sender's *widths* are one integer, with a hexadecimal digit for each column, the first column lowest: the bytes that
each word of that column keeps. Widths of 0 mean that the rows travel as they are. All functions here are local.
"""

import numpy as np
from mpi4py import MPI

from mpimst.arrays import Array, Ints, row_bytes
from mpimst.base.units import KIB
from mpimst.mpc import wire_loops as loops

Message = tuple[Array, tuple[list[int], list[int]], MPI.Datatype]  # as mpi4py takes it: buffer, (sizes, starts), type
WORTH_SHORTENING = 32 * KIB  # that a rank sends in a round
_WORD = np.dtype(np.int64).itemsize
_EVEN_DIGITS = 0x0F0F0F0F0F0F0F0F


def widths_of(source: Array, picks: Ints | None) -> int:
    """For the rows `source[picks]`, or all."""
    size = row_bytes(source)
    count = len(source if picks is None else picks)
    may_be_words = source.dtype.names or source.dtype == np.int64
    fits_widths = size % _WORD == 0 and size <= _WORD * loops.MOST_COLUMNS
    if not (may_be_words and fits_widths and source.flags.c_contiguous) or count * size < WORTH_SHORTENING:
        return 0
    return loops.find_widths(_words(source), np.arange(count) if picks is None else picks)


def size_on_wire(widths: Ints | int, size: int) -> Ints:
    """Of a row of `size` bytes: the sum of the digits of `widths`, which may be those of many senders."""
    # Add the digits in pairs, which leaves a number in base 256. The sum of its digits is below 255, and so is its
    # remainder by 255, as in casting out nines.
    pairs = (widths & _EVEN_DIGITS) + ((widths >> 4) & _EVEN_DIGITS)
    return np.where(widths == 0, size, pairs % 255)


def outbox(source: Array, picks: Ints | None, widths: int, size: int) -> Array:
    """The rows as they travel, at `size` bytes each."""
    if not widths:
        return np.ascontiguousarray(source) if picks is None else source.take(picks, axis=0)
    if picks is None:
        picks = np.arange(len(source))
    data = np.empty((1, len(picks) * size + _WORD), np.uint8)
    loops.shorten(_words(source), picks, widths, data)
    return data


def restore(inbox: Array, starts: Ints, counts: Ints, widths: Ints) -> None:
    """In place. Sender r's `counts[r]` rows belong from the row `starts[r]` on, and have arrived there shortened."""
    if widths.any():
        loops.lengthen(_words(inbox), inbox.reshape(1, -1).view(np.uint8), starts, counts, widths)


def message(rows: Array, sizes: Ints, starts: Ints) -> Message:
    """`sizes` and `starts` are in bytes, for each rank."""
    return rows.reshape(-1).view(np.uint8), (sizes.tolist(), starts.tolist()), MPI.BYTE


def _words(rows: Array) -> Ints:
    return rows.reshape(-1).view(np.int64).reshape(len(rows), row_bytes(rows) // _WORD)
