from itertools import permutations

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from mpimst.geometry.points import Points
from mpimst.host.budget import Budget
from mpimst.mpc.distributed import Distributed
from mpimst.spanner import local_join
from mpimst.spanner.neighbour_lists import KeyPacking, NeighbourLists
from tests.support import rejoin, split

pytestmark = pytest.mark.mpi

DISTINCT = 300
LIST_SIZE = 60
JOINED = 6
KEPT = 3


def random_neighbours(random, assigned):
    """For each point, some of other IVF lists. All have point 0, so its join set overflows."""
    neighbours = []
    for point, own_list in enumerate(assigned):
        others = random.permutation(np.flatnonzero(assigned[1:] != own_list) + 1)
        chosen = others[:JOINED].tolist()
        if point != 0:
            chosen[0] = 0
        neighbours.append(chosen)
    return neighbours


def joined_serially(neighbours, assigned, distances):
    candidates = [set(some) for some in neighbours]
    for point in range(DISTINCT):
        reverse = [other for other in range(DISTINCT) if point in neighbours[other]]
        join_set = sorted({point, *neighbours[point], *reverse}, key=distances[point].item)[: local_join.MAX_JOIN_SET]
        for a, b in permutations(join_set, 2):
            if assigned[a] != assigned[b]:
                candidates[a].add(b)
    return [sorted(some, key=distances[point].item)[:KEPT] for point, some in enumerate(candidates)]


@pytest.mark.parametrize("room", [10**6, 9000], ids=["at once", "in batches"])
def test_each_point_keeps_the_nearest_of_other_ivf_lists_in_its_join_sets(machine, layout, monkeypatch, room):
    monkeypatch.setattr(Budget, "batch_bytes", 6000)
    random = np.random.default_rng(0)
    rows = random.normal(size=(DISTINCT, 10))
    assigned = np.arange(DISTINCT) // LIST_SIZE
    distances = cdist(rows, rows)
    neighbours = random_neighbours(random, assigned)

    packing = KeyPacking(len(rows))
    lengths = np.take_along_axis(distances[:DISTINCT], np.array(neighbours), axis=1)
    whole = NeighbourLists(len(rows), JOINED, packing)
    whole.push(np.arange(DISTINCT), (lengths.view(np.int64) & ~packing.mask) | neighbours)
    lists = NeighbourLists.of(split(whole.keys, layout), packing)
    outside = lists.nearest(KEPT)
    points = Points(machine, split(rows, layout))
    own_assigned = Distributed(machine, assigned[points.start : points.start + len(points)])

    local_join.local_join(points, own_assigned, lists, outside, room)
    assert packing.ids(rejoin(outside.keys))[:DISTINCT].tolist() == joined_serially(neighbours, assigned, distances)
