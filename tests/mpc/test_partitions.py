import numpy as np
import pytest

from mpimst.mpc.partitions import Partitions, merges
from tests.support import split

pytestmark = pytest.mark.mpi

POINTS = np.arange(6)


def test_find_add_and_coarsen(machine, layout):
    start = merges(np.array([3, 2, 1, 4, 5]), [2, 8, 8, 8, 9], [2, 0, 0, 0, 0])
    partitions = Partitions(machine, split(start, layout))
    partitions.add(split(merges(np.array([4, 2]), 5, [2, 1]), layout))  # a chain: 4 to 2 to 1
    wanted = {1: [0, 1, 2, 3, 4, 5], 2: [0, 1, 2, 2, 4, 5], 5: [0, 1, 1, 1, 1, 5], 8: [0] * 5 + [5], 9: [0] * 6}
    coarse = partitions.coarsened(partitions.levels // 6)
    assert coarse.lift(POINTS, 0).tolist() == wanted[5]
    halved, same = partitions.halved(), partitions.coarsened(partitions.levels // 2)
    assert halved.lift(POINTS, 4).tolist() == same.lift(POINTS, 4).tolist() == [0, 0, 1, 2, 1, 0]
    for level, leaders in wanted.items():
        assert partitions.find(POINTS, level).tolist() == leaders
