"""Cosine distance, as half the squared *chord*: the Euclidean distance between two rows scaled to length 1.

The rows are kept as they came, and kernels scale each as they read it. A row and its exact positive multiples have one
*direction*, bit for bit. So they are duplicates, at distance 0. Nothing here communicates.
"""

import numpy as np

from mpimst.arrays import Array, Floats, Resident, Selection, chunks
from mpimst.arrays.indices import LocalIndices
from mpimst.geometry import distances_loops as loops
from mpimst.geometry.distances import gather, largest_in_rows, widen

_VALUES_AT_ONCE = 2**16  # in a temporary array
# A multiple that float64 had to round is not quite one. Two roundings of that, and one of the division by the largest
# coordinate, leave each coordinate of two such rows within 6 * 2^-53 of the other's.
_ROUNDING = 2.0**-50
_MAYBE_ROUNDING = 2.0**-40  # a chord above this is never from rounding alone


def unit_rows(rows: Array, dtype: type[np.floating]) -> Array:
    """A copy of rows of any type, each scaled to length 1. No row may be zero."""
    units = np.empty(rows.shape, dtype)
    for chunk in chunks(len(rows), _VALUES_AT_ONCE // rows.shape[1]):
        is_long = rows.dtype.kind in "iu" and rows.itemsize == 8
        units[chunk] = _unit(in_lowest_terms(rows[chunk]) if is_long else rows[chunk])
    return units


def directions(rows: Array) -> Array:
    """A row for each, which is equal for multiples and for nothing else, as far as float64 can tell. None may be 0."""
    if rows.itemsize == 1 or rows.dtype == np.float16:  # their quotients differ within the first 22 bits, if at all
        narrow = gather(Selection.of(rows))
        narrow /= np.maximum(narrow.max(axis=1), -narrow.min(axis=1))[:, None]
        return narrow
    return _over_largest(rows)


class Chords:
    """Measures chords between some rows, in float64. It keeps the length of each row that it has met."""

    def __init__(self, rows: Resident) -> None:
        self._rows = rows
        self._squares = np.zeros(len(rows.local) + len(rows.ghosts))

    def __call__(self, ends: LocalIndices) -> Floats:
        """`ends` is flat: edge i joins the rows `ends[2 * i]` and `ends[2 * i + 1]`."""
        rows = self._rows
        found = np.empty(len(ends) // 2)
        loops.measure_chords(rows.local, rows.ghosts, ends, self._squares, found)
        unsure = np.flatnonzero(found == loops.UNSURE)
        for chunk in chunks(len(unsure), _VALUES_AT_ONCE // rows.local.shape[1]):
            edges = unsure[chunk]
            found[edges] = _chords_between(rows.take(ends[2 * edges]), rows.take(ends[2 * edges + 1]))
        return found


def _chords_between(a: Array, b: Array) -> Floats:
    """Between `a[i]` and `b[i]`. It is 0 if they are multiples of each other but for rounding."""
    gaps = _unit(a)
    gaps -= _unit(b)
    with np.errstate(under="ignore"):
        found = np.sqrt(np.vecdot(gaps, gaps))
        doubtful = np.flatnonzero((found > 0) & (found < _MAYBE_ROUNDING))
        if len(doubtful):
            is_close = np.isclose(_over_largest(a[doubtful]), _over_largest(b[doubtful]), rtol=_ROUNDING, atol=0)
            found[doubtful[is_close.all(axis=1)]] = 0
    return found


def _unit(rows: Array) -> Floats:
    scaled = _over_largest(rows)
    with np.errstate(under="ignore"):
        scaled *= 1 / np.sqrt(np.vecdot(scaled, scaled))[:, None]
    return scaled


def _over_largest(rows: Array) -> Floats:
    """Each row divided by its largest magnitude, which also keeps its squares in range.

    Division rounds correctly, and (k x) / (k m) is the same real number as x / m. So all multiples give the same bits.
    """
    wide = widen(rows).astype(np.float64, order="C")
    with np.errstate(under="ignore"):
        wide /= largest_in_rows(wide)[:, None]
    return wide


def in_lowest_terms(rows: Array) -> Floats:
    """64-bit integers as float64. A row that this may round is first divided by its greatest common divisor.

    All multiples of such a row then become the same integers, and are rounded alike.
    """
    wide = rows.astype(np.float64, order="C")
    large = np.flatnonzero(largest_in_rows(wide) >= 2**53)
    magnitudes = np.abs(rows[large]).astype(np.uint64)
    divisors = np.gcd.reduce(magnitudes, axis=1, keepdims=True)
    wide[large] = np.copysign(magnitudes // divisors, wide[large])
    return wide
