"""The `cells` spanner: exact trees within cells, nearest neighbours across them, and bridges between them."""

from collections.abc import Iterator

import numpy as np

from mpimst.arrays import Floats, Ints, Records, bounds, records, select
from mpimst.geometry.distances import distances, nearest
from mpimst.geometry.forest import matrix_tree
from mpimst.geometry.points import Points
from mpimst.hashing import Dice
from mpimst.mpc.machine import Machine
from mpimst.mpc.route import Route
from mpimst.mpc.scan import index
from mpimst.mpc.sort import sort
from mpimst.mpc.spread import Spread
from mpimst.mpc.table import Table
from mpimst.mpc.waves import Groups, blocks, jobs_in_waves
from mpimst.options import Options
from mpimst.spanner.partition import partition
from mpimst.spanner.pivots import CELL_SIZE
from mpimst.spanner.probes import Probes
from mpimst.spanner.search import Targets, visit
from mpimst.spanner.shortlist import NONE, Packing, Shortlist

NEAREST_IN_CELL = 2  # candidates that a visit brings back
NEIGHBOURS = 6  # of those, how many a point keeps
HUB_DEGREE = 16  # points that have it as one of their two nearest: eight times the average
MAX_PASSES = 4


def cells_spanner(machine: Machine, points: Points, ids: Ints, options: Options, dice: Dice) -> list[Records]:
    """A connected graph on the points `ids`, as batches of records of `u` < `v` and `length`. An edge may repeat.

    While the probes show more excess than the effort allows, another pass follows with fresh pivots.
    Lengths come from the products that found the edges, to a part in a thousand at worst.
    Memory: NEIGHBOURS + 1 edges for each local point, and a wave of rows.
    """
    probes = Probes(machine, points, ids, dice.about("probes"))
    neighbours = Shortlist(len(ids), NEIGHBOURS, Packing(points.length))
    tree = _one_pass(machine, points, ids, neighbours, options.fan, dice.about(0))
    _visit_hubs(machine, points, ids, neighbours)
    probes.observe(tree)
    for turn in range(1, MAX_PASSES):
        probes.observe(next(_neighbour_edges(ids, neighbours)))
        if (excess := probes.excess()) <= options.tolerance:
            break
        machine.ledger.note(f"pass {turn + 1}, as neighbours are at least {excess:.2%} too far", routine=False)
        edges = _one_pass(machine, points, ids, neighbours, options.fan, dice.about(turn))
        _adopt(machine, points, ids, edges, neighbours)
        _visit_hubs(machine, points, ids, neighbours)
    return [tree, *_neighbour_edges(ids, neighbours)]


def _one_pass(machine: Machine, points: Points, ids: Ints, neighbours: Shortlist, fan: int, dice: Dice) -> Records:
    """Add to `neighbours` from fresh cells, and return a spanning tree: the cells' own trees and their bridges."""
    home, near, bridges = partition(machine, points, ids, fan, dice)
    housed, sizes = blocks(machine, records(cell=home, point=ids))
    members, starts = Spread(machine, housed["point"].copy()), bounds(sizes)[:-1]
    spans = Table(machine, housed["cell"][starts], records(start=members.start + starts, size=sizes))
    residents = Targets(spans, points, neighbours.packing, members)
    del home, housed
    _visit(machine, points, ids, near, residents, neighbours)
    del near
    trees = _cell_trees(machine, Groups(points, members.local, sizes))
    return np.concatenate([_edges(ids[:0], ids[:0], np.empty(0)), *trees, *_bridge(machine, residents, bridges)])


def _visit(machine: Machine, points: Points, ids: Ints, cells: Ints, targets: Targets, neighbours: Shortlist) -> None:
    found = Shortlist(len(ids), min(NEIGHBOURS, NEAREST_IN_CELL * cells.shape[1]), neighbours.packing)
    for who, keys in visit(machine, points, ids, cells, targets, NEAREST_IN_CELL):
        found.offer(who, keys, barred=ids)
        del who, keys
    neighbours.absorb(found)


def _adopt(machine: Machine, points: Points, ids: Ints, edges: Records, neighbours: Shortlist) -> None:
    """Offer a later pass's tree to the ends of its edges. Kept whole, it would make the graph grow with each pass."""
    found = Shortlist(len(ids), NEIGHBOURS, neighbours.packing)
    for end, other in ("uv", "vu"):
        offers = records(point=edges[end], key=neighbours.packing.keys(edges[other], edges["length"]))
        offers = Route(machine, offers, points.owner(offers["point"])).rows
        found.offer(np.searchsorted(ids, offers["point"]), offers["key"][:, None], barred=ids)
    neighbours.absorb(found)


def _visit_hubs(machine: Machine, points: Points, ids: Ints, neighbours: Shortlist) -> None:
    """Let every point visit one more cell, made of the points that far more than their share have as a neighbour.

    In high dimension a few points are near to nearly all others, and the home of such a hub gets too few visitors.
    """
    chosen = neighbours.packing.ids(neighbours.keys[:, :2])
    chosen = chosen[chosen >= 0]
    degree = Table(machine, chosen, np.ones(len(chosen), np.int32), np.add)
    hubs = select(records(point=degree.keys, minus_degree=-degree.values), degree.values >= HUB_DEGREE)
    del chosen, degree
    hubs = sort(machine, hubs, "minus_degree", "point")["point"]
    members = Spread(machine, hubs[index(machine, len(hubs)) < CELL_SIZE])
    if members.length:
        span = Table(machine, np.zeros(1, np.int64), records(start=[0], size=members.length))
        targets = Targets(span, points, neighbours.packing, members)
        _visit(machine, points, ids, np.zeros((len(ids), 1), np.int64), targets, neighbours)


def _cell_trees(machine: Machine, cells: Groups) -> Iterator[Records]:
    for _, jobs in jobs_in_waves(machine, [cells], "trees of cells"):
        for ((ids, rows),) in jobs:
            ends, lengths = matrix_tree(distances(rows, rows))
            yield _edges(ids[ends[:, 0]], ids[ends[:, 1]], lengths)


def _bridge(machine: Machine, residents: Targets, bridges: Ints) -> Iterator[Records]:
    """The closest pair of points of each pair of cells."""
    shared = sort(machine, records(a=bridges[:, 0], b=bridges[:, 1]), "a", "b")  # to even out the work
    sides = [residents.groups(spans) for spans in residents.spans_of(np.stack([shared["a"], shared["b"]]))]
    for _, jobs in jobs_in_waves(machine, sides, "bridges"):
        for (a_ids, a), (b_ids, b) in jobs:
            partner, distance = nearest(a, b, 1)
            best = distance.argmin(axis=0)
            yield _edges(a_ids[best], b_ids[partner[best, 0]], distance[best, 0])


def _neighbour_edges(ids: Ints, neighbours: Shortlist) -> Iterator[Records]:
    """The edges to each point's nearest candidate, then those to its second nearest, and so on."""
    for keys in neighbours.keys.T:
        found = keys != NONE
        yield _edges(ids[found], neighbours.packing.ids(keys[found]), neighbours.packing.distances(keys[found]))


def _edges(u: Ints, v: Ints, length: Floats) -> Records:
    return records(u=np.minimum(u, v), v=np.maximum(u, v), length=length)
