"""Nearest neighbours by sign bits: those *sift* the pairs, and the few that pass are measured.

Let a query and a target lie q and t from the centre of their group, at an angle whose cosine is c. Their squared
distance is (q - t)^2 + 2 q t (1 - c). The lengths are known, and `signs_loops` estimates c. That estimate plus a
*margin* gives the pair's *bound*, below which its distance is unlikely to lie. A pair passes if its bound is within the
radius of either end: the distance of the worst neighbour in its list. Lengths are in multiples of the group's `unit`.

The bound is a guess, and near the radius it is often wrong. So a pair might pass a long radius and fail a short one
that it is within, and the lists would depend on the order of the pairs. Therefore no pair is recorded as nearer than
its bound: one that fails has a key that the list would refuse. A key may thus overstate a distance. Once the pair is
pushed with its true distance, as the local join does, that takes the key's place.

`sifted.py` allocates the arrays, and `groups_loops` has the terms.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mpimst.geometry.codes_loops import find_centre
from mpimst.geometry.distances_loops import copy_rows, prefetch_row
from mpimst.geometry.groups_loops import Point, Side, measured, point_of, square_that_holds
from mpimst.geometry.lists_loops import NONE, key_of, push, push_new, radius_of
from mpimst.geometry.signs_loops import centre_row, count_mismatches, encode_levels, encode_signs, has_direction
from mpimst.host.compiler.declare import (
    Float32s1D,
    Int8s1D,
    Int8s3D,
    Int32s2D,
    Int64s1D,
    Reals1D,
    Reals2D,
    UInt8s1D,
    helper,
    kernel,
)
from mpimst.host.compiler.vectors import (
    LOOKUP_COLUMNS,
    WIDTH,
    at_most,
    load_whole,
    lowest_bit,
    maximum,
    prefetch,
    spread,
    store_whole,
)

_BLOCK = LOOKUP_COLUMNS  # targets that are sifted at once: one for each bit of an integer
_RADIUS_FACTOR = 1 + 2.0**-16  # for float32's rounding, so that a pair that fails is surely beyond the radius


class SignBuffers(NamedTuple):
    """Room for one group. Here i counts the queries of a batch, and j the targets of the group."""

    margin: float  # that is added to the estimate of a cosine
    flips: Float32s1D  # by coordinate, 1 or -1
    all_tables: UInt8s1D
    centre: Reals1D
    offset: Float32s1D  # of the row that is being coded
    signs: Int8s1D  # of that row, if it is a target

    target_rows: Reals2D  # [j]
    target_lengths: Float32s1D  # [j]: infinite for padding
    target_factors: Float32s1D  # [j]: its length if it has a direction, and else 0
    target_radii: Float32s1D  # [j]: its radius, from `_squared`
    panels: Int8s3D

    query_rows: Reals2D  # [i]
    query_lengths: Float32s1D  # [i]
    query_sizes: Float32s1D  # [i]: the sum of its |level|
    query_tables: Int32s2D  # [i]

    mismatches: Int32s2D  # [i, j]
    squares: Float32s1D  # [j]: its squared bound, for the current query
    minima: Float32s1D  # scratch for `square_that_holds`
    long_list: Int64s1D  # scratch for `push_new`


@helper
def _squared(radius: float, unit: float) -> Any:
    """A radius, as `_sift` takes it."""
    in_units = radius * (_RADIUS_FACTOR / unit)
    return np.float32(max(in_units * in_units, 1e-36))


@helper
def _encode_targets(targets: Any, start: int, size: int, work: Any) -> float:
    """Code `size` members from `start` on, each with a radius of 0. Returns the unit."""
    copy_rows(targets.rows, targets.indices, start, start + size, work.target_rows)
    unit = find_centre(work.target_rows[:size], work.centre)
    for j in range(size):
        length = centre_row(work.target_rows[j], work.centre, unit, work.offset)
        encode_signs(work.offset, length, work.flips, work.signs, work.panels, j)
        work.target_lengths[j] = length
        work.target_factors[j] = length if has_direction(length) else 0
        work.target_radii[j] = 0
    for j in range(size, -(-size // _BLOCK) * _BLOCK):
        work.target_lengths[j] = np.inf
        work.target_factors[j] = 0
        work.target_radii[j] = 0
    return unit


@helper
def _encode_batch(queries: Any, first: int, stop: int, size: int, unit: float, work: Any) -> int:
    """Code a batch of the members from `first` up to `stop`, and fill `work.mismatches`. Returns how many it took."""
    count = min(len(work.query_rows), stop - first)
    copy_rows(queries.rows, queries.indices, first, first + count, work.query_rows)
    for i in range(count):
        length = centre_row(work.query_rows[i], work.centre, unit, work.offset)
        work.query_lengths[i] = length
        work.query_sizes[i] = encode_levels(work.offset, length, work.flips, work.query_tables[i])
    count_mismatches(work.all_tables, work.query_tables, count, work.panels, size, work.mismatches)
    return count


@helper
def _prefetch_query(queries: Any, member: int) -> None:
    if member < len(queries.indices):
        prefetch(point_of(queries, member).keys)
        prefetch_row(queries.rows.local, queries.rows.ghosts, queries.indices, member)


@helper
def _find_bounds(work: Any, i: int, size: int) -> None:
    """Fill `work.squares` for query i. Without a direction on both sides, they are those of the triangle inequality."""
    length = work.query_lengths[i]
    factor = 2 * length if work.query_sizes[i] > 0 else 0
    query_length = spread(np.float32(length))
    for_a_mismatch = spread(np.float32(2 * factor / max(work.query_sizes[i], 1)))
    for_the_margin = spread(np.float32(factor * work.margin))
    mismatches = work.mismatches[i]
    for first in range(0, size, _BLOCK):
        for j in range(first, first + _BLOCK, WIDTH):
            along = query_length - load_whole(work.target_lengths, j, np.float32)
            across = load_whole(mismatches, j, np.float32) * for_a_mismatch - for_the_margin
            store_whole(work.squares, j, along * along + across * load_whole(work.target_factors, j, np.float32))


@helper
def _sift(work: Any, first: int, size: int, query_square: Any) -> int:
    """Which of a block of targets pass the query's radius or their own. Bit b is target `first` + b."""
    passed = 0
    for step in range(0, _BLOCK, WIDTH):
        limits = maximum(spread(query_square), load_whole(work.target_radii, first + step, np.float32))
        passed |= at_most(load_whole(work.squares, first + step, np.float32), limits) << step
    if size - first < _BLOCK:
        passed &= (1 << int(size - first)) - 1  # the rest is padding
    return passed


