"""The polished tour, sweep by sweep and as a whole."""

import numpy as np
import pytest

from mpimst.host.budget import Budget
from mpimst.tsp import schedule, sweeps
from mpimst.tsp.patching import patch_cycles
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
    rows = random.random((1500, 2))
    sweep = sweeps.DistributedTour.sweep
    costs = []

    def checked(tour, parts, effort):
        placed = rejoin(tour.points.store)
        before = length_of(placed, rejoin(tour.order))
        gain = sweep(tour, parts, effort)
        assert np.array_equal(np.sort(rejoin(tour.order)), np.arange(len(rows)))
        assert gain >= 0
        assert before - length_of(placed, rejoin(tour.order)) == pytest.approx(gain, abs=1e-9)
        assert np.bincount(rejoin(parts) + 1)[1:].max() <= len(rows) // 4
        return gain

    def counted(*arguments):
        patched = patch_cycles(*arguments)
        costs.append(patched.cost)
        return patched

    monkeypatch.setattr(sweeps.DistributedTour, "sweep", checked)
    monkeypatch.setattr(sweeps, "patch_cycles", counted)
    monkeypatch.setattr(sweeps, "ALWAYS_FITS", 40)
    monkeypatch.setattr(schedule, "TILE_CITIES", 40)
    monkeypatch.setattr(Budget, "batch_bytes", 50_000)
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
