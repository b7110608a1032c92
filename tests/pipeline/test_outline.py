"""Whole runs, against SciPy's exact tree."""

import numpy as np
import pytest
from mpi4py import MPI

from mpimst.base.options import Options
from mpimst.geometry.points import Points
from mpimst.host.budget import Budget
from mpimst.pipeline.outline import solve
from mpimst.spanner import kmeans
from tests.cases import CASES
from tests.support import DATASETS, assert_valid, blobs, exact_weights, new_machine, once, solved

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("case", CASES)
def test_every_part_of_the_tree_is_near_the_exact_one(machine, case):
    rows = CASES[case]
    result = solved(machine, rows, "uneven")
    assert_valid(result, rows)
    ours, exact = np.cumsum(result["mst/weights"]), np.cumsum(once(lambda: exact_weights(rows)))
    assert (ours >= exact * (1 - 1e-9)).all()
    assert (ours <= exact * 1.002).all()
    assert result["tour_length"] <= 2 * result["mst_weight"] * (1 + 1e-12)


@pytest.mark.parametrize(
    ("rows", "weights"),
    [
        ([[1.5, 2.5]], []),
        ([[0, 0], [3, 4]], [5]),
        ([[0, 0], [3, 4], [0, 0]], [0, 5]),
        ([[7, 7]] * 2, [0]),
        ([[7.5, -1]] * 1000, [0] * 999),
    ],
    ids=["one", "two", "three", "two equal", "all equal"],
)
def test_the_smallest_inputs(machine, layout, rows, weights):
    result = solved(machine, np.array(rows), layout)
    assert_valid(result, np.array(rows))
    assert result["mst/weights"].tolist() == weights


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8"])
def test_integers_across_their_whole_range(machine, dtype):
    limits = np.iinfo(dtype)
    rows = np.random.default_rng(0).integers(limits.min, limits.max, (200, 19), dtype, endpoint=True)
    result = solved(machine, rows)
    assert_valid(result, rows)
    assert result["mst_weight"] <= 1.001 * exact_weights(rows).sum()


def test_int64_keeps_differences_that_float64_would_lose(machine):
    rows = (np.array([9, 0, 4, 1, 16]) - 2**62)[:, None]
    assert solved(machine, rows)["mst/weights"].tolist() == [1, 3, 5, 7]


@pytest.mark.parametrize("steps", [1, 2, 160])
def test_ranks_batches_and_the_limit_on_messages_change_nothing(machine, monkeypatch, steps):
    monkeypatch.setattr("mpimst.euler.forests.MOST_WALKED", 300)
    monkeypatch.setattr(kmeans, "max_children", lambda d: 4)
    rows = np.vstack([blobs(3000, 36), blobs(1000, 36) * 1e-6, np.ones((20, 36))]).astype(np.float32)
    alone = new_machine(comm=MPI.COMM_SELF)
    wanted = once(lambda: solve(alone, Points(alone, rows.copy()), Options(steps=steps, effort=1, polish=0))[0])
    monkeypatch.setattr(Budget, "batch_bytes", 300_000)
    monkeypatch.setattr("mpimst.mpc.exchange.MESSAGE_LIMIT", 50_000)
    monkeypatch.setattr("mpimst.mpc.exchange.RELAYING_RANKS", 3)
    monkeypatch.setattr("mpimst.mpc.sort.ONE_LEVEL_RANKS", 1)
    result = solved(machine, rows, "uneven", steps=steps, effort=1)
    assert_valid(result, rows)
    for key in DATASETS:
        assert np.array_equal(result[key], wanted[key])
