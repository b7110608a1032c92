"""The `cells` spanner: exact trees within cells, nearest neighbours across them, and bridges between them."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Floats, Ints, Records, bounds, records
from mpimst.arrays.hashing import Rng
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.points import Points
from mpimst.geometry.quantized import CHUNK, visitors_in_chunk
from mpimst.host.compiler.vectors import TILE_COLUMNS, TILE_ROWS
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.route import Route
from mpimst.mpc.shares import Shape
from mpimst.mpc.table import Table
from mpimst.mpc.waves import Groups, blocks
from mpimst.spanner.bridges import bridge, scout
from mpimst.spanner.lists import KeyPacking, NeighbourLists, edges_of
from mpimst.spanner.neighbours import meet_at_home, meet_hubs, meet_on_visits, meet_through_neighbours
from mpimst.spanner.partition import partition
from mpimst.spanner.pivots import CELL_SIZE, MAX_CELL_SIZE, SAMPLE_PER_PIVOT, max_children
from mpimst.spanner.probes import Probes
from mpimst.spanner.search import Targets, visitors_in_block
from mpimst.spanner.tuning import Tuning
from mpimst.spanner.visits import choose_visits, intrinsic_dimension

INSIDE = 5  # neighbours that a point keeps in its own cell
SCOUTED = 8  # cells that a scout is sent to
MAX_PASSES = 4

# Bytes, as measured with the least waves.
_SEARCHING, _SEARCHING_A_CELL = 460, 24  # for each point, and for each cell of its fan
_SPLITTING, _SPLITTING_A_CELL = 240, 16
_LISTED = 32  # for each place in the longer lists of mutual reachability
_PIVOT_VALUE, _SAMPLED_VALUE, _TARGET_VALUE = 16, 40, 14  # for each coordinate, beside its stored copies
_VISITOR_VALUE, _VISITOR, _PRODUCT = 11, 64, 4


class Spanner(NamedTuple):
    edges: list[Records]  # in batches of `u` < `v` and `length`; an edge may repeat
    neighbours: NeighbourLists | None


class _Pass(NamedTuple):
    edges: Records  # the cells' own trees, their bridges, and what the scouts found
    inside: NeighbourLists  # each local row's neighbours in its own cell
    outside: NeighbourLists  # and in all others


def cells_spanner(machine: Machine, points: Points, ids: Ints, tuning: Tuning, rng: Rng, listed: int = 0) -> Spanner:
    """A connected graph on the points `ids`, and each local row's `listed` nearest in it.

    While the probes show more excess than the effort allows, another pass follows with fresh pivots. Of those passes
    only each point's nearest neighbours are kept. Lengths are typically right to a part in a thousand.
    Memory: a few edges and cells for each local point, and a wave of rows.
    """
    neighbours = NeighbourLists(len(points.local), listed, KeyPacking(points.length)) if listed else None
    probes = Probes(machine, points, ids, rng.derive("probes"))
    edges, nearest, outside = _one_pass(machine, points, ids, tuning, rng.derive(0))
    graph = [edges, *islice(edges_to(points, outside), tuning.neighbours)]
    if neighbours:
        neighbours.absorb(nearest, outside)
    nearest.absorb(outside)
    del outside
    passes = 1
    while passes < MAX_PASSES and (excess := probes.excess(next(edges_to(points, nearest)))) > tuning.tolerance:
        machine.ledger.note(f"pass {passes + 1}, as neighbours are at least {excess:.2%} too far", routine=False)
        found = _one_pass(machine, points, ids, tuning, rng.derive(passes))[1:]
        for lists in filter(None, (nearest, neighbours)):
            lists.absorb(*found)
        del found
        passes += 1
    return Spanner(graph if passes == 1 else [*graph, *islice(edges_to(points, nearest), INSIDE)], neighbours)


def _one_pass(machine: Machine, points: Points, ids: Ints, tuning: Tuning, rng: Rng) -> _Pass:
    rows, packing = ids - points.start, KeyPacking(points.length)
    home, gap, near_cells, links = partition(machine, points, ids, tuning.fan(points.d), rng)
    widths = max(INSIDE, tuning.listed), max(tuning.neighbours, tuning.core_neighbours)
    inside, outside = (NeighbourLists(len(points.local), width, packing) for width in widths)
    residents, own = _house(machine, points, ids, home, packing)
    edges = np.concatenate([edges_of(ids[:0], ids[:0], np.empty(0)), *meet_at_home(machine, own, inside)])

    reach = _longest_edges(machine, points, edges)[rows]
    if tuning.core_neighbours:
        reach = np.maximum(reach, packing.distances(inside.keys[rows, tuning.core_neighbours - 1]))
    most_remote = tuning.most_remote(intrinsic_dimension(machine, inside))
    others = choose_visits(machine, near_cells, gap, reach, most_remote, tuning.visits)
    del gap, reach, own
    meet_on_visits(machine, points, ids, others, residents, outside)
    home_of_row = np.zeros(len(points.local), np.int64)
    visited = np.zeros((len(home_of_row), others.shape[1] + 1), np.float32)  # ids that round alike only cost pairs
    home_of_row[rows], visited[rows, 0], visited[rows, 1:] = home, home, others
    del others

    edges = np.concatenate([edges, *bridge(machine, points, links, home_of_row, residents, inside, outside)])
    leaving = np.maximum(2 * packing.distances(inside.keys[rows, INSIDE - 1]), 1.5 * _typical_length(machine, edges))
    scouts = np.flatnonzero(_longest_edges(machine, points, edges)[rows] > leaving)  # their edges leave a cluster
    if machine.any(len(scouts) > 0):
        cells = near_cells.packing.ids(near_cells.keys[scouts, :SCOUTED])
        edges = np.concatenate([edges, *scout(machine, points, ids[scouts], home[scouts], cells, residents)])
    del home, home_of_row, residents, near_cells

    meet_hubs(machine, points, ids, inside, outside)
    for _ in range(tuning.descents):
        meet_through_neighbours(machine, points, visited, inside, outside)
    return _Pass(edges, inside, outside)


def _longest_edges(machine: Machine, points: Points, edges: Records) -> Floats:
    """For each local row, the longest of its `edges`; infinite if it has none. One round."""
    ends = records(point=np.concatenate([edges["u"], edges["v"]]), length=np.tile(edges["length"], 2))
    ends = Route(machine, ends, points.owner(ends["point"])).rows
    longest = np.full(len(points.local), -1.0)
    np.maximum.at(longest, ends["point"] - points.start, ends["length"])
    return np.where(longest < 0, np.inf, longest)


def _typical_length(machine: Machine, edges: Records) -> float:
    """About the geometric mean. It sums the leading bits as integers, so the order of the sum cannot matter."""
    bits, count = machine.allgather(np.array([[(edges["length"].view(np.int64) >> 44).sum(), len(edges)]])).sum(axis=0)
    return float((bits // max(count, 1) << 44).view(np.float64))


def _house(machine: Machine, points: Points, ids: Ints, home: Ints, packing: KeyPacking) -> tuple[Targets, Groups]:
    """The residents of every cell, and of the cells that this rank looks after."""
    housed, sizes = blocks(machine, records(cell=home, point=ids))
    members, starts = Distributed(machine, housed["point"].copy()), bounds(sizes)[:-1]
    spans = Table(machine, housed["cell"][starts], records(start=members.start + starts, size=sizes))
    return Targets(spans, points, packing, members), Groups(points, members.local, sizes)


def edges_to(points: Points, neighbours: NeighbourLists) -> Iterator[Records]:
    """The edges to each point's nearest candidate, then those to its second nearest, and so on."""
    packing = neighbours.packing
    for keys in neighbours.keys.T:
        found = np.flatnonzero(keys != NONE)
        yield edges_of(points.start + found, packing.ids(keys[found]), packing.distances(keys[found]))


