"""The search aims at an accuracy, and knows what it has reached."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from mpimst.spanner import autotune
from mpimst.spanner.tuning import Tuning
from tests.support import solved

pytestmark = pytest.mark.mpi

TREE = {"stop_after": "tree"}


def groups(count, size, d, spread):
    random = np.random.default_rng(0)
    rows = spread * random.normal(size=(count, 1, d)) + random.normal(size=(count, size, d))
    return random.permutation(rows.reshape(-1, d)).astype(np.float32)


def noise(n, d):
    return np.random.default_rng(0).normal(size=(n, d)).astype(np.float32)


def excess(machine, rows, found):
    return found["mst_weight"] / solved(machine, rows, method="exact", **TREE)["mst_weight"] - 1


def recall(rows, distances):
    k = distances.shape[1]
    radii = np.sort(cdist(rows[:400], rows), axis=1)[:, k, None]
    return (distances[:400] <= radii * (1 + 1e-5)).mean()


@pytest.fixture
def too_few_probes(monkeypatch):
    """Autotuning misjudges the data."""
    monkeypatch.setattr(autotune, "_cheapest", lambda *_: (3, 2))


def test_the_edges_between_groups_of_the_size_of_an_ivf_list_are_found(machine):
    rows = groups(60, 200, 64, spread=1000)
    assert excess(machine, rows, solved(machine, rows, **TREE)) < 0.001


def test_near_copies_do_not_hide_the_other_neighbours(machine):
    rows = groups(2400, 5, 64, spread=100)
    found = solved(machine, rows, neighbours=15, **TREE)
    assert excess(machine, rows, found) < 0.005
    assert recall(rows, found["graph/distances"]) > 0.9


@pytest.mark.usefixtures("too_few_probes")
def test_the_search_goes_on_until_it_meets_its_target(machine):
    rows = noise(10_000, 24)
    found = solved(machine, rows, **TREE)
    assert not found["search_capped"]
    assert found["estimated_excess"] <= Tuning().target_excess(is_cosine=False)
    assert excess(machine, rows, found) < 0.008


@pytest.mark.usefixtures("too_few_probes")
@pytest.mark.parametrize("options", [{}, {"metric": "cosine"}, {"neighbours": 10}], ids=str)
def test_a_search_that_is_capped_says_so_and_knows_how_far_off_it_is(machine, monkeypatch, options):
    monkeypatch.setattr(Tuning, "max_probes", 2)
    monkeypatch.setattr(Tuning, "min_probes", 2)
    rows = noise(10_000, 24)
    found = solved(machine, rows, **TREE, **options)
    assert found["search_capped"]
    if "neighbours" in options:
        assert found["estimated_recall"] == pytest.approx(recall(rows, found["graph/distances"]), abs=0.04)
        return
    true = found["mst_weight"] / solved(machine, rows, method="exact", **TREE, **options)["mst_weight"] - 1
    assert true > 0.006
    assert found["estimated_excess"] == pytest.approx(true, rel=0.5)


@pytest.mark.parametrize("options", [{"method": "quadtree"}, {"spanner": "lsh", "epsilon": 0.01}], ids=str)
def test_the_trees_of_other_methods_are_examined(machine, options):
    rows = noise(1200, 12)
    rows = np.vstack([rows, rows[:300]])
    found = solved(machine, rows, **TREE, **options)
    is_long = found["mst/weights"] > 0
    lightest = np.full(1200, np.inf)
    np.minimum.at(lightest, found["mst/edges"][is_long].ravel() % 1200, found["mst/weights"][is_long].repeat(2))
    nearest = np.sort(cdist(rows[:1200], rows[:1200]), axis=1)[:, 1]
    assert found["estimated_excess"] == pytest.approx(lightest.sum() / nearest.sum() - 1, rel=0.5)


@pytest.mark.parametrize(("d", "method"), [(3, "hierarchy"), (12, "exact")])
def test_an_exact_tree_has_no_excess(machine, d, method):
    found = solved(machine, noise(1000, d), method=method, **TREE)
    assert (found["estimated_excess"], found["estimated_recall"], found["search_capped"]) == (0, 1, False)
