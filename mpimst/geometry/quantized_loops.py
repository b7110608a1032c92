"""Nearest neighbours by 8-bit codes. `filter_loops` has the method and its error bound, and `groups_loops` the terms.

    compare          updates the lists of both the queries and the targets
    compare_roughly  updates only the queries' lists, and takes the codes' own distance where that is close enough
    prim             finds the minimum spanning tree of each group, and its members' lists
    within           finds all pairs within given distances, and never misses one

`quantized.py` allocates their arrays and calls them. (1) and (2) are the bounds of `filter_loops`.
"""

import math
from typing import Any

import numpy as np

from mpimst.geometry.codes_loops import multiply
from mpimst.geometry.filter_loops import (
    BLOCK,
    REFINE_FACTOR,
    GroupBuffers,
    encode_targets,
    filter_block,
    filter_plainly,
    filter_radius,
    find_squares,
    first_radius,
    multiply_batch,
    refined_distance,
)
from mpimst.geometry.groups_loops import Point, Side, point_of
from mpimst.geometry.lists_loops import NONE, key_of, push, push_new, radius_of
from mpimst.host.compiler.declare import (
    Float64s1D,
    Int64s1D,
    Int64s2D,
    helper,
    kernel,
)
from mpimst.host.compiler.vectors import (
    count_bits,
    lowest_bit,
)

_TARGET_MASK = 2**16 - 1  # the bits of a key that hold a target's index in its group
# `encode` computes the errors with an allowance for its own rounding, which keeps each above 0.27% of its row's offset.
# That is generous, but is no proof. Only `within` must never miss a pair, so only it widens them further.
_ERROR_FACTOR = 1.05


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
        unit, target_error = encode_targets(targets, start, size, work)
        if targets.neighbour_lists.shape[1] > 0:
            for j in range(size):
                work.radii[j] = filter_radius(radius_of(point_of(targets, start + j).keys, mask), unit)
        for batch in range(first_query, stop_query, len(work.dots)):
            for i in range(multiply_batch(queries, batch, stop_query, size, unit, work)):
                query = point_of(queries, batch + i)
                wanted = len(query.keys) + 1  # one may be the query itself
                error = work.queries.errors[i] + target_error
                find_squares(work, work.queries, i, size)
                radius = first_radius(work, query.keys, wanted, size, error, unit, mask)
                _compare_query(work, i, query, radius, targets, start, size, unit, mask)


@helper
def _compare_query(
    work: Any, i: int, query: Point, radius: float, targets: Any, start: int, size: int, unit: float, mask: int
) -> None:
    """`compare`, for query i of the batch. Both sides' radii shrink as their lists improve."""
    for first in range(0, size, BLOCK):
        kept = filter_block(work, first, size, radius, work.queries.errors[i])
        while kept:
            j = first + lowest_bit(kept)
            kept &= kept - 1  # clears that bit
            target = point_of(targets, start + j)
            if target.label == query.label:
                continue
            distance = refined_distance(work, work.queries, i, j, unit)
            if len(query.keys) > 0:
                push(query.keys, key_of(distance, target.id, mask), mask)
            if len(target.keys) > 0:
                push(target.keys, key_of(distance, query.id, mask), mask)
                work.radii[j] = filter_radius(radius_of(target.keys, mask), unit)
        if len(query.keys) > 0:
            radius = min(radius, filter_radius(radius_of(query.keys, mask), unit))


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
        unit, target_error = encode_targets(targets, start, size, work)
        for batch in range(first_query, stop_query, len(work.dots)):
            for i in range(multiply_batch(queries, batch, stop_query, size, unit, work)):
                keys = point_of(queries, batch + i).keys
                find_squares(work, work.queries, i, size)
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
    radius = first_radius(work, keys, len(keys), size, 0, unit, mask)
    is_plain = radius > (far + 2) * error
    if not is_plain and keys[-1] == NONE:
        radius += 1.001 * error

    is_loaded = False
    for first in range(0, size, BLOCK):
        kept = (
            filter_plainly(work, first, size, radius)
            if is_plain
            else filter_block(work, first, size, radius, own_error)
        )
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
                distance = refined_distance(work, work.queries, i, j, unit)
            push_new(work.long_list, key_of(distance, target_ids[j], mask))
    if is_loaded:
        for k in range(len(keys)):
            keys[k] = work.long_list[k + 1]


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
        unit, _ = encode_targets(groups, start, size, work)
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
            find_squares(work, work.targets, i, size)
            # A group is always searched whole and in one order, so the filter's own allowance for errors will do.
            radius = first_radius(work, keys, len(keys) + 1, size, 0, unit, mask)  # one is the query itself
            for first in range(0, size, BLOCK):
                kept = filter_block(work, first, size, radius, work.targets.errors[i])
                while kept:
                    j = first + lowest_bit(kept)
                    kept &= kept - 1
                    if j == i:
                        continue
                    distance = refined_distance(work, work.targets, i, j, unit)
                    if len(keys) > 0:
                        push(keys, key_of(distance, groups.ids[start + j], mask), mask)
                    if queue[j] != NONE and distance < lengths[start + j]:
                        parents[start + j] = start + i
                        lengths[start + j] = distance
                        queue[j] = key_of(distance, j, _TARGET_MASK)
                        work.radii[j] = filter_radius(distance, unit)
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
    unit, _ = encode_targets(targets, 0, size, work)
    for j in range(size):
        work.radii[j] = filter_radius(target_radii[j], unit)
        work.targets.errors[j] *= _ERROR_FACTOR
    found = 0
    for batch in range(0, len(queries.indices), len(work.dots)):
        for i in range(multiply_batch(queries, batch, len(queries.indices), size, unit, work)):
            query_error = work.queries.errors[i] * _ERROR_FACTOR
            radius = filter_radius(query_radii[batch + i], unit)
            find_squares(work, work.queries, i, size)
            for first in range(0, size, BLOCK):
                kept = filter_block(work, first, size, radius, query_error)
                if found + count_bits(kept) > len(least):
                    return -1
                while kept:
                    j = first + lowest_bit(kept)
                    kept &= kept - 1
                    gap = math.sqrt(max(work.squares[j], 0)) - query_error - work.targets.errors[j]
                    pairs[0, found] = batch + i
                    pairs[1, found] = j
                    least[found] = max(gap, 0) * unit / REFINE_FACTOR
                    found += 1
    return found
