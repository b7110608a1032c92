"""Building k-d trees: one of a sample, by which placement orders the points, and one of each rank's own points."""

import math

import numpy as np

from mpimst.arrays import Floats, chunks
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import Positions
from mpimst.geometry.points import FEW_DIMENSIONS, Points
from mpimst.kdtree import boxes_loops as loops
from mpimst.kdtree.boxes_loops import LEAF, Boxes
from mpimst.mpc.machine import Machine
from mpimst.spanner.hierarchical_kmeans import ListAssignment

MOST_DIMENSIONS = FEW_DIMENSIONS
# Coordinates are scaled by a power of two, to magnitudes below 2^_LOG_LARGEST, so that no sum of squares overflows. If
# none but 0 is then below _LEAST, two that differ do so by at least 2^-502, whose square does not underflow.
_LOG_LARGEST = 490
_LEAST = 2.0**-450
_SAMPLE_FACTOR = 8  # the sample has about this times √n points
_ROWS_AT_ONCE = 2**14  # in a temporary array


def suits(points: Points) -> bool:
    """Whether the points have few dimensions, and plain float64 can measure between them. One round, or none."""
    if points.d > MOST_DIMENSIONS:
        return False
    if points.dtype.kind in "iu":
        return points.largest < 2**53
    least_allowed = math.ldexp(_LEAST, -scale_exponent(points))
    has_tiny_value = False
    for chunk in chunks(len(points), _ROWS_AT_ONCE):
        magnitudes = np.abs(points.local_rows(chunk), dtype=np.float64)
        if magnitudes.min(where=magnitudes > 0, initial=np.inf) < least_allowed:
            has_tiny_value = True
    return not points.machine.any(has_tiny_value)


def scale_exponent(points: Points) -> int:
    """Coordinates and lengths in a k-d tree are 2 to this power times the true ones."""
    _, exponent_of_largest = math.frexp(points.largest)
    return _LOG_LARGEST - exponent_of_largest


def coordinates(points: Points, positions: Positions) -> Floats:
    """(len(positions), d): the scaled coordinates of some of this rank's own points."""
    rows = points.local_rows(points.local_indices_of(positions)).astype(np.float64, copy=False)
    return np.ldexp(rows, scale_exponent(points), out=rows)


def divide(machine: Machine, points: Points, positions: Positions, rng: Rng) -> ListAssignment:
    """Assign some of this rank's points to the leaves of a sample's k-d tree, which take the part of IVF lists.

    Every rank builds the same tree. One round. Memory: a copy of those points, and the sample.
    """
    rows = coordinates(points, positions)
    is_sampled = rng.uniform(positions) < _SAMPLE_FACTOR / math.sqrt(points.total)
    tree = boxes_of(machine.allgather(rows[is_sampled]))
    del is_sampled
    leaf_of_point = np.empty(len(positions), np.int64)
    leaf_count = len(tree.low) // 2
    cut_axes = np.empty(leaf_count, np.int64)
    loops.locate(rows, tree.low, tree.high, cut_axes, leaf_of_point)
    return ListAssignment([], leaf_of_point, leaf_count)


def boxes_of(rows: Floats) -> Boxes:
    """The k-d tree of the `rows`, whose `ids` are their indices. Local, in O(n log n) expected time."""
    n, d = rows.shape
    used_leaves = -(-n // LEAF)
    leaf_count = 1 << max(used_leaves - 1, 0).bit_length()  # rounded up to a power of two
    low, high = np.empty((2, 2 * leaf_count, d))
    boxes = Boxes(columns=np.full((d, used_leaves * LEAF), np.inf), ids=np.arange(n), low=low, high=high)
    loops.build(rows, boxes, np.empty(n))
    return boxes
