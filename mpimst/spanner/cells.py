"""The `cells` spanner: exact trees within cells, nearest neighbours across them, and bridges between them."""

from collections.abc import Iterator

import numpy as np

from mpimst.arrays import Floats, Ints, Records, bounds, records
from mpimst.geometry.points import Points
from mpimst.geometry.sieve import nearest
from mpimst.hashing import Dice
from mpimst.kernels.shortlists import NONE
from mpimst.mpc.machine import Machine
from mpimst.mpc.sort import sort
from mpimst.mpc.spread import Spread
from mpimst.mpc.table import Table
from mpimst.mpc.waves import Groups, blocks, jobs_in_waves
from mpimst.options import Options
from mpimst.spanner.neighbours import meet_at_home, meet_hubs, meet_on_visits, meet_through_neighbours
from mpimst.spanner.partition import partition
from mpimst.spanner.probes import Probes
from mpimst.spanner.search import Targets
from mpimst.spanner.shortlist import Packing, Shortlist

NEIGHBOURS = 8  # that a point keeps
MAX_PASSES = 4


def cells_spanner(machine: Machine, points: Points, ids: Ints, options: Options, dice: Dice) -> list[Records]:
    """A connected graph on the points `ids`, as batches of records of `u` < `v` and `length`. An edge may repeat.

    While the probes show more excess than the effort allows, another pass follows with fresh pivots.
    Lengths come from the products that found the edges, to a part in a thousand at worst.
    Memory: NEIGHBOURS + 1 edges for each local point, and a wave of rows.
    """
    probes = Probes(machine, points, ids, dice.about("probes"))
    neighbours = Shortlist(len(points.local), NEIGHBOURS, Packing(points.length))
    tree = _one_pass(machine, points, ids, neighbours, options, dice.about(0))
    for turn in range(1, MAX_PASSES):
        probes.observe(next(_neighbour_edges(points, neighbours)))
        if (excess := probes.excess()) <= options.tolerance:
            break
        machine.ledger.note(f"pass {turn + 1}, as neighbours are at least {excess:.2%} too far", routine=False)
        _one_pass(machine, points, ids, neighbours, options, dice.about(turn))
    return [tree, *_neighbour_edges(points, neighbours)]


def _one_pass(
    machine: Machine, points: Points, ids: Ints, neighbours: Shortlist, options: Options, dice: Dice
) -> Records:
    """Add to `neighbours` from fresh cells, and return a spanning tree: the cells' own trees and their bridges."""
    home, near, bridges = partition(machine, points, ids, options.fan(points.d), dice)
    housed, sizes = blocks(machine, records(cell=home, point=ids))
    members, starts = Spread(machine, housed["point"].copy()), bounds(sizes)[:-1]
    spans = Table(machine, housed["cell"][starts], records(start=members.start + starts, size=sizes))
    residents = Targets(spans, points, neighbours.packing, members)
    del housed
    trees = meet_at_home(machine, Groups(points, members.local, sizes), neighbours)
    edges = [_edges(ids[:0], ids[:0], np.empty(0)), *(_edges(*ends.T, length) for ends, length in trees)]
    tree = np.concatenate([*edges, *_bridge(machine, residents, bridges)])
    del edges
    meet_on_visits(machine, points, ids, near, residents, neighbours)
    visited = np.zeros((len(points.local), near.shape[1] + 1), np.int32)  # ids that wrap round cost a pair at most
    visited[ids - points.start] = np.column_stack([home, near])
    del home, near, members, residents
    meet_hubs(machine, points, ids, neighbours)
    for _ in range(options.descents):
        meet_through_neighbours(machine, points, visited, neighbours)
    return tree


def _bridge(machine: Machine, residents: Targets, bridges: Ints) -> Iterator[Records]:
    """The closest pair of points of each pair of cells."""
    shared = sort(machine, records(a=bridges[:, 0], b=bridges[:, 1]), "a", "b")  # to even out the work
    sides = [residents.groups(spans) for spans in residents.spans_of(np.stack([shared["a"], shared["b"]]))]
    for _, jobs, _ in jobs_in_waves(machine, sides, "bridges"):
        for (a_ids, a), (b_ids, b) in jobs:
            partner, distance = nearest(a, b)
            best = distance.argmin(keepdims=True)
            yield _edges(a_ids[best], b_ids[partner[best]], distance[best])


def _neighbour_edges(points: Points, neighbours: Shortlist) -> Iterator[Records]:
    """The edges to each point's nearest candidate, then those to its second nearest, and so on."""
    for keys in neighbours.keys.T:
        found = np.flatnonzero(keys != NONE)
        yield _edges(
            points.start + found, neighbours.packing.ids(keys[found]), neighbours.packing.distances(keys[found])
        )


def _edges(u: Ints, v: Ints, length: Floats) -> Records:
    return records(u=np.minimum(u, v), v=np.maximum(u, v), length=length)
