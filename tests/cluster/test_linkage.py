"""Against SciPy's single linkage and scikit-learn's HDBSCAN."""

import numpy as np
import pytest
from scipy.cluster import hierarchy
from sklearn.cluster import HDBSCAN
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score

import mpimst
from mpimst.cluster import dense, linkage
from tests.cases import CASES
from tests.support import SMALL, blobs, new_machine


@pytest.mark.parametrize("case", ["repeats", "lattice", "bytes"])
def test_the_cophenetic_distances_are_scipys(case):
    rows = CASES[case][:600]
    merges = mpimst.solve(rows, method="exact", stop_after="tree").linkage()
    assert hierarchy.is_valid_linkage(merges)
    assert len(hierarchy.dendrogram(merges, 20, "lastp", no_plot=True)["leaves"]) == 20
    np.testing.assert_allclose(hierarchy.cophenet(merges), hierarchy.cophenet(hierarchy.linkage(rows, "single")))


def test_a_chain_of_a_million_points(machine):
    first = np.arange(10**6 - 1)
    edges, weights = np.stack([first, first + 1], axis=1), 1.0 + first
    merges = linkage.linkage(machine, edges, weights)
    assert hierarchy.is_valid_linkage(merges)
    assert np.array_equal(merges[:, 3], first + 2)
    assert np.bincount(hierarchy.fcluster(merges, 10**6 - 3, "distance")).max() == 10**6 - 2
    assert (dense.dense_clusters(machine, 10**5 + 1, edges[: 10**5], weights[: 10**5], 5).labels == -1).all()
    with pytest.raises(mpimst.BudgetError, match="needs all 999,999 edges on rank 0"):
        linkage.linkage(new_machine(100 * 2**20), edges, weights)


@pytest.mark.parametrize("edges", [[[0, 1], [0, 1]], [[0, 1], [1, 3]], [[0, 1], [-1, 2]]])
def test_what_is_no_tree_is_refused(edges):
    with pytest.raises(mpimst.InputError, match="not a tree"):
        linkage.linkage_of(np.array(edges), np.ones(2))


@pytest.mark.parametrize("least", [2, 5, 30, 1000])
def test_without_ties_the_clusters_are_scikit_learns(monkeypatch, least):
    for module, name in ((linkage, "link"), (dense, "find_jumps"), (dense, "climb"), (dense, "choose")):
        monkeypatch.setattr(module, name, getattr(module, name).__wrapped__)  # plain Python checks every index
    rows = blobs(600, 3, spread=4)
    ours = mpimst.solve(rows, method="exact", stop_after="tree").labels(min_cluster_size=least)
    theirs = HDBSCAN(least, 1, copy=True).fit_predict(rows)
    assert np.array_equal(ours < 0, theirs < 0)
    assert adjusted_rand_score(ours, theirs) == 1


@pytest.mark.parametrize(("k", "least"), [(5, 5), (5, 15), (15, 15)])
def test_digits(k, least):
    rows = load_digits().data
    ours = mpimst.solve(rows, min_samples=k, stop_after="tree").labels(min_cluster_size=least)
    assert adjusted_rand_score(ours, HDBSCAN(least, k, copy=True).fit_predict(rows)) >= 0.97


def test_groups_of_equal_points_are_clusters():
    result = mpimst.solve(np.tile([[0], [10], [30]], (6, 1)), min_samples=3)
    assert result.labels(min_cluster_size=4).tolist() == result.labels(distance=0).tolist() == [0, 1, 2] * 6


def test_one_point():
    result = mpimst.solve([[1.0]])
    assert (result.linkage().shape, result.to_sparse().nnz) == ((0, 4), 0)
    assert (result.labels(k=1).tolist(), result.labels(min_cluster_size=2).tolist()) == ([0], [-1])


@pytest.mark.parametrize(
    "cut", [{}, {"k": 2, "distance": 1}, {"k": 201}, {"distance": np.nan}, {"min_cluster_size": 1}]
)
def test_bad_cuts(cut):
    with pytest.raises(mpimst.InputError, match=r"must be|give one"):
        mpimst.solve(SMALL, stop_after="tree").labels(**cut)
