"""The `cells` spanner: exact trees within cells, nearest neighbours across them, and bridges between them."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Floats, Ints, Records, bounds, records
from mpimst.geometry.points import Points
from mpimst.hashing import Dice
from mpimst.kernels.shortlists import NONE
from mpimst.mpc.machine import Machine
from mpimst.mpc.route import Route
from mpimst.mpc.spread import Spread
from mpimst.mpc.table import Table
from mpimst.mpc.waves import Groups, blocks
from mpimst.options import Options
from mpimst.spanner.bridges import bridge, scout
from mpimst.spanner.neighbours import meet_at_home, meet_hubs, meet_on_visits, meet_through_neighbours
from mpimst.spanner.partition import partition
from mpimst.spanner.probes import Probes
from mpimst.spanner.search import Targets
from mpimst.spanner.shortlist import Packing, Shortlist, edges_of
from mpimst.spanner.visits import choose_visits, intrinsic_dimension

INSIDE = 5  # neighbours that a point keeps in its own cell
SCOUTED = 8  # cells that a scout is sent to
MAX_PASSES = 4


class _Pass(NamedTuple):
    edges: Records  # the cells' own trees, their bridges, and what the scouts found
    inside: Shortlist  # each local row's neighbours in its own cell
    outside: Shortlist  # and in all others


def cells_spanner(
    machine: Machine, points: Points, ids: Ints, options: Options, dice: Dice, neighbours: Shortlist | None = None
) -> list[Records]:
    """A connected graph on the points `ids`, as batches of records of `u` < `v` and `length`. An edge may repeat.

    While the probes show more excess than the effort allows, another pass follows with fresh pivots. Of those passes
    only each point's nearest neighbours are kept. Lengths are typically right to a part in a thousand.
    All the neighbours that it finds are offered to `neighbours`.
    Memory: a few edges and cells for each local point, and a wave of rows.
    """
    probes = Probes(machine, points, ids, dice.about("probes"))
    edges, nearest, outside = _one_pass(machine, points, ids, options, dice.about(0))
    graph = [edges, *islice(edges_to(points, outside), options.neighbours)]
    if neighbours:
        neighbours.absorb(nearest, outside)
    nearest.absorb(outside)
    del outside
    passes = 1
    while passes < MAX_PASSES and (excess := probes.excess(next(edges_to(points, nearest)))) > options.tolerance:
        machine.ledger.note(f"pass {passes + 1}, as neighbours are at least {excess:.2%} too far", routine=False)
        found = _one_pass(machine, points, ids, options, dice.about(passes))[1:]
        for lists in filter(None, (nearest, neighbours)):
            lists.absorb(*found)
        del found
        passes += 1
    return graph if passes == 1 else [*graph, *islice(edges_to(points, nearest), INSIDE)]


def _one_pass(machine: Machine, points: Points, ids: Ints, options: Options, dice: Dice) -> _Pass:
    rows, packing = ids - points.start, Packing(points.length)
    home, gap, near, links = partition(machine, points, ids, options.fan(points.d), dice)
    widths = max(INSIDE, options.listed), max(options.neighbours, options.core_neighbours)
    inside, outside = (Shortlist(len(points.local), width, packing) for width in widths)
    residents, own = _house(machine, points, ids, home, packing)
    edges = np.concatenate([edges_of(ids[:0], ids[:0], np.empty(0)), *meet_at_home(machine, own, inside)])

    reach = _longest_edges(machine, points, edges)[rows]
    if options.core_neighbours:
        reach = np.maximum(reach, packing.distances(inside.keys[rows, options.core_neighbours - 1]))
    most_remote = options.most_remote(intrinsic_dimension(machine, inside))
    others = choose_visits(machine, near, gap, reach, most_remote, options.visits)
    del gap, reach, own
    meet_on_visits(machine, points, ids, others, residents, outside)
    home_of_row = np.zeros(len(points.local), np.int64)
    visited = np.zeros((len(home_of_row), others.shape[1] + 1), np.float32)  # ids that round alike only cost pairs
    home_of_row[rows], visited[rows, 0], visited[rows, 1:] = home, home, others
    del others

    edges = np.concatenate([edges, *bridge(machine, points, links, home_of_row, residents, inside, outside)])
    long = np.maximum(2 * packing.distances(inside.keys[rows, INSIDE - 1]), 1.5 * _typical_length(machine, edges))
    scouts = np.flatnonzero(_longest_edges(machine, points, edges)[rows] > long)  # their edges leave a cluster
    if machine.any(len(scouts) > 0):
        cells = near.packing.ids(near.keys[scouts, :SCOUTED])
        edges = np.concatenate([edges, *scout(machine, points, ids[scouts], home[scouts], cells, residents)])
    del home, home_of_row, residents, near

    meet_hubs(machine, points, ids, inside, outside)
    for _ in range(options.descents):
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


def _house(machine: Machine, points: Points, ids: Ints, home: Ints, packing: Packing) -> tuple[Targets, Groups]:
    """The residents of every cell, and of the cells that this rank looks after."""
    housed, sizes = blocks(machine, records(cell=home, point=ids))
    members, starts = Spread(machine, housed["point"].copy()), bounds(sizes)[:-1]
    spans = Table(machine, housed["cell"][starts], records(start=members.start + starts, size=sizes))
    return Targets(spans, points, packing, members), Groups(points, members.local, sizes)


def edges_to(points: Points, neighbours: Shortlist) -> Iterator[Records]:
    """The edges to each point's nearest candidate, then those to its second nearest, and so on."""
    packing = neighbours.packing
    for keys in neighbours.keys.T:
        found = np.flatnonzero(keys != NONE)
        yield edges_of(points.start + found, packing.ids(keys[found]), packing.distances(keys[found]))
