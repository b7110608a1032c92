"""Nearest neighbours by filter and refine: quantized codes rule out most pairs, and the rest are measured.

The work comes in groups. Each has a few hundred *targets*, such as an IVF list, and the *queries* that probe them.
Both are quantized about the targets' centre (`codes_loops`), and one integer matrix product gives the distances
between all their codes. Those are in multiples of the group's `unit`, a length about as large as the targets' offsets
from the centre, which keeps float32 in range. `_filter` then keeps the pairs that may be within the *radius*, the
distance of the worst neighbour found so far. The comment above it derives its bound, and says when that can fail.

A point's neighbour list is a sorted array of keys of fixed length (`lists_loops`). A key is the bits of a distance,
with the neighbour's id in place of the low bits of `mask`, so that ties go to the lower id. NONE marks an empty entry.
`push` enters a key, and the last may fall out; a neighbour that comes twice keeps its lesser key. `radius_of` is the
last key's distance, rounded up, or infinity while an entry is empty. Below, a "list" is always a neighbour list.

    compare          updates the lists of both the queries and the targets
    compare_roughly  updates only the queries' lists, and takes the codes' own distance where that is close enough
    prim             finds the minimum spanning tree of each group, and its members' lists
    within           finds all pairs within given distances, and never misses one

`quantized.py` allocates their arrays and calls them. `load_whole`, `maximum` and the like work on vectors of WIDTH
numbers, and `spread(x)` is a vector full of x.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mpimst.geometry.codes_loops import Coded, encode, find_centre, multiply, pack, padded
from mpimst.geometry.distances_loops import copy_rows
from mpimst.geometry.groups_loops import Point, Side, measured, point_of, square_that_holds
from mpimst.geometry.lists_loops import NONE, key_of, push, push_new, radius_of
from mpimst.host.compiler.declare import (
    Float32s1D,
    Float64s1D,
    Int32s2D,
    Int32s3D,
    Int64s1D,
    Int64s2D,
    Reals1D,
    helper,
    kernel,
)
from mpimst.host.compiler.vectors import (
    WIDTH,
    at_most,
    count_bits,
    largest,
    load_whole,
    lowest_bit,
    maximum,
    prefetch,
    spread,
    store_whole,
)

_BLOCK = 64  # targets that are filtered at once: one for each bit of an integer
_TARGET_MASK = 2**16 - 1  # the bits of a key that hold a target's index in its group


class GroupBuffers(NamedTuple):
    """Room for one group. Here i counts the queries of a batch, and j the targets of the group."""

    queries: Coded  # [i]: their rows, codes, scales and errors
    targets: Coded  # [j]
    centre: Reals1D
    panels: Int32s3D  # the targets' codes, laid out for `multiply`
    dots: Int32s2D  # [i, j]: the products of the codes
    squares: Float32s1D  # [j]: the squared distance from the current query's code; infinite for padding
    radii: Float32s1D  # [j]: how near a query must be to matter to that target, from `_filter_radius`
    minima: Float32s1D  # scratch for `_first_radius`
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
# `_filter` drops a pair that breaks (1) with the radius in place of r. With a < 1 the supposition is false for a rare
# pair, so a true neighbour or tree edge can be lost, to one that is longer by at most E. Such a pair would be
# dropped under a short radius and kept under a long one, and the lists would depend on the order of the pairs.
# So `_refined_distance` never returns less than (2). A pair that is dropped then has a key beyond the radius, and the
# list would have refused it anyway. That is why the lists are the same for any ranks and batches.
#
# Both allow for float32's rounding, by a margin on a and a factor on the distance. The filter's must be the wider.
_REFINE_MARGIN = 2.0**-8
_REFINE_FACTOR = 1 + 2.0**-18
_FILTER_MARGIN = _REFINE_MARGIN + 2.0**-11
_FILTER_FACTOR = 1 + 2.0**-16
# `encode` computes the errors with an allowance for its own rounding, which keeps each above 0.27% of its row's offset.
# That is generous, but is no proof. Only `within` must never miss a pair, so only it widens them further.
_ERROR_FACTOR = 1.05


@helper
def _filter_radius(radius: float, unit: float) -> float:
    """A distance between rows, as `_filter` takes it."""
    return radius * (_FILTER_FACTOR / unit)


@helper
def _filter(work: Any, first: int, size: int, query_radius: float, query_error: float) -> int:
    """Which of a block of targets satisfy (1), at the query's radius or at their own. Bit b is target `first` + b."""
    along = spread(np.float32(work.alignment + _FILTER_MARGIN))
    across = spread(np.float32(1 - work.alignment * work.alignment))
    kept = 0
    for j in range(first, min(first + _BLOCK, size), WIDTH):
        radii = maximum(spread(np.float32(query_radius)), load_whole(work.radii, j, np.float32))
        errors = spread(np.float32(query_error)) + load_whole(work.targets.errors, j, np.float32)
        lengthened = radii + along * errors
        limits = lengthened * lengthened + across * errors * errors
        kept |= at_most(load_whole(work.squares, j, np.float32), limits) << int(j - first)
    if size - first < _BLOCK:
        kept &= (1 << int(size - first)) - 1  # the rest is padding
    return kept


