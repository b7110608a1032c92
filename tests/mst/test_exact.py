import numpy as np
import pytest
from scipy.cluster.hierarchy import cophenet, linkage
from scipy.spatial.distance import squareform

from mpimst.arrays import records
from mpimst.arrays.hashing import Rng
from mpimst.geometry.points import Points
from mpimst.mst import exact
from mpimst.mst.bottleneck import bottlenecks, histories, radii
from mpimst.mst.weights import weigh
from tests.cases import CASES
from tests.support import assert_valid, blobs, exact_edges, exact_weights, once, rejoin, solved, split, weighed

pytestmark = pytest.mark.mpi

random = np.random.default_rng(4)
HARD = {
    "near ties": np.indices((9, 9, 9)).reshape(3, -1).T + 1e-9 * random.normal(size=(729, 3)),
    "all equally far": np.eye(300, dtype=np.uint8),
    "near ties in tight clusters": np.vstack([np.eye(150), np.eye(150) + 1e3]) + 1e-8 * random.normal(size=(300, 150)),
    "bytes in many columns": random.integers(256, size=(400, 800)).astype(np.uint8),
    "near the limit of float32": (random.uniform(-3e38, 3e38, (300, 4))).astype(np.float32),
    "many scales": np.cumsum(2.0 ** random.uniform(-30, 0, (600, 1)) * random.normal(size=(600, 3)), axis=0),
}


def from_a_path(machine, rows):
    """The exact tree's weights, starting from the path through the rows as they come, in which most pairs are light."""
    points = Points(machine, split(rows, "uneven"))
    path = split(records(ends=np.arange(len(rows) - 1)[:, None] + [0, 1]))
    return rejoin(weigh(machine, points, exact.exact_tree(machine, points, points.ids(), path, Rng(0)).edges))["weight"]


@pytest.mark.parametrize("case", CASES)
def test_every_weight_is_scipys(machine, case):
    rows = CASES[case][-1000:]
    result = solved(machine, rows, "uneven", method="exact", effort=1)
    assert_valid(result, rows)
    np.testing.assert_allclose(result["mst/weights"], once(lambda: exact_weights(rows)), rtol=2e-12)


@pytest.mark.parametrize("case", HARD)
def test_any_tree_is_a_start_and_near_ties_are_settled(machine, monkeypatch, case):
    monkeypatch.setattr(exact, "TILE", 64)
    rows = HARD[case]
    np.testing.assert_allclose(from_a_path(machine, rows), once(lambda: exact_weights(rows)), rtol=2e-12)


def test_int64_beyond_float64(machine):
    rows = np.array([2**62 + 9, 0, 2**62 + 4, 2**62 + 1, 2**62 + 16])[:, None]
    assert from_a_path(machine, rows)[:3].tolist() == [3, 5, 7]


def test_bottlenecks_are_the_heights_of_single_linkage(machine, layout):
    rows = blobs(300, 3)
    points = Points(machine, split(rows, layout))
    found = rejoin(histories(machine, points, weighed(machine, points, exact_edges(rows)), Rng(0)))
    wanted = squareform(cophenet(linkage(rows)))
    i, j = np.triu_indices(len(rows), 1)
    np.testing.assert_allclose(bottlenecks(found, found, i, j), wanted[i, j])
    cluster = np.flatnonzero(wanted[0] < 3)
    assert (np.maximum.outer(*radii(found[cluster], found[cluster])) >= wanted[cluster][:, cluster] - 1e-12).all()
