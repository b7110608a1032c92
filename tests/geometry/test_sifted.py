"""Neighbours through sign bits, against all distances."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from mpimst.arrays import Resident, Selection
from mpimst.geometry import sifted, sifted_loops
from mpimst.geometry.groups import Members
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.signs_loops import NOISE
from tests.geometry.rows import CASES

MASK = 2**13 - 1


def group(rows, ids, lists=None):
    lists = None if lists is None else Resident.of(lists)
    return Members(Selection(Resident.of(rows), ids), ids, np.array([len(ids)]), lists)


def widened(rows, d):
    return np.ascontiguousarray(rows[:, np.arange(d) % rows.shape[1]])


def sparse_counts(n):
    chances = 1 / np.arange(1, 521)
    return np.random.default_rng(0).multinomial(6, chances / chances.sum(), n).astype(np.uint8)


def sift(queries, targets, mask):
    sifted.sift(queries, targets, mask, 2.5)


def distances(keys):
    return (keys & ~MASK).view(float)


@pytest.mark.parametrize("case", CASES)
def test_the_nearest_are_found_on_both_sides_and_no_distance_is_understated(case):
    rows, keys = widened(CASES[case], 300), np.full((400, 3), NONE)
    sift(group(rows, np.arange(150, 400), keys), group(rows, np.arange(150), keys), MASK)
    true = cdist(rows.astype(float), rows.astype(float))
    true[:150, :150] = true[150:, 150:] = np.inf
    found = np.take_along_axis(true, keys & MASK, axis=1)
    assert (distances(keys) >= found * (1 - 1e-5)).all()
    assert (found[:, 0] <= true.min(axis=1) * (1 + 1e-5)).mean() > 0.98


@pytest.mark.parametrize("count", [1, 20])
@pytest.mark.parametrize("case", CASES)
def test_a_ranking_is_about_as_near_as_the_true_one(case, count):
    rows, keys = widened(CASES[case], 600), np.full((400, count), NONE)
    sifted.rank(group(rows, np.arange(150, 400), keys), group(rows, np.arange(150)), MASK)
    true = cdist(rows[150:].astype(float), rows[:150].astype(float))
    assert all(len(set(ids)) == count for ids in (keys[150:] & MASK).tolist())
    found = np.sort(np.take_along_axis(true, keys[150:] & MASK, axis=1), axis=1)
    assert (found / np.sort(true, axis=1)[:, :count]).mean() < 1.01


@pytest.mark.parametrize("way", [lambda *sides: sifted.sift(*sides, 0), sifted.rank], ids=["sift", "rank"])
def test_lists_do_not_depend_on_the_order_of_the_groups_though_the_bound_often_fails(way):
    rows = sparse_counts(4000)
    groups = np.split(np.arange(2000), 10)
    found = []
    for order in (groups, groups[::-1]):
        keys = np.full((len(rows), 15), NONE)
        for targets in order:
            way(group(rows, np.arange(2000, 4000), keys), group(rows, targets, keys), MASK)
        found.append(keys)
    assert np.array_equal(*found)


def test_the_estimate_of_a_cosine_has_the_stated_noise_and_no_bias():
    """Pairs that are trusted are recorded at their estimate."""
    rows = np.random.default_rng(0).normal(size=(900, 1024)).astype(np.float32)
    keys = np.full((900, 800), NONE)
    sifted.rank(group(rows, np.arange(800, 900), keys), group(rows, np.arange(800)), MASK)
    true = np.take_along_axis(cdist(rows[800:], rows[:800], "sqeuclidean"), keys[800:] & MASK, axis=1)
    errors = (distances(keys[800:]) ** 2 - true) / (2 * 1024)
    assert abs(errors.mean()) < 0.003
    assert errors.std() == pytest.approx(NOISE / 32, rel=0.15)


def test_points_with_one_label_are_not_compared():
    rows, keys = widened(CASES["plain"], 100), np.full((400, 2), NONE)
    side = group(rows, np.arange(400), keys)._replace(labels=np.arange(400) % 2)
    sift(side, side, MASK)
    assert ((keys & MASK) % 2 != np.arange(400)[:, None] % 2).all()


@pytest.mark.parametrize("dtype", ["f2", "f8"])
def test_the_kernels_as_python_stay_within_their_arrays_and_agree(monkeypatch, dtype):
    rows = np.random.default_rng(0).normal(size=(77, 515)).astype(dtype)

    def both_kernels():
        keys = np.full((2, 77, 3), NONE)
        sift(group(rows, np.arange(67, 77), keys[0]), group(rows, np.arange(67), keys[0]), MASK)
        sifted.rank(group(rows, np.arange(67, 77), keys[1]), group(rows, np.arange(67)), MASK)
        return keys & MASK

    wanted = both_kernels()
    for name in ("sift", "rank"):
        monkeypatch.setattr(sifted_loops, name, getattr(sifted_loops, name).__wrapped__)
    with np.errstate(all="ignore"):
        assert np.array_equal(both_kernels(), wanted)