@helper
def _refined_distance(work: Any, queries: Any, i: int, j: int, unit: float) -> float:
    """The distance from row i of the coded `queries` to target j, or (2) in the rare case that this is more."""
    error = queries.errors[i] + work.targets.errors[j]
    along = (work.alignment + _REFINE_MARGIN) * error
    across = (1 - work.alignment * work.alignment) * error * error
    least = math.sqrt(max(work.squares[j] - across, 0)) - along
    return max(measured(queries.rows[i], work.targets.rows[j]), least * unit / _REFINE_FACTOR)


# The steps that the kernels share.


@helper
def _encode_targets(targets: Any, start: int, size: int, work: Any) -> tuple[float, Any]:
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
def _multiply_batch(queries: Any, first: int, stop: int, size: int, unit: float, work: Any) -> int:
    """Quantize a batch of the members from `first` up to `stop`, and fill `work.dots`. Returns how many it took."""
    count = min(len(work.dots), stop - first)
    for member in range(first, first + count):
        prefetch(point_of(queries, member).keys)
    copy_rows(queries.rows, queries.indices, first, first + count, work.queries.rows)
    encode(work.queries, count, work.centre, unit)
    multiply(work.queries, count, work.panels, size, work.dots)
    return count


@helper
def _find_squares(work: Any, queries: Any, i: int, size: int) -> None:
    """Fill `work.squares` for row i of the coded `queries`, as |p|^2 + |q|^2 - 2 p.q of the scaled codes p and q."""
    dots = work.dots[i]
    query_norm = spread(queries.squared_norms[i])
    twice_the_scale = spread(queries.scales[i] + queries.scales[i])
    for j in range(0, padded(size), WIDTH):
        products = load_whole(dots, j, np.float32) * load_whole(work.targets.scales, j, np.float32)
        norms = query_norm + load_whole(work.targets.squared_norms, j, np.float32)
        store_whole(work.squares, j, norms - twice_the_scale * products)


@helper
def _first_radius(work: Any, keys: Any, wanted: int, size: int, error: float, unit: float, mask: int) -> float:
    """The radius with which a query, whose list is `keys`, begins to filter a group. `error` bounds E.

    A list that is not full has an infinite radius, at which every target would be measured. The codes give a shorter
    one that still holds `wanted` targets, enough to fill the list: r <= c + E, by the triangle inequality.
    """
    if len(keys) == 0:
        return 0.0
    if keys[-1] != NONE or wanted > size:
        return _filter_radius(radius_of(keys, mask), unit)
    return (math.sqrt(square_that_holds(work, wanted, size)) + error) * 1.001  # for the rounding of c


# The kernels.


@kernel
def compare(queries: Side, targets: Side, mask: int, work: GroupBuffers) -> None:
    """In each group, push every target to every query's list, and every query to every target's.

    A side whose lists have no entries collects nothing. Two points with the same label are not compared.
    """
    for group in range(len(targets.bounds) - 1):
        start = targets.bounds[group]
        size = targets.bounds[group + 1] - start
        first_query = queries.bounds[group]
        stop_query = queries.bounds[group + 1]
        if size == 0 or first_query == stop_query:
            continue
        unit, target_error = _encode_targets(targets, start, size, work)
        if targets.neighbour_lists.shape[1] > 0:
            for j in range(size):
                work.radii[j] = _filter_radius(radius_of(point_of(targets, start + j).keys, mask), unit)
        for batch in range(first_query, stop_query, len(work.dots)):
            for i in range(_multiply_batch(queries, batch, stop_query, size, unit, work)):
                query = point_of(queries, batch + i)
                wanted = len(query.keys) + 1  # one may be the query itself
                error = work.queries.errors[i] + target_error
                _find_squares(work, work.queries, i, size)
                radius = _first_radius(work, query.keys, wanted, size, error, unit, mask)
                _compare_query(work, i, query, radius, targets, start, size, unit, mask)


