"""The `cells` spanner: exact trees within cells, nearest neighbours across them, and bridges between them."""

from collections.abc import Iterator

import numpy as np

from mpimst.arrays import Floats, Ints, Records, bounds, records
from mpimst.geometry.distances import distances, nearest
from mpimst.geometry.forest import matrix_tree
from mpimst.geometry.points import Points
from mpimst.hashing import Dice
from mpimst.mpc.machine import Machine
from mpimst.mpc.sort import sort
from mpimst.mpc.spread import Spread
from mpimst.mpc.table import Table
from mpimst.mpc.waves import blocks, waves
from mpimst.spanner.partition import partition
from mpimst.spanner.search import NO_SPAN, Targets, visit
from mpimst.spanner.shortlist import Shortlist

NEAREST_IN_CELL = 2  # candidates that a visit brings back
NEIGHBOURS = 6  # of those, how many a point keeps


def cells_spanner(machine: Machine, points: Points, ids: Ints, fan: int, dice: Dice) -> Records:
    """A connected graph on the points `ids`, as records of `u` < `v` and `length`. An edge may repeat.

    Lengths come from the products that found the edges, and are good to about a part in a thousand at worst.
    Memory: NEIGHBOURS + 1 edges for each local point, and one wave of rows.
    """
    home, near, bridges = partition(machine, points, ids, fan, dice)
    residents, spans = _house(machine, points, ids, home)
    neighbours = Shortlist(len(ids), NEIGHBOURS, bound=points.length)
    for who, _, keys in visit(machine, points, ids, near, residents, NEAREST_IN_CELL, neighbours):
        neighbours.offer(who, keys)
    del home, near
    return np.concatenate(
        [
            *_cell_trees(machine, residents, spans),
            *_closest_pairs(machine, residents, bridges),
            *_neighbour_edges(ids, neighbours),
        ]
    )


def _edges(u: Ints, v: Ints, length: Floats) -> Records:
    return records(u=np.minimum(u, v), v=np.maximum(u, v), length=length)


def _house(machine: Machine, points: Points, ids: Ints, home: Ints) -> tuple[Targets, Records]:
    """Each cell's residents, and the spans of the cells that fall to this rank."""
    housed, sizes = blocks(machine, records(cell=home, point=ids))
    members, starts = Spread(machine, housed["point"].copy()), bounds(sizes)[:-1]
    spans = records(start=members.start + starts, size=sizes)
    return Targets(Table(machine, housed["cell"][starts], spans), points, members), spans


def _cell_trees(machine: Machine, residents: Targets, spans: Records) -> Iterator[Records]:
    for wave in waves(machine, residents.cost(spans), "trees of cells"):
        for ids, rows in residents.fetch(spans[wave]):
            ends, lengths = matrix_tree(distances(rows, rows))
            yield _edges(ids[ends[:, 0]], ids[ends[:, 1]], lengths)


def _closest_pairs(machine: Machine, residents: Targets, bridges: Ints) -> Iterator[Records]:
    shared = sort(machine, records(a=bridges[:, 0], b=bridges[:, 1]), "a", "b")
    spans = residents.spans.get(np.stack([shared["a"], shared["b"]]), NO_SPAN)
    for wave in waves(machine, residents.cost(spans).sum(axis=0), "bridges"):
        for (a_ids, a), (b_ids, b) in zip(
            residents.fetch(spans[0, wave]), residents.fetch(spans[1, wave]), strict=True
        ):
            index, distance = nearest(a, b, 1)
            best = distance.argmin(axis=0)
            yield _edges(a_ids[best], b_ids[index[best, 0]], distance[best, 0])


def _neighbour_edges(ids: Ints, neighbours: Shortlist) -> Iterator[Records]:
    for keys in neighbours.keys.T:
        others = neighbours.ids(keys)
        found = others >= 0
        yield _edges(ids[found], others[found], neighbours.distances(keys[found]))
