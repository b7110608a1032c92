"""A k-d tree without pointers, and the kernels that build it.

It is a complete binary tree, laid out as a heap. The root is node 1, and node i has the children 2i and 2i + 1. With L
leaves, a power of two, leaf j is node L + j. The points are put in *tree order*, in which leaf j holds the LEAF points
from j * LEAF on. So the last leaves may be empty. An empty node's box runs from +inf to -inf, infinitely far from all.
"""

from typing import Any, NamedTuple

import numpy as np

from mpimst.host.compiler.declare import Float64s1D, Float64s2D, Int64s1D, helper, kernel
from mpimst.host.compiler.vectors import WIDTH

LEAF = WIDTH  # points in a leaf, so that one vector holds a coordinate of them all

# In place of a node's label.
MIXED = -1  # its points have several
EMPTY = -2  # it has no points


class Boxes(NamedTuple):
    """A k-d tree: its points, and the bounding box of each node."""

    columns: Float64s2D  # (d, points) coordinates in tree order, padded to whole leaves with infinity
    ids: Int64s1D  # in tree order: what a search reports for each point. At first its index among the given rows
    low: Float64s2D  # (2 L, d), by node: the lower corner of its box. There is no node 0
    high: Float64s2D  # and the upper corner


@kernel
def build(rows: Float64s2D, boxes: Boxes, values: Float64s1D) -> None:
    """Fill in the tree of the `rows`, by splitting each node across its widest axis, from the root down.

    `boxes.ids` must be `arange(len(rows))`, and is permuted into tree order. `values` is scratch, one for each row.
    """
    columns, order, low, high = boxes
    first_at_depth = 1
    capacity = len(low) // 2 * LEAF  # of a node at that depth
    for node in range(1, len(low)):
        if node == 2 * first_at_depth:
            first_at_depth = node
            capacity //= 2
        start = (node - first_at_depth) * capacity
        stop = min(start + capacity, len(order))
        for axis in range(len(columns)):
            least = np.inf
            greatest = -np.inf
            for i in range(start, stop):
                least = min(least, rows[order[i], axis])
                greatest = max(greatest, rows[order[i], axis])
            low[node, axis] = least
            high[node, axis] = greatest

        cut = start + capacity // 2  # the left child is filled first
        if capacity > LEAF and cut < stop:
            axis = _widest_axis(low[node], high[node])
            for i in range(start, stop):
                values[i] = rows[order[i], axis]
            _quickselect(values, order, start, stop, cut)

    for axis in range(len(columns)):
        for i in range(len(order)):
            columns[axis, i] = rows[order[i], axis]


@helper
def _widest_axis(low: Any, high: Any) -> int:
    widest = 0
    for axis in range(len(low)):
        if high[axis] - low[axis] > high[widest] - low[widest]:
            widest = axis
    return widest


@helper
def _quickselect(values: Any, order: Any, start: int, stop: int, cut: int) -> None:
    """Permute `values[start:stop]`, and `order` with them, so that none before `cut` exceeds one from there on."""
    random_state = start
    while start < cut < stop:
        # The pivot is the median of three. One of them is random, so that patterned input does not make this slow.
        random_state = (random_state * 1103515245 + 12345) % 2**31  # the C standard's sample generator
        a = values[start + ((random_state * (stop - start)) >> 31)]
        b = values[cut]
        c = values[stop - 1]
        pivot = max(min(a, b), min(max(a, b), c))
        middle = _partition(values, order, start, stop, pivot, False)
        if middle == start:  # the pivot is the least value, so split off its equals to make progress
            middle = _partition(values, order, start, stop, pivot, True)
            if middle >= cut:
                return
        if cut < middle:
            stop = middle
        else:
            start = middle


@helper
def _partition(values: Any, order: Any, start: int, stop: int, pivot: float, or_equal: bool) -> int:
    """Move the values below the `pivot`, and with `or_equal` its equals too, to the front. Returns where they end.

    This is Lomuto's scheme. It swaps every value, since that costs less than a branch that cannot be predicted.
    """
    front = start
    for i in range(start, stop):
        value = values[i]
        index = order[i]
        values[i] = values[front]
        order[i] = order[front]
        values[front] = value
        order[front] = index
        belongs_in_front = (value < pivot) | (or_equal & (value == pivot))
        front += belongs_in_front
    return front


@kernel
def locate(rows: Float64s2D, low: Float64s2D, high: Float64s2D, cut_axes: Int64s1D, leaves: Int64s1D) -> None:
    """Write to `leaves` the leaf that each of any `rows` falls into. `cut_axes` is scratch, one for each leaf."""
    first_leaf = len(low) // 2
    for node in range(1, first_leaf):
        cut_axes[node] = _widest_axis(low[node], high[node])
    for i in range(len(rows)):
        node = 1
        while node < first_leaf:
            axis = cut_axes[node]
            left = 2 * node
            right = left + 1
            node = right if rows[i, axis] >= low[right, axis] else left
        leaves[i] = node - first_leaf


@kernel
def label_nodes(labels: Int64s1D, node_labels: Int64s1D) -> None:
    """Give each node the label that all its points share, or MIXED, or EMPTY. `labels` are in tree order."""
    first_leaf = len(node_labels) // 2
    for leaf in range(first_leaf):
        start = leaf * LEAF
        shared = labels[start] if start < len(labels) else EMPTY
        for i in range(start, min(start + LEAF, len(labels))):
            if labels[i] != shared:
                shared = MIXED
        node_labels[first_leaf + leaf] = shared
    for node in range(first_leaf - 1, 0, -1):
        left = node_labels[2 * node]
        right = node_labels[2 * node + 1]  # if only one child is empty, it is this one
        node_labels[node] = left if right in (left, EMPTY) else MIXED
