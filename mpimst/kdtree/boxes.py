"""K-d trees: one of a sample, which puts the points in order, and one of each rank's own points."""

import math

import numpy as np

from mpimst.arrays import Floats, Ints, chunks
from mpimst.arrays.hashing import Rng
from mpimst.geometry.points import FEW_DIMENSIONS, Points
from mpimst.kdtree import boxes_loops as loops
from mpimst.kdtree.boxes_loops import LEAF, Boxes
from mpimst.mpc.machine import Machine
from mpimst.spanner.hierarchical_kmeans import ListAssignment

MOST_DIMENSIONS = FEW_DIMENSIONS
# Coordinates are scaled by a power of two, to sizes below 2^_LOG_LARGEST. If none but 0 is then below _LEAST, float64
# holds the square of every difference.
_LOG_LARGEST = 490
_LEAST = 2.0**-450
_SAMPLE = 8  # times the root of the number of points


def suits(points: Points) -> bool:
    """Whether they have few dimensions, and plain float64 can measure between them. One round, or none."""
    if points.d > MOST_DIMENSIONS:
        return False
    if points.local.dtype.kind in "iu":
        return points.largest < 2**53
    least = math.ldexp(_LEAST, -scale_exponent(points))
    fits = True
    for part in chunks(len(points.local), 2**14):
        sizes = np.abs(points.local[part], dtype=np.float64)
        fits &= bool(sizes.min(where=sizes > 0, initial=np.inf) >= least)
    return not points.machine.any(not fits)


def scale_exponent(points: Points) -> int:
    """Coordinates and lengths in a k-d tree are 2 to this power times the true ones."""
    return _LOG_LARGEST - math.frexp(points.largest)[1]


def divide(machine: Machine, points: Points, ids: Ints, rng: Rng) -> ListAssignment:
    """Each of the points `ids` lies in a leaf of the tree of a sample, which every rank builds. One round."""
    rows = coordinates(points, ids)
    sample = boxes_of(machine.allgather(rows[rng.uniform(ids) < _SAMPLE / math.sqrt(points.length)]))
    leaves = np.empty(len(ids), np.int64)
    count = len(sample.low) // 2
    loops.locate(rows, sample.low, sample.high, np.empty(count, np.int64), leaves)
    return ListAssignment([], leaves, count)


def coordinates(points: Points, ids: Ints) -> Floats:
    """Of the local points `ids`, scaled."""
    rows = points.local.take(ids - points.start, axis=0).astype(np.float64, copy=False)
    return np.ldexp(rows, scale_exponent(points), out=rows)


def boxes_of(rows: Floats) -> Boxes:
    """Its ids are the places of the `rows`."""
    n, d = rows.shape
    leaves = -(-n // LEAF)
    low, high = np.empty((2, 2 << max(leaves - 1, 0).bit_length(), d))
    boxes = Boxes(np.full((d, leaves * LEAF), np.inf), np.arange(n), low, high)
    loops.build(rows, boxes, np.empty(n))
    return boxes
