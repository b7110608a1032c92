"""Neighbours and trees through the codes, against all distances; and the kernels as Python, which checks indices."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from mpimst.arrays import Resident, Selection
from mpimst.geometry import groups_loops, quantized_loops
from mpimst.geometry.groups import Members, scan
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.quantized import compare, compare_roughly, spanning_trees, within_by_codes
from tests.geometry.rows import CASES
from tests.support import blobs, components, exact_weights

random = np.random.default_rng(0)
MASK = 511


def group(rows, ids, lists=None):
    return Members(
        Selection(Resident.of(rows), ids), ids, np.array([len(ids)]), lists if lists is None else Resident.of(lists)
    )


def between(rows):
    return cdist(rows[150:].astype(float), rows[:150].astype(float))


@pytest.mark.parametrize(("way", "most", "mean"), [(compare, 0.004, 1e-5), (compare_roughly, 0.025, 0.005)])
@pytest.mark.parametrize("count", [1, 3, 40])
@pytest.mark.parametrize("case", CASES)
def test_the_nearest_are_found(case, count, way, most, mean):
    rows, keys = CASES[case], np.full((400, count), NONE)
    way(group(rows, np.arange(150, 400), keys), group(rows, np.arange(150)), MASK)
    for found in (np.take_along_axis(between(rows), keys[150:] & MASK, axis=1), (keys[150:] & ~MASK).view(float)):
        errors = np.abs(found / np.sort(between(rows), axis=1)[:, :count] - 1)
        assert errors.max() < most
        assert errors.mean() < mean


@pytest.mark.parametrize("case", CASES)
def test_the_tree_and_the_lists_of_a_cell(case):
    rows, keys = CASES[case], np.full((400, 3), NONE)
    ends, found = spanning_trees(Members.of(rows, keys), MASK)
    true = cdist(rows.astype(float), rows.astype(float))
    assert not components(400, ends).any()
    np.testing.assert_allclose(found, true[*ends.T], rtol=0.004)
    np.testing.assert_allclose(np.cumsum(np.sort(true[*ends.T])), np.cumsum(exact_weights(rows)), rtol=1e-5)
    np.testing.assert_allclose((keys & ~MASK).view(float), np.sort(true, axis=1)[:, 1:4], rtol=0.004)


@pytest.mark.parametrize("case", CASES)
def test_lists_do_not_depend_on_how_the_visitors_come(case):
    rows, found = CASES[case], []
    for parts in ([np.arange(400)], np.array_split(random.permutation(400), 7) * 2):
        found.append(keys := np.full((400, 4), NONE))
        for part in parts:
            compare(group(rows, part, keys), group(rows, np.arange(90), keys), MASK)
    assert np.array_equal(*found)
    assert (found[0] & MASK != np.arange(400)[:, None]).all()
    assert (found[0][:90] & MASK >= 90).any()


@pytest.mark.parametrize("way", [compare, compare_roughly])
def test_lists_do_not_depend_on_the_order_of_the_groups_where_distances_tie(way):
    """The errors of sparse counts are far from random, so many pairs lie at the filter's bound."""
    chances = 1 / np.arange(1, 513)
    rows = np.random.default_rng(0).multinomial(6, chances / chances.sum(), 6000).astype(np.uint8)
    groups = np.split(np.arange(2000), 10)
    found = []
    for order in (groups, groups[::-1]):
        keys = np.full((len(rows), 15), NONE)
        for targets in order:
            way(group(rows, np.arange(2000, 6000), keys), group(rows, targets), 8191)
        found.append(keys)
    assert np.array_equal(*found)


@pytest.mark.parametrize("case", CASES)
def test_no_pair_within_reach_is_left_out(case):
    rows, true = CASES[case], between(CASES[case])
    reaches = np.sort(true, axis=1)[:, 2], np.sort(true, axis=0)[1]
    i, j, least = within_by_codes(rows[150:], rows[:150], *reaches, true.size)
    assert (least <= true[i, j]).all()
    true[i, j] = np.inf
    assert (true > np.maximum.outer(*reaches)).all()
    assert within_by_codes(rows[150:], rows[:150], *reaches, 100) is None


def test_too_few_targets_leave_empty_places():
    rows, keys = np.array([[3.0, 4.0], [0, 0]]), np.full((2, 2), NONE)
    compare(group(rows, np.array([1]), keys), group(rows, np.array([0])), 1)
    assert (keys[1, 0].view(float), keys[1, 1]) == (5, NONE)


@pytest.mark.parametrize("side", [1, 2, 15])
def test_the_tree_when_distances_tie(side):
    grid = random.permutation(np.indices((side, side)).reshape(2, -1).T)
    ends = spanning_trees(Members.of(grid.astype(float)))[0]
    assert np.linalg.norm(np.subtract(*grid[ends.T]), axis=1).tolist() == [1.0] * (side**2 - 1)
    assert not components(side**2, ends).any()


def test_products_of_very_wide_rows_do_not_overflow():
    rows = np.array([[1], [-1], [0.9], [-0.8]], np.float32).repeat(200_000, axis=1)
    assert sorted(map(sorted, spanning_trees(Members.of(rows))[0].tolist())) == [[0, 2], [1, 3], [2, 3]]


def every_kernel(rows):
    lists, own, others = np.full((len(rows), 3), NONE), np.arange(40), np.arange(40, len(rows))
    ends = spanning_trees(group(rows, own, lists), MASK)[0]
    compare(group(rows, others, lists), group(rows, own, lists), MASK)
    nearest = scan(group(rows, others), group(rows, own), MASK)
    pairs = within_by_codes(rows[40:], rows[:40], np.full(len(others), 9.0), np.zeros(40), 2000)[:2]
    return np.concatenate([ends, lists & MASK, nearest & MASK, *pairs], axis=None)


@pytest.mark.parametrize(("d", "dtype"), [(1, "f8"), (16, "f4"), (35, "f2")])
def test_the_kernels_stay_within_their_arrays(monkeypatch, d, dtype):
    rows = blobs(75, d, spread=100).astype(dtype)
    wanted = every_kernel(rows)
    monkeypatch.setattr(groups_loops, "scan", groups_loops.scan.__wrapped__)
    for name in ("compare", "compare_roughly", "prim", "within"):
        monkeypatch.setattr(quantized_loops, name, getattr(quantized_loops, name).__wrapped__)
    with np.errstate(all="ignore"):
        assert np.array_equal(every_kernel(rows), wanted)
