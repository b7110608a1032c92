"""Distances between rows that one rank holds.

A matrix product gives |a|^2 + |b|^2 - 2ab, which cancels to noise when a and b are much nearer to each other than
to the origin. So products are taken about a local centre, and whatever they cannot resolve is done again with more
care: `nearest` in float32 falls back on `distances` in float64, and that on `lengths`, which subtracts.
"""

from collections.abc import Iterator

import numpy as np

from mpimst.arrays import Array, Floats, Ints, chunks

# A squared distance is trusted when it is at least this part of the squared norms: about ten good bits.
_RESOLVED_32, _RESOLVED_64 = 2.0**-13, 2.0**-40
_CHUNK = 2**17  # numbers in a temporary array, so that it stays in the cache


def lengths(a: Array, b: Array) -> Floats:
    """The distance from each row of `a` to the same row of `b`, to float64's precision at any magnitude."""
    if a.dtype == b.dtype == np.uint64:
        gap = (np.maximum(a, b) - np.minimum(a, b)).astype(np.float64)
    else:
        gap = widen(a).astype(np.float64)
        gap -= widen(b)
    with np.errstate(over="ignore", under="ignore"):
        result = np.sqrt(np.square(gap).sum(axis=1))
        extreme = np.flatnonzero(~((result > 1e-140) & (result < 1e140)))
        if len(extreme):
            exponent = np.frexp(np.abs(gap[extreme]).max(axis=1))[1]
            scaled = np.ldexp(gap[extreme], -exponent[:, None])
            result[extreme] = np.ldexp(np.sqrt(np.square(scaled).sum(axis=1)), exponent)
    return result


def distances(a: Array, b: Array) -> Floats:
    """All distances from rows of `a` to rows of `b`, to a relative 1e-3 or better. Symmetric if `a is b`."""
    centre = _centre(b).astype(np.float64)
    y = widen(b) - centre
    x = y if a is b else widen(a) - centre
    exponent = 0
    if np.float64 in (a.dtype, b.dtype):  # no other type can overflow when squared
        exponent = max(int(np.frexp(max(x.max(), -x.min(), y.max(), -y.min()))[1]), -1000)
        y = y * 2.0**-exponent
        x = y if a is b else x * 2.0**-exponent
    norms = np.add.outer(_norms(x), _norms(y))
    result = x @ y.T
    result *= -2
    result += norms
    norms *= _RESOLVED_64
    norms += 1e-280  # below this, squares have underflowed
    unsure = np.flatnonzero(result < norms)
    result.flat[unsure] = 0
    np.sqrt(result, out=result)
    if exponent:
        result *= 2.0**exponent
    i, j = np.divmod(unsure, len(b))
    if a is b:
        i, j = i[i != j], j[i != j]
    for part in chunks(len(i), _CHUNK // a.shape[1]):
        result[i[part], j[part]] = lengths(a[i[part]], b[j[part]])
    return result


def nearest(a: Array, b: Array, count: int) -> tuple[Ints, Floats]:
    """For each row of `a`, the `count` nearest rows of `b` and their distances, nearest first.

    Where `b` has too few rows, the distance is infinite.
    """
    index, distance = np.zeros((len(a), count), np.int64), np.full((len(a), count), np.inf)
    count = min(count, len(b))
    sure = np.empty(len(a), bool)
    step = max(_CHUNK // max(b.shape), 128)
    centre = _centre(b).astype(np.promote_types(a.dtype, np.float32))
    with np.errstate(all="ignore"):  # whatever leaves float32's range is not sure
        y = _about(b, centre)
        y_norms = _norms(y)
        y *= -2
        for part in chunks(len(a), step):
            x = _about(a[part], centre)
            x_norms = _norms(x)
            scores = x @ y.T
            scores += y_norms
            index[part, :count], squared = _smallest(scores, count)
            squared += x_norms[:, None]
            sure[part] = (squared[:, 0] > _RESOLVED_32 * x_norms + 1e-30) & (x_norms + y_norms.max() < 1e36)
            distance[part, :count] = np.sqrt(squared)
    unsure = np.flatnonzero(~sure)
    for part in chunks(len(unsure), step):
        rows = unsure[part]
        index[rows, :count], distance[rows, :count] = _smallest(distances(a[rows], b), count)
    return index, distance


def possibly_within(
    a: Array, b: Array, a_reach: Floats, b_reach: Floats, dtype: type[np.floating]
) -> Iterator[tuple[Ints, Ints, Floats]]:
    """Every pair (i, j) that is nearer than the reach of one of its rows, and a few more, by one product in `dtype`.

    Each comes with a lower bound on its distance, which allows for the worst rounding.
    """
    centre, limits = _centre(b), np.finfo(dtype)
    x, y = _offsets(a, centre, dtype), _offsets(b, centre, dtype)
    exponent = int(np.frexp(max(x.max(), -x.min(), y.max(), -y.min()))[1]) if a.itemsize > 2 else 0
    with np.errstate(under="ignore", over="ignore"):
        x, y = ((np.ldexp(z, -exponent) if exponent else z).astype(dtype, copy=False) for z in (x, y))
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
    for part in chunks(len(a), _CHUNK // 4 // len(b)):
        i, j = np.divmod(np.flatnonzero(squares[part] <= np.maximum.outer(a_square[part], b_square)), len(b))
        if len(i):
            yield i + part.start, j, np.ldexp(np.sqrt(squares[part][i, j].clip(0), dtype=float), exponent)


def widen(rows: Array) -> Array:
    """float16 as float32, several times as fast as NumPy's cast; any other type as it is. For finite values."""
    if rows.dtype != np.float16:
        return rows
    bits = rows.view(np.int16).astype(np.int32)
    bits <<= 13
    bits &= ~0x70000000  # the copies of the sign that fell in the exponent
    values = bits.view(np.float32)
    values *= np.float32(2.0**112)  # the difference of the two exponents' biases
    return values


def _centre(rows: Array) -> Array:
    """The median of three rows in each coordinate, which one outlier cannot move."""
    first, middle, last = widen(rows[[0, len(rows) // 2, -1]])
    return np.maximum(np.minimum(first, middle), np.minimum(np.maximum(first, middle), last))


def _offsets(rows: Array, centre: Array, dtype: type[np.floating]) -> Array:
    """`rows - centre`, rounded once, to `dtype` or better."""
    if rows.dtype == np.uint64:
        return np.where(rows >= centre, 1.0, -1.0) * (np.maximum(rows, centre) - np.minimum(rows, centre))
    return np.subtract(widen(rows), centre, dtype=np.float64 if rows.itemsize > 2 else dtype)


def _about(rows: Array, centre: Array) -> Array:
    return (widen(rows) - centre).astype(np.float32, copy=False)


def _norms(rows: Array) -> Array:
    return np.vecdot(rows, rows)


def _smallest(scores: Array, count: int) -> tuple[Ints, Array]:
    """The columns and values of each row's `count` least scores, the lower column first in a tie. Spoils `scores`."""
    columns, values = np.empty((len(scores), count), np.int64), np.empty((len(scores), count), scores.dtype)
    rows = np.arange(len(scores))
    for place in range(count):
        columns[:, place] = best = scores.argmin(axis=1)
        values[:, place] = scores[rows, best]
        scores[rows, best] = np.inf
    return columns, values