def memory_need(shape: Shape, tuning: Tuning) -> int:
    """Its lists and pivots, and its largest indivisible job: rows as borrowed, copied and coded, and their products."""
    (n, d, itemsize, _), share, fan = shape, shape.share, tuning.fan(shape.d)
    cell, pivots = min(n, MAX_CELL_SIZE), min(max_children(d), -(-n // CELL_SIZE))
    visitors = min(n, visitors_in_block(shape.row_bytes))
    chunk = min(n + TILE_ROWS, visitors_in_chunk(1, d)) * (d * _VISITOR_VALUE + _VISITOR) + min(n * n, CHUNK) * _PRODUCT
    targets = (max(cell, pivots) + TILE_COLUMNS) * d * (2 * itemsize + _TARGET_VALUE) + cell * cell * _PRODUCT
    sample = pivots * d * (SAMPLE_PER_PIVOT * itemsize * 5 // 4 + _SAMPLED_VALUE)
    searching = share * (_SEARCHING + _SEARCHING_A_CELL * fan) + targets + visitors * shape.row_bytes
    splitting = share * (_SPLITTING + _SPLITTING_A_CELL * fan) + sample
    lists = tuning.listed * _LISTED * (share + 2 * cell + visitors)
    return share * d * _PIVOT_VALUE // CELL_SIZE + lists + chunk + max(searching, splitting)
