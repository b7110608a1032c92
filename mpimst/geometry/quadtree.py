"""The randomly shifted quadtree over a Johnson-Lindenstrauss sketch of the points."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mpimst.arrays import Bools, Floats, Ints, Records
from mpimst.geometry.points import Points, aligned_blocks
from mpimst.hashing import Dice, fingerprint
from mpimst.mpc.machine import Machine
from mpimst.mpc.nesting import merges
from mpimst.mpc.sort import least_in_group

SKETCH_DIMENSIONS = 32
_RESOLVED = 2.0**44  # cells from the origin, beyond which float64 cannot place a point in its cell


def quadtree(machine: Machine, points: Points, ids: Ints, grids: Sequence[tuple[int, int]], dice: Dice) -> Records:
    """Merges that put the points `ids` into nested cells, and last of all into one root cell.

    `grids` lists (level, log2 of the side), finest first; the root takes the last level, whatever its side. Only the
    leaders of one grid are placed in the next, so the cells nest exactly. Five rounds for each grid.
    """
    projection = sketch_matrix(points.d, dice.about("sketch"))
    found = []
    for (level, log_side), shift in zip(grids[:-1], _shifts(grids, projection.shape[1], dice), strict=False):
        cells, resolved = _place(points, projection, log_side, shift)
        placed = resolved[ids - points.start]
        leaders = ids.copy()
        leaders[placed] = least_in_group(machine, ids[placed], cells[ids[placed] - points.start])
        found.append(merges(ids[leaders != ids], level, leaders[leaders != ids]))
        ids = ids[leaders == ids]
    return np.concatenate([*found, merges(ids[ids != 0], grids[-1][0], 0)])


def sketch_matrix(d: int, dice: Dice) -> Floats:
    """Random signs, scaled to keep distances in expectation; the identity when there are few dimensions anyway."""
    if d <= SKETCH_DIMENSIONS:
        return np.eye(d)
    signs = dice.coin(np.arange(d * SKETCH_DIMENSIONS)).reshape(d, -1)
    return np.where(signs, 1.0, -1.0) / math.sqrt(SKETCH_DIMENSIONS)


def _shifts(grids: Sequence[tuple[int, int]], dimensions: int, dice: Dice) -> Iterator[Floats]:
    """The one random shift, in units of each grid's side and modulo 1.

    It is drawn from its low digits up. As a single float64 it would round away every scale far below the diameter.
    """
    axes = np.arange(dimensions)
    shift, previous = dice.about("shift").uniform(axes), grids[0][1]
    for level, log_side in grids:
        ratio = 2.0 ** (log_side - previous)
        shift, previous = (np.floor(dice.about("shift", level).uniform(axes) * ratio) + shift) / ratio, log_side
        yield shift


def _place(points: Points, projection: Floats, log_side: int, shift: Floats) -> tuple[Ints, Bools]:
    """The fingerprint of each local row's cell, and whether it is resolved. A row that is not stays alone."""
    length = len(points.local)
    cells, resolved = np.empty((length, 2), np.int64), np.empty(length, bool)
    for part, inside, block in aligned_blocks(points):
        with np.errstate(over="ignore", under="ignore"):
            resolved[part] = np.ldexp(np.abs(block[inside]).max(axis=1), -log_side) < _RESOLVED / math.sqrt(points.d)
            corner = np.floor(np.ldexp((block @ projection)[inside], -log_side) + shift)
        cells[part] = fingerprint(corner.clip(-(2.0**62), 2.0**62).astype(np.int64))
    return cells, resolved