@helper
def _compare_query(
    work: Any, i: int, query: Point, radius: float, targets: Any, start: int, size: int, unit: float, mask: int
) -> None:
    """`compare`, for query i of the batch. Both sides' radii shrink as their lists improve."""
    for first in range(0, size, _BLOCK):
        kept = _filter(work, first, size, radius, work.queries.errors[i])
        while kept:
            j = first + lowest_bit(kept)
            kept &= kept - 1  # clears that bit
            target = point_of(targets, start + j)
            if target.label == query.label:
                continue
            distance = _refined_distance(work, work.queries, i, j, unit)
            if len(query.keys) > 0:
                push(query.keys, key_of(distance, target.id, mask), mask)
            if len(target.keys) > 0:
                push(target.keys, key_of(distance, query.id, mask), mask)
                work.radii[j] = _filter_radius(radius_of(target.keys, mask), unit)
        if len(query.keys) > 0:
            radius = min(radius, _filter_radius(radius_of(query.keys, mask), unit))


@kernel
def compare_roughly(queries: Side, targets: Side, mask: int, work: GroupBuffers) -> None:
    """In each group, push every target to every query's list, at a distance that is only approximate.

    It is off by about a percent as a rule, and by a few percent at most.
    That is enough to find a row's nearest centroids. No list may hold one of the targets already.
    """
    for group in range(len(targets.bounds) - 1):
        start = targets.bounds[group]
        size = targets.bounds[group + 1] - start
        first_query = queries.bounds[group]
        stop_query = queries.bounds[group + 1]
        if size == 0 or first_query == stop_query:
            continue
        unit, target_error = _encode_targets(targets, start, size, work)
        for batch in range(first_query, stop_query, len(work.dots)):
            for i in range(_multiply_batch(queries, batch, stop_query, size, unit, work)):
                keys = point_of(queries, batch + i).keys
                _find_squares(work, work.queries, i, size)
                ids = targets.ids[start : start + size]
                _compare_query_roughly(work, i, keys, ids, work.queries.errors[i] + target_error, unit, mask)


@helper
def _compare_query_roughly(work: Any, i: int, keys: Any, target_ids: Any, error: float, unit: float, mask: int) -> None:
    """`compare_roughly`, for query i of the batch. Its list is long, so it is updated in `work.long_list`.

    error: a bound on E.
    """
    size = len(target_ids)
    own_error = work.queries.errors[i]
    # By (1), c exceeds r by up to about a E + E^2 / 2r. From this many times E on, each term is a few percent at most.
    far = max(40 * work.alignment, 4)
    # As a rule the radius is beyond all pairs that are nearer than that, and then c needs no allowance for its error.
    radius = _first_radius(work, keys, len(keys), size, 0, unit, mask)
    is_plain = radius > (far + 2) * error
    if not is_plain and keys[-1] == NONE:
        radius += 1.001 * error

    is_loaded = False
    for first in range(0, size, _BLOCK):
        kept = _plain_filter(work, first, size, radius) if is_plain else _filter(work, first, size, radius, own_error)
        if kept and not is_loaded:
            for k in range(len(keys)):
                work.long_list[k + 1] = keys[k]
            is_loaded = True
        while kept:
            j = first + lowest_bit(kept)
            kept &= kept - 1
            if work.squares[j] > (far * (own_error + work.targets.errors[j])) ** 2:
                distance = math.sqrt(work.squares[j]) * unit  # c, which is never less than (2) either
            else:
                distance = _refined_distance(work, work.queries, i, j, unit)
            push_new(work.long_list, key_of(distance, target_ids[j], mask))
    if is_loaded:
        for k in range(len(keys)):
            keys[k] = work.long_list[k + 1]


