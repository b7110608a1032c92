"""Filter and refine: 8-bit codes rule out most pairs, and the rest are measured. The steps of `quantized_loops`.

A group's queries and targets are quantized about the targets' centre (`codes_loops`), and one integer matrix product
gives the distances between all their codes. Those are in multiples of the group's `unit`, a length about as large as
the targets' offsets from the centre, which keeps float32 in range. `filter_block` then keeps the pairs that may be
within the *radius*, the distance of the worst neighbour found so far. The comment above it derives its bound, and says
when that can fail.

`load_whole`, `maximum` and the like work on vectors of WIDTH numbers, and `spread(x)` is a vector full of x.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mpimst.geometry.codes_loops import Coded, encode, find_centre, multiply, pack, padded
from mpimst.geometry.distances_loops import copy_rows
from mpimst.geometry.groups_loops import measured, point_of, square_that_holds
from mpimst.geometry.lists_loops import NONE, radius_of
from mpimst.host.compiler.declare import (
    Float32s1D,
    Int32s2D,
    Int32s3D,
    Int64s1D,
    Reals1D,
    helper,
)
from mpimst.host.compiler.vectors import (
    WIDTH,
    at_most,
    largest,
    load_whole,
    maximum,
    prefetch,
    spread,
    store_whole,
)

BLOCK = 64  # targets that are filtered at once: one for each bit of an integer


class GroupBuffers(NamedTuple):
    """Room for one group. Here i counts the queries of a batch, and j the targets of the group."""

    queries: Coded  # [i]: their rows, codes, scales and errors
    targets: Coded  # [j]
    centre: Reals1D
    panels: Int32s3D  # the targets' codes, laid out for `multiply`
    dots: Int32s2D  # [i, j]: the products of the codes
    squares: Float32s1D  # [j]: the squared distance from the current query's code; infinite for padding
    radii: Float32s1D  # [j]: how near a query must be to matter to that target, from `filter_radius`
    minima: Float32s1D  # scratch for `first_radius`
    long_list: Int64s1D  # scratch for `push_new`: a 0, and then a list that is padded to whole vectors
    alignment: float  # the `a` of the error bound


# The error bound.
#
# Let two rows x and y be r apart. Their scaled codes are x + e and y + f, where the lengths of e and f are at most the
# rows' `errors`, whose sum is E. The squared distance between the codes is then
#
#     c^2 = |(x - y) + (e - f)|^2 = r^2 + 2 (x - y).(e - f) + |e - f|^2.
#
# Suppose that the part of e - f along x - y is at most a E. Then
#
#     c^2 <= r^2 + 2 a E r + E^2 = (r + a E)^2 + (1 - a^2) E^2,                                                    (1)
#     r   >= sqrt(c^2 - (1 - a^2) E^2) - a E.                                                                      (2)
#
# With a = 1 that always holds: it is the triangle inequality. But rounding errors point in nearly random directions.
# In d dimensions the part of e - f along a given line has a standard deviation of E / sqrt(2 d) if the two errors are
# alike, and E / sqrt(d) if one is all of E. So a = 3 / sqrt(d) allows for three to four of those, and rules out far
# more pairs. Up to 8 dimensions a is 1.
#
# `filter_block` drops a pair that breaks (1) with the radius in place of r. With a < 1 the supposition is false for a
# rare pair, so a true neighbour or tree edge can be lost, to one that is longer by at most E. Such a pair would be
# dropped under a short radius and kept under a long one, and the lists would depend on the order of the pairs. So
# `refined_distance` never returns less than (2). A pair that is dropped then has a key beyond the radius, and the list
# would have refused it anyway. That is why the lists are the same for any ranks and batches.
#
# Both allow for float32's rounding, by a margin on a and a factor on the distance. The filter's must be the wider.
_REFINE_MARGIN = 2.0**-8
REFINE_FACTOR = 1 + 2.0**-18
_FILTER_MARGIN = _REFINE_MARGIN + 2.0**-11
_FILTER_FACTOR = 1 + 2.0**-16


@helper
def filter_radius(radius: float, unit: float) -> float:
    """A distance between rows, as `filter_block` takes it."""
    return radius * (_FILTER_FACTOR / unit)


@helper
def filter_block(work: Any, first: int, size: int, query_radius: float, query_error: float) -> int:
    """Which of a block of targets satisfy (1), at the query's radius or at their own. Bit b is target `first` + b."""
    along = spread(np.float32(work.alignment + _FILTER_MARGIN))
    across = spread(np.float32(1 - work.alignment * work.alignment))
    kept = 0
    for j in range(first, min(first + BLOCK, size), WIDTH):
        radii = maximum(spread(np.float32(query_radius)), load_whole(work.radii, j, np.float32))
        errors = spread(np.float32(query_error)) + load_whole(work.targets.errors, j, np.float32)
        lengthened = radii + along * errors
        limits = lengthened * lengthened + across * errors * errors
        kept |= at_most(load_whole(work.squares, j, np.float32), limits) << int(j - first)
    if size - first < BLOCK:
        kept &= (1 << int(size - first)) - 1  # the rest is padding
    return kept


