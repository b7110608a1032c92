"""The tour of a few points is the best one."""

from itertools import permutations

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from mpimst.tsp import polish
from mpimst.tsp.best import best_cycle
from tests.support import assert_valid, solved

FOUR = np.array([[8, 2], [1, 2], [4, 8], [4, 0]])


def cost_of(costs, cycles):
    return costs[cycles, np.roll(cycles, 1, axis=-1)].sum(axis=-1)


def least_cost(costs):
    return cost_of(costs, np.array([(0, *rest) for rest in permutations(range(1, len(costs)))])).min()


@pytest.mark.parametrize("n", range(1, 10))
def test_against_every_order(n):
    costs = np.random.default_rng(n).integers(9, size=(n, n)).astype(float)
    costs += costs.T
    cycle = best_cycle(costs)
    assert sorted(cycle) == list(range(n))
    assert cost_of(costs, np.array(cycle)) == least_cost(costs)


@pytest.mark.mpi
@pytest.mark.parametrize("most", [12, 3], ids=["exactly", "by local search"])
def test_four_points(machine, monkeypatch, most):
    monkeypatch.setattr(polish, "MOST_CITIES", most)
    assert solved(machine, FOUR, polish=1)["tour_length"] == pytest.approx(21.997, abs=1e-3)


@pytest.mark.mpi
@pytest.mark.parametrize("copies", [1, 3])
def test_twelve_distinct_points(machine, layout, copies):
    rows = np.random.default_rng(copies).normal(size=(12, 5))
    result = solved(machine, np.tile(rows, (copies, 1)), layout, polish=1)
    costs = cdist(rows, rows)
    assert_valid(result, np.tile(rows, (copies, 1)))
    assert result["tour_length"] == pytest.approx(cost_of(costs, np.array(best_cycle(costs))))


@pytest.mark.mpi
@pytest.mark.parametrize("seed", [4, 8])
def test_a_few_more_are_searched_as_a_whole(machine, seed):
    rows = np.random.default_rng(seed).random((13, 2))
    costs = cdist(rows, rows)
    assert solved(machine, rows, polish=1)["tour_length"] < 1.01 * cost_of(costs, np.array(best_cycle(costs)))


@pytest.mark.mpi
def test_under_cosine_equal_rows_may_part(machine):
    rows = np.array([[1.0, 0], [1, 1], [1, 1], [0, 1]])
    found = solved(machine, rows, polish=1, metric="cosine")["tour_length"]
    assert found == pytest.approx(4 - 8**0.5)
