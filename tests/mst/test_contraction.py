"""Borůvka's steps on numbered nodes, and the histories that come from them."""

import numpy as np
import pytest
from scipy.cluster.hierarchy import cophenet, linkage
from scipy.spatial.distance import squareform

from mpimst.arrays.hashing import Rng
from mpimst.geometry.forest import lightest_forest
from mpimst.mpc.distributed import Distributed
from mpimst.mst import contraction
from mpimst.mst.bottleneck import bottlenecks
from mpimst.mst.histories import Histories
from tests.support import blobs, exact_edges, rejoin, split

pytestmark = pytest.mark.mpi

GRAPHS = {
    "empty": np.empty((0, 2), np.int64),
    "path": np.arange(1000)[:, None] + [0, 1],  # lengths only grow, so the picks are one deep tree
    "hub": np.arange(1000)[:, None] * [0, 1] + [0, 1],
    # With parallel edges, many components, and points that have no edge.
    "sparse": np.random.default_rng(0).integers(0, 1000, (1500, 2)) * 4 + [0, 2],
    "dense": np.random.default_rng(0).integers(0, 200, (3000, 2)) * 2 + [0, 1],
}


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize(("few", "most_steps"), [(2**16, 6), (50, 6), (0, 99), (0, 1)])
def test_the_forest_is_kruskals(machine, monkeypatch, name, few, most_steps):
    monkeypatch.setattr(contraction, "FEW_NODES", few)
    monkeypatch.setattr(contraction, "MOST_STEPS", most_steps)
    ends = GRAPHS[name]
    own = np.sort(split(np.random.default_rng(1).permutation(len(ends)), "uneven"))
    found = rejoin(contraction.minimum_forest(machine, own, ends[own], Rng(0)))
    assert np.array_equal(np.sort(found), lightest_forest(ends))


def test_histories_give_the_heights_of_single_linkage_though_the_tree_has_further_leaves(machine, layout):
    rows = blobs(300, 3)
    copied = np.arange(200) % 7
    ends = exact_edges(rows)
    weights = np.linalg.norm(rows[ends[:, 0]] - rows[ends[:, 1]], axis=1)
    ends = np.vstack([np.stack([copied, 300 + np.arange(200)], axis=1), ends[weights.argsort()]])
    weights = np.append(np.zeros(200), np.sort(weights))
    points = Distributed(machine, split(rows, layout))
    histories = Histories(points, split(ends), Distributed(machine, split(weights)))
    found = histories.take(np.arange(300))
    assert np.array_equal(found, rejoin(histories.local.take(np.arange(len(points.own)))))
    i, j = np.triu_indices(len(rows), 1)
    np.testing.assert_allclose(bottlenecks(found, found, i, j), squareform(cophenet(linkage(rows)))[i, j])
