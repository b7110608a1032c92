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
    "ranking": {"euler": "ranking"},
}


@pytest.fixture(params=VARIANTS)
def options(request):
    return VARIANTS[request.param]


def test_ranks_and_waves_change_nothing(machine, monkeypatch, options):
    rows = np.vstack([blobs(900, 36), blobs(100, 36) * 1e-3, np.ones((20, 36))]).astype(np.float32)
    alone = new_machine(comm=MPI.COMM_SELF)
    wanted = once(lambda: solve(alone, Points(alone, rows.copy()), Options(audit=100, polish=0, **options)))
    monkeypatch.setattr(Budget, "wave", 1_000_000)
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


def test_boruvka_and_the_hierarchy_find_the_same_tree(machine):
    rows = CASES["clusters"]
    assert np.array_equal(solved(machine, rows, method="boruvka")["mst/edges"], solved(machine, rows)["mst/edges"])


def test_the_quadtree_takes_the_same_few_rounds_at_any_size_and_follows_a_line(machine):
    for n in (100, 10_000):
        line = np.random.default_rng(0).permutation(n)[:, None]
        assert solved(machine, line, method="quadtree", stop_after="tree")["mst_weight"] == n - 1
    rounds = [stage.rounds for stage in machine.ledger.stages if stage.name == "quadtree"]
    assert rounds == [7 if machine.ranks > 1 else 4] * 2


def test_the_quadtree_keeps_clusters_together(machine):
    rows = blobs(2000, 50, spread=1e4)
    assert (solved(machine, rows, method="quadtree", stop_after="tree")["mst/weights"] > 100).sum() < 12
