"""Each method goes on from each of its checkpoints, written by one rank, to the same result."""

import numpy as np
import pytest
from mpi4py import MPI

from mpimst.base.options import Options
from mpimst.geometry.points import Points
from mpimst.pipeline.outline import solve
from mpimst.store.checkpoint import Checkpoints
from mpimst.store.folder import CHECKPOINTS
from tests.support import DATASETS, blobs, new_machine, once, rejoin, split

pytestmark = pytest.mark.mpi

ROWS = np.vstack([blobs(200, 5), blobs(100, 5) * 1e-7, np.ones((3, 5))])


@pytest.mark.parametrize(
    ("options", "rows"),
    [
        (Options(steps=2, audit=20, min_samples=4, polish=0), ROWS),
        (Options(spanner="lsh", epsilon=0.01, polish=0), ROWS),
        (Options(method="exact", euler="ranking", polish=0), ROWS),
        (Options(method="quadtree", polish=0), ROWS),
        (Options(), ROWS[:1]),
    ],
    ids=["few steps, cores and an audit", "lsh", "exact", "quadtree", "one point"],
)
def test_the_same_result(machine, folder, options, rows):
    alone = new_machine(comm=MPI.COMM_SELF)
    wanted, totals = once(lambda: solve(alone, Points(alone, rows.copy()), options, Checkpoints(alone, folder)))
    for dropped in ("nothing", "euler-*", "tree"):
        once(lambda dropped=dropped: [path.unlink() for path in (folder / CHECKPOINTS).glob(f"{dropped}.json")])
        machine.ledger.stages.clear()
        arrays, found = solve(machine, Points(machine, split(rows)), options, Checkpoints(machine, folder, resume=True))
        assert "spanner" not in [stage.name for stage in machine.ledger.stages]
        assert all(np.array_equal(rejoin(arrays[key]), wanted[key]) for key in DATASETS)
        assert found == pytest.approx(totals)
