"""The methods and options beside the default: each gives a whole, valid result, the same on any ranks."""

import numpy as np
import pytest
from mpi4py import MPI

from mpimst.base.options import Options
from mpimst.geometry.points import Points
from mpimst.host.budget import Budget
from mpimst.pipeline.outline import solve
from tests.cases import CASES
from tests.support import DATASETS, assert_valid, blobs, exact_weights, new_machine, once, solved

pytestmark = pytest.mark.mpi

VARIANTS = {
    "boruvka": {"method": "boruvka"},
    "quadtree": {"method": "quadtree"},
    "exact": {"method": "exact"},
    "lsh": {"spanner": "lsh", "epsilon": 0.02},
    "boruvka on lsh": {"method": "boruvka", "spanner": "lsh", "epsilon": 0.02},
    "paper": {"paper": True, "epsilon": 0.02},
    "ranking": {"euler": "ranking"},
}


@pytest.fixture(params=VARIANTS)
def options(request):
    return VARIANTS[request.param]


def test_ranks_and_batches_change_nothing(machine, monkeypatch, options):
    rows = np.vstack([blobs(900, 36), blobs(100, 36) * 1e-3, np.ones((20, 36))]).astype(np.float32)
    alone = new_machine(comm=MPI.COMM_SELF)
    wanted = once(lambda: solve(alone, Points(alone, rows.copy()), Options(audit=100, polish=0, **options)))
    monkeypatch.setattr(Budget, "batch_bytes", 1_000_000)
    result = solved(machine, rows, "uneven", audit=100, **options)
    assert_valid(result, rows)
    for key in DATASETS:
        assert np.array_equal(result[key], wanted[0][key])
    assert result["ratio_bound"] == pytest.approx(wanted[1]["ratio_bound"])


@pytest.mark.parametrize("rows", [[[1.5, 2.5]], [[0, 0], [3, 4], [0, 0]], [[7, 7]] * 9], ids=["one", "three", "equal"])
def test_the_smallest_inputs(machine, options, rows):
    result = solved(machine, np.array(rows), "one rank", audit=5, **options)
    assert_valid(result, np.array(rows))
    assert (result["mst_weight"], result["ratio_bound"]) == (5 * (len(rows) == 3), 1)


@pytest.mark.parametrize("case", ["signed bytes", "wide", "an outlier", "1e100", "1e-100"])
@pytest.mark.parametrize("variant", ["quadtree", "lsh"])
def test_snapping_takes_any_magnitude(machine, variant, case):
    rows = CASES[case][-40:]
    result = solved(machine, rows, **VARIANTS[variant])
    assert_valid(result, rows)
    assert result["mst_weight"] < 2.5 * exact_weights(rows).sum()


def stages_of(rows, **options):
    """The result, and the rounds of each stage."""
    machine = new_machine()
    result = solved(machine, rows, stop_after="tree", **options)
    return result, {stage.name: stage.rounds for stage in machine.ledger.stages}


def test_boruvka_and_the_three_parts_find_the_defaults_tree_and_the_default_runs_none_of_those():
    rows = np.vstack([CASES["clusters"], CASES["clusters"][:9]])
    default, default_rounds = stages_of(rows)
    boruvka, boruvka_rounds = stages_of(rows, method="boruvka")
    parts, parts_rounds = stages_of(rows, steps=40)
    assert np.array_equal(default["mst/edges"], boruvka["mst/edges"])
    assert np.array_equal(default["mst/edges"], parts["mst/edges"])
    assert list(default_rounds) == ["duplicates", "placement", "spanner", "graph", "boruvka", "weights", "input rows"]
    assert sum(default_rounds.values()) <= sum(boruvka_rounds.values())
    assert {"quadtree", "part 1", "part 2", "part 3"} < set(parts_rounds)


@pytest.mark.parametrize("d", [2, 8])
def test_the_default_is_exact_in_a_tight_cluster_across_a_wall_of_the_quadtree(machine, d):
    """The three parts put the cut edges off to a later level, and take heavier ones."""
    wall = {2: 0.6153989647816711, 8: 0.4807979295633422}[d]
    cluster = np.random.default_rng(1).uniform(-1, 1, (200, d)) * 2.0**-18 + [wall, *[0.5] * (d - 1)]
    rows = np.vstack([np.zeros(d), np.ones(d), cluster])
    exact = exact_weights(rows)
    np.testing.assert_allclose(solved(machine, rows, stop_after="tree")["mst/weights"], exact, rtol=1e-12)
    assert solved(machine, rows, stop_after="tree", steps=40)["mst/weights"][:-2].sum() > 1.001 * exact[:-2].sum()


def test_the_quadtree_takes_the_same_few_rounds_at_any_size_and_follows_a_line(machine):
    for n in (100, 10_000):
        line = np.random.default_rng(0).permutation(n)[:, None]
        assert solved(machine, line, method="quadtree", stop_after="tree")["mst_weight"] == n - 1
    rounds = [stage.rounds for stage in machine.ledger.stages if stage.name == "quadtree"]
    assert rounds == [7 if machine.ranks > 1 else 4] * 2


def test_the_quadtree_keeps_clusters_together(machine):
    rows = blobs(2000, 50, spread=1e4)
    assert (solved(machine, rows, method="quadtree", stop_after="tree")["mst/weights"] > 100).sum() < 12
