"""The spanner's long edges: bridges that make it connected, and shorter ways round those that leave a cluster."""

from collections.abc import Iterator

import numpy as np

from mpimst.arrays import HIGHEST, Ints, Records, records, select
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.points import Points
from mpimst.geometry.quantized import nearest
from mpimst.mpc.distributed import Loan
from mpimst.mpc.machine import Machine
from mpimst.mpc.sort import sort
from mpimst.mpc.table import reduce_by_key
from mpimst.mpc.waves import jobs_in_waves
from mpimst.spanner.lists import NeighbourLists, edges_of
from mpimst.spanner.search import Targets, search


def bridge(
    machine: Machine,
    points: Points,
    links: Ints,
    home: Ints,
    residents: Targets,
    inside: NeighbourLists,
    outside: NeighbourLists,
) -> Iterator[Records]:
    """The closest pair of each link's two cells; or if they touch, a pair that the visits have found.

    They touch where one of a point's two nearest neighbours lies across the link. `home` is by local row.
    """
    here, packing = np.flatnonzero(outside.keys[:, 0] < inside.keys[:, 1]), outside.packing
    here = here[inside.keys[here, 1] != NONE]
    keys = outside.keys[here, 0]
    loan = Loan(points, keys & packing.mask)
    there = np.concatenate([home, loan.of(home)])[loan.places]
    across = np.flatnonzero(home[here] != there)
    here, there, keys = here[across], there[across], keys[across]
    del loan, across

    cells = int(machine.each(home.max(initial=0)).max()) + 1
    pairs = np.concatenate([_pair(links[:, 0], links[:, 1], cells), _pair(home[here], there, cells)])
    told = np.full((len(pairs), 2), HIGHEST)
    told[: len(links), 0], told[len(links) :, 1] = 0, keys
    linked, least = reduce_by_key(machine, pairs, told, np.minimum).T
    best = np.flatnonzero((linked[len(links) :] == 0) & (least[len(links) :] == keys))
    yield edges_of(points.start + here[best], packing.ids(keys[best]), packing.distances(keys[best]))
    yield from _closest_pairs(machine, residents, select(links, least[: len(links)] == HIGHEST))


def _pair(a: Ints, b: Ints, cells: int) -> Ints:
    return np.minimum(a, b) * cells + np.maximum(a, b)


def _closest_pairs(machine: Machine, residents: Targets, links: Ints) -> Iterator[Records]:
    shared = sort(machine, records(a=links[:, 0], b=links[:, 1]), "a", "b")  # to even out the work
    sides = [residents.groups(spans) for spans in residents.spans_of(np.stack([shared["a"], shared["b"]]))]
    for _, jobs, _ in jobs_in_waves(machine, sides, "bridges"):
        for (a_ids, a), (b_ids, b) in jobs:
            partner, distance = nearest(a, b)
            best = distance.argmin(axis=0, keepdims=True)
            yield edges_of(a_ids[best], b_ids[partner[best]], distance[best])


def scout(
    machine: Machine, points: Points, scouts: Ints, home: Ints, cells: Ints, residents: Targets
) -> Iterator[Records]:
    """From each scout to the nearest resident of each of its `cells`, and from there to the nearest in its `home`.

    The neighbours of a point in a cluster are all in that cluster, so the lists hold no edge between clusters.
    Between two that are far apart, those two steps come close to the closest pair.
    """
    width = cells.shape[1]
    visits = records(cell=cells.ravel(), point=np.repeat(scouts, width), home=np.repeat(home, width))
    visits = select(visits, visits["cell"] >= 0)
    for _ in range(2):
        returns = [visits[:0]]
        for part, keys in search(machine, points, visits, residents, 1):
            found = residents.packing.ids(keys[:, 0])
            yield edges_of(part["point"], found, residents.packing.distances(keys[:, 0]))
            returns.append(records(cell=part["home"], point=found, home=part["cell"]))
        visits = np.concatenate(returns)
