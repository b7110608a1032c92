"""Rows on their way between ranks. Ids and offsets seldom need their 64 bits, so records of words travel shortened."""

import numpy as np
from mpi4py import MPI

from mpimst.arrays import Array, Ints, row_bytes
from mpimst.base.units import KIB
from mpimst.mpc import wire_loops as loops

Message = tuple[Array, tuple[list[int], list[int]], MPI.Datatype]
WORTH_SHORTENING = 32 * KIB  # that a rank sends in a round


def widths_of(source: Array, picks: Ints | None) -> int:
    """The bytes that each column of these rows needs, at four bits for a column; 0 if they travel as they are."""
    size, count = row_bytes(source), len(source if picks is None else picks)
    is_words = (source.dtype.names or source.dtype == np.int64) and size % 8 == 0 and size <= 8 * loops.MOST_COLUMNS
    if not is_words or count * size < WORTH_SHORTENING or not source.flags.c_contiguous:
        return 0
    return loops.find_widths(_words(source), np.arange(count) if picks is None else picks)


def size_on_wire(widths: Ints | int, size: int) -> Ints | int:
    """Of a row of `size` bytes."""
    pairs = (widths & 0x0F0F0F0F0F0F0F0F) + (widths >> 4 & 0x0F0F0F0F0F0F0F0F)
    return pairs % 255 + size * (widths == 0)  # the first is the sum of the digits


def outbox(source: Array, picks: Ints | None, widths: int, size: int) -> Array:
    """The rows as they travel, at `size` bytes each."""
    if not widths:
        return np.ascontiguousarray(source) if picks is None else source.take(picks, axis=0)
    picks = np.arange(len(source)) if picks is None else picks
    data = np.empty((1, len(picks) * size + 8), np.uint8)
    loops.shorten(_words(source), picks, widths, data)
    return data


def restore(inbox: Array, starts: Ints, counts: Ints, widths: Ints) -> None:
    """Each sender's rows have arrived at the start of their place."""
    if widths.any():
        loops.lengthen(_words(inbox), inbox.reshape(1, -1).view(np.uint8), starts, counts, widths)


def message(rows: Array, sizes: Ints, starts: Ints) -> Message:
    return rows.reshape(-1).view(np.uint8), (sizes.tolist(), starts.tolist()), MPI.BYTE


def _words(rows: Array) -> Ints:
    return rows.reshape(-1).view(np.int64).reshape(len(rows), row_bytes(rows) // 8)
