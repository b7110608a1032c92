"""Distances between rows that one rank holds, in any stored type and at any magnitude. Nothing here communicates.

`lengths` measures given pairs by subtraction, which is accurate. `distances` and `possibly_within` take all pairs of
two tiles of rows from one matrix product, which is fast. But that gives |a|^2 + |b|^2 - 2 a.b, which cancels to noise
when a and b are much nearer to each other than to the origin. So products are taken about a centre near the rows, and
what they cannot resolve is measured by subtraction.
"""

from collections.abc import Iterator

import numpy as np

from mpimst.arrays import Array, Floats, Ints, Resident, Selection, chunks
from mpimst.arrays.indices import LocalIndices, as_local_indices
from mpimst.geometry import distances_loops as loops

# A product's squared distance is trusted from this part of the squared norms on. Of float64's 53 bits, about ten are
# then still good.
_RESOLVED = 2.0**-40
_UNDERFLOWED = 1e-280  # a squared distance below this may have lost its terms to underflow
_LEAST_EXPONENT = -1000  # of a unit, so that its reciprocal is a finite float64
_PAIRS_AT_ONCE = 2**15  # in a temporary array

# A bound on the copies of a coordinate that a comparison of two tiles holds at once: the tiles, their offsets from the
# centre, those scaled, and their temporaries.
_STORED_COPIES = 4
_FLOAT64_COPIES = 6


# Copying rows.


def working_type(rows: Resident) -> type[np.floating]:
    """That of unit rows; or float32 if that holds every value of the rows' type exactly, and else float64."""
    return rows.unit_type or (np.float32 if _type_code(rows.local) in loops.NARROW else np.float64)


def gather(rows: Selection) -> Array:
    """A copy of the selected rows, in their working type."""
    out = np.empty((len(rows.indices), rows.store.local.shape[1]), working_type(rows.store))
    loops.gather(as_bytes(rows.store), rows.indices, out)
    return out


def widen(rows: Array) -> Array:
    """float16 as float32, many times as fast as NumPy's cast; any other type as it is. For finite values."""
    if rows.dtype != np.float16:
        return rows
    return gather(Selection.of(np.ascontiguousarray(rows)))


def as_bytes(store: Resident) -> loops.RawRows:
    """The store as kernels take it. Nothing is copied."""
    stored_type = loops.STORED.index(_type_code(store.local))
    is_unit = store.unit_type is not None
    return loops.RawRows(store.local.view(np.uint8), store.ghosts.view(np.uint8), stored_type, is_unit)


def _type_code(rows: Array) -> str:
    """Such as "f4": NumPy's name for the type, without its byte order."""
    return rows.dtype.str[1:]


def largest_in_rows(rows: Floats) -> Floats:
    """`abs(rows).max(axis=1)`, without the temporary array."""
    out = np.empty(len(rows))
    loops.magnitudes(rows, out)
    return out


# Given pairs, by subtraction.