@helper
def _plain_filter(work: Any, first: int, size: int, radius: float) -> int:
    """`_filter`, with no allowance for errors."""
    limit = spread(np.float32(radius * radius))
    kept = 0
    for j in range(first, min(first + _BLOCK, size), WIDTH):
        kept |= at_most(load_whole(work.squares, j, np.float32), limit) << int(j - first)
    if size - first < _BLOCK:
        kept &= (1 << int(size - first)) - 1
    return kept


@kernel
def prim(groups: Side, mask: int, work: GroupBuffers, parents: Int64s1D, lengths: Float64s1D, queue: Int64s1D) -> None:
    """Each group's minimum spanning tree by Prim's algorithm, and its members' lists if they have such.

    Gives each member its parent, which is a member too, and the length of the edge to it. A group's first member is
    its own parent, at an infinite length. A group has from 1 to 65,536 members, since `_TARGET_MASK` must hold j.

    The members are the targets, and each is also the query once, when it joins the tree. Until target j has joined,
    `queue[j]` is a key of its distance from the tree and of j, and its radius is that distance. So the filter keeps it
    if the query may be a nearer parent for it, or if it may enter the query's list: one pass serves both. Once it has
    joined, `queue[j]` is NONE and its radius is 0.
    """
    for group in range(len(groups.bounds) - 1):
        start = groups.bounds[group]
        size = groups.bounds[group + 1] - start
        unit, _ = _encode_targets(groups, start, size, work)
        multiply(work.targets, size, work.panels, size, work.dots)
        for j in range(size):
            parents[start + j] = start
            lengths[start + j] = np.inf
            queue[j] = NONE - 1  # farther than any distance
            work.radii[j] = np.inf
        i = 0
        for _ in range(size):
            queue[i] = NONE
            work.radii[i] = 0
            keys = point_of(groups, start + i).keys
            _find_squares(work, work.targets, i, size)
            # A group is always searched whole and in one order, so the filter's own allowance for errors will do.
            radius = _first_radius(work, keys, len(keys) + 1, size, 0, unit, mask)  # one is the query itself
            for first in range(0, size, _BLOCK):
                kept = _filter(work, first, size, radius, work.targets.errors[i])
                while kept:
                    j = first + lowest_bit(kept)
                    kept &= kept - 1
                    if j == i:
                        continue
                    distance = _refined_distance(work, work.targets, i, j, unit)
                    if len(keys) > 0:
                        push(keys, key_of(distance, groups.ids[start + j], mask), mask)
                    if queue[j] != NONE and distance < lengths[start + j]:
                        parents[start + j] = start + i
                        lengths[start + j] = distance
                        queue[j] = key_of(distance, j, _TARGET_MASK)
                        work.radii[j] = _filter_radius(distance, unit)
            nearest = NONE
            for j in range(size):
                nearest = min(nearest, queue[j])
            i = nearest & _TARGET_MASK


@kernel
def within(
    queries: Side,
    targets: Side,
    query_radii: Float64s1D,
    target_radii: Float64s1D,
    work: GroupBuffers,
    pairs: Int64s2D,
    least: Float64s1D,
) -> int:
    """List every pair of one group that is nearer than the radius of one of its rows, and a few more.

    The caller must set `work.alignment` to 1, or a pair could be missed. No pair is measured: a column of `pairs` gets
    its query and its target, and `least` gets its bound (2). Returns the number of pairs, or -1 if they do not fit.
    """
    size = len(targets.indices)
    unit, _ = _encode_targets(targets, 0, size, work)
    for j in range(size):
        work.radii[j] = _filter_radius(target_radii[j], unit)
        work.targets.errors[j] *= _ERROR_FACTOR
    found = 0
    for batch in range(0, len(queries.indices), len(work.dots)):
        for i in range(_multiply_batch(queries, batch, len(queries.indices), size, unit, work)):
            query_error = work.queries.errors[i] * _ERROR_FACTOR
            radius = _filter_radius(query_radii[batch + i], unit)
            _find_squares(work, work.queries, i, size)
            for first in range(0, size, _BLOCK):
                kept = _filter(work, first, size, radius, query_error)
                if found + count_bits(kept) > len(least):
                    return -1
                while kept:
                    j = first + lowest_bit(kept)
                    kept &= kept - 1
                    gap = math.sqrt(max(work.squares[j], 0)) - query_error - work.targets.errors[j]
                    pairs[0, found] = batch + i
                    pairs[1, found] = j
                    least[found] = max(gap, 0) * unit / _REFINE_FACTOR
                    found += 1
    return found
