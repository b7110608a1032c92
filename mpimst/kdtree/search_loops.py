"""Searching a k-d tree for the nearest points that have another label. Ties are all visited, so keys decide them."""

import math
from typing import Any, NamedTuple

import numpy as np

from mpimst.geometry.lists_loops import NONE, key_of, put, reach_of
from mpimst.host.compiler.declare import Doubles1, Doubles2, Ints1, Ints2, helper, kernel
from mpimst.host.compiler.vectors import at_most, load_whole, lowest_bit, spread, store_whole
from mpimst.kdtree.boxes_loops import LEAF, Boxes

_SAFE = 1 + 2.0**-40  # for the rounding of a square
_FARTHEST = 1e300  # a square, which only padding exceeds


class Labelled(NamedTuple):
    boxes: Boxes
    labels: Ints1  # of the points, from 0 on
    of_nodes: Ints1
    waiting: Ints1  # room for a node at each depth
    gaps: Doubles1  # for the squared distances to those
    squares: Doubles1  # and for a leaf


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
def _scan(tree: Any, start: int, point: Any, label: int, limit: float, keys: Any, mask: int) -> float:
    squares = spread(0.0)
    for axis in range(len(point)):
        gaps = load_whole(tree.boxes.columns[axis], start, np.float64) - spread(point[axis])
        squares = squares + gaps * gaps
    store_whole(tree.squares, 0, squares)
    hits = at_most(squares, spread(limit))
    while hits:
        j = lowest_bit(hits)
        hits &= hits - 1
        if tree.labels[start + j] != label:
            put(keys, key_of(math.sqrt(tree.squares[j]), tree.boxes.ids[start + j], mask), mask)
            limit = min(limit, _limit(reach_of(keys, mask)))
            hits &= at_most(squares, spread(limit))
    return limit


@helper
def _search(tree: Any, top: int, point: Any, label: int, limit: float, keys: Any, mask: int) -> float:
    """Offer to `keys` the points below the node `top` within the squared `limit`. Returns that, lowered."""
    boxes, waiting, gaps, first = tree.boxes, tree.waiting, tree.gaps, len(tree.of_nodes) // 2
    waiting[0], gaps[0], count = top, _to_box(boxes, top, point, point), 1
    while count:
        count -= 1
        node = waiting[count]
        if gaps[count] > limit or tree.of_nodes[node] == label:
            continue
        if node >= first:
            limit = _scan(tree, (node - first) * LEAF, point, label, limit, keys, mask)
        else:
            left, right = _to_box(boxes, 2 * node, point, point), _to_box(boxes, 2 * node + 1, point, point)
            waiting[count], waiting[count + 1] = 2 * node + (left <= right), 2 * node + (left > right)
            gaps[count], gaps[count + 1], count = max(left, right), min(left, right), count + 2
    return limit


@kernel
def search_own(tree: Labelled, reaches: Doubles1, floors: Doubles1, lists: Ints2, mask: int, point: Doubles1) -> None:
    """Fill the empty lists of the tree's own points, each within its label's reach, which a full list then lowers.

    A point's floor is a squared distance within which it has nothing to find. It is raised here.
    """
    for i in range(len(lists)):
        label = tree.labels[i]
        limit = _limit(reaches[label])
        if lists[i, 0] != NONE or floors[i] > limit:
            continue
        for axis in range(len(point)):
            point[axis] = tree.boxes.columns[axis, i]
        node = len(tree.of_nodes) // 2 + i // LEAF
        if tree.of_nodes[node] != label:
            limit = _scan(tree, i - i % LEAF, point, label, limit, lists[i], mask)
        while node > 1 and _to_outside(tree.boxes, node, point) <= limit:
            if tree.of_nodes[node ^ 1] != label and _to_box(tree.boxes, node ^ 1, point, point) <= limit:
                limit = _search(tree, node ^ 1, point, label, limit, lists[i], mask)
            node //= 2
        if np.int64(lists[i, 0] & ~mask).view(np.float64) > reaches[label]:  # its ties may not all have been seen
            lists[i, 0] = NONE
        reaches[label] = min(reaches[label], reach_of(lists[i], mask))
        floors[i] = limit if lists[i, 0] == NONE else np.int64(lists[i, 0] & ~mask).view(np.float64) ** 2


@kernel
def search(tree: Labelled, rows: Doubles2, labels: Ints1, reaches: Doubles1, lists: Ints2, mask: int) -> None:
    """Fill a list for each of any `rows`."""
    for i in range(len(rows)):
        _search(tree, 1, rows[i], labels[i], _limit(reaches[i]), lists[i], mask)


@kernel
def spread_reaches(labels: Ints1, reaches: Doubles1, limits: Doubles1) -> None:
    """For each node, the squared greatest reach of a label in it."""
    first = len(limits) // 2
    for i in range(len(labels)):
        limits[first + i // LEAF] = max(limits[first + i // LEAF], _limit(reaches[labels[i]]))
    for node in range(first - 1, 0, -1):
        limits[node] = max(limits[2 * node], limits[2 * node + 1])


class Abroad(NamedTuple):
    """Boxes of other ranks, in the order of their `ranks`."""

    low: Doubles2
    high: Doubles2
    labels: Ints1
    ranks: Ints1


@kernel
def list_askers(
    tree: Labelled, reaches: Doubles1, limits: Doubles1, abroad: Abroad, asked: Ints1, counts: Ints1, places: Ints1
) -> None:
    """Count for each rank, and list as far as there is room, the points that reach a box of it with another label.

    A point is passed over by the ranks up to its `asked`, which is raised here.
    """
    boxes, waiting, first, found = tree.boxes, tree.waiting, len(limits) // 2, 0
    for box, rank in enumerate(abroad.ranks):
        low, high, label = abroad.low[box], abroad.high[box], abroad.labels[box]
        waiting[0], count = 1, 1
        while count:
            count -= 1
            node = waiting[count]
            if tree.of_nodes[node] == label or _to_box(boxes, node, low, high) > limits[node]:
                continue
            if node < first:
                waiting[count], waiting[count + 1], count = 2 * node, 2 * node + 1, count + 2
                continue
            for i in range((node - first) * LEAF, min((node - first + 1) * LEAF, len(asked))):
                square = 0.0
                for axis in range(len(low)):
                    square += max(low[axis] - boxes.columns[axis, i], boxes.columns[axis, i] - high[axis], 0.0) ** 2
                if asked[i] < rank and tree.labels[i] != label and square <= _limit(reaches[tree.labels[i]]):
                    if found < len(places):
                        places[found] = i
                    asked[i], counts[rank], found = rank, counts[rank] + 1, found + 1
