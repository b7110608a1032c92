"""Searching a k-d tree for the nearest points that have another label. Ties are all visited, and the lower id wins.

What a point has found is a list of keys, as in `lists_loops`. But those give up the last bits of a distance to the id.
With the mask FULL_PRECISION a list is one neighbour in two numbers instead: its ID, and all the BITS of its distance.

If the tree has core distances, a distance is the mutual reachability: at least the core distance of each end.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mpimst.geometry.lists_loops import NONE, key_of, push, radius_of
from mpimst.host.compiler.declare import Float64s1D, Float64s2D, Int64s1D, Int64s2D, helper, kernel
from mpimst.host.compiler.vectors import at_most, load_whole, lowest_bit, maximum, spread, store_whole
from mpimst.kdtree.boxes_loops import LEAF, Boxes

FULL_PRECISION = 0
ID, BITS = range(2)  # the bits come last, where `radius_of` looks

_SAFE = 1 + 2.0**-40  # for the rounding of a square
_FARTHEST = 1e300  # a square, which only padding exceeds


class Labelled(NamedTuple):
    boxes: Boxes
    labels: Int64s1D  # of the points, from 0 on
    of_nodes: Int64s1D
    cores: Float64s1D  # squared, of the points and padded to whole leaves; or empty
    least_cores: Float64s1D  # of the nodes; or empty
    waiting: Int64s1D  # room for a node at each depth
    gaps: Float64s1D  # for the squared distances to those
    squares: Float64s1D  # and for a leaf


class Query(NamedTuple):
    point: Float64s1D
    label: int
    core: float  # squared
    keys: Int64s1D  # its list


@helper
def _push_neighbour(keys: Any, distance: float, candidate: int, mask: int) -> None:
    if mask != FULL_PRECISION:
        push(keys, key_of(distance, candidate, mask), mask)
        return
    bits = np.float64(distance).view(np.int64)
    if bits < keys[BITS] or (bits == keys[BITS] and candidate < keys[ID]):
        keys[ID] = candidate
        keys[BITS] = bits


@helper
def _limit(reach: float) -> float:
    return min(reach * reach * _SAFE, _FARTHEST)


@helper
def _to_box(boxes: Any, node: int, low: Any, high: Any) -> float:
    """The squared distance from a node's box to another, or to a point as both corners."""
    square = 0.0
    for axis in range(len(low)):
        gap = max(boxes.low[node, axis] - high[axis], low[axis] - boxes.high[node, axis], 0.0)
        square += gap * gap
    return square


@helper
def _to_outside(boxes: Any, node: int, point: Any) -> float:
    """Squared, from a point in the node's box."""
    least = np.inf
    for axis in range(len(point)):
        least = min(least, point[axis] - boxes.low[node, axis], boxes.high[node, axis] - point[axis])
    return least * least


@helper
def _to_node(tree: Any, node: int, point: Any) -> float:
    """The least squared distance that a point of the node can have."""
    square = _to_box(tree.boxes, node, point, point)
    return max(square, tree.least_cores[node]) if len(tree.cores) else square


@helper
def _scan(tree: Any, start: int, query: Query, limit: float, mask: int) -> float:
    """`_search`, for the leaf whose points begin at `start`."""
    squares = spread(0.0)
    for axis in range(len(query.point)):
        gaps = load_whole(tree.boxes.columns[axis], start, np.float64) - spread(query.point[axis])
        squares = squares + gaps * gaps
    if len(tree.cores):
        squares = maximum(squares, maximum(spread(query.core), load_whole(tree.cores, start, np.float64)))
    store_whole(tree.squares, 0, squares)
    hits = at_most(squares, spread(limit))
    while hits:
        j = lowest_bit(hits)
        hits &= hits - 1
        if tree.labels[start + j] != query.label:
            _push_neighbour(query.keys, math.sqrt(tree.squares[j]), tree.boxes.ids[start + j], mask)
            limit = min(limit, _limit(radius_of(query.keys, mask)))
            hits &= at_most(squares, spread(limit))
    return limit


@helper
def _search(tree: Any, top: int, query: Query, limit: float, mask: int) -> float:
    """Push to the query's list the points below the node `top` within the squared `limit`. Returns that, lowered."""
    first_leaf = len(tree.of_nodes) // 2
    tree.waiting[0] = top
    tree.gaps[0] = _to_node(tree, top, query.point)
    count = 1
    while count:
        count -= 1
        node = tree.waiting[count]
        if tree.gaps[count] > limit or tree.of_nodes[node] == query.label:
            continue
        if node >= first_leaf:
            limit = _scan(tree, (node - first_leaf) * LEAF, query, limit, mask)
        else:
            left = _to_node(tree, 2 * node, query.point)
            right = _to_node(tree, 2 * node + 1, query.point)
            nearer = 2 * node + (left > right)  # which goes on top of the stack
            tree.waiting[count] = nearer ^ 1
            tree.gaps[count] = max(left, right)
            tree.waiting[count + 1] = nearer
            tree.gaps[count + 1] = min(left, right)
            count += 2
    return limit


