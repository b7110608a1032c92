"""Rows on their way between ranks. Indices seldom need their 64 bits, so records of 64-bit words travel shortened.

A sender's *widths* are one integer, with a hexadecimal digit for each column, the first column lowest: the bytes that
each word of that column keeps. Widths of 0 mean that the rows travel as they are. All functions here are local.
"""

from functools import lru_cache
from itertools import accumulate

import numpy as np
from mpi4py import MPI

from mpimst.arrays import Array, Ints, row_bytes
from mpimst.base.units import KIB
from mpimst.mpc import wire_loops as loops

Message = tuple[Array, tuple[list[int], list[int]], MPI.Datatype]  # as mpi4py takes it: buffer, (sizes, starts), type
WORTH_SHORTENING = 32 * KIB  # that a rank sends in a round
_WORD = np.dtype(np.int64).itemsize


def widths_of(source: Array, picks: Ints | None) -> int:
    """For the rows `source[picks]`, or all."""
    size = row_bytes(source)
    count = len(source if picks is None else picks)
    may_be_words = source.dtype.names or source.dtype == np.int64
    fits_widths = size % _WORD == 0 and size <= _WORD * loops.MOST_COLUMNS
    if not (may_be_words and fits_widths and source.flags.c_contiguous) or count * size < WORTH_SHORTENING:
        return 0
    return loops.find_widths(_words(source), np.arange(count) if picks is None else picks)


@lru_cache(maxsize=1024)  # the senders of a round have few different widths
def size_on_wire(widths: int, size: int) -> int:
    """Of a row of `size` bytes: the sum of the digits of `widths`."""
    return sum(int(digit, 16) for digit in f"{widths:x}") or size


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
    if any(widths.tolist()):
        loops.lengthen(_words(inbox), inbox.reshape(1, -1).view(np.uint8), starts, counts, widths)


def packed_message(rows: Array, counts: Ints, size: int) -> Message:
    """`counts[r]` rows of `size` bytes for each rank r, end to end."""
    sizes = [count * size for count in counts.tolist()]
    return as_bytes(rows), (sizes, [0, *accumulate(sizes[:-1])]), MPI.BYTE


def arriving_message(inbox: Array, starts: Ints, counts: Ints, widths: Ints) -> Message:
    """Room for the rows that `restore` expects."""
    size = row_bytes(inbox)
    senders = zip(counts.tolist(), widths.tolist(), strict=True)
    sizes = [count * size_on_wire(its_widths, size) for count, its_widths in senders]
    return as_bytes(inbox), (sizes, [start * size for start in starts.tolist()]), MPI.BYTE


def as_bytes(rows: Array) -> Array:
    return rows.reshape(-1).view(np.uint8)


def _words(rows: Array) -> Ints:
    return rows.reshape(-1).view(np.int64).reshape(len(rows), row_bytes(rows) // _WORD)
