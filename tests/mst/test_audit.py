import numpy as np
import pytest

from mpimst.arrays.hashing import Rng
from mpimst.geometry.points import Points
from mpimst.mst.audit import audit
from tests.support import blobs, components, exact_edges, once, split, weighed

pytestmark = pytest.mark.mpi

ROWS = blobs(2000, 10, spread=10)


@pytest.fixture(scope="module")
def best():
    return once(lambda: exact_edges(ROWS))


def weight(edges):
    return np.linalg.norm(ROWS[edges[:, 0]] - ROWS[edges[:, 1]], axis=1).sum()


def bound(machine, edges, samples, seed=0):
    points = Points(machine, split(ROWS, "uneven"))
    return audit(machine, points, points.ids(), weighed(machine, points, edges), samples, Rng(seed))


def with_strays(edges, count):
    """The tree with so many of its leaves hung on inner points at random."""
    random, degree = np.random.default_rng(0), np.bincount(edges.ravel())
    edges = np.where(degree[edges[:, :1]] == 1, edges[:, ::-1], edges)
    chosen = random.choice(np.flatnonzero(degree[edges[:, 1]] == 1), count, replace=False)
    edges[chosen, 0] = random.choice(np.flatnonzero(degree > 1), count)
    return edges


def test_the_exact_tree_gets_one_from_all_points_and_an_allowance_from_a_sample(machine, best):
    assert bound(machine, best, len(ROWS)) == pytest.approx(1, abs=1e-12)
    assert bound(machine, best, 200) == pytest.approx(1 / (1 - 3 / 200 * 0.9))


@pytest.mark.parametrize(("strays", "slack"), [(1, 8), (100, 2.5)])  # one stray is charged to each of the 8 clusters
def test_all_points_give_a_certain_bound(machine, best, strays, slack):
    edges = with_strays(best, strays)
    excess = weight(edges) / weight(best) - 1
    assert 0 < excess <= bound(machine, edges, len(ROWS)) - 1 < slack * excess


def test_a_sample_reports_the_damage_to_a_spoiled_tree(machine, best):
    edges = with_strays(best, 100)
    ratio = weight(edges) / weight(best)
    assert ratio > 1.5
    for seed in range(3):
        assert ratio <= bound(machine, edges, 300, seed) < 1.3 * ratio


def test_a_cluster_pays_for_one_long_bridge_once(machine, best):
    edges = best[np.argsort(np.linalg.norm(ROWS[best[:, 0]] - ROWS[best[:, 1]], axis=1))]
    side = components(len(ROWS), edges[:-1])
    here, there = np.flatnonzero(side == 0), np.flatnonzero(side)
    edges[-1] = here[np.linalg.norm(ROWS[here] - ROWS[there[0]], axis=1).argmax()], there[0]
    ratio = weight(edges) / weight(best)
    assert 1.002 < ratio <= bound(machine, edges, 500) < ratio + 0.02


def test_one_sample_supports_no_bound(machine, best):
    assert bound(machine, best, 1) is None
