"""`solve` inside an MPI program."""

import resource

import numpy as np
import pytest
from scipy.cluster.hierarchy import fcluster, linkage

import mpimst
from mpimst.host.budget import Budget
from mpimst.host.world import world
from mpimst.pipeline import methods
from tests.support import SMALL, once, rejoin, split

pytestmark = pytest.mark.mpi

LAST = world().rank == world().size - 1


def numbered(labels):
    """As their first rows come."""
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


def test_shares_join_to_the_result_of_one_process(layout, monkeypatch):
    alone, mine = once(lambda: mpimst.solve(SMALL, polish=0)), split(SMALL, layout)
    monkeypatch.setattr(Budget, "batch_bytes", 2000)
    result = mpimst.solve(mine, comm=world(), polish=0)
    assert np.array_equal(mine, split(SMALL, layout))
    for name in ("edges", "weights", "euler", "tour"):
        assert np.array_equal(rejoin(getattr(result, name)), getattr(alone, name))
    assert np.array_equal(rejoin(result.linkage()), alone.linkage())
    for cut in ({"k": 9}, {"min_cluster_size": 5}):
        assert np.array_equal(result.labels(**cut), split(alone.labels(**cut), layout))


@pytest.mark.parametrize("stop_after", ["tree", "euler"])
def test_flat_clusters_are_scipys(stop_after):
    result = mpimst.solve(split(SMALL), comm=world(), method="exact", stop_after=stop_after)
    merges = linkage(SMALL, "single")
    for k in (1, 2, 60, len(SMALL)):
        assert np.array_equal(rejoin(result.labels(k=k)), numbered(fcluster(merges, k, "maxclust")))
    at_an_edge = rejoin(result.weights)[150]
    assert np.array_equal(rejoin(result.labels(distance=at_an_edge)), rejoin(result.labels(k=len(SMALL) - 151)))


def test_two_halves_work_apart_and_write_their_own_folders(folder):
    half = world().Split(world().rank % 2)
    rows, out = SMALL * (1 + world().rank % 2), folder / str(world().rank % 2)
    mine = np.array_split(rows, half.size)[half.rank]
    results = [mpimst.solve(mine, comm=half, out=out, resume=True, stop_after="tree") for _ in range(2)]
    for result in results:
        assert np.array_equal(np.concatenate(half.allgather(result.edges)), mpimst.load(out).edges)
    assert mpimst.load(out).weights.sum() == pytest.approx(linkage(rows, "single")[:, 2].sum(), rel=1e-3)
    half.Free()


@pytest.mark.parametrize(
    ("last", "words"),
    [
        ({"points": [[0, np.nan, 0, 0]]}, "column 1 is NaN"),
        ({"points": [["a"] * 4]}, "not real numbers"),
        ({"effort": 9}, "effort is 9"),
        ({"memory": "lots"}, "not a size"),
        ({"memory": "1M"}, "Use --memory"),
        *[({"seed": 1}, "other arguments"), ({"points": np.ones((3, 5))}, "5 columns")] * (world().size > 1),
    ],
)
def test_one_ranks_mistake_raises_on_all(last, words):
    with pytest.raises(mpimst.BudgetError if "Use" in words else mpimst.InputError, match=words):
        mpimst.solve(**{"points": split(SMALL)} | (last if LAST else {}), comm=world())
    assert world().allreduce(1) == world().size


def test_so_does_a_fault(monkeypatch):
    limits = resource.getrlimit(resource.RLIMIT_DATA)

    def fail_unless_limited(*_):
        return 1 / (resource.getrlimit(resource.RLIMIT_DATA) != limits)

    if LAST:
        monkeypatch.setattr(methods, "spanning_forest", fail_unless_limited)
    with pytest.raises(mpimst.MpimstError, match=f"fault on rank {world().size - 1}: ZeroDivisionError"):
        mpimst.solve(split(SMALL), comm=world())
