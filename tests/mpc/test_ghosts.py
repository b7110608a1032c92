"""Fetching rows in batches, and moving them, from memory and from scratch files."""

import numpy as np
import pytest

from mpimst.host.budget import Budget
from mpimst.mpc.distributed import Distributed, DistributedStore
from mpimst.mpc.ghosts import RowsOfJobs, ghost_batches
from mpimst.mpc.permutation import DROPPED, permuted
from tests.support import rejoin, spill, split

pytestmark = pytest.mark.mpi

ROWS = np.arange(2500.0).reshape(-1, 5)
BATCH = 4000


@pytest.fixture(params=["in memory", "in a file"])
def table(request, machine, layout, tmp_path, monkeypatch):
    monkeypatch.setattr(Budget, "batch_bytes", BATCH)
    monkeypatch.setattr("mpimst.mpc.ghosts.free_bytes", lambda *_: 2 * BATCH)
    if request.param == "in a file":
        spill(machine, tmp_path)
    return DistributedStore(machine, machine.put_away(split(ROWS, layout)))


@pytest.mark.parametrize("held", [slice(0), slice(3, 40)], ids=["none held", "some held"])
def test_jobs_fetch_their_rows_in_batches_that_fit(machine, table, held):
    sizes = np.arange(1, 31) if machine.rank != 1 else np.empty(0, np.int64)
    ids = np.arange(sizes.sum(), dtype=np.int32) * 37 % len(ROWS)
    sides = (RowsOfJobs(ids, sizes), RowsOfJobs(ids[: len(sizes)], np.ones_like(sizes)))
    found = ([], [])
    with table.store.holding(held):
        for _, ghosts, places in ghost_batches(table, sides):
            with ghosts.rows() as rows:
                assert rows.ghosts.nbytes <= BATCH
                for some, side in zip(places, found, strict=True):
                    side.append(rows.take(some))
            assert len(rows.ghosts) == 0
    assert len(found[0]) > 1
    for side, parts in zip(sides, found, strict=True):
        assert np.array_equal(np.concatenate(parts), ROWS[side.ids])


def test_ghosts_are_the_rows_that_are_not_held_and_can_be_sent_back_in_parts(machine, table):
    """All ranks ask for the same rows, so their owner gets more back than a batch."""
    ids = np.arange(40)[::-1]
    held = table.start + np.array(table.store.held, int)
    returned = np.zeros(len(table), int)
    for _, ghosts, _ in ghost_batches(table, [RowsOfJobs(ids, np.array([len(ids)]))]):
        with ghosts.rows() as rows:
            assert np.array_equal(rows.ghosts, ROWS[np.setdiff1d(ids, held)])
            assert np.array_equal(ghosts.beside(table.ids()).take(ghosts.places), ids)
            for indices, wide in ghosts.reverse(rows.ghosts.repeat(4, axis=1)):
                assert wide.nbytes <= BATCH + machine.ranks * 160
                assert np.array_equal(wide[:, ::4], ROWS[table.start + indices])
                np.add.at(returned, indices, 1)
    askers = machine.ranks - (not machine.spills)
    assert np.array_equal(rejoin(returned), np.where(np.arange(len(ROWS)) < 40, askers, 0))


def test_ranks_whose_ghosts_come_at_other_times_keep_one_pace(machine, monkeypatch):
    """A batch lasts as long as its slowest rank, and all batches together take at most one rank's work."""
    monkeypatch.setattr(Budget, "batch_bytes", BATCH)
    table = Distributed(machine, np.zeros((100, 3)))
    own = table.start + np.arange(200) % 100
    foreign = (own + 100) % table.length
    ids = np.concatenate([foreign, own] if machine.rank % 2 else [own, foreign])
    work = [jobs.stop - jobs.start for jobs, _, _ in ghost_batches(table, [RowsOfJobs(ids, np.ones_like(ids))])]
    assert sum(work) == len(ids)
    assert machine.allgather(np.array([work])).max(axis=0).sum() == len(ids)


def test_single_rows_come_from_any_rank(table):
    ids = np.array([[499, 0], [7, 7]])
    assert np.array_equal(table.take(ids), ROWS[ids])


@pytest.mark.parametrize("kept", [500, 170, 1])
def test_rows_move_to_their_positions_and_the_rest_are_dropped(machine, table, layout, kept):
    sources = np.random.default_rng(0).permutation(len(ROWS))[:kept]
    destinations = np.full(len(ROWS), DROPPED)
    destinations[sources] = np.arange(kept)
    start, stop = table.bounds[machine.rank : machine.rank + 2] * kept // len(ROWS)
    moved = permuted(table, split(destinations, layout), Distributed(machine, sources[start:stop]))
    assert np.array_equal(rejoin(moved), ROWS[sources])
