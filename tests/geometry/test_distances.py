import numpy as np
import pytest
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from mpimst.geometry.distances import distances, lengths, nearest, widen
from mpimst.geometry.forest import lightest_forest, matrix_tree
from tests.support import blobs, components, exact_weights

random = np.random.default_rng(0)
PLAIN = random.normal(size=(400, 20))
CASES = {
    "plain": PLAIN.astype(np.float32),
    "half": PLAIN.astype(np.float16),
    "bytes": random.integers(256, size=(400, 20)).astype(np.uint8),
    "far from the origin": (PLAIN + 1e5).astype(np.float32),
    "tight clusters far apart": blobs(400, 20, spread=1e9),
    "an outlier first": np.vstack([PLAIN[:1] * 1e12, PLAIN[1:]]),
    "large float32": (PLAIN * 1e30).astype(np.float32),
    "small float32": (PLAIN * 1e-30).astype(np.float32),
    "1e100": PLAIN * 1e100,
    "1e-100": PLAIN * 1e-100,
}


@pytest.mark.parametrize("case", CASES)
def test_products_agree_with_subtraction(case):
    rows = CASES[case]
    a, b = rows[150:], rows[:150]
    wanted = cdist(a.astype(float), b.astype(float))
    np.testing.assert_allclose(distances(a, b), wanted, rtol=1e-3)
    index, found = nearest(a, b, 3)
    np.testing.assert_allclose(found, np.sort(wanted, axis=1)[:, :3], rtol=1e-3)
    np.testing.assert_allclose(found, np.take_along_axis(wanted, index, axis=1), rtol=1e-3)
    square = distances(rows, rows)
    assert np.array_equal(square, square.T)
    np.testing.assert_allclose(np.sort(matrix_tree(square)[1]), exact_weights(rows), rtol=1e-3)


def test_too_few_targets_leave_infinite_distances():
    assert nearest(np.zeros((1, 2)), np.array([[3.0, 4.0]]), 2)[1].tolist() == [[5.0, np.inf]]


@pytest.mark.parametrize("scale", [1e-250, 1.0, 1e250])
def test_lengths_at_any_magnitude(scale):
    np.testing.assert_allclose(lengths(np.array([[3.0, 4.0]]) * scale, np.zeros((1, 2))), 5 * scale, rtol=1e-15)


def test_lengths_of_integers_neither_wrap_nor_round():
    assert lengths(np.array([[-128]], np.int8), np.array([[127]], np.int8)) == 255
    assert lengths(np.array([[2**63 + 1]], np.uint64), np.array([[2**63 + 4]], np.uint64)) == 3


def test_every_finite_float16_widens_exactly():
    halves = np.arange(2**16, dtype=np.uint16).view(np.float16)
    halves = halves[np.isfinite(halves)]
    assert widen(halves).tobytes() == halves.astype(np.float32).tobytes()


@pytest.mark.parametrize("side", [1, 2, 15])
def test_matrix_tree_when_distances_tie(side):
    grid = random.permutation(np.indices((side, side)).reshape(2, -1).T)
    ends, weights = matrix_tree(cdist(grid, grid))
    assert weights.tolist() == [1.0] * (side**2 - 1)
    assert not components(side**2, ends).any()


@pytest.mark.parametrize("edges", [0, 300, 3000])
def test_lightest_forest_is_kruskals(edges):
    ends = random.permutation(np.unique(np.sort(random.integers(500, size=(edges, 2))), axis=0))
    wanted = minimum_spanning_tree(coo_matrix((np.arange(len(ends)) + 1.0, ends.T), (500, 500))).data - 1
    assert lightest_forest(np.vstack([ends, ends[:, ::-1]]) * 2**33).tolist() == sorted(wanted)
