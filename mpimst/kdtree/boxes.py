"""K-d trees: one of a sample, which puts the points in order, and one of each rank's own points."""

import math

import numpy as np

from mpimst.arrays import Array, Floats, Ints, chunks
from mpimst.arrays.hashing import Rng
from mpimst.geometry.points import Points
from mpimst.kdtree import boxes_loops as loops
from mpimst.kdtree.boxes_loops import LEAF, Boxes
from mpimst.mpc.machine import Machine
from mpimst.spanner.partition import Division

MOST_DIMENSIONS = 5  # in more, the cells of pivots are quicker
_LEAST, _MOST = 2.0**-400, 2.0**400  # sizes of coordinates, the squares of whose differences float64 holds
_SAMPLE = 8  # times the root of the number of points


def suits(points: Points) -> bool:
    """Whether they have few dimensions, and plain float64 can measure between them. One round, or none."""
    if points.d > MOST_DIMENSIONS:
        return False
    most, fits = 2**53 - 1 if points.local.dtype.kind in "iu" else _MOST, True
    for part in chunks(len(points.local), 2**14):
        sizes = np.abs(_as_doubles(points.local[part]))
        fits &= bool(sizes.min(where=sizes > 0, initial=1) >= _LEAST and sizes.max() <= most)
    return not points.machine.any(not fits)


def divide(machine: Machine, points: Points, ids: Ints, rng: Rng) -> Division:
    """Each of the points `ids` lies in a leaf of the tree of a sample, which every rank builds. One round."""
    rows = coordinates(points, ids)
    sample = boxes_of(machine.allgather(rows[rng.uniform(ids) < _SAMPLE / math.sqrt(points.length)]))
    leaves, count = np.empty(len(ids), np.int64), len(sample.low) // 2
    loops.locate(rows, sample.low, sample.high, np.empty(count, np.int64), leaves)
    return Division([], leaves, count)


def coordinates(points: Points, ids: Ints) -> Floats:
    return _as_doubles(points.local.take(ids - points.start, axis=0))


def boxes_of(rows: Floats) -> Boxes:
    """Its ids are the places of the `rows`."""
    (n, d), leaves = rows.shape, -(-len(rows) // LEAF)
    low, high = np.empty((2, 2 << max(leaves - 1, 0).bit_length(), d))
    boxes = Boxes(np.full((d, leaves * LEAF), np.inf), np.arange(n), low, high)
    loops.build(rows, boxes, np.empty(n))
    return boxes


def _as_doubles(rows: Array) -> Floats:
    return rows.astype(np.float64, copy=False)
