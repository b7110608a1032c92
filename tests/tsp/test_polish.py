"""The polished tour, sweep by sweep and as a whole."""

import numpy as np
import pytest

from mpimst.arrays import records
from mpimst.host.budget import Budget
from mpimst.host.world import world
from mpimst.tsp import polish, sweeps
from mpimst.tsp.fragments import JOINED, NO_OFFERS, patch, trace
from tests.cases import CASES
from tests.support import assert_valid, length_of, rejoin, solved

pytestmark = pytest.mark.mpi

random = np.random.default_rng(0)


def test_a_lattice_comes_near_its_best_tour_and_the_same_each_time(machine):
    rows = random.permutation(np.indices((30, 40)).reshape(2, -1).T)
    first, again = (solved(machine, rows, layout, polish=1) for layout in ("even", "uneven"))
    assert_valid(first, rows)
    assert first["shortcut_length"] > 1.2 * 1200
    assert first["tour_length"] <= 1.02 * 1200
    assert np.array_equal(first["tsp/order"], again["tsp/order"])


def test_every_sweep_leaves_one_cycle_that_is_shorter_by_what_it_says(machine, monkeypatch):
    rows, sweep, costs = random.random((1500, 2)), sweeps.Tour.sweep, []

    def checked(tour, parts, effort):
        placed = rejoin(tour.points.local)
        before = length_of(placed, rejoin(tour.order))
        gain = sweep(tour, parts, effort)
        assert np.array_equal(np.sort(rejoin(tour.order)), np.arange(len(rows)))
        assert gain >= 0
        assert before - length_of(placed, rejoin(tour.order)) == pytest.approx(gain, abs=1e-9)
        assert np.bincount(rejoin(parts) + 1)[1:].max() <= len(rows) // 4
        return gain

    def counted(*arguments):
        ahead, cost = patch(*arguments)
        costs.append(cost)
        return ahead, cost

    monkeypatch.setattr(sweeps.Tour, "sweep", checked)
    monkeypatch.setattr(sweeps, "patch", counted)
    monkeypatch.setattr(sweeps, "MAX_CELL_SIZE", 40)
    monkeypatch.setattr(polish, "TILE", 40)
    monkeypatch.setattr(Budget, "wave", 50_000)
    result = solved(machine, rows, polish=1)
    assert rejoin(costs).any(), "no cycles were patched"
    assert result["tour_length"] < 1.22 * result["mst_weight"]


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("half", {"polish": 2}),
        ("repeats", {"method": "quadtree"}),
        ("signed bytes", {}),
        ("one column", {}),
        ("1e100", {}),
        ("1e-100", {}),
    ],
)
def test_hard_numbers(machine, case, options):
    rows = CASES[case][:300]
    result = solved(machine, rows, **{"polish": 1} | options)
    assert_valid(result, rows)
    if case == "one column":
        assert result["tour_length"] == pytest.approx(2 * np.ptp(rows))
    else:
        assert result["tour_length"] < 0.97 * result["shortcut_length"]


@pytest.mark.parametrize("n", [1, 4, 5, 9])
def test_a_few_points_and_their_copies(machine, n):
    rows = np.tile(random.random((n, 2)), (2, 1))
    assert_valid(solved(machine, rows, polish=1), rows)


def test_two_rings_are_patched_by_the_cheaper_offer(machine):
    held = slice(None if world().rank == world().size - 1 else 0)
    left, right = np.full((2, 8), JOINED)
    left[[0, 4]], right[[3, 7]] = (0, 1), (0, 1)
    stops = records(point=np.arange(8), unsettled=False, left=left, right=right)[held]
    assert len(set(rejoin(trace(machine, stops).cycle))) == 2
    assert patch(machine, stops, NO_OFFERS, 8)[0] is None
    ahead, cost = patch(machine, stops, records(i=[0, 1], j=[4, 5], crossed=[True, False], cost=[3.0, 2.0])[held], 8)
    assert rejoin([cost]).sum() == 2
    assert np.argsort(-rejoin(ahead) % 8).tolist() == [0, 1, 5, 4, 7, 6, 2, 3]