@helper
def filter_plainly(work: Any, first: int, size: int, radius: float) -> int:
    """`filter_block`, with no allowance for errors."""
    limit = spread(np.float32(radius * radius))
    kept = 0
    for j in range(first, min(first + BLOCK, size), WIDTH):
        kept |= at_most(load_whole(work.squares, j, np.float32), limit) << int(j - first)
    if size - first < BLOCK:
        kept &= (1 << int(size - first)) - 1
    return kept


@helper
def refined_distance(work: Any, queries: Any, i: int, j: int, unit: float) -> float:
    """The distance from row i of the coded `queries` to target j, or (2) in the rare case that this is more."""
    error = queries.errors[i] + work.targets.errors[j]
    along = (work.alignment + _REFINE_MARGIN) * error
    across = (1 - work.alignment * work.alignment) * error * error
    least = math.sqrt(max(work.squares[j] - across, 0)) - along
    return max(measured(queries.rows[i], work.targets.rows[j]), least * unit / REFINE_FACTOR)


@helper
def encode_targets(targets: Any, start: int, size: int, work: Any) -> tuple[float, Any]:
    """Quantize `size` members from `start` on, each with a radius of 0. Returns the unit, and their largest error."""
    copy_rows(targets.rows, targets.indices, start, start + size, work.targets.rows)
    unit = find_centre(work.targets.rows[:size], work.centre)
    encode(work.targets, size, work.centre, unit)
    pack(work.targets, size, work.panels)
    errors = spread(np.float32(0))
    for j in range(0, padded(size), WIDTH):
        errors = maximum(errors, load_whole(work.targets.errors, j, np.float32))
        store_whole(work.radii, j, spread(np.float32(0)))
    return unit, largest(errors)


@helper
def multiply_batch(queries: Any, first: int, stop: int, size: int, unit: float, work: Any) -> int:
    """Quantize a batch of the members from `first` up to `stop`, and fill `work.dots`. Returns how many it took."""
    count = min(len(work.dots), stop - first)
    for member in range(first, first + count):
        prefetch(point_of(queries, member).keys)
    copy_rows(queries.rows, queries.indices, first, first + count, work.queries.rows)
    encode(work.queries, count, work.centre, unit)
    multiply(work.queries, count, work.panels, size, work.dots)
    return count


@helper
def find_squares(work: Any, queries: Any, i: int, size: int) -> None:
    """Fill `work.squares` for row i of the coded `queries`, as |p|^2 + |q|^2 - 2 p.q of the scaled codes p and q."""
    dots = work.dots[i]
    query_norm = spread(queries.squared_norms[i])
    twice_the_scale = spread(queries.scales[i] + queries.scales[i])
    for j in range(0, padded(size), WIDTH):
        products = load_whole(dots, j, np.float32) * load_whole(work.targets.scales, j, np.float32)
        norms = query_norm + load_whole(work.targets.squared_norms, j, np.float32)
        store_whole(work.squares, j, norms - twice_the_scale * products)


@helper
def first_radius(work: Any, keys: Any, wanted: int, size: int, error: float, unit: float, mask: int) -> float:
    """The radius with which a query, whose list is `keys`, begins to filter a group. `error` bounds E.

    A list that is not full has an infinite radius, at which every target would be measured. The codes give a shorter
    one that still holds `wanted` targets, enough to fill the list: r <= c + E, by the triangle inequality.
    """
    if len(keys) == 0:
        return 0.0
    if keys[-1] != NONE or wanted > size:
        return filter_radius(radius_of(keys, mask), unit)
    return (math.sqrt(square_that_holds(work, wanted, size)) + error) * 1.001  # for the rounding of c
