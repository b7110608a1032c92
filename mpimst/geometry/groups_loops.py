"""What the kernels that compare groups of rows share, and the two that need no codes.

The work comes in groups. Each has *targets*, such as the members of an IVF list, and the *queries* that meet them.
Both are first copied into padded rows of float32 or float64. Below, a "list" is a neighbour list (`lists_loops`).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mpimst.geometry.codes_loops import padded
from mpimst.geometry.distances_loops import RawRows, careful_distance, copy_rows, prefetch_row
from mpimst.geometry.lists_loops import NONE, key_of, push
from mpimst.host.compiler.declare import Int64s1D, Int64s2D, Reals2D, helper, kernel
from mpimst.host.compiler.vectors import (
    WIDTH,
    at_most,
    count_bits,
    largest,
    load_whole,
    maximum,
    minimum,
    prefetch,
    spread,
    store_whole,
    total,
)

ROW_STEP = 2 * WIDTH  # copies of rows are padded to a multiple of this
_BISECTIONS = 7


class Side(NamedTuple):
    """The queries or the targets of all groups, laid end to end. A *member* is an index into that sequence."""

    rows: RawRows  # this rank's rows, and after them its ghost rows
    indices: Int64s1D  # for each member, its local index, in `rows` and in the lists
    ids: Int64s1D  # for each member, what keys call it: its position, or a centroid's number
    labels: Int64s1D  # for each member. Two with the same label are not compared
    bounds: Int64s1D  # group g has the members from bounds[g] up to bounds[g + 1]
    neighbour_lists: Int64s2D  # (this rank's rows, k) keys; with no columns if this side collects no neighbours
    ghost_neighbour_lists: Int64s2D  # the same for the ghost rows


class Point(NamedTuple):
    """One member of a side."""

    id: int
    label: int
    keys: Int64s1D  # its list


@helper
def point_of(side: Any, member: int) -> Point:
    index = side.indices[member]
    own_count = len(side.neighbour_lists)
    keys = side.neighbour_lists[index] if index < own_count else side.ghost_neighbour_lists[index - own_count]
    return Point(side.ids[member], side.labels[member], keys)


@helper
def measured(a: Any, b: Any) -> float:
    """The distance between two padded rows, in their own precision unless its square is near the end of its range."""
    real = a.dtype.type
    # Two sums, so that no addition has to wait for the one before.
    even = spread(real(0))
    odd = spread(real(0))
    for k in range(0, len(a), ROW_STEP):
        gaps = load_whole(a, k, real) - load_whole(b, k, real)
        even = even + gaps * gaps
        gaps = load_whole(a, k + WIDTH, real) - load_whole(b, k + WIDTH, real)
        odd = odd + gaps * gaps
    square = total(even + odd)
    return math.sqrt(square) if 1e-30 < square < 1e30 else careful_distance(a, b)


@helper
def square_that_holds(work: Any, wanted: int, size: int) -> Any:
    """An upper bound on the `wanted`-th least of `work.squares`. It is much cheaper than finding that exactly.

    Target j goes into set j % sets, where there are somewhat more sets than `wanted`. Each set's minimum is a different
    target's square, so it is enough to bisect for a number that `wanted` of those minima do not exceed.

    Whole vectors are read, padding and all. Its squares must be infinite, so it can only loosen the bound.
    """
    sets = padded(min(3 * wanted // 2, size))
    lowest = spread(np.float32(np.inf))
    highest = spread(np.float32(0))
    for first in range(0, sets, WIDTH):
        minima = load_whole(work.squares, first, np.float32)
        for j in range(first + sets, size, sets):
            minima = minimum(minima, load_whole(work.squares, j, np.float32))
        store_whole(work.minima, first, minima)
        lowest = minimum(lowest, minima)
        highest = maximum(highest, minima)
    too_small = -largest(spread(np.float32(0)) - lowest)  # the least of `lowest`
    enough = largest(highest)
    for _ in range(_BISECTIONS):
        middle = (too_small + enough) * np.float32(0.5)
        held = 0
        for first in range(0, sets, WIDTH):
            held += count_bits(at_most(load_whole(work.minima, first, np.float32), spread(middle)))
        if held >= wanted:
            enough = middle
        else:
            too_small = middle
    return max(enough, np.float32(0))


@kernel
def scan(queries: Side, targets: Side, mask: int, rows: Reals2D, nearest: Int64s1D) -> None:
    """Give each query the key of the `nearest` target in its group. For so few queries that codes would not pay.

    rows: room for a query and then for the targets of a group.
    """
    for group in range(len(targets.bounds) - 1):
        start = targets.bounds[group]
        stop = targets.bounds[group + 1]
        copy_rows(targets.rows, targets.indices, start, stop, rows[1:])
        for query in range(queries.bounds[group], queries.bounds[group + 1]):
            copy_rows(queries.rows, queries.indices, query, query + 1, rows)
            nearest[query] = NONE
            for target in range(start, stop):
                distance = measured(rows[0], rows[1 + target - start])
                nearest[query] = min(nearest[query], key_of(distance, targets.ids[target], mask))


@kernel
def local_join(groups: Side, mask: int, rows: Reals2D) -> None:
    """Push the members of each small group to each other's lists. `rows` is room for a group."""
    for group in range(len(groups.bounds) - 1):
        start = groups.bounds[group]
        stop = groups.bounds[group + 1]
        copy_rows(groups.rows, groups.indices, start, stop, rows)
        for member in range(start, stop):
            # The next group's members lie all over the memory, and arrive while this one is compared.
            ahead = member + stop - start
            if ahead < len(groups.indices):
                prefetch(point_of(groups, ahead).keys)
                prefetch_row(groups.rows.local, groups.rows.ghosts, groups.indices, ahead)
            one = point_of(groups, member)
            for earlier in range(start, member):
                other = point_of(groups, earlier)
                if one.label != other.label:
                    distance = measured(rows[member - start], rows[earlier - start])
                    push(one.keys, key_of(distance, other.id, mask), mask)
                    push(other.keys, key_of(distance, one.id, mask), mask)
