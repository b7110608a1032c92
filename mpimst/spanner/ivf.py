"""The `cells` spanner: exact trees within cells, nearest neighbours across them, and long edges between them."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Floats, Ints, Records
from mpimst.arrays.hashing import Rng
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.points import Points
from mpimst.geometry.quantized import workspace_need
from mpimst.host.budget import LEAST_BATCH_BYTES
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import Shape
from mpimst.spanner.autotune import Pilot, count_probes, fly_pilot
from mpimst.spanner.bridges import scout
from mpimst.spanner.hubs import visit_hubs
from mpimst.spanner.kmeans import SAMPLE_PER_PIVOT, k_means_need, max_children
from mpimst.spanner.list_trees import search_homes
from mpimst.spanner.local_join import introduce_neighbours
from mpimst.spanner.neighbour_lists import KeyPacking, NeighbourLists, edges_of
from mpimst.spanner.placement import Cells
from mpimst.spanner.probes import ROOM_FOR_A_POINT, visit_cells
from mpimst.spanner.tuning import INSIDE, LIST_SIZE, MAX_LIST_SIZE, Tuning
from mpimst.store.stage_checkpoint import NO_STAGE_CHECKPOINT, StageCheckpoint

# Bytes, as measured with the least batches.
_BYTES_FOR_A_POINT = 10
_BYTES_TO_PLACE = 30
_BYTES_FOR_A_KEY = 10


class Spanner(NamedTuple):
    edges: list[Records]  # in batches of `u` < `v` and `length`; an edge may repeat
    neighbours: NeighbourLists | None


def ivf_spanner(
    machine: Machine,
    points: Points,
    cells: Cells,
    tuning: Tuning,
    rng: Rng,
    listed: int = 0,
    checkpoint: StageCheckpoint = NO_STAGE_CHECKPOINT,
) -> Spanner:
    """A connected graph on the points that repeat no other, and each local row's `listed` nearest in it.

    Memory: a few edges and neighbours for each local point, and a batch of visits.
    """
    packing = KeyPacking(points.length)
    inside = NeighbourLists(len(points.local), tuning.widths[0], packing)
    trees, longest = search_homes(points, cells, inside)
    edges = [trees]
    if cells.levels:
        reach = np.maximum(longest, packing.distances(inside.keys[:, max(tuning.core_neighbours - 1, 1)]))
        pilot = fly_pilot(machine, points, cells, reach, tuning, rng.derive("pilot"))
        outside = _found_outside(machine, points, cells, pilot, tuning, checkpoint)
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
    machine: Machine, points: Points, cells: Cells, pilot: Pilot, tuning: Tuning, checkpoint: StageCheckpoint
) -> NeighbourLists:
    """Each local row's nearest in other cells than its home."""
    width = tuning.widths[1]
    kept = max(width, tuning.introduced) if pilot.introduces else width
    met = NeighbourLists(len(points.local), kept, KeyPacking(points.length))
    visit_cells(machine, points, cells, pilot, met, checkpoint)
    if pilot.introduces:
        named = met.nearest(tuning.introduced)
        met = met.nearest(width)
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
    """With that of placing the points: the pivots, and the more of what the placing and the search add to those."""
    pivots = shape.share * shape.d * max(shape.itemsize, 4) * 2 // LIST_SIZE
    return pivots + max(_placing_need(shape), _search_need(shape, tuning))


def _placing_need(shape: Shape) -> int:
    """The largest job is to split a cell, whose whole sample may come to one rank.

    It runs alone, and takes the room of the batches that are received and sent.
    """
    if shape.n <= MAX_LIST_SIZE:
        return shape.share * _BYTES_TO_PLACE
    children = min(max_children(shape.d), -(-shape.n // LIST_SIZE))
    expected = SAMPLE_PER_PIVOT * children
    sampled = min(expected + 6 * math.isqrt(expected), shape.n)  # six standard deviations more
    sample = sampled * shape.row_bytes if shape.ranks > 1 else 0
    job = sample + k_means_need(children, shape.d, shape.itemsize)
    return shape.share * _BYTES_TO_PLACE + max(job - 2 * LEAST_BATCH_BYTES, 0)


def _search_need(shape: Shape, tuning: Tuning) -> int:
    """The lists, the work on one cell, and the more of the visits and the pilot's rows, which it holds twice."""
    cell = min(shape.n, MAX_LIST_SIZE)
    lists = _BYTES_FOR_A_KEY * (sum(tuning.widths) + tuning.introduced) * (shape.share + cell)
    visits = shape.share * (_BYTES_FOR_A_POINT + ROOM_FOR_A_POINT)
    probed = count_probes(shape.d) * 3 // 2 if shape.n > MAX_LIST_SIZE else 0
    pilot = shape.share * _BYTES_TO_PLACE + 2 * probed * shape.row_bytes
    return lists + workspace_need(cell, shape.d, shape.itemsize) + max(visits, pilot)