def lengths(store: Resident, ends: LocalIndices) -> Floats:
    """The length of each edge, to float64's precision. `ends` is (edges, 2), or the same flattened."""
    out = np.empty(ends.size // 2)
    if store.unit_type is None:
        loops.measure(store.local, store.ghosts, ends.ravel(), out)
        return out
    for part in chunks(len(out), _PAIRS_AT_ONCE // store.local.shape[1]):
        units = Selection.of(gather(Selection(store, ends.ravel()[2 * part.start : 2 * part.stop])))
        out[part] = lengths(*units)
    return out


def lengths_between(a: Array, b: Array, i: Ints, j: Ints) -> Floats:
    """For each k, the distance from `a[i[k]]` to `b[j[k]]`, as `lengths` gives it."""
    return lengths(Resident(a, b), as_local_indices(np.stack([i, len(a) + j], axis=1)))


# All pairs, by a matrix product.


def distances(a: Array, b: Array) -> Floats:
    """(len(a), len(b)): all distances from rows of `a` to rows of `b`, to a relative 1e-3 or better."""
    x, y, exponent = _centred(a, b, np.float64)
    norm_sums = np.add.outer(_squared_norms(x), _squared_norms(y))
    squares = x @ y.T
    squares *= -2
    squares += norm_sums

    least_trusted = np.multiply(norm_sums, _RESOLVED, out=norm_sums)
    least_trusted += _UNDERFLOWED
    unsure = np.flatnonzero(squares < least_trusted)
    squares.flat[unsure] = 0  # some are negative
    found = np.sqrt(squares, out=squares)
    found *= 2.0**exponent
    i, j = np.divmod(unsure, len(b))
    found.flat[unsure] = lengths_between(a, b, i, j)
    return found


def possibly_within(
    a: Array, b: Array, a_radii: Floats, b_radii: Floats, dtype: type[np.floating]
) -> Iterator[tuple[Ints, Ints, Floats]]:
    """Every pair of `a[i]` and `b[j]` that is within the radius of either row, and a few more.

    Yields chunks of (i, j, a lower bound on the distance). It takes one matrix product in `dtype`, and allows for the
    worst rounding of that, so no pair is missed.
    """
    x, y, exponent = _centred(a, b, dtype)
    with np.errstate(under="ignore", over="ignore"):
        a_squared_radii = np.square(np.ldexp(a_radii, -exponent)).astype(dtype)
        b_squared_radii = np.square(np.ldexp(b_radii, -exponent)).astype(dtype)

    # A sum of d products is off by at most d eps/2 times the sum of their sizes. For the two norms and 2 x.y together
    # that is d eps (|x|^2 + |y|^2). Twice that and 16 eps more also cover the offsets, the radii and the last sums.
    limits = np.finfo(dtype)
    relative_error = (2 * a.shape[1] + 16) * limits.eps
    underflow = limits.tiny / limits.eps
    x_norms = _squared_norms(x)
    y_norms = _squared_norms(y)

    # `b` lies in a ball about the centre. If all of `a` is far enough outside that, the product is not needed.
    nearest_of_a = np.sqrt(x_norms.min() * max(1 - relative_error, 0))
    farthest_of_b = np.sqrt(y_norms.max() * (1 + relative_error) + underflow)
    gap = nearest_of_a - farthest_of_b
    if gap > 0 and gap**2 > max(a_squared_radii.max(), b_squared_radii.max()):
        return

    y *= -2
    least_squares = x @ y.T  # becomes a lower bound on each squared distance
    del x, y
    least_squares += y_norms * (1 - relative_error) - underflow
    least_squares += (x_norms * (1 - relative_error))[:, None]
    for chunk in chunks(len(a), _PAIRS_AT_ONCE // len(b)):
        squares = least_squares[chunk]
        near = np.flatnonzero(squares <= np.maximum.outer(a_squared_radii[chunk], b_squared_radii))
        i, j = np.divmod(near, len(b))
        del near
        if len(i):
            yield i + chunk.start, j, np.ldexp(np.sqrt(squares[i, j].clip(0), dtype=float), exponent)


def tile_need(side: int, d: int, itemsize: int, bytes_for_a_pair: int) -> int:
    """Bytes to compare all pairs of two tiles, each of `side` rows whose coordinates take `itemsize` bytes."""
    bytes_for_a_coordinate = _STORED_COPIES * itemsize + _FLOAT64_COPIES * np.dtype(np.float64).itemsize
    return side * d * bytes_for_a_coordinate + side * side * bytes_for_a_pair


def _centred(a: Array, b: Array, dtype: type[np.floating]) -> tuple[Array, Array, int]:
    """The offsets of `a` and of `b` from a centre of `b`, in units of 2^exponent; and that exponent.

    In that unit no square overflows. A power of two changes no digits.
    """
    centre = _centre(b)
    x = _offsets(a, centre, dtype)
    y = _offsets(b, centre, dtype)
    exponent = 0  # for types of one or two bytes, whose squares always fit
    if a.itemsize > 2:
        _, exponent_of_largest = np.frexp(max(x.max(), -x.min(), y.max(), -y.min()))
        exponent = max(int(exponent_of_largest), _LEAST_EXPONENT)
    x = _in_units(x, exponent, dtype)
    y = _in_units(y, exponent, dtype)
    return x, y, exponent


def _in_units(offsets: Array, exponent: int, dtype: type[np.floating]) -> Array:
    with np.errstate(under="ignore"):
        if exponent != 0:
            offsets = offsets * 2.0**-exponent
        return offsets.astype(dtype, copy=False)


def _centre(rows: Array) -> Array:
    """The median of three rows in each coordinate, which one outlier cannot move."""
    first, middle, last = widen(rows[[0, len(rows) // 2, -1]])
    return np.maximum(np.minimum(first, middle), np.minimum(np.maximum(first, middle), last))


def _offsets(rows: Array, centre: Array, dtype: type[np.floating]) -> Array:
    """`rows - centre`, rounded once, to `dtype` or better."""
    if rows.dtype == np.uint64:  # which float64 would round before the subtraction, and which cannot be negative
        return np.where(rows >= centre, 1.0, -1.0) * (np.maximum(rows, centre) - np.minimum(rows, centre))
    return np.subtract(widen(rows), centre, dtype=np.float64 if rows.itemsize > 2 else dtype)


def _squared_norms(rows: Array) -> Array:
    return np.vecdot(rows, rows)
