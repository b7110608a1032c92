"""Kernels that search a k-d tree (`boxes_loops`) for the nearest points with another label. `search.py` calls them.

A search goes depth first, the nearer child first. It skips a node that is beyond its *limit*, a squared distance, or
whose points all have the query's own label. Points exactly at the limit are seen too, and a tie goes to the lower id.

What a point has found is a neighbour list of keys, as in `lists_loops`. But keys give up the last bits of a distance,
which the exact tree needs. So under the mask FULL_PRECISION a neighbour list is one neighbour in two entries instead:
its ID, and all the BITS of its distance.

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

_ROUNDING_MARGIN = 1 + 2.0**-40  # on a limit, so that taking a root and squaring it again loses no tie
_FARTHEST = 1e300  # the greatest limit. Only padding and empty nodes, which are infinitely far, exceed it


class LabelledTree(NamedTuple):
    """A k-d tree whose points have labels, with room for one search at a time."""

    boxes: Boxes
    labels: Int64s1D  # in tree order; from 0 on
    node_labels: Int64s1D  # by node, from `label_nodes`
    cores: Float64s1D  # in tree order: the squared core distances, padded to whole leaves; or empty
    least_cores: Float64s1D  # by node: the least of those; or empty
    stack: Int64s1D  # scratch: the nodes that are still to be searched, about one for each depth
    stack_squares: Float64s1D  # scratch: the squared distances to those
    leaf_squares: Float64s1D  # scratch: the squared distances to the points of one leaf


class Query(NamedTuple):
    point: Float64s1D  # its coordinates
    label: int
    core: float  # its squared core distance, or 0
    keys: Int64s1D  # its neighbour list


@helper
def _push_neighbour(keys: Any, distance: float, candidate: int, mask: int) -> None:
    """`push`, for either form of neighbour list."""
    if mask != FULL_PRECISION:
        push(keys, key_of(distance, candidate, mask), mask)
        return
    bits = np.float64(distance).view(np.int64)
    if bits < keys[BITS] or (bits == keys[BITS] and candidate < keys[ID]):
        keys[ID] = candidate
        keys[BITS] = bits


@helper
def _limit(radius: float) -> float:
    """The limit that a radius sets."""
    return min(radius * radius * _ROUNDING_MARGIN, _FARTHEST)


@helper
def _square_to_box(boxes: Any, node: int, low: Any, high: Any) -> float:
    """The squared distance from a node's box to another, or to a point as both corners."""
    square = 0.0
    for axis in range(len(low)):
        gap = max(boxes.low[node, axis] - high[axis], low[axis] - boxes.high[node, axis], 0.0)
        square += gap * gap
    return square


@helper
def _square_to_outside(boxes: Any, node: int, point: Any) -> float:
    """The squared distance from a point in the node's box to the nearest face of that."""
    least = np.inf
    for axis in range(len(point)):
        least = min(least, point[axis] - boxes.low[node, axis], boxes.high[node, axis] - point[axis])
    return least * least


@helper
def _square_to_node(tree: Any, node: int, point: Any) -> float:
    """A lower bound on the squared distance to any point of the node."""
    square = _square_to_box(tree.boxes, node, point, point)
    return max(square, tree.least_cores[node]) if len(tree.cores) else square


@helper
def _scan_leaf(tree: Any, start: int, query: Query, limit: float, mask: int) -> float:
    """`_search_subtree`, for the leaf whose points begin at `start`."""
    squares = spread(0.0)
    for axis in range(len(query.point)):
        gaps = load_whole(tree.boxes.columns[axis], start, np.float64) - spread(query.point[axis])
        squares = squares + gaps * gaps
    if len(tree.cores):
        squares = maximum(squares, maximum(spread(query.core), load_whole(tree.cores, start, np.float64)))
    store_whole(tree.leaf_squares, 0, squares)
    hits = at_most(squares, spread(limit))  # bit j is the leaf's point j
    while hits:
        j = lowest_bit(hits)
        hits &= hits - 1  # clears that bit
        if tree.labels[start + j] != query.label:
            _push_neighbour(query.keys, math.sqrt(tree.leaf_squares[j]), tree.boxes.ids[start + j], mask)
            limit = min(limit, _limit(radius_of(query.keys, mask)))
            hits &= at_most(squares, spread(limit))
    return limit


@helper
def _search_subtree(tree: Any, top: int, query: Query, limit: float, mask: int) -> float:
    """Push to the query's neighbour list the points below the node `top` within the `limit`. Returns that, lowered."""
    first_leaf = len(tree.node_labels) // 2
    tree.stack[0] = top
    tree.stack_squares[0] = _square_to_node(tree, top, query.point)
    count = 1
    while count:
        count -= 1
        node = tree.stack[count]
        if tree.stack_squares[count] > limit or tree.node_labels[node] == query.label:
            continue
        if node >= first_leaf:
            limit = _scan_leaf(tree, (node - first_leaf) * LEAF, query, limit, mask)
        else:
            left = _square_to_node(tree, 2 * node, query.point)
            right = _square_to_node(tree, 2 * node + 1, query.point)
            nearer = 2 * node + 1 if left > right else 2 * node  # which goes on top of the stack
            tree.stack[count] = nearer ^ 1  # its sibling
            tree.stack_squares[count] = max(left, right)
            tree.stack[count + 1] = nearer
            tree.stack_squares[count + 1] = min(left, right)
            count += 2
    return limit