@helper
def _recorded_distance(work: Any, i: int, j: int, unit: float) -> float:
    return max(measured(work.query_rows[i], work.target_rows[j]), math.sqrt(max(work.squares[j], 0)) * unit)


@kernel
def sift(queries: Side, targets: Side, mask: int, work: SignBuffers) -> None:
    """In each group, push every target to every query's list, and every query to every target's.

    The targets must have lists. Two points with the same label are not compared.
    """
    batch_size = len(work.query_rows)
    for group in range(len(targets.bounds) - 1):
        start = targets.bounds[group]
        size = targets.bounds[group + 1] - start
        first_query = queries.bounds[group]
        stop_query = queries.bounds[group + 1]
        if size == 0 or first_query == stop_query:
            continue
        unit = _encode_targets(targets, start, size, work)
        for j in range(size):
            work.target_radii[j] = _squared(radius_of(point_of(targets, start + j).keys, mask), unit)
        for batch in range(first_query, stop_query, batch_size):
            for i in range(_encode_batch(queries, batch, stop_query, size, unit, work)):
                _prefetch_query(queries, batch + i + batch_size)
                _find_bounds(work, i, size)
                _sift_query(work, i, point_of(queries, batch + i), targets, start, size, unit, mask)


@helper
def _sift_query(work: Any, i: int, query: Point, targets: Any, start: int, size: int, unit: float, mask: int) -> None:
    """`sift`, for query i of the batch. Both sides' radii shrink as their lists improve."""
    has_list = len(query.keys) > 0
    query_square = _squared(radius_of(query.keys, mask) if has_list else 0, unit)
    for first in range(0, size, _BLOCK):
        passed = _sift(work, first, size, query_square)
        while passed:
            j = first + lowest_bit(passed)
            passed &= passed - 1  # clears that bit
            target = point_of(targets, start + j)
            if target.label == query.label:
                continue
            distance = _recorded_distance(work, i, j, unit)
            key = key_of(distance, target.id, mask)
            if has_list and key < query.keys[-1]:
                push(query.keys, key, mask)
                query_square = _squared(radius_of(query.keys, mask), unit)
            key = key_of(distance, query.id, mask)
            if key < target.keys[-1]:
                push(target.keys, key, mask)
                work.target_radii[j] = _squared(radius_of(target.keys, mask), unit)


@kernel
def rank(queries: Side, targets: Side, mask: int, work: SignBuffers, trusted: float) -> None:
    """In each group, push every target to every query's list, which may be long. No list may hold a target already.

    trusted: a pair whose squared bound exceeds this times q t is not measured, and is recorded at its bound.
    """
    batch_size = len(work.query_rows)
    for group in range(len(targets.bounds) - 1):
        start = targets.bounds[group]
        size = targets.bounds[group + 1] - start
        first_query = queries.bounds[group]
        stop_query = queries.bounds[group + 1]
        if size == 0 or first_query == stop_query:
            continue
        unit = _encode_targets(targets, start, size, work)
        target_ids = targets.ids[start : start + size]
        for batch in range(first_query, stop_query, batch_size):
            for i in range(_encode_batch(queries, batch, stop_query, size, unit, work)):
                _prefetch_query(queries, batch + i + batch_size)
                _find_bounds(work, i, size)
                _rank_query(work, i, point_of(queries, batch + i).keys, target_ids, trusted, unit, mask)


@helper
def _rank_query(work: Any, i: int, keys: Any, target_ids: Any, trusted: float, unit: float, mask: int) -> None:
    """`rank`, for query i of the batch. Its list is updated in `work.long_list`."""
    size = len(target_ids)
    long_list = work.long_list
    for k in range(len(keys)):
        long_list[k + 1] = keys[k]

    # A list that is not full has an infinite radius, which all would pass. So the most promising targets go first.
    is_filling = keys[-1] == NONE and len(keys) < size
    for turn in range(2 if is_filling else 1):
        if is_filling and turn == 0:
            square = np.float32(square_that_holds(work, len(keys), size))
        else:
            square = _squared(radius_of(long_list[: len(keys) + 1], mask), unit)
        for first in range(0, size, _BLOCK):
            passed = _sift(work, first, size, square)
            while passed:
                j = first + lowest_bit(passed)
                passed &= passed - 1
                product = work.query_lengths[i] * work.target_factors[j]
                if product > 0 and work.query_sizes[i] > 0 and work.squares[j] > trusted * product:
                    distance = math.sqrt(work.squares[j]) * unit
                else:
                    distance = _recorded_distance(work, i, j, unit)
                push_new(long_list, key_of(distance, target_ids[j], mask))
                work.squares[j] = np.inf  # so that it does not pass again
    for k in range(len(keys)):
        keys[k] = long_list[k + 1]
