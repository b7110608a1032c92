"""Cosine distance, as half the squared *chord*: the Euclidean distance between two rows scaled to length 1.

A row and any exact positive multiple of it have the same unit row, bit for bit. So they are duplicates, at distance 0.
Nothing here communicates.
"""

import numpy as np

from mpimst.arrays import Array, Floats, Resident, chunks
from mpimst.arrays.indices import LocalIndices
from mpimst.geometry.distances import largest_in_rows, widen

_VALUES_AT_ONCE = 2**16  # in a temporary array
# A multiple that float64 had to round is not quite one. Two roundings of that, and one of the division by the largest
# coordinate, leave each coordinate of two such rows within 6 * 2^-53 of the other's.
_ROUNDING = 2.0**-50
_MAYBE_ROUNDING = 2.0**-40  # a chord above this is never from rounding alone


def unit_rows(rows: Array, dtype: type[np.floating]) -> Array:
    """A copy of the rows, each scaled to length 1. No row may be zero."""
    units = np.empty(rows.shape, dtype)
    for chunk in chunks(len(rows), _VALUES_AT_ONCE // rows.shape[1]):
        units[chunk] = _unit(rows[chunk])
    return units


def chords(store: Resident, ends: LocalIndices) -> Floats:
    """The chord of each edge, in float64. `ends` is flat: edge i joins the rows `ends[2 * i]` and `ends[2 * i + 1]`."""
    u = ends[::2]
    v = ends[1::2]
    found = np.empty(len(v))
    for chunk in chunks(len(found), _VALUES_AT_ONCE // store.local.shape[1]):
        found[chunk] = _chords_between(store.take(u[chunk]), store.take(v[chunk]))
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
    if rows.dtype.kind in "iu" and rows.itemsize == 8:
        wide = _in_lowest_terms(rows)
    else:
        wide = widen(rows).astype(np.float64, order="C")
    with np.errstate(under="ignore"):
        wide /= largest_in_rows(wide)[:, None]
    return wide


def _in_lowest_terms(rows: Array) -> Floats:
    """64-bit integers as float64. A row that this may round is first divided by its greatest common divisor.

    All multiples of such a row then become the same integers, and are rounded alike.
    """
    wide = rows.astype(np.float64, order="C")
    large = np.flatnonzero(largest_in_rows(wide) >= 2**53)
    magnitudes = np.abs(rows[large]).astype(np.uint64)
    divisors = np.gcd.reduce(magnitudes, axis=1, keepdims=True)
    wide[large] = np.copysign(magnitudes // divisors, wide[large])
    return wide
