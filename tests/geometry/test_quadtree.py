import numpy as np
import pytest
from scipy.spatial.distance import pdist

from mpimst.arrays.hashing import Rng
from mpimst.geometry.points import Points
from mpimst.geometry.quadtree import SKETCH_DIMENSIONS, quadtree, sketch_matrix
from mpimst.mpc.partitions import Partitions
from mpimst.mst import candidates
from tests.support import duplicates_of, rejoin, solved, split

pytestmark = pytest.mark.mpi


def cells_of(machine, rows, log_sides, seed=0):
    points = Points(machine, split(rows))
    grids = list(enumerate([*log_sides, 1000]))
    partitions = Partitions(machine, quadtree(machine, points, points.ids(), grids, Rng(seed)))
    return [partitions.find(np.arange(len(rows)), level) for level, _ in grids]


def test_cells_are_nested_intervals_of_their_side_at_a_random_shift(machine):
    line = np.arange(2048.0)[:, None] - 1000
    shifts = set()
    for seed in range(4):
        fine, coarse, root = cells_of(machine, line, [3, 8], seed)
        for cells, side in ((fine, 8), (coarse, 256)):
            assert (np.diff(cells) >= 0).all()
            assert set(np.diff(np.unique(cells))[1:]) == {side}
        assert not root.any()
        shifts.add(np.unique(coarse)[1])
    assert len(shifts) > 1


def test_a_grid_finer_than_float64_can_resolve_merges_nothing(machine):
    rows = np.zeros((50, 40))
    rows[:, 0], rows[:, 1] = 1e12, np.arange(50) * 1e-10  # the sketch of every row is the same
    assert cells_of(machine, rows, [-40])[0].tolist() == list(range(50))


def test_cells_for_the_ends_of_short_edges_alone_give_the_tree_of_cells_for_all(machine, monkeypatch):
    random = np.random.default_rng(0)
    rows = random.normal(size=(900, 8))
    rows[:600] = rows[:30].repeat(20, axis=0) + random.normal(size=(600, 8)) * 10.0 ** random.integers(
        -13, -3, (600, 1)
    )
    shares = []

    def for_all(machine, points, ids, grids, rng, wanted):
        shares.append(rejoin(wanted).mean())
        return quadtree(machine, points, ids, grids, rng)

    edges = solved(machine, rows, stop_after="tree", steps=40)["mst/edges"]
    monkeypatch.setattr(candidates, "quadtree", for_all)
    assert np.array_equal(solved(machine, rows, stop_after="tree", steps=40)["mst/edges"], edges)
    assert 0.2 < shares[0] < 0.7


def test_the_sketch_keeps_distances_roughly():
    rows = np.random.default_rng(0).normal(size=(100, 500))
    stretch = pdist(rows @ sketch_matrix(500, Rng(0))) / pdist(rows)
    assert abs(stretch.mean() - 1) < 0.05
    assert stretch.std() == pytest.approx(1 / np.sqrt(2 * SKETCH_DIMENSIONS), rel=0.15)


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8"])
def test_duplicates_collapse_to_their_first_row(machine, layout, dtype):
    rows = np.array([[1, 0.0, 2], [1, 2, 0], [1, -0.0, 2], [-1, 0, 2], [1, 2, 0], [1, 0, 2]], dtype)
    ids, partition = duplicates_of(Points(machine, split(rows, layout)))
    assert rejoin(ids).tolist() == [0, 1, 3]
    assert partition.find(np.arange(6), 0).tolist() == [0, 1, 0, 3, 1, 0]
