"""The `cells` spanner: exact trees within cells, nearest neighbours across them, and long edges between them."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Floats, Ints, Records
from mpimst.arrays.hashing import Rng
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.points import Points
from mpimst.geometry.quantized import room_need
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import Shape
from mpimst.spanner.home import search_homes
from mpimst.spanner.hubs import visit_hubs
from mpimst.spanner.introductions import introduce_neighbours
from mpimst.spanner.lists import KeyPacking, NeighbourLists, edges_of
from mpimst.spanner.pilot import NEAREST, Pilot, count_probes, fly_pilot
from mpimst.spanner.pivots import SAMPLE_PER_PIVOT, max_children
from mpimst.spanner.placement import Cells
from mpimst.spanner.scouts import scout
from mpimst.spanner.tuning import CELL_SIZE, INSIDE, MAX_CELL_SIZE, Tuning
from mpimst.spanner.visits import ROOM_FOR_A_POINT, visit_cells
from mpimst.store.bookmark import NO_BOOKMARK, Bookmark

# Bytes, as measured with the least waves.
_BYTES_FOR_A_POINT, _BYTES_TO_PLACE, _BYTES_FOR_A_KEY = 10, 30, 10
_COPIES_OF_A_SAMPLE, _BYTES_TO_ORDER = 2, 24


class Spanner(NamedTuple):
    edges: list[Records]  # in batches of `u` < `v` and `length`; an edge may repeat
    neighbours: NeighbourLists | None


def cells_spanner(
    machine: Machine,
    points: Points,
    cells: Cells,
    tuning: Tuning,
    rng: Rng,
    listed: int = 0,
    bookmark: Bookmark = NO_BOOKMARK,
) -> Spanner:
    """A connected graph on the points that repeat no other, and each local row's `listed` nearest in it.

    Memory: a few edges and neighbours for each local point, and a wave of visits.
    """
    packing = KeyPacking(points.length)
    inside = NeighbourLists(len(points.local), tuning.widths[0], packing)
    trees, longest = search_homes(points, cells, inside)
    edges = [trees]
    if cells.levels:
        reach = np.maximum(longest, packing.distances(inside.keys[:, max(tuning.core_neighbours - 1, 1)]))
        pilot = fly_pilot(machine, points, cells, reach, tuning, rng.derive("pilot"))
        outside = _found_outside(machine, points, cells, pilot, tuning, bookmark)
        visit_hubs(machine, points, cells.home.ids(), inside, outside)
        edges.append(np.concatenate([*scout(machine, points, cells, _leaving(machine, trees, longest, inside))]))
    else:
        outside = NeighbourLists(len(points.local), tuning.widths[1], packing)
    neighbours = NeighbourLists(len(points.local), listed, packing) if listed else None
    if neighbours:
        neighbours.absorb(inside, outside)
    del inside, trees
    return Spanner([*edges, *islice(edges_to(points, outside), tuning.neighbours)], neighbours)


def _found_outside(
    machine: Machine, points: Points, cells: Cells, pilot: Pilot, tuning: Tuning, bookmark: Bookmark
) -> NeighbourLists:
    """Each local row's nearest in other cells than its home."""
    width = tuning.widths[1]
    met = NeighbourLists(len(points.local), max(width, tuning.introduced * pilot.introduces), KeyPacking(points.length))
    visit_cells(machine, points, cells, pilot, met, bookmark)
    if pilot.introduces:
        met, named = met.nearest(width), met.nearest(tuning.introduced)
        introduce_neighbours(machine, points, cells.home, named, met)
    return met


def _leaving(machine: Machine, trees: Records, longest: Floats, inside: NeighbourLists) -> Ints:
    """The local rows with an edge that is long beside both their neighbours and the typical edge. One round."""
    # About the geometric mean, from the leading bits as integers, so that the order of the sum cannot matter.
    bits, count = machine.each([(trees["length"].view(np.int64) >> 44).sum(), len(trees)]).sum(axis=0)
    typical = float((bits // max(count, 1) << 44).view(np.float64))
    return np.flatnonzero(longest > np.maximum(2 * inside.packing.distances(inside.keys[:, INSIDE - 1]), 1.5 * typical))


def edges_to(points: Points, neighbours: NeighbourLists) -> Iterator[Records]:
    """The edges to each point's nearest candidate, then those to its second nearest, and so on."""
    packing = neighbours.packing
    for keys in neighbours.keys.T:
        found = np.flatnonzero(keys != NONE)
        yield edges_of(points.start + found, packing.ids(keys[found]), packing.distances(keys[found]))


def memory_need(shape: Shape, tuning: Tuning) -> int:
    """With that of placing the points: lists and visits, the pivots, and the largest job, which is a cell's sample."""
    n, d, itemsize, _ = shape
    pivots = min(max_children(d), -(-n // CELL_SIZE))
    sample = min(n, max(SAMPLE_PER_PIVOT * pivots * 5 // 4, (NEAREST + 1) * count_probes(d))) * shape.row_bytes
    job = (
        _COPIES_OF_A_SAMPLE * sample
        + pivots * (d + pivots) * _BYTES_TO_ORDER
        + room_need(min(n, MAX_CELL_SIZE), d, itemsize)
    )
    lists = _BYTES_FOR_A_KEY * (sum(tuning.widths) + tuning.introduced) * (shape.share + min(n, MAX_CELL_SIZE))
    return (
        shape.share * d * max(itemsize, 4) * 2 // CELL_SIZE
        + lists
        + max(
            shape.share * (_BYTES_FOR_A_POINT + ROOM_FOR_A_POINT) + room_need(min(n, MAX_CELL_SIZE), d, itemsize),
            shape.share * _BYTES_TO_PLACE + job,
        )
    )
