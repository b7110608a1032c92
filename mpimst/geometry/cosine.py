"""Cosine distance, as half the squared Euclidean distance between unit rows."""

import numpy as np

from mpimst.arrays import Array, Floats, Ints, RowStore, chunks
from mpimst.geometry.distances import largest_in_rows, widen

_CHUNK = 2**16  # numbers in a temporary array


def unit_rows(rows: Array, dtype: type[np.floating]) -> Array:
    """No row may be zero."""
    units = np.empty(rows.shape, dtype)
    for part in chunks(len(rows), _CHUNK // rows.shape[1]):
        units[part] = _unit(rows[part])
    return units


def chords(store: RowStore, ends: Ints) -> Floats:
    """The distance between the directions of the rows at each two places of `ends`, in float64."""
    found = np.empty(len(ends) // 2)
    for part in chunks(len(found), _CHUNK // store.local.shape[1]):
        gaps = _unit(store.take(ends[::2][part]))
        gaps -= _unit(store.take(ends[1::2][part]))
        found[part] = np.sqrt(np.vecdot(gaps, gaps))
    return found


def _unit(rows: Array) -> Floats:
    wide = widen(rows).astype(np.float64)
    with np.errstate(under="ignore"):
        if rows.itemsize == 8:  # by a power of two, so that squares stay in range and the direction stays exact
            wide = np.ldexp(wide, -np.frexp(largest_in_rows(wide))[1][:, None])
        wide /= np.sqrt(np.vecdot(wide, wide))[:, None]
    return wide
