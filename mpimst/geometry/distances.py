"""Distances between rows that one rank holds.

A matrix product gives |a|^2 + |b|^2 - 2ab, which cancels to noise when a and b are much nearer to each other than
to the origin. So products are taken about a local centre, and what they cannot resolve is measured by subtraction.
"""

from collections.abc import Iterator

import numpy as np

from mpimst.arrays import Array, Floats, Ints, RowStore, Selection, chunks
from mpimst.geometry import distances_loops as loops

_RESOLVED = 2.0**-40  # a squared distance is trusted from this part of the squared norms on: about ten good bits
_PAIRS_AT_ONCE = 2**15

_COPIES, _WIDE_BYTES = 4, 48  # of a tile's coordinate: as stored, and in float64


def gather(rows: Selection) -> Array:
    """A copy of the rows, in their working type."""
    store, places = rows
    out = np.empty((len(places), store.local.shape[1]), working_type(store.local))
    loops.gather(as_bytes(store), places, out)
    return out


def working_type(rows: Array) -> type[np.floating]:
    """float32 if that holds the rows' type exactly, and else float64."""
    return np.float32 if rows.dtype.str[1:] in loops.NARROW else np.float64


def as_bytes(store: RowStore) -> loops.RawRows:
    code = store.local.dtype.str[1:]
    kind = (loops.NARROW if code in loops.NARROW else loops.WIDE).index(code)
    return loops.RawRows(store.local.view(np.uint8), store.ghosts.view(np.uint8), kind)


def lengths(store: RowStore, ends: Ints) -> Floats:
    """The distance between the rows at each two places of `ends`, to float64's precision at any magnitude."""
    out = np.empty(ends.size // 2)
    loops.measure(store.local, store.ghosts, ends.ravel(), out)
    return out


def lengths_between(a: Array, b: Array, i: Ints, j: Ints) -> Floats:
    return lengths(RowStore(a, b), np.stack([i, len(a) + j], axis=1))


def distances(a: Array, b: Array) -> Floats:
    """All distances from rows of `a` to rows of `b`, to a relative 1e-3 or better."""
    x, y, exponent = _centred(a, b, np.float64)
    norms = np.add.outer(_norms(x), _norms(y))
    result = x @ y.T
    result *= -2
    result += norms
    norms *= _RESOLVED
    norms += 1e-280  # below this, squares have underflowed
    unsure = np.flatnonzero(result < norms)
    result.flat[unsure] = 0
    np.sqrt(result, out=result)
    result *= 2.0**exponent
    result.flat[unsure] = lengths_between(a, b, *np.divmod(unsure, len(b)))
    return result


def possibly_within(
    a: Array, b: Array, a_reach: Floats, b_reach: Floats, dtype: type[np.floating]
) -> Iterator[tuple[Ints, Ints, Floats]]:
    """Every pair (i, j) that is nearer than the reach of one of its rows, and a few more, by one product in `dtype`.

    Each comes with a lower bound on its distance, which allows for the worst rounding.
    """
    (x, y, exponent), limits = _centred(a, b, dtype), np.finfo(dtype)
    with np.errstate(under="ignore", over="ignore"):
        a_square, b_square = (np.square(np.ldexp(z, -exponent)).astype(dtype) for z in (a_reach, b_reach))
    error, underflow = (2 * a.shape[1] + 16) * limits.eps, limits.tiny / limits.eps
    x_norms, y_norms = _norms(x), _norms(y)
    apart = np.sqrt(x_norms.min() * max(1 - error, 0)) - np.sqrt(y_norms.max() * (1 + error) + underflow)
    if apart > 0 and apart**2 > max(a_square.max(), b_square.max()):
        return
    y *= -2
    squares = x @ y.T
    del x, y
    squares += y_norms * (1 - error) - underflow
    squares += (x_norms * (1 - error))[:, None]
    for part in chunks(len(a), _PAIRS_AT_ONCE // len(b)):
        i, j = np.divmod(np.flatnonzero(squares[part] <= np.maximum.outer(a_square[part], b_square)), len(b))
        if len(i):
            yield i + part.start, j, np.ldexp(np.sqrt(squares[part][i, j].clip(0), dtype=float), exponent)


def widen(rows: Array) -> Array:
    """float16 as float32, many times as fast as NumPy's cast; any other type as it is. For finite values."""
    return gather(Selection.of(np.ascontiguousarray(rows))) if rows.dtype == np.float16 else rows


def largest_in_rows(rows: Floats) -> Floats:
    out = np.empty(len(rows))
    loops.magnitudes(rows, out)
    return out


def _centred(a: Array, b: Array, dtype: type[np.floating]) -> tuple[Array, Array, int]:
    """The offsets of both from a centre of `b`, in units of 2^exponent in which no square overflows; and that."""
    centre = _centre(b)
    x, y = _offsets(a, centre, dtype), _offsets(b, centre, dtype)
    exponent = max(int(np.frexp(max(x.max(), -x.min(), y.max(), -y.min()))[1]), -1000) if a.itemsize > 2 else 0
    with np.errstate(under="ignore"):
        x, y = ((z * 2.0**-exponent if exponent else z).astype(dtype, copy=False) for z in (x, y))
    return x, y, exponent


def _centre(rows: Array) -> Array:
    """The median of three rows in each coordinate, which one outlier cannot move."""
    first, middle, last = widen(rows[[0, len(rows) // 2, -1]])
    return np.maximum(np.minimum(first, middle), np.minimum(np.maximum(first, middle), last))


def _offsets(rows: Array, centre: Array, dtype: type[np.floating]) -> Array:
    """`rows - centre`, rounded once, to `dtype` or better."""
    if rows.dtype == np.uint64:
        return np.where(rows >= centre, 1.0, -1.0) * (np.maximum(rows, centre) - np.minimum(rows, centre))
    return np.subtract(widen(rows), centre, dtype=np.float64 if rows.itemsize > 2 else dtype)


def _norms(rows: Array) -> Array:
    return np.vecdot(rows, rows)


def tile_need(side: int, d: int, itemsize: int, bytes_for_a_pair: int) -> int:
    """To compare all pairs of two tiles of rows."""
    return side * d * (_COPIES * itemsize + _WIDE_BYTES) + side * side * bytes_for_a_pair
