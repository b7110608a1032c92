"""Which of its near cells each point visits.

The remoteness of a cell is (d'^2 - d^2) / (d' r), where d and d' are the point's distances to the pivots of its home
and of that cell, and r is its longest edge in its home's tree. That is about twice the way to the wall between the
cells, in units of r. So points near a wall visit more cells, and so do those that have a long edge to better.
"""

import math

import numpy as np

from mpimst.arrays import Array, Floats, Ints, chunks
from mpimst.geometry.lists_loops import NONE
from mpimst.mpc.machine import Machine
from mpimst.mpc.table import reduce_by_key
from mpimst.spanner.lists import NeighbourLists

_GRADES = 128


def intrinsic_dimension(machine: Machine, neighbours: NeighbourLists) -> float:
    """From how fast the distances to each point's neighbours grow (Levina and Bickel, 2004). One round.

    In few dimensions a neighbour across a wall may lie straight ahead, and in many it lies nearly along the wall.
    """
    full = neighbours.keys[:, -1] != NONE
    logs = np.array([(keys[full] >> 40).sum() for keys in neighbours.keys.T])  # as integers, which add in any order
    growth, count = machine.allgather(np.array([[(logs[-1] - logs).sum(), full.sum() * (len(logs) - 1)]])).sum(axis=0)
    return max(count / max(growth * math.log(2) / 2**12, 1e-9), 1)


def choose_visits(
    machine: Machine, near: NeighbourLists, gap: Floats, reach: Floats, most_remote: float, mean: float
) -> Ints:
    """The cells of `near`, or -1: the least remote ones of all, up to `most_remote` and to a `mean` for each point.

    `gap` is d and `reach` is r. Two rounds.
    """
    grades, counts = np.empty(near.keys.shape, np.uint8), np.zeros(_GRADES + 2, np.int64)
    for part in chunks(len(grades), 2**12):
        grades[part] = _grades(near, part, gap[part, None], reach[part, None] * (most_remote / _GRADES))
        counts[:-1] += np.bincount(grades[part].ravel(), minlength=_GRADES + 1)
    counts[-1] = len(grades)
    counts = reduce_by_key(machine, np.arange(len(counts)), counts, np.add)
    too_remote = max(np.searchsorted(np.cumsum(counts[:_GRADES]), mean * counts[-1], side="right"), 1)
    return np.where(grades < too_remote, near.keys & near.packing.mask, -1)


def _grades(near: NeighbourLists, part: slice, gap: Floats, step: Floats) -> Array:
    keys = near.keys[part]
    other = (keys & ~near.packing.mask).view(np.float64)
    with np.errstate(all="ignore"):  # whatever is not a number is not remote
        grades = np.fmax((other - gap) / step * (1 + gap / other), 0)
    return np.where(keys == NONE, _GRADES, np.minimum(grades, _GRADES))
