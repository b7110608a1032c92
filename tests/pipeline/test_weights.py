"""Cosine weights and mutual reachability, against whole matrices."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import pdist, squareform

from mpimst.base.options import Options
from mpimst.geometry.points import points_of
from mpimst.pipeline.outline import solve
from tests.support import blobs, new_machine, once, solved

pytestmark = pytest.mark.mpi

ROWS = np.vstack([blobs(1000, 6, spread=3), np.ones((7, 6)), np.full((2, 6), -4.0)]).astype(np.float32)


def matrix(rows, metric="euclidean", min_samples=None):
    rows = rows.astype(float)
    if metric == "cosine":
        rows = rows / np.abs(rows).max(axis=1, keepdims=True)
        between = squareform(pdist(rows / np.linalg.norm(rows, axis=1, keepdims=True), "sqeuclidean")) / 2
    else:
        between = squareform(pdist(rows))
    cores = np.sort(between, axis=1)[:, (min_samples or 1) - 1]
    return np.maximum(between, np.maximum.outer(cores, cores))


def least(between):
    return linkage(squareform(between, checks=False), "single")[:, 2]


@pytest.mark.parametrize(
    "weights", [{"min_samples": 5}, {"metric": "cosine"}, {"metric": "cosine", "min_samples": 40}], ids=str
)
def test_the_exact_tree_and_the_audit_of_the_default_one(machine, weights):
    between = matrix(ROWS, **weights)
    exact = solved(machine, ROWS, "uneven", method="exact", stop_after="tree", **weights)
    np.testing.assert_allclose(exact["mst/weights"], least(between), rtol=1e-9, atol=1e-20)
    np.testing.assert_allclose(exact["mst/weights"], between[*exact["mst/edges"].T], rtol=1e-9, atol=1e-20)
    found = solved(machine, ROWS, audit=len(ROWS), stop_after="tree", **weights)
    assert found["mst_weight"] == pytest.approx(exact["mst_weight"], rel=0.005)
    assert found["ratio_bound"] < 1.01
    alone, options = new_machine(comm=MPI.COMM_SELF), Options(stop_after="tree", **weights)
    wanted = once(lambda: solve(alone, points_of(alone, ROWS.copy(), options), options)[0])
    assert all(np.array_equal(found[key], wanted[key]) for key in wanted)


def test_the_audit_sees_a_bad_tree_in_these_weights(machine):
    weights = {"metric": "cosine", "min_samples": 3}
    found = solved(machine, ROWS[:300], method="quadtree", audit=300, stop_after="tree", **weights)
    assert 1.1 < found["mst_weight"] / least(matrix(ROWS[:300], **weights)).sum() <= found["ratio_bound"]


@pytest.mark.parametrize(("n", "k"), [(1, 1), (3, 3), (60, 1)])
def test_the_ends_of_the_range_of_k(machine, n, k):
    found = solved(machine, ROWS[:n], min_samples=k, stop_after="tree")
    np.testing.assert_allclose(found["mst/weights"], least(matrix(ROWS[:n], min_samples=k)) if n > 1 else [])


@pytest.mark.parametrize(
    "rows",
    [
        ROWS[:200].astype(np.float16),
        ROWS[:200] * np.geomspace(1e-200, 1e200, 200)[:, None],
        ROWS[:200].astype(float) + 1e7,
        (ROWS[:200] * 1000 + 40000).astype(np.uint16),
        (ROWS[:200] * 1e15).astype(np.int64),
    ],
    ids=["half", "any length", "a narrow cone", "uint16", "int64"],
)
def test_cosine_weights_come_from_the_stored_values(machine, rows):
    between, found = matrix(rows, "cosine"), solved(machine, rows, metric="cosine", polish=1)
    np.testing.assert_allclose(found["mst/weights"], between[*found["mst/edges"].T], rtol=1e-6)
    assert found["mst_weight"] <= 1.002 * least(between).sum()
    order = found["tsp/order"]
    assert found["tour_length"] == pytest.approx(between[order, np.roll(order, 1)].sum(), abs=0, rel=1e-6)
    assert found["tour_length"] < found["shortcut_length"]
