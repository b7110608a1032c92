"""An order of centroids in which near ones stand together, by recursive spectral bisection.

Points are placed in the order of their IVF lists, so this order decides how many neighbours share a rank.

Every rank orders the root's centroids for itself, and all must agree. So every product here is of whole numbers, held
in floats, which any BLAS on any processor adds alike.
"""

import numpy as np

from mpimst.arrays import Array, Floats, Ints, bounds, inverse, run_sizes

_AXIS_STEPS = 4  # of the power method, towards a part's principal axis
_SMOOTHING_STEPS = 24  # of a random walk between near centroids
_SCALE = 2**11  # the largest factor in a product
_NEAR = 6  # centroids that count as near to one
_UNORDERED = 4  # a part of so few is not worth bisecting


def bisection_order(centroids: Array) -> Ints:
    """Halve the centroids, then each half, and so on. All parts of one generation are halved at once.

    A part is sorted along its principal axis. A random walk on the graph of near centroids then smooths that
    coordinate, towards the Fiedler vector, so that the cut at its median separates few near ones.
    """
    order = np.arange(len(centroids))
    if len(centroids) <= _UNORDERED:
        return order
    gram = _whole_gram_matrix(centroids)
    near = _near_graph(gram)
    starts_part = order == 0  # this, `part` and `coordinate` are indexed like `order`
    sizes = run_sizes(starts_part)
    while sizes.max() > _UNORDERED:
        part = np.cumsum(starts_part) - 1
        part_of_centroid = part[inverse(order)].astype(np.int16)
        same_part = np.equal.outer(part_of_centroid, part_of_centroid)
        coordinate = np.where(starts_part, float(_SCALE), 0.0)
        coordinate = _power_method(gram * same_part, 1, coordinate, order, sizes, _AXIS_STEPS)
        walk = near * same_part
        coordinate = _power_method(walk, walk.sum(axis=1).clip(1), coordinate, order, sizes, _SMOOTHING_STEPS)
        order = order[np.lexsort((coordinate, part))]
        starts_part[bounds(sizes)[:-1] + sizes // 2] = True
        sizes = run_sizes(starts_part)
    return order


def bisection_need(count: int, d: int) -> int:
    """Bytes: two float64 arrays like the centroids, and a little over three with an entry for each pair."""
    return count * (2 * 8 * d + 26 * count)


def _whole_gram_matrix(centroids: Array) -> Floats:
    """The products of all pairs, once they are centred and rounded to whole numbers up to _SCALE."""
    offsets = centroids - centroids.mean(axis=0, dtype=np.float64)
    offsets /= np.abs(offsets).max() or 1
    offsets *= _SCALE
    np.rint(offsets, out=offsets)
    return offsets @ offsets.T


def _near_graph(gram: Floats) -> Array:
    """The symmetric matrix that counts, for each pair, how many of the two have the other among their nearest."""
    squares = gram.diagonal() - 2 * gram  # squared distances, less a constant in each row
    few = min(_NEAR, len(gram) // 4)
    near = squares <= np.partition(squares, few, axis=1)[:, few, None]
    del squares
    return near.astype(np.float32) + near.T


def _power_method(matrix: Array, divisors: Array | int, vector: Array, order: Ints, sizes: Ints, steps: int) -> Array:
    """Multiply `vector` by `matrix / divisors` so many times. In each part it is centred before, and rescaled after.

    The matrix is indexed by centroid. The vector is indexed like `order`, whose parts have these `sizes`.
    """
    index_in_order = inverse(order)
    firsts = bounds(sizes)[:-1]
    for _ in range(steps):
        means = np.add.reduceat(vector, firsts) // sizes
        centred = (vector - means.repeat(sizes)).astype(matrix.dtype)
        vector = (matrix @ centred[index_in_order] / divisors)[order]
        largest = np.maximum.reduceat(np.abs(vector), firsts) + 1e-30  # never 0
        vector = np.rint(vector * (_SCALE / largest).repeat(sizes))
    return vector
