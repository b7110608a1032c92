"""Nested layers of topics, and the consensus that keeps them steady."""

from itertools import pairwise

import numpy as np
import pytest
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_mutual_info_score

import mpimst
from mpimst.arrays import bounds
from mpimst.cluster import average, layers
from mpimst.cluster.consensus import SmallGraph, consensus
from mpimst.cluster.links_loops import Links
from mpimst.host.world import world
from tests.support import blobs, once, rejoin, split


def layers_of(rows, k=15, **options):
    return mpimst.solve(rows, neighbours=k, stop_after="tree", **options).layers()


def assert_nested(found):
    assert 3 <= len(found) <= 6
    for labels in found:
        assert labels.dtype == np.int64
        assert list(dict.fromkeys(labels.tolist())) == list(range(labels.max() + 1))
    for finer, broader in pairwise(found):
        assert len(np.unique(np.column_stack([finer, broader]), axis=0)) == finer.max() + 1


def themes(n=9000, seed=0):
    """Twelve themes of twelve topics each, which touch within a theme. Returns the rows, their topics and themes."""
    random = np.random.default_rng(seed)
    topics = random.integers(144, size=n)
    centres = 1.5 * random.normal(size=(12, 24)).repeat(12, axis=0) + 0.9 * random.normal(size=(144, 24))
    return (centres[topics] + random.normal(size=(n, 24))).astype(np.float32), topics, topics // 12


def test_layers_find_both_scales_and_two_seeds_agree():
    rows, topics, of_themes = themes()
    found = layers_of(rows)
    assert_nested(found)
    assert max(adjusted_mutual_info_score(topics, labels) for labels in found) > 0.85
    assert adjusted_mutual_info_score(of_themes, found[-1]) > 0.97
    for one, other in zip(found, layers_of(rows, seed=1), strict=True):
        assert adjusted_mutual_info_score(one, other) > 0.85


@pytest.mark.mpi
def test_any_ranks_give_the_same_layers_and_copies_share_their_topics():
    rows = blobs(900, 6, clusters=30, spread=3)
    rows = np.vstack([rows, rows[:40].repeat(20, axis=0)])
    wanted = once(lambda: layers_of(rows, 8))
    found = [rejoin(labels) for labels in layers_of(split(rows, "uneven"), 8, comm=world())]
    assert np.array_equal(found, wanted)
    assert_nested(found)
    assert np.array_equal(found[0][900:], found[0][:40].repeat(20))


def test_the_estimator_has_them():
    rows, digits = load_digits(return_X_y=True)
    found = mpimst.AverageLinkage(4).fit(rows).cluster_layers_
    assert np.array_equal(found, layers_of(rows))
    assert max(adjusted_mutual_info_score(digits, labels) for labels in found) > 0.83


@pytest.mark.parametrize("rows", [np.ones((2, 3)), np.eye(2), np.ones((40, 2)), np.arange(7.0)[:, None]])
def test_a_few_rows_still_have_three(rows):
    assert_nested(layers_of(rows, 1))


def test_a_graph_in_more_pieces_than_there_may_be_atoms(monkeypatch):
    monkeypatch.setattr(average, "MOST_ATOMS", 20)
    monkeypatch.setattr(layers, "MOST_TOPICS", 20)
    rows = (np.arange(300)[:, None] * 30.0 + np.arange(8)).reshape(-1, 1)  # too many to be islands
    rows += np.random.default_rng(0).uniform(0, 0.1, rows.shape)
    found = layers_of(rows, 4)
    assert_nested(found)
    assert found[0].max() < 20


def test_without_neighbours_there_are_none():
    with pytest.raises(mpimst.InputError, match="--neighbours"):
        mpimst.solve(np.eye(3)).layers()


def test_consensus_parts_cliques_that_one_link_joins(machine):
    matrix = np.kron(np.eye(4, dtype=np.int32), np.full((5, 5), 64, np.int32))
    matrix[[4, 5, 9, 10], [5, 4, 10, 9]] = 64
    np.fill_diagonal(matrix, 0)
    sources, targets = matrix.nonzero()
    links = Links(bounds(np.bincount(sources)), targets.astype(np.int32), matrix[sources, targets])
    labels = consensus(machine, SmallGraph(links, matrix.sum(axis=1)), 1)
    assert np.array_equal(labels[:, None] == labels, np.kron(np.eye(4), np.ones((5, 5))))
