import numpy as np
import pytest
from mpi4py import MPI
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import cdist, pdist, squareform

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
    "a lattice of tenths": random.permutation(np.indices((6, 6, 6, 6)).reshape(4, -1).T) * 0.1,
    "a line": np.arange(700.0)[:, None],
    "fewer points than ranks": np.eye(2),
}


@pytest.mark.parametrize("case", CASES)
def test_the_tree_is_exact_and_the_same_on_any_ranks(machine, monkeypatch, case):
    rows, options, alone = CASES[case], Options(stop_after="tree"), new_machine(comm=MPI.COMM_SELF)
    wanted = once(lambda: solve(alone, Points(alone, rows.copy()), options)[0]["mst/edges"])
    monkeypatch.setattr(Budget, "batch_bytes", 20_000)
    found = solved(machine, rows, "uneven", stop_after="tree")
    np.testing.assert_allclose(found["mst/weights"], once(lambda: exact_weights(rows)), rtol=1e-7)
    assert np.array_equal(found["mst/edges"], wanted)


def true_weights(rows, metric="euclidean", min_samples=1):
    if metric == "cosine":
        rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    exponent = 480 - np.frexp(np.abs(rows).max())[1]  # which keeps SciPy's squares in range
    between = squareform(np.ldexp(pdist(np.ldexp(rows, exponent)), -exponent))
    cores = np.sort(between, axis=1)[:, min_samples - 1]
    lengths = linkage(squareform(np.maximum(between, np.maximum.outer(cores, cores)), checks=False), "single")[:, 2]
    return lengths**2 / 2 if metric == "cosine" else lengths


def clusters_with_noise_between(count):
    """In a row. The Euclidean tree crosses each gap by a lone point, whose core distance is longer than the gap."""
    line = np.linspace(0, 0.2, 30)[:, None] * [1, 0]
    pairs = np.vstack([-line, np.add(line, [1, 0]), [[0.5, 0.865]]])
    return np.vstack([np.add(pairs, [5 * place, 0]) for place in range(count)])


NORMAL = random.normal(size=(1200, 5))
AWKWARD = {
    "near ties": (np.indices((10, 10, 10)).reshape(3, -1).T + 1e-13 * NORMAL[:1000, :3], {}, 1e-15),
    "a huge offset": (NORMAL + 1e14, {}, 1e-15),
    "tiny": (NORMAL * 1e-250, {}, 1e-15),
    "huge": (NORMAL * 1e200, {}, 1e-15),
    "many scales": (NORMAL[:, :2] * np.geomspace(1e-200, 1e40, 1200)[:, None], {}, 1e-15),
    "close directions": (NORMAL[:, :2] * [1, 1e-3], {"metric": "cosine"}, 1e-7),
    "cores": (clusters_with_noise_between(15), {"min_samples": 5}, 1e-12),
    "cores with repeats": (NORMAL[random.integers(900, size=1200), :3], {"min_samples": 4}, 1e-12),
    "tiny cores": (NORMAL[:, :2] * 1e-250, {"min_samples": 9}, 1e-12),
    "cores of directions": (NORMAL[:, :3], {"min_samples": 3, "metric": "cosine"}, 1e-12),
}


@pytest.mark.parametrize("case", AWKWARD)
def test_the_tree_is_exact_on_awkward_inputs(machine, case):
    rows, options, tolerance = AWKWARD[case]
    found = solved(machine, rows, method="boruvka", stop_after="tree", **options)["mst/weights"]
    np.testing.assert_allclose(found, once(lambda: true_weights(rows, **options)), rtol=tolerance)


@pytest.mark.parametrize("case", ["uniform", "far clusters", "a shuffled lattice"])
def test_the_neighbours_are_the_true_ones(machine, case):
    rows = CASES[case]
    found = solved(machine, rows, neighbours=7, stop_after="tree")["graph/distances"]
    np.testing.assert_allclose(found, np.sort(cdist(rows, rows))[:, 1:8], rtol=1e-6)


@pytest.mark.parametrize(
    ("last", "wanted"),
    [
        ([0.0, -1e100], True),
        ([1e200, 0], True),
        ([1e-200, 0], True),
        ([1e-200, 1e100], False),
        ([2**53 + 1, 0], False),
        ([1 - 2**63, 0], False),
    ],
)
def test_it_is_kept_from_numbers_that_float64_cannot_measure_between(machine, last, wanted):
    assert suits(Points(machine, split(np.array([[1, 2]] * 9 + [last])))) == wanted
