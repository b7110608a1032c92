import numpy as np
import pytest
from mpi4py import MPI
from scipy.spatial.distance import cdist

from mpimst.base.options import Options
from mpimst.geometry.points import Points
from mpimst.host.budget import Budget
from mpimst.kdtree.boxes import MOST_DIMENSIONS, suits
from mpimst.pipeline.outline import solve
from tests.support import blobs, exact_weights, new_machine, once, solved, split

pytestmark = pytest.mark.mpi

random = np.random.default_rng(0)
CASES = {
    "uniform": random.random((1500, 3), np.float32),
    "far clusters": blobs(1500, 2, clusters=40, spread=1e4),
    "most dimensions": blobs(1000, MOST_DIMENSIONS),
    "heavy tails": random.standard_cauchy((1000, 3)) ** 3,
    "a shuffled lattice": random.permutation(np.indices((11, 11, 11), np.uint8).reshape(3, -1).T),
    "repeats": random.integers(25, size=(1500, 2)),
    "a line": np.arange(700.0)[:, None],
    "fewer points than ranks": np.eye(2),
}


@pytest.mark.parametrize("case", CASES)
def test_the_tree_is_exact_and_the_same_on_any_ranks(machine, monkeypatch, case):
    rows, options, alone = CASES[case], Options(stop_after="tree"), new_machine(comm=MPI.COMM_SELF)
    wanted = once(lambda: solve(alone, Points(alone, rows.copy()), options)[0]["mst/edges"])
    monkeypatch.setattr(Budget, "wave", 20_000)
    found = solved(machine, rows, "uneven", stop_after="tree")
    np.testing.assert_allclose(found["mst/weights"], once(lambda: exact_weights(rows)), rtol=1e-7)
    assert np.array_equal(found["mst/edges"], wanted)


@pytest.mark.parametrize("case", ["uniform", "far clusters", "a shuffled lattice"])
def test_the_neighbours_are_the_true_ones(machine, case):
    rows = CASES[case]
    found = solved(machine, rows, neighbours=7, stop_after="tree")["graph/distances"]
    np.testing.assert_allclose(found, np.sort(cdist(rows, rows))[:, 1:8], rtol=1e-6)


@pytest.mark.parametrize(
    ("last", "wanted"),
    [
        ([0.0, -1e100], True),
        ([1e200, 0], False),
        ([1e-200, 0], False),
        ([2**53 + 1, 0], False),
        ([1 - 2**63, 0], False),
    ],
)
def test_it_is_kept_from_numbers_that_float64_cannot_measure_between(machine, last, wanted):
    assert suits(Points(machine, split(np.array([[1, 2]] * 9 + [last])))) == wanted
