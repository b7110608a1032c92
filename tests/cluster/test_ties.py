"""HDBSCAN where edges weigh the same, as they do on integers."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

import mpimst
from mpimst.cluster import dense
from mpimst.host.world import world
from tests.support import new_machine, rejoin, split


def by_definition(weights, least):
    """The clusters as sets, from a matrix of positive integers, in exact arithmetic."""

    def best(points, birth):
        stability, whole = 0, [frozenset(points.tolist())]
        for level in np.unique(weights)[::-1].tolist():
            piece = connected_components(weights[np.ix_(points, points)] < level)[1]
            large = [points[piece == k] for k in np.flatnonzero(np.bincount(piece) >= least)]
            stability += (Fraction(1, level) - birth) * (len(points) - (len(large[0]) if len(large) == 1 else 0))
            if len(large) != 1:
                break
            points = large[0]
        below = [best(some, Fraction(1, level)) for some in large]
        total = sum(score for score, _ in below)
        return (stability, whole) if birth and stability >= total else (total, [c for _, cs in below for c in cs])

    return set(best(np.arange(len(weights)), 0)[1])


def clusters(labels, ids):
    return {frozenset(ids[labels == label].tolist()) for label in range(labels.max() + 1)}


def labelled(rows, k, least, method="exact"):
    result = mpimst.solve(split(rows), comm=world(), method=method, min_samples=k, stop_after="tree")
    return rejoin(result.labels(min_cluster_size=least))


@given(st.integers(0, 2**32), st.integers(2, 40), st.integers(2, 5))
def test_any_tree_gives_the_clusters_of_the_definition(seed, n, least):
    random = np.random.default_rng(seed)
    edges = np.stack([random.integers((np.arange(1, n) - 2).clip(0), np.arange(1, n)), np.arange(1, n)], axis=1)
    weights, matrix = random.choice([1, 1, 1, 2, 2, 3, 4, 6], n - 1), np.full((n, n), 6)
    matrix[tuple(edges.T)] = weights
    order = np.lexsort((random.random(n - 1), weights))
    found = dense.dense_clusters(new_machine(), n, edges[order], weights[order].astype(float), least).labels
    assert clusters(found, np.arange(n)) == by_definition(matrix, least)


@pytest.mark.mpi
def test_on_a_line_the_clusters_are_those_of_the_definition():
    random = np.random.default_rng(0)
    for k in (2, 3, 4):
        rows = random.permutation(90)[:40, None]
        lengths = cdist(rows, rows).astype(int)
        cores = np.sort(lengths)[:, k - 1]
        wanted = by_definition(np.maximum(lengths, np.maximum.outer(cores, cores)), 3)
        assert len(wanted) > 1
        assert clusters(labelled(rows, k, 3), np.arange(40)) == wanted


@pytest.mark.mpi
@pytest.mark.parametrize("seed", range(6))
def test_the_order_of_the_rows_changes_nothing(seed):
    random = np.random.default_rng(seed)
    rows, k = random.integers((60, 12, 6)[seed % 3], size=(70, 1 + seed % 3)), 1 + seed % 4
    found = [clusters(labelled(rows[order], k, 3), order) for order in (np.arange(70), random.permutation(70))]
    assert found[0] == found[1] != set()


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["hierarchy", "boruvka", "quadtree", "exact"])
def test_equal_rows_share_a_label(method):
    rows = np.random.default_rng(1).integers(12, size=(150, 2))
    labels = labelled(rows, 4, 3, method)
    assert labels.max() > 0
    assert len(np.unique(np.column_stack([rows, labels]), axis=0)) == len(np.unique(rows, axis=0))


@pytest.mark.mpi
def test_edges_that_all_tie_leave_only_noise():
    assert labelled(np.array([[0], [2], [3], [1]]), 2, 2).tolist() == [-1] * 4
    for column in ([0, 4, 1, 3, 2, 0, 4, 2], [0, 0, 1, 2, 2, 3, 4, 4]):
        assert labelled(np.array(column)[:, None], 3, 3, "hierarchy").tolist() == [-1] * 8
