import numpy as np
import pytest
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from mpimst.arrays import Selection
from mpimst.geometry.distances import distances, lengths_between, widen
from mpimst.geometry.forest import lightest_forest
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.quantized import Lists, QuantizedRows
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
    "near the limit of float32": (PLAIN * 6e37).astype(np.float32),
    "one wide column": PLAIN * np.append(1e4, np.ones(19)),
    "two values": (random.random((400, 300)) < 0.3).astype(np.uint8),
    "1e100": PLAIN * 1e100,
    "1e-100": PLAIN * 1e-100,
}


@pytest.mark.parametrize("case", CASES)
def test_products_agree_with_subtraction(case):
    rows = CASES[case]
    a, b = rows[150:], rows[:150]
    wanted = cdist(a.astype(float), b.astype(float))
    np.testing.assert_allclose(distances(a, b), wanted, rtol=1e-3)


@pytest.mark.parametrize("count", [1, 3, 40])
@pytest.mark.parametrize("case", CASES)
def test_the_sieve_finds_the_nearest(case, count):
    a, b = CASES[case][150:], CASES[case][:150]
    wanted = cdist(a.astype(float), b.astype(float))
    keys = QuantizedRows(Selection.of(b)).nearest(Selection.of(a), np.arange(150), count, 255)
    true = np.take_along_axis(wanted, keys & 255, axis=1)
    for found in (true, (keys & ~255).view(float)):
        errors = np.abs(found / np.sort(wanted, axis=1)[:, :count] - 1)
        assert errors.max() < 0.008
        assert errors.mean() < 0.0014


@pytest.mark.parametrize("case", CASES)
def test_the_sieve_finds_the_tree(case):
    ends, found = QuantizedRows(Selection.of(CASES[case])).tree()
    true = np.linalg.norm(np.subtract(*CASES[case][ends.T].astype(float)), axis=1)
    assert not components(400, ends).any()
    np.testing.assert_allclose(found, true, rtol=0.008)
    np.testing.assert_allclose(np.cumsum(np.sort(true)), np.cumsum(exact_weights(CASES[case])), rtol=2e-4)


@pytest.mark.parametrize("case", CASES)
def test_lists_do_not_depend_on_how_the_guests_come(case):
    rows = Selection.of(CASES[case])
    sieve, found = QuantizedRows(rows.cut(slice(90))), []
    for parts in ([np.arange(400)], np.array_split(random.permutation(400), 7) * 2):
        found.append(keys := np.full((400, 4), NONE))
        for part in parts:
            sieve.offer(rows.cut(part), Lists(keys, part, part), Lists(keys, np.arange(90), np.arange(90)), 511)
    assert np.array_equal(*found)
    assert (found[0] & 511 != np.arange(400)[:, None]).all()
    assert (found[0][:90] & 511 >= 90).any()


def test_too_few_targets_leave_empty_places():
    keys = QuantizedRows(Selection.of(np.array([[3.0, 4.0]]))).nearest(
        Selection.of(np.zeros((1, 2))), np.array([0]), 2, 1
    )
    assert (keys[0, 0].view(float), keys[0, 1]) == (pytest.approx(5, rel=2e-3), NONE)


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


@pytest.mark.parametrize("side", [1, 2, 15])
def test_the_tree_when_distances_tie(side):
    grid = random.permutation(np.indices((side, side)).reshape(2, -1).T)
    ends = QuantizedRows(Selection.of(grid.astype(float))).tree()[0]
    assert np.linalg.norm(np.subtract(*grid[ends.T]), axis=1).tolist() == [1.0] * (side**2 - 1)
    assert not components(side**2, ends).any()


@pytest.mark.parametrize("edges", [0, 300, 3000])
def test_lightest_forest_is_kruskals(edges):
    ends = random.permutation(np.unique(np.sort(random.integers(500, size=(edges, 2))), axis=0))
    wanted = minimum_spanning_tree(coo_matrix((np.arange(len(ends)) + 1.0, ends.T), (500, 500))).data - 1
    assert lightest_forest(np.vstack([ends, ends[:, ::-1]]) * 2**33).tolist() == sorted(wanted)
