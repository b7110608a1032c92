"""Each method goes on from each of its checkpoints, written by one rank, to the same result."""

from contextlib import suppress

import numpy as np
import pytest
from mpi4py import MPI

from mpimst.base.errors import StopError
from mpimst.base.options import Options
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.points import Points
from mpimst.pipeline.outline import solve
from mpimst.spanner import probes
from mpimst.store.checkpoint import Checkpoints, State
from mpimst.store.folder import CHECKPOINTS
from mpimst.store.stage_checkpoint import StageCheckpoint
from tests.support import DATASETS, assert_euler_tour, blobs, new_machine, once, rejoin, split

pytestmark = pytest.mark.mpi

ROWS = np.vstack([blobs(200, 5), blobs(100, 5) * 1e-7, np.ones((3, 5))])


@pytest.mark.parametrize(
    ("options", "rows"),
    [
        (Options(steps=2, audit=20, min_samples=4, polish=0), ROWS),
        (Options(spanner="lsh", epsilon=0.01, polish=0), ROWS),
        (Options(paper=True, epsilon=0.01), ROWS),
        (Options(method="exact", euler="ranking", polish=0), ROWS),
        (Options(method="quadtree", polish=0), ROWS),
        (Options(), ROWS[:1]),
    ],
    ids=["few steps, cores and an audit", "lsh", "paper", "exact", "quadtree", "one point"],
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


def test_the_default_goes_on_from_a_graph_of_many_levels(machine, folder):
    """Earlier releases saved that for the default, as a run with few steps still does."""
    alone = new_machine(comm=MPI.COMM_SELF)
    options = Options(steps=40, stop_after="tree")
    wanted = once(lambda: solve(alone, Points(alone, ROWS.copy()), options, Checkpoints(alone, folder))[0])
    once(lambda: (folder / CHECKPOINTS / "tree.json").unlink(missing_ok=True))
    checkpoints = Checkpoints(machine, folder, resume=True)
    arrays, _ = solve(machine, Points(machine, split(ROWS)), Options(stop_after="tree"), checkpoints)
    assert "spanner" not in [stage.name for stage in machine.ledger.stages]
    assert checkpoints.read("graph").values["top"] >= 32
    assert np.array_equal(rejoin(arrays["mst/edges"]), wanted["mst/edges"])


@pytest.mark.parametrize("kept", ["graph", "tree", "euler-join"])
def test_checkpoints_of_points_in_another_order_are_translated(machine, folder, monkeypatch, kept):
    rows, options = np.vstack([blobs(900, 6), blobs(100, 6) * 1e-7, np.ones((3, 6))]), Options(min_samples=3, audit=9)
    alone = new_machine(comm=MPI.COMM_SELF)
    wanted = once(lambda: solve(alone, Points(alone, rows.copy()), options, Checkpoints(alone, folder))[0])
    later = ["euler-join", "tree", "graph"]
    once(lambda: [(folder / CHECKPOINTS / f"{name}.json").unlink() for name in later[: later.index(kept)]])
    monkeypatch.setattr("mpimst.spanner.kmeans.bisection_order", lambda centroids: np.arange(len(centroids))[::-1])
    arrays, _ = solve(machine, Points(machine, split(rows)), options, Checkpoints(machine, folder, resume=True))
    assert "spanner" not in [stage.name for stage in machine.ledger.stages]
    assert np.array_equal(rejoin(arrays["mst/edges"]), wanted["mst/edges"])
    assert_euler_tour(rejoin(arrays["euler/arcs"]), wanted["mst/edges"])
    assert sorted(rejoin(arrays["tsp/order"])) == list(range(len(rows)))


def test_the_search_goes_on_from_format_2_which_counted_residues(machine, folder, monkeypatch):
    """That format also had a neighbour list for each duplicate, after those of the distinct points."""
    rows = blobs(2500, 12, clusters=2)
    rows = np.vstack([rows, rows[:200]])
    options = Options(stop_after="tree")
    wanted = solve(machine, Points(machine, split(rows)), options)[0]
    probe = probes._probe
    queried = []

    def only_low_residues(points, ivf, plan, queries, outside):
        probe(points, ivf, plan, queries[points.positions_of(queries) % 4096 < 1000], outside)

    def save_and_stop(checkpoint, state):
        keys = state().arrays["keys"]
        if machine.rank == machine.ranks - 1:
            keys = np.vstack([keys, np.full((200, keys.shape[1]), NONE)])
        values = {"done": 1000, "serial": 0, "order": checkpoint._order_checksum()}
        checkpoint._checkpoints.write("within-spanner-a", State({"keys": keys}, values))
        raise StopError("stopped")

    def recording(points, ivf, plan, queries, outside):
        queried.append(points.positions_of(queries))
        probe(points, ivf, plan, queries, outside)

    with monkeypatch.context() as patch:
        patch.setattr(probes, "_probe", only_low_residues)
        patch.setattr(StageCheckpoint, "mark", save_and_stop)
        with pytest.raises(StopError), machine.agreed():
            solve(machine, Points(machine, split(rows)), options, Checkpoints(machine, folder))
    monkeypatch.setattr(probes, "_probe", recording)
    found = solve(machine, Points(machine, split(rows)), options, Checkpoints(machine, folder, resume=True))[0]
    assert np.array_equal(rejoin(np.concatenate(queried)), np.arange(1000, 2500))
    assert np.array_equal(rejoin(found["mst/edges"]), rejoin(wanted["mst/edges"]))


@pytest.mark.parametrize(
    ("stage", "d", "options"),
    [
        ("spanner", 12, Options(stop_after="tree")),
        ("spanner", 3, Options(stop_after="tree")),
        ("all pairs", 12, Options(method="exact", spanner="lsh", epsilon=0.01, stop_after="tree")),
        ("audit", 12, Options(audit=700, stop_after="tree")),
        ("polish", 12, Options(polish=2)),
    ],
)
def test_a_long_stage_that_is_stopped_at_every_checkpoint_still_ends_with_the_same_result(
    folder, monkeypatch, stage, d, options
):
    rows, mark, stops = blobs(2500, d, clusters=2), StageCheckpoint.mark, 0
    monkeypatch.setattr("mpimst.spanner.probes._MOST_WORK", 50_000)

    def attempt(checkpoints=None):
        machine = checkpoints.machine if checkpoints else new_machine()
        with machine.agreed():
            return solve(machine, Points(machine, split(rows)), options, checkpoints)

    def signalled(checkpoint, state):
        nonlocal stops
        machine = checkpoint._checkpoints.machine
        arrays, values = state()
        if "searched" in arrays:
            values = {"searched": rejoin(arrays["searched"]).sum()}
        if machine.ledger.current.name == stage and values not in seen:  # each slot is just long enough to get further
            seen.append(values)
            machine.signals, stops = ["SIGUSR1"], stops + 1
        assert machine.ledger.current.name != stage or values == seen[-1], "work was done again"
        mark(checkpoint, state)

    wanted, found, seen = attempt(), None, []
    monkeypatch.setattr(StageCheckpoint, "mark", signalled)
    while not found:
        with suppress(StopError):
            found = attempt(Checkpoints(new_machine(), folder, resume=True))
    assert stops > 1
    assert all(np.array_equal(rejoin(found[0][key]), rejoin(wanted[0][key])) for key in wanted[0])
    assert found[1] == pytest.approx(wanted[1])
