"""The neighbour graph, and average linkage on it."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_mutual_info_score

import mpimst
from mpimst.cluster import average, consensus, consensus_loops, links_loops, merging, moves
from mpimst.host.world import world
from tests.support import SMALL, blobs, once, rejoin, split

REPEATS = np.random.default_rng(0).permutation(np.vstack([SMALL[:90], SMALL[:3].repeat([1, 4, 30], axis=0)]))


def with_neighbours(rows, k=15, **options):
    return mpimst.solve(rows, neighbours=k, stop_after="tree", **options)


@pytest.mark.mpi
@pytest.mark.parametrize(("k", "metric"), [(1, "euclidean"), (7, "cosine"), (len(REPEATS) - 1, "euclidean")])
def test_neighbours_are_the_nearest_other_rows_and_equal_rows_count(k, metric):
    indices, distances = map(rejoin, with_neighbours(split(REPEATS), k, metric=metric, comm=world()).neighbours)
    true = cdist(REPEATS, REPEATS, metric) + np.diag(np.full(len(REPEATS), np.inf))
    np.testing.assert_allclose(distances, np.take_along_axis(true, indices, 1), rtol=1e-5, atol=1e-14)
    assert np.diff(np.sort(indices)).all()
    assert (np.diff(distances) >= 0).all()
    assert np.isclose(distances, np.sort(true)[:, :k], rtol=0.05, atol=1e-14).mean() > 0.9


@pytest.mark.mpi
def test_any_ranks_give_the_same_labels_and_equal_rows_share_one():
    rows, counts = np.vstack([blobs(400, 5, spread=2), REPEATS @ np.ones((4, 5))]), (None, 3, 40)
    wanted = once(lambda: [with_neighbours(rows, 6).labels(linkage="average", k=k) for k in counts])
    result = with_neighbours(split(rows, "uneven"), 6, comm=world())
    for k, labels in zip(counts, wanted, strict=True):
        assert np.array_equal(rejoin(result.labels(linkage="average", k=k)), labels)
        assert list(dict.fromkeys(labels.tolist())) == list(range(k or labels.max() + 1))
        assert len(np.unique(np.column_stack([rows, labels]), axis=0)) == len(np.unique(rows, axis=0))


def test_digits():
    rows, digits = load_digits(return_X_y=True)
    result = with_neighbours(rows)
    for k in (10, None):
        assert adjusted_mutual_info_score(digits, result.labels(linkage="average", k=k)) > 0.83


def test_the_tree_joins_the_pieces_of_the_graph_nearest_first():
    rows = np.repeat([0, 100, 1000, 1150], 30)[:, None] + np.random.default_rng(0).normal(size=(120, 6))
    result = with_neighbours(rows)
    for k, wanted in ((1, [0, 0, 0, 0]), (2, [0, 0, 1, 1]), (3, [0, 0, 1, 2]), (4, [0, 1, 2, 3]), (120, None)):
        assert np.array_equal(result.labels(linkage="average", k=k), np.repeat(wanted, 30) if wanted else range(120))


def test_the_loops_stay_within_their_arrays(monkeypatch):
    result = with_neighbours(REPEATS, 4)
    wanted = [result.labels(linkage="average", k=12), *result.layers()]
    loops = links_loops.__name__, consensus_loops.__name__
    for module in (links_loops, merging, moves, average, consensus):
        for name, value in list(vars(module).items()):
            if getattr(value, "__module__", "") in loops and hasattr(value, "__wrapped__"):
                monkeypatch.setattr(module, name, value.__wrapped__)
    assert np.array_equal([result.labels(linkage="average", k=12), *result.layers()], wanted)


def test_refusals():
    with pytest.raises(mpimst.InputError, match="needs a result that has neighbours"):
        mpimst.solve(SMALL, stop_after="tree").labels(linkage="average")
    with pytest.raises(mpimst.InputError, match="only 199 others"):
        with_neighbours(SMALL, 200)
    equal = with_neighbours(np.ones((9, 2)), 3)
    with pytest.warns(UserWarning, match="9 of the 9"):
        assert not equal.labels(linkage="average").any()
    for cut, words in (
        ({"k": 2}, "1 distinct"),
        ({"distance": 1}, "both or nothing"),
        ({"linkage": "ward"}, "must be"),
    ):
        with pytest.raises(mpimst.InputError, match=words):
            equal.labels(**{"linkage": "average"} | cut)