@kernel
def search_own(
    tree: Labelled, reaches: Float64s1D, floors: Float64s1D, lists: Int64s2D, mask: int, point: Float64s1D
) -> None:
    """Fill the empty lists of the tree's own points, each within its label's reach, which a full list then lowers.

    A point's floor is a squared distance within which it cannot fill its list. It is raised here.
    """
    for i in range(len(lists)):
        label = tree.labels[i]
        limit = _limit(reaches[label])
        keys = lists[i]
        if keys[0] != NONE or floors[i] > limit:
            continue
        for axis in range(len(point)):
            point[axis] = tree.boxes.columns[axis, i]
        query = Query(point, label, tree.cores[i] if len(tree.cores) else 0.0, keys)
        node = len(tree.of_nodes) // 2 + i // LEAF
        if tree.of_nodes[node] != label:
            limit = _scan(tree, i - i % LEAF, query, limit, mask)
        while node > 1 and _to_outside(tree.boxes, node, point) <= limit:
            sibling = node ^ 1
            if tree.of_nodes[sibling] != label and _to_node(tree, sibling, point) <= limit:
                limit = _search(tree, sibling, query, limit, mask)
            node //= 2
        reach = radius_of(keys, mask)
        if reach <= reaches[label]:
            reaches[label] = reach
            floors[i] = reach * reach
        else:  # what lies just past the label's reach may have ties that were not seen
            for k in range(len(keys)):
                keys[k] = NONE
            floors[i] = reaches[label] * reaches[label]


@kernel
def search(
    tree: Labelled,
    rows: Float64s2D,
    labels: Int64s1D,
    cores: Float64s1D,
    reaches: Float64s1D,
    lists: Int64s2D,
    mask: int,
) -> None:
    """Fill a list for each of any `rows`, whose `cores` are squared."""
    for i in range(len(rows)):
        _search(tree, 1, Query(rows[i], labels[i], cores[i], lists[i]), _limit(reaches[i]), mask)


@kernel
def merge(lists: Int64s2D, places: Int64s1D, found: Int64s2D, mask: int) -> None:
    """Push each list of `found` to the one at its place."""
    for i, place in enumerate(places):
        if mask != FULL_PRECISION:
            for key in found[i]:
                push(lists[place], key, mask)
        elif found[i, ID] != NONE:
            _push_neighbour(lists[place], radius_of(found[i], mask), found[i, ID], mask)


@kernel
def spread_reaches(labels: Int64s1D, reaches: Float64s1D, limits: Float64s1D) -> None:
    """For each node, the squared greatest reach of a label in it."""
    first = len(limits) // 2
    for i in range(len(labels)):
        limits[first + i // LEAF] = max(limits[first + i // LEAF], _limit(reaches[labels[i]]))
    for node in range(first - 1, 0, -1):
        limits[node] = max(limits[2 * node], limits[2 * node + 1])


class Abroad(NamedTuple):
    """Boxes of other ranks, in the order of their `ranks`."""

    low: Float64s2D
    high: Float64s2D
    labels: Int64s1D
    ranks: Int64s1D


@kernel
def list_askers(
    tree: Labelled,
    reaches: Float64s1D,
    limits: Float64s1D,
    abroad: Abroad,
    asked: Int64s1D,
    counts: Int64s1D,
    places: Int64s1D,
) -> None:
    """Count for each rank, and list as far as there is room, the points that reach a box of it with another label.

    A point is passed over by the ranks up to its `asked`, which is raised here.
    """
    boxes = tree.boxes
    waiting = tree.waiting
    first = len(limits) // 2
    found = 0
    for box, rank in enumerate(abroad.ranks):
        low = abroad.low[box]
        high = abroad.high[box]
        label = abroad.labels[box]
        waiting[0] = 1
        count = 1
        while count:
            count -= 1
            node = waiting[count]
            if tree.of_nodes[node] == label or _to_box(boxes, node, low, high) > limits[node]:
                continue
            if node < first:
                waiting[count] = 2 * node
                waiting[count + 1] = 2 * node + 1
                count += 2
                continue
            for i in range((node - first) * LEAF, min((node - first + 1) * LEAF, len(asked))):
                square = 0.0
                for axis in range(len(low)):
                    square += max(low[axis] - boxes.columns[axis, i], boxes.columns[axis, i] - high[axis], 0.0) ** 2
                if len(tree.cores):
                    square = max(square, tree.cores[i])
                if asked[i] < rank and tree.labels[i] != label and square <= _limit(reaches[tree.labels[i]]):
                    if found < len(places):
                        places[found] = i
                    asked[i] = rank
                    counts[rank] += 1
                    found += 1
