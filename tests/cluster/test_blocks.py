"""The clustering's batches, blocks and scratch files change no result."""

import numpy as np
import pytest

import mpimst
from mpimst.cluster.datasets import Held
from mpimst.cluster.labels import Cut, labels
from mpimst.cluster.selection import is_among_least
from mpimst.host.budget import Budget
from mpimst.host.scratch import Scratch
from mpimst.mpc.distributed import Distributed
from tests.support import blobs, once, rejoin, split

ROWS = blobs(500, 5, spread=2)
ROWS = np.vstack([ROWS, ROWS[:20], ROWS[:9] + 1000])  # with copies, and an island
pytestmark = pytest.mark.filterwarnings("ignore:one cluster holds")

CUTS = [Cut(7, linkage="average"), Cut(7), Cut(min_cluster_size=5)]


@pytest.mark.mpi
@pytest.mark.parametrize("spills", [False, True])
def test_tiny_batches_give_the_same_labels(machine, monkeypatch, tmp_path, spills):
    def alone():
        result = mpimst.solve(ROWS, neighbours=6, stop_after="tree")
        return result, [result.labels(**vars(cut)) for cut in CUTS]

    result, wanted = once(alone)
    monkeypatch.setattr(Budget, "batch_bytes", 2**16)
    if spills:  # look-ups then go as they do on many ranks
        monkeypatch.setattr(Distributed, "replicated", lambda table: table)
    monkeypatch.setattr(machine, "scratch", Scratch(tmp_path))
    monkeypatch.setattr(machine, "spills", spills)
    source = Held(lambda key: split(result._dataset(key), "uneven"))
    for cut, expected in zip(CUTS, wanted, strict=True):
        assert np.array_equal(rejoin(labels(machine, result.manifest, source, cut)), expected)
    assert (machine.scratch.transfers.reads > 0) == spills


@pytest.mark.mpi
@pytest.mark.parametrize("count", [1, 37, 150, 300])
@pytest.mark.parametrize("few", [5, 1000])
def test_the_least_are_those_of_a_stable_sort(machine, monkeypatch, count, few):
    monkeypatch.setattr("mpimst.cluster.selection._FEW", few)
    random = np.random.default_rng(0)
    keys = [random.choice([0, 1e-300, 2.5, np.inf], 300), random.random(300) < 0.5, random.integers(0, 3, 300)]
    place = np.argsort(np.lexsort(keys[::-1]))
    found = is_among_least(machine, count, *(split(key, "uneven") for key in keys))
    assert np.array_equal(rejoin(found), place < count)
