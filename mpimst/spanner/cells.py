"""The `cells` spanner: exact trees within cells, nearest neighbours across them, and bridges between them."""

from collections.abc import Iterator

import numpy as np

from mpimst.arrays import HIGHEST, Floats, Ints, Records, bounds, records, select
from mpimst.geometry.distances import distances, nearest
from mpimst.geometry.forest import matrix_tree
from mpimst.geometry.points import Points
from mpimst.hashing import Dice
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index
from mpimst.mpc.sort import sort
from mpimst.mpc.spread import Spread
from mpimst.mpc.table import Table
from mpimst.mpc.waves import blocks, waves
from mpimst.options import Options
from mpimst.spanner.partition import partition
from mpimst.spanner.pivots import CELL_SIZE
from mpimst.spanner.probes import Probes
from mpimst.spanner.search import NO_SPAN, Targets, visit
from mpimst.spanner.shortlist import Shortlist

NEAREST_IN_CELL = 2  # candidates that a visit brings back
NEIGHBOURS = 6  # of those, how many a point keeps
HUB_DEGREE = 8 * NEIGHBOURS
MAX_PASSES = 4


def cells_spanner(machine: Machine, points: Points, ids: Ints, options: Options, dice: Dice) -> list[Records]:
    """A connected graph on the points `ids`, as batches of records of `u` < `v` and `length`. An edge may repeat.

    One pass does for data with any structure. While the probes show more excess than the effort allows, another
    follows with fresh pivots. Lengths come from the products that found the edges, to a part in a thousand at worst.
    Memory: NEIGHBOURS edges for each local point, one more for each pass, and a wave of rows.
    """
    probes = Probes(machine, points, ids, dice.about("probes"))
    neighbours = Shortlist(len(ids), NEIGHBOURS, bound=points.length)
    batches = []
    for turn in range(MAX_PASSES):
        batches.append(_one_pass(machine, points, ids, neighbours, options.fan, dice.about(turn)))
        _visit_hubs(machine, points, ids, neighbours)
        for edges in (batches[-1], *_neighbour_edges(ids, neighbours, 1)):
            probes.observe(edges)
        excess = probes.excess()
        machine.ledger.note(f"after pass {turn + 1}, nearest neighbours are {excess:.2%} too far")
        if excess <= options.tolerance:
            break
    return [*batches, *_neighbour_edges(ids, neighbours, NEIGHBOURS)]


def _one_pass(machine: Machine, points: Points, ids: Ints, neighbours: Shortlist, fan: int, dice: Dice) -> Records:
    """Add to `neighbours` from fresh cells, and return a spanning tree: the cells' own trees and their bridges."""
    home, near, bridges = partition(machine, points, ids, fan, dice)
    residents, spans = _house(machine, points, ids, home)
    del home
    _visit(machine, points, ids, near, residents, neighbours)
    del near
    nothing = _edges(ids[:0], ids[:0], np.empty(0))
    return np.concatenate([nothing, *_cell_trees(machine, residents, spans), *_bridge(machine, residents, bridges)])


def _house(machine: Machine, points: Points, ids: Ints, home: Ints) -> tuple[Targets, Records]:
    """Each cell's residents, and the spans of the cells that fall to this rank."""
    housed, sizes = blocks(machine, records(cell=home, point=ids))
    members, starts = Spread(machine, housed["point"].copy()), bounds(sizes)[:-1]
    spans = records(start=members.start + starts, size=sizes)
    return Targets(Table(machine, housed["cell"][starts], spans), points, members), spans


def _visit(machine: Machine, points: Points, ids: Ints, cells: Ints, targets: Targets, neighbours: Shortlist) -> None:
    found = Shortlist(len(ids), min(NEIGHBOURS, NEAREST_IN_CELL * cells.shape[1]), bound=points.length)
    for who, _, keys in visit(machine, points, ids, cells, targets, NEAREST_IN_CELL, found):
        found.offer(who, np.where(found.ids(keys) == ids[who, None], HIGHEST, keys))
    neighbours.absorb(found)


def _visit_hubs(machine: Machine, points: Points, ids: Ints, neighbours: Shortlist) -> None:
    """Let every point visit one more cell, made of the points that far more than their share have as a neighbour.

    In high dimension a few points are near to nearly all others, and the home of such a hub gets too few visitors.
    """
    chosen = neighbours.ids(neighbours.keys[neighbours.keys != HIGHEST])
    degree = Table(machine, chosen, np.ones(len(chosen), np.int32), np.add)
    hubs = select(records(point=degree.keys, minus_degree=-degree.values), degree.values >= HUB_DEGREE)
    del chosen, degree
    hubs = sort(machine, hubs, "minus_degree", "point")["point"]
    members = Spread(machine, hubs[index(machine, len(hubs)) < CELL_SIZE])
    if members.length:
        span = Table(machine, np.zeros(1, np.int64), records(start=[0], size=members.length))
        _visit(machine, points, ids, np.zeros((len(ids), 1), np.int64), Targets(span, points, members), neighbours)


def _cell_trees(machine: Machine, residents: Targets, spans: Records) -> Iterator[Records]:
    for wave in waves(machine, residents.cost(spans), "trees of cells"):
        for ids, rows in residents.fetch(spans[wave]):
            ends, lengths = matrix_tree(distances(rows, rows))
            yield _edges(ids[ends[:, 0]], ids[ends[:, 1]], lengths)


def _bridge(machine: Machine, residents: Targets, bridges: Ints) -> Iterator[Records]:
    """The closest pair of points of each pair of cells."""
    shared = sort(machine, records(a=bridges[:, 0], b=bridges[:, 1]), "a", "b")  # to even out the work
    spans = residents.spans.get(np.stack([shared["a"], shared["b"]]), NO_SPAN)
    for wave in waves(machine, residents.cost(spans).sum(axis=0), "bridges"):
        for (a_ids, a), (b_ids, b) in zip(*(residents.fetch(side[wave]) for side in spans), strict=True):
            partner, distance = nearest(a, b, 1)
            best = distance.argmin(axis=0)
            yield _edges(a_ids[best], b_ids[partner[best, 0]], distance[best, 0])


def _neighbour_edges(ids: Ints, neighbours: Shortlist, count: int) -> Iterator[Records]:
    for keys in neighbours.keys.T[:count]:
        found = keys != HIGHEST
        yield _edges(ids[found], neighbours.ids(keys[found]), neighbours.distances(keys[found]))


def _edges(u: Ints, v: Ints, length: Floats) -> Records:
    return records(u=np.minimum(u, v), v=np.maximum(u, v), length=length)
