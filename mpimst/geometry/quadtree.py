"""The randomly shifted quadtree over a Johnson-Lindenstrauss sketch of the points."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mpimst.arrays import Bools, Floats, Ints, Records
from mpimst.arrays.hashing import Rng, fingerprint
from mpimst.geometry.distances import largest_in_rows
from mpimst.geometry.points import Points, aligned_blocks
from mpimst.mpc.machine import Machine
from mpimst.mpc.partitions import merges
from mpimst.mpc.sort import least_in_group

SKETCH_DIMENSIONS = 32
_RESOLVED = 2.0**44  # cells from the origin, beyond which float64 cannot place a point, and it stays alone
_AT_ONCE = 4  # grids that share a pass over the rows


def quadtree(
    machine: Machine, points: Points, ids: Ints, grids: Sequence[tuple[int, int]], rng: Rng, wanted: Bools | None = None
) -> Records:
    """Merges that put the points `ids` into nested cells, and last of all into one root cell.

    `grids` lists (level, log2 of the side), finest first; the root takes the last level, whatever its side. Only the
    leaders of one grid are placed in the next, so the cells nest exactly. A local row that is not `wanted` stays alone
    up to the root. Two rounds for each grid.
    """
    projection = sketch_matrix(points.d, rng.derive("sketch"))
    found, sides, shifts = [], [side for _, side in grids[:-1]], list(_shifts(grids[:-1], projection.shape[1], rng))
    wanted = np.ones(len(points.local), bool) if wanted is None else wanted
    ids, alone = ids[wanted[ids - points.start]], ids[~wanted[ids - points.start]]
    for turn, (level, log_side) in enumerate(grids[:-1]):
        if not turn % _AT_ONCE:
            some = slice(turn, turn + _AT_ONCE)
            cells, sizes = _place(points, wanted, projection, list(zip(sides[some], shifts[some], strict=False)))
        with np.errstate(over="ignore", under="ignore"):
            placed = np.ldexp(sizes[ids - points.start], -log_side) < _RESOLVED / math.sqrt(points.d)
        leaders = ids.copy()
        leaders[placed] = least_in_group(machine, ids[placed], cells[turn % _AT_ONCE, ids[placed] - points.start])
        found.append(merges(ids[leaders != ids], level, leaders[leaders != ids]))
        ids = ids[leaders == ids]
    ids = np.append(ids, alone)
    return np.concatenate([*found, merges(ids[ids != 0], grids[-1][0], 0)])


def sketch_matrix(d: int, rng: Rng) -> Floats:
    """Random signs, scaled to keep distances in expectation; the identity when there are few dimensions anyway."""
    if d <= SKETCH_DIMENSIONS:
        return np.eye(d)
    signs = rng.coin(np.arange(d * SKETCH_DIMENSIONS)).reshape(d, -1)
    return np.where(signs, 1.0, -1.0) / math.sqrt(SKETCH_DIMENSIONS)


def _shifts(grids: Sequence[tuple[int, int]], dimensions: int, rng: Rng) -> Iterator[Floats]:
    """The one random shift, in units of each grid's side and modulo 1.

    It is drawn from its low digits up. As a single float64 it would round away every scale far below the diameter.
    """
    axes = np.arange(dimensions)
    shift, previous = rng.derive("shift").uniform(axes), grids[0][1]
    for level, log_side in grids:
        ratio = 2.0 ** (log_side - previous)
        shift, previous = (np.floor(rng.derive("shift", level).uniform(axes) * ratio) + shift) / ratio, log_side
        yield shift


def _place(points: Points, wanted: Bools, projection: Floats, grids: list[tuple[int, Floats]]) -> tuple[Ints, Floats]:
    """The fingerprint of each `wanted` local row's cell in each grid, and a bound on the row's coordinates."""
    cells, sizes = np.empty((len(grids), len(points.local), 2), np.int64), np.empty(len(points.local))
    for part, inside, block in aligned_blocks(points, wanted=wanted):
        sizes[part] = largest_in_rows(block[inside])
        sketch = (block @ projection)[inside]
        for found, (log_side, shift) in zip(cells, grids, strict=True):
            with np.errstate(over="ignore", under="ignore"):
                corner = np.floor(np.ldexp(sketch, -log_side) + shift)
            found[part] = fingerprint(corner.clip(-(2.0**62), 2.0**62).astype(np.int64))
    return cells, sizes
