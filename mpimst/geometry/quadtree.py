"""The paper's randomly shifted quadtree, over a Johnson-Lindenstrauss sketch of the points.

The quadtree is a sequence of grids, from fine to coarse, whose sides are powers of two and which share one random
shift. A *cell* is a cube of one grid. The tree is never built. A point's cell is the fingerprint of its whole
coordinates in the grid, and a cell is named after its *leader*, the point in it with the least position.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Bools, Floats, Ints, Records
from mpimst.arrays.hashing import Rng, fingerprint
from mpimst.arrays.indices import Positions, as_positions
from mpimst.geometry.distances import largest_in_rows
from mpimst.geometry.points import Points, aligned_blocks
from mpimst.mpc.machine import Machine
from mpimst.mpc.partitions import merges
from mpimst.mpc.sort import least_in_group

SKETCH_DIMENSIONS = 32
# So many cells from the origin, float64 has 9 bits left for a point's offset in its cell. A point that is farther out
# might be rounded into the cell of a distant one, so it stays alone in that grid.
_FARTHEST_CELL = 2.0**44
_GRIDS_AT_ONCE = 4  # that share a pass over the rows, and take 16 bytes each for a row


class _ShiftedGrid(NamedTuple):
    level: int
    log_side: int
    shift: Floats  # for each axis of the sketch, in units of the side and in [0, 1)


def quadtree(
    machine: Machine,
    points: Points,
    positions: Positions,
    grids: Sequence[tuple[int, int]],
    rng: Rng,
    wanted: Bools | None = None,
) -> Records:
    """The merges (see `mpc.partitions`) that put points into nested cells, and last of all into one root cell.

    positions: of those of this rank's points that take part.
    grids: (level, log2 of the side), finest first. The last is the root, whose side does not matter.
    wanted: by local index. A point that is not wanted stays alone up to the root.

    Only the leaders of one grid go on to the next, so the cells nest exactly, whatever the rounding.
    Two rounds for each grid. Memory: linear in the local rows.
    """
    projection = sketch_matrix(points.d, rng.derive("sketch"))
    shifted_grids = list(_with_shifts(grids[:-1], projection.shape[1], rng))
    if wanted is None:
        wanted = np.ones(len(points), bool)
    is_wanted = wanted[points.local_indices_of(positions)]
    leaders = positions[is_wanted]  # of the cells so far
    unwanted = positions[~is_wanted]
    del is_wanted

    found = []
    for first in range(0, len(shifted_grids), _GRIDS_AT_ONCE):
        some_grids = shifted_grids[first : first + _GRIDS_AT_ONCE]
        cells, magnitudes = _cells_of_rows(points, wanted, projection, some_grids)
        for grid, cell_of_row in zip(some_grids, cells, strict=True):
            new_leaders = _leaders_in(machine, points, leaders, cell_of_row, magnitudes, grid.log_side)
            is_merged = new_leaders != leaders
            found.append(merges(leaders[is_merged], grid.level, new_leaders[is_merged]))
            leaders = leaders[~is_merged]

    # The root's leader is the point at position 0.
    root_level, _ = grids[-1]
    leaders = as_positions(np.append(leaders, unwanted))
    found.append(merges(leaders[leaders != 0], root_level, 0))
    return np.concatenate(found)


def sketch_matrix(d: int, rng: Rng) -> Floats:
    """(d, SKETCH_DIMENSIONS): random signs, scaled to keep squared distances in expectation (Achlioptas, 2003).

    It is the identity if d is no more than that.
    """
    if d <= SKETCH_DIMENSIONS:
        return np.eye(d)
    signs = rng.coin(np.arange(d * SKETCH_DIMENSIONS)).reshape(d, -1)
    return np.where(signs, 1.0, -1.0) / math.sqrt(SKETCH_DIMENSIONS)


def _with_shifts(grids: Sequence[tuple[int, int]], dimensions: int, rng: Rng) -> Iterator[_ShiftedGrid]:
    """Each grid with the one random shift, modulo its own side.

    The shift is drawn from its low digits up: a coarser grid adds a random whole number of the finer grid's cells to
    the finer grid's shift. As a single float64 it would round away every scale far below the diameter.
    """
    axes = np.arange(dimensions)
    shift = rng.derive("shift").uniform(axes)
    _, finer_log_side = grids[0]
    for level, log_side in grids:
        finer_cells_in_a_side = 2.0 ** (log_side - finer_log_side)
        whole_cells = np.floor(rng.derive("shift", level).uniform(axes) * finer_cells_in_a_side)
        shift = (whole_cells + shift) / finer_cells_in_a_side
        finer_log_side = log_side
        yield _ShiftedGrid(level, log_side, shift)


def _cells_of_rows(points: Points, wanted: Bools, projection: Floats, grids: list[_ShiftedGrid]) -> tuple[Ints, Floats]:
    """(grids, local rows, 2): the fingerprint of each row's cell; and the magnitude of each row's largest coordinate.

    Both may be unset for a row that is not `wanted`.
    """
    cells = np.empty((len(grids), len(points), 2), np.int64)
    magnitudes = np.empty(len(points))
    for local_rows, in_block, block in aligned_blocks(points, wanted=wanted):
        magnitudes[local_rows] = largest_in_rows(block[in_block])
        sketch = (block @ projection)[in_block]
        for cell_of_row, grid in zip(cells, grids, strict=True):
            with np.errstate(over="ignore", under="ignore"):
                corner = np.floor(np.ldexp(sketch, -grid.log_side) + grid.shift)
            # The clip keeps the cast defined. A row that it touches is too far out for its cell to be used.
            cell_of_row[local_rows] = fingerprint(corner.clip(-(2.0**62), 2.0**62).astype(np.int64))
    return cells, magnitudes


def _leaders_in(
    machine: Machine, points: Points, positions: Positions, cell_of_row: Ints, magnitudes: Floats, log_side: int
) -> Positions:
    """For each of these points, the leader of its cell in one grid. Two rounds."""
    with np.errstate(over="ignore", under="ignore"):
        cells_from_origin = np.ldexp(magnitudes[points.local_indices_of(positions)], -log_side)
    is_resolved = cells_from_origin < _FARTHEST_CELL / math.sqrt(points.d)  # the row is at most √d times as long
    del cells_from_origin
    resolved = positions[is_resolved]
    leaders = positions.copy()
    leaders[is_resolved] = least_in_group(machine, resolved, cell_of_row[points.local_indices_of(resolved)])
    return leaders
