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

COUNT, NAMED, KEPT = 300, 6, 3


@pytest.mark.parametrize("room", [1000, 30], ids=["at once", "in turns"])
def test_each_point_keeps_the_nearest_of_other_homes_that_it_shares_a_circle_with(machine, layout, monkeypatch, room):
    """The first point is named by all, so its circle overflows. The last rows are duplicates, without a home."""
    monkeypatch.setattr(local_join, "ROOM_FOR_A_POINT", room)
    monkeypatch.setattr(Budget, "batch_bytes", 6000)
    random, packing = np.random.default_rng(0), KeyPacking(COUNT + 70)
    rows, home = random.normal(size=(COUNT + 70, 10)), np.arange(COUNT) // 60
    distances = cdist(rows, rows)
    choices = [random.permutation(np.flatnonzero(home[1:] != own) + 1)[: NAMED - 1] for own in home]
    named = [
        [0 if point else next(other for other in range(60, COUNT) if other not in some), *some]
        for point, some in enumerate(choices)
    ]

    met = [set(some) for some in named]
    for host in range(COUNT):
        circle = {*named[host], *(point for point in range(COUNT) if host in named[point])}
        for a, b in permutations(sorted(circle, key=distances[host].item)[: local_join.CIRCLE], 2):
            met[a] |= {b} if home[a] != home[b] else set()
    wanted = [sorted(some, key=distances[point].item)[:KEPT] for point, some in enumerate(met)]

    lists = NeighbourLists(len(rows), NAMED, packing)
    lists.push(
        np.arange(COUNT),
        np.take_along_axis(distances[:COUNT], np.array(named), 1).view(np.int64) & ~packing.mask | named,
    )
    points, lists = Points(machine, split(rows, layout)), NeighbourLists.of(split(lists.keys, layout), packing)
    outside = lists.nearest(KEPT)
    homes = Distributed(machine, home[points.start : points.start + len(points.local)])
    local_join.introduce_neighbours(machine, points, homes, lists, outside)
    assert packing.ids(rejoin(outside.keys))[:COUNT].tolist() == wanted
