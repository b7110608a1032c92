"""A k-d tree as a heap: node i has the children 2i and 2i + 1, and leaf j is node `leaves` + j.

Leaf j holds the LEAF points from place j * LEAF on. So the last leaves may be empty, and their boxes are inside out.
"""

from typing import Any, NamedTuple

import numpy as np

from mpimst.host.compiler.declare import Float64s1D, Float64s2D, Int64s1D, helper, kernel
from mpimst.host.compiler.vectors import WIDTH

LEAF = WIDTH
MIXED, EMPTY = -1, -2  # in place of a node's label


class Boxes(NamedTuple):
    columns: Float64s2D  # the coordinates, an axis to a row; padded to whole leaves with infinity
    ids: Int64s1D
    low: Float64s2D  # the corners of each node's box
    high: Float64s2D


@helper
def _move_below(values: Any, order: Any, start: int, stop: int, bound: float, or_equal: bool) -> int:
    """Move the values below `bound` to the front, without a branch. Returns where the others begin."""
    front = start
    for i in range(start, stop):
        value, place = values[i], order[i]
        values[i], order[i] = values[front], order[front]
        values[front], order[front] = value, place
        front += (value < bound) | (or_equal & (value == bound))
    return front


@helper
def _select(values: Any, order: Any, start: int, stop: int, cut: int) -> None:
    """Leave no value before `cut` that is greater than one from there on."""
    lot = start
    while start < cut < stop:
        lot = (lot * 1103515245 + 12345) % 2**31
        a, b, c = values[start + (lot * (stop - start) >> 31)], values[cut], values[stop - 1]
        pivot = max(min(a, b), min(max(a, b), c))
        middle = _move_below(values, order, start, stop, pivot, False)
        if middle == start:
            middle = _move_below(values, order, start, stop, pivot, True)
            if middle >= cut:
                return
        start, stop = (start, middle) if cut < middle else (middle, stop)


@helper
def _widest(low: Any, high: Any) -> int:
    widest = 0
    for axis in range(len(low)):
        widest = axis if high[axis] - low[axis] > high[widest] - low[widest] else widest
    return widest


@kernel
def build(rows: Float64s2D, boxes: Boxes, values: Float64s1D) -> None:
    """Halve each node across its widest axis. `boxes.ids` starts as the places of the `rows`, and is left in order."""
    columns, order, low, high = boxes
    size, first = len(low) // 2 * LEAF, 1
    for node in range(1, len(low)):
        size, first = (size // 2, node) if node == 2 * first else (size, first)
        start = (node - first) * size
        stop = min(start + size, len(order))
        for axis in range(len(columns)):
            least, most = np.inf, -np.inf
            for i in range(start, stop):
                least, most = min(least, rows[order[i], axis]), max(most, rows[order[i], axis])
            low[node, axis], high[node, axis] = least, most
        if size > LEAF and start + size // 2 < stop:
            axis = _widest(low[node], high[node])
            for i in range(start, stop):
                values[i] = rows[order[i], axis]
            _select(values, order, start, stop, start + size // 2)
    for axis in range(len(columns)):
        for i in range(len(order)):
            columns[axis, i] = rows[order[i], axis]


@kernel
def locate(rows: Float64s2D, low: Float64s2D, high: Float64s2D, axes: Int64s1D, leaves: Int64s1D) -> None:
    """The leaf on whose side of every cut each row lies."""
    first = len(low) // 2
    for node in range(1, first):
        axes[node] = _widest(low[node], high[node])
    for i in range(len(rows)):
        node = 1
        while node < first:
            node = 2 * node + (rows[i, axes[node]] >= low[2 * node + 1, axes[node]])
        leaves[i] = node - first


@kernel
def label_nodes(labels: Int64s1D, of_nodes: Int64s1D) -> None:
    """The label that all the points of each node share."""
    first = len(of_nodes) // 2
    for leaf in range(first):
        shared = labels[leaf * LEAF] if leaf * LEAF < len(labels) else EMPTY
        for i in range(leaf * LEAF, min((leaf + 1) * LEAF, len(labels))):
            shared = shared if labels[i] == shared else MIXED
        of_nodes[first + leaf] = shared
    for node in range(first - 1, 0, -1):
        left, right = of_nodes[2 * node], of_nodes[2 * node + 1]
        of_nodes[node] = left if right in (left, EMPTY) else MIXED