@kernel
def search_own_points(
    tree: LabelledTree, radii: Float64s1D, floors: Float64s1D, neighbour_lists: Int64s2D, mask: int, point: Float64s1D
) -> None:
    """Fill the empty neighbour lists of the tree's own points, each within its label's radius.

    A list that gets full lowers that radius. One that does not is emptied again, unless the radius is infinite.

    floors: in tree order, a squared distance within which the point cannot fill its list. It is raised here. Groups
        only merge, so a floor still holds in later steps, and spares the points deep inside a group their search.
    point: scratch, for one point's coordinates.
    """
    for i in range(len(neighbour_lists)):
        label = tree.labels[i]
        limit = _limit(radii[label])
        keys = neighbour_lists[i]
        if keys[0] != NONE or floors[i] > limit:
            continue
        for axis in range(len(point)):
            point[axis] = tree.boxes.columns[axis, i]
        query = Query(point, label, tree.cores[i] if len(tree.cores) else 0.0, keys)

        # From the point's own leaf upwards, search each sibling, until the ball of the limit lies within the node.
        node = len(tree.node_labels) // 2 + i // LEAF
        if tree.node_labels[node] != label:
            limit = _scan_leaf(tree, i - i % LEAF, query, limit, mask)
        while node > 1 and _square_to_outside(tree.boxes, node, point) <= limit:
            sibling = node ^ 1
            if tree.node_labels[sibling] != label and _square_to_node(tree, sibling, point) <= limit:
                limit = _search_subtree(tree, sibling, query, limit, mask)
            node //= 2

        radius = radius_of(keys, mask)
        if radius <= radii[label]:
            radii[label] = radius
            floors[i] = radius * radius
        else:  # what lies just past the label's radius may have ties that were not seen
            for k in range(len(keys)):
                keys[k] = NONE
            floors[i] = radii[label] * radii[label]


@kernel
def search(
    tree: LabelledTree,
    rows: Float64s2D,
    labels: Int64s1D,
    cores: Float64s1D,
    radii: Float64s1D,
    neighbour_lists: Int64s2D,
    mask: int,
) -> None:
    """Fill a neighbour list for each of any `rows`. Each has its own label, squared core distance and radius."""
    for i in range(len(rows)):
        _search_subtree(tree, 1, Query(rows[i], labels[i], cores[i], neighbour_lists[i]), _limit(radii[i]), mask)


@kernel
def merge(neighbour_lists: Int64s2D, indices: Int64s1D, found: Int64s2D, mask: int) -> None:
    """Push the neighbours in `found[i]` to `neighbour_lists[indices[i]]`."""
    for i, index in enumerate(indices):
        if mask != FULL_PRECISION:
            for key in found[i]:
                push(neighbour_lists[index], key, mask)
        elif found[i, ID] != NONE:
            _push_neighbour(neighbour_lists[index], radius_of(found[i], mask), found[i, ID], mask)


@kernel
def find_node_limits(labels: Int64s1D, radii: Float64s1D, node_limits: Float64s1D) -> None:
    """Give each node the greatest limit of its points. `node_limits` must start as 0."""
    first_leaf = len(node_limits) // 2
    for i in range(len(labels)):
        node_limits[first_leaf + i // LEAF] = max(node_limits[first_leaf + i // LEAF], _limit(radii[labels[i]]))
    for node in range(first_leaf - 1, 0, -1):
        node_limits[node] = max(node_limits[2 * node], node_limits[2 * node + 1])


class RemoteBoxes(NamedTuple):
    """The boxes that other ranks have shown, in the order of those ranks."""

    low: Float64s2D  # (boxes, d) corners
    high: Float64s2D
    labels: Int64s1D  # this rank's label for the group that fills the box; negative if it has none, or no group does
    ranks: Int64s1D


@helper
def _square_from_point(tree: Any, i: int, low: Any, high: Any) -> float:
    """A lower bound on the squared distance from the tree's point i to any point in a box."""
    square = 0.0
    for axis in range(len(low)):
        coordinate = tree.boxes.columns[axis, i]
        square += max(low[axis] - coordinate, coordinate - high[axis], 0.0) ** 2
    return max(square, tree.cores[i]) if len(tree.cores) else square


@kernel
def list_queries(
    tree: LabelledTree,
    radii: Float64s1D,
    node_limits: Float64s1D,
    remote: RemoteBoxes,
    last_rank_asked: Int64s1D,
    counts: Int64s1D,
    indices: Int64s1D,
) -> None:
    """Find, for each other rank, the points whose radius meets one of its boxes that has another label.

    They are added to `counts`, by rank, and listed in `indices` as far as that has room.

    last_rank_asked: in tree order. A point asks only higher ranks than this, which is then raised. The boxes come in
        order of their ranks, so a point asks a rank once, however many of its boxes it meets.
    """
    boxes = tree.boxes
    stack = tree.stack
    first_leaf = len(node_limits) // 2
    found = 0
    for box, rank in enumerate(remote.ranks):
        low = remote.low[box]
        high = remote.high[box]
        label = remote.labels[box]
        stack[0] = 1
        count = 1
        while count:
            count -= 1
            node = stack[count]
            if tree.node_labels[node] == label or _square_to_box(boxes, node, low, high) > node_limits[node]:
                continue
            if node < first_leaf:
                stack[count] = 2 * node
                stack[count + 1] = 2 * node + 1
                count += 2
                continue
            start = (node - first_leaf) * LEAF
            for i in range(start, min(start + LEAF, len(last_rank_asked))):
                square = _square_from_point(tree, i, low, high)
                if last_rank_asked[i] < rank and tree.labels[i] != label and square <= _limit(radii[tree.labels[i]]):
                    if found < len(indices):
                        indices[found] = i
                    last_rank_asked[i] = rank
                    counts[rank] += 1
                    found += 1
