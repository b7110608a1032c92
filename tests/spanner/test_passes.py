"""A search of several passes finds the same on any ranks, in any batches, and when it is resumed."""

import numpy as np
import pytest
from mpi4py import MPI

from mpimst.base.errors import StopError
from mpimst.base.options import Options
from mpimst.geometry.points import Points
from mpimst.host.budget import Budget
from mpimst.pipeline.outline import solve
from mpimst.spanner import autotune, kmeans
from mpimst.store.checkpoint import Checkpoints
from mpimst.store.stage_checkpoint import StageCheckpoint
from tests.support import new_machine, once, rejoin, split

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("d", [100, 520], ids=["sifted probes", "and a sifted ranking"])
def test_several_passes_give_the_same_on_any_ranks_and_batches_and_after_a_stop(machine, folder, monkeypatch, d):
    monkeypatch.setattr(autotune, "_cheapest", lambda *_: (3, 2))  # too few probes
    monkeypatch.setattr(kmeans, "max_children", lambda d: 4)  # a deep k-means tree from few points
    monkeypatch.setattr("mpimst.spanner.flat_depths.max_flat_children", lambda d: 8)
    random = np.random.default_rng(0)
    rows = (random.normal(size=(4000, 40)) @ random.normal(size=(40, d))).astype(np.float32)
    options = Options(neighbours=10, stop_after="tree")
    alone = new_machine(comm=MPI.COMM_SELF)
    wanted, totals = once(lambda: _in_memory(*solve(alone, Points(alone, rows.copy()), options)))
    mark = StageCheckpoint.mark

    def stop_in_the_second_pass(checkpoint, state):
        if state().values["pass"] == 1:
            checkpoint._due = 0
            mark(checkpoint, state)
            raise StopError("stopped")

    monkeypatch.setattr(Budget, "batch_bytes", 10**6)
    with monkeypatch.context() as patch:
        patch.setattr(StageCheckpoint, "mark", stop_in_the_second_pass)
        with pytest.raises(StopError), machine.agreed():
            solve(machine, Points(machine, split(rows)), options, Checkpoints(machine, folder))
    arrays, found = solve(machine, Points(machine, split(rows)), options, Checkpoints(machine, folder, resume=True))
    assert found == totals
    assert all(np.array_equal(rejoin(arrays[key]), wanted[key]) for key in wanted)


def _in_memory(arrays, totals):
    return {key: array if isinstance(array, np.ndarray) else array.read() for key, array in arrays.items()}, totals
