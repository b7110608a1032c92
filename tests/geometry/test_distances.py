import numpy as np
import pytest
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from mpimst.geometry.distances import distances, lengths_between, widen
from mpimst.geometry.forest import lightest_forest
from tests.geometry.rows import CASES

random = np.random.default_rng(0)


@pytest.mark.parametrize("case", CASES)
def test_products_agree_with_subtraction(case):
    rows = CASES[case]
    a, b = rows[150:], rows[:150]
    wanted = cdist(a.astype(float), b.astype(float))
    np.testing.assert_allclose(distances(a, b), wanted, rtol=1e-3)


def lengths(a, b):
    return lengths_between(a, b, np.arange(len(a)), np.arange(len(b)))


@pytest.mark.parametrize("scale", [1e-250, 1.0, 1e250])
def test_lengths_at_any_magnitude(scale):
    np.testing.assert_allclose(lengths(np.array([[3.0, 4.0]]) * scale, np.zeros((1, 2))), 5 * scale, rtol=1e-15)


def test_lengths_of_integers_neither_wrap_nor_round():
    assert lengths(np.array([[-128]], np.int8), np.array([[127]], np.int8)) == 255
    assert lengths(np.array([[2**63 + 1]], np.uint64), np.array([[2**63 + 4]], np.uint64)) == 3


def test_every_finite_float16_widens_exactly():
    halves = np.arange(2**16, dtype=np.uint16).view(np.float16)
    halves = halves[np.isfinite(halves), None]
    assert widen(halves).tobytes() == halves.astype(np.float32).tobytes()


@pytest.mark.parametrize("edges", [0, 300, 3000])
def test_lightest_forest_is_kruskals(edges):
    ends = random.permutation(np.unique(np.sort(random.integers(500, size=(edges, 2))), axis=0))
    wanted = minimum_spanning_tree(coo_matrix((np.arange(len(ends)) + 1.0, ends.T), (500, 500))).data - 1
    assert lightest_forest(np.vstack([ends, ends[:, ::-1]]) * 2**33).tolist() == sorted(wanted)
