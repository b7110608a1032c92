"""The trace: its loads against the messages that were sent, its size, and the file of a run."""

import csv
from collections import Counter

import numpy as np
import pytest

import mpimst
from mpimst.arrays.hashing import Rng
from mpimst.host.budget import Budget
from mpimst.mpc import trace
from mpimst.mst import candidates
from mpimst.mst.compression import contract
from tests.support import blobs, launch, rejoin, solved, split, write_shard


def send_to_rank_0(machine, words):
    counts = np.zeros(machine.ranks, np.int64)
    counts[0] = words
    machine.exchange(np.arange(words), counts, np.arange(words))


@pytest.mark.mpi
def test_every_rank_knows_the_least_and_greatest_load_of_each_round_at_no_extra_round(machine):
    machine.barrier()  # before any stage, and so not of the run
    with machine.stage("gather"):
        send_to_rank_0(machine, 10 * (machine.rank + 1))
    sent = [80 * (rank + 1) for rank in range(machine.ranks)]
    loads = [sent[0] + sum(sent), *sent[1:]]
    found = [(row.round, row.stage, row.least_load, row.greatest_load) for row in machine.ledger.trace.rows()]
    assert found == [(1, "gather", min(loads), max(loads)), (2, "gather", 32 * machine.ranks, 32 * machine.ranks)]
    assert machine.ledger.stages[0].rounds == 2


@pytest.mark.mpi
def test_each_batch_is_a_round_with_its_part_of_the_load(machine, monkeypatch):
    monkeypatch.setattr(Budget, "batch_bytes", 2000)
    with machine.stage("gather"):
        send_to_rank_0(machine, 1000)
    batches = 4 if machine.ranks > 1 else 1
    loads = [row.greatest_load for row in machine.ledger.trace.rows()[:-1]]
    assert loads == [8000 * (machine.ranks + 1) // batches] * batches


@pytest.mark.mpi
def test_a_long_run_keeps_few_rows_with_its_extremes_and_its_steps(machine, monkeypatch):
    monkeypatch.setattr(trace, "MOST_ROWS", 16)
    for name in ("first", "second"):
        with machine.stage(name):
            for turn in range(100):
                send_to_rank_0(machine, 500 if turn == 33 else 0)
                if turn == 50:
                    machine.ledger.trace.count_step(7, components=2, edges=1)
    rows = machine.ledger.trace.rows()
    assert len(rows) <= 16
    assert [row.round for row in rows] == np.cumsum([row.rounds for row in rows]).tolist()
    assert [(row.round, row.components) for row in rows if row.step] == [(at, 2 * machine.ranks) for at in (51, 152)]
    for name in ("first", "second"):
        of_stage = [row for row in rows if row.stage == name]
        assert sum(row.rounds for row in of_stage) == 101
        assert max(row.greatest_load for row in of_stage) == 4000 * (machine.ranks + 1)
        assert min(row.least_load for row in of_stage) == 0


@pytest.mark.mpi
def test_the_components_are_those_that_each_step_leaves(machine):
    ids = np.arange(999)
    path = np.random.default_rng(0).permutation(ids)[:, None] + [0, 1]
    with machine.stage("path"):
        followed = rejoin(contract(machine, split(ids), split(path), Rng(0)).followed)
    left = 1000 - np.cumsum(np.bincount(followed["step"]))
    steps = [row for row in machine.ledger.trace.rows() if row.step is not None]
    assert [row.step for row in steps] == list(range(len(left) + 1))
    assert [row.components for row in steps] == [1000, *left[:-1], 0]
    assert [row.edges for row in steps] == [999, *(left - 1)]


@pytest.mark.mpi
@pytest.mark.parametrize("options", [{}, {"paper": True, "epsilon": 0.02}], ids=["default", "paper"])
def test_the_spanners_edges_are_counted(machine, monkeypatch, options):
    lengths = []
    reweighed = candidates.reweighed

    def watched(batches, neighbours):
        for batch in reweighed(batches, neighbours):
            lengths.append(len(batch))
            yield batch

    monkeypatch.setattr(candidates, "reweighed", watched)
    solved(machine, blobs(400, 8), stop_after="tree", **options)
    edges = [row.spanner_edges for row in machine.ledger.trace.rows()]
    assert edges == sorted(edges)
    assert edges[-1] == rejoin([sum(lengths)]).sum() >= 399


def test_the_file_has_every_round_of_the_manifest_and_the_steps_of_the_parts(tmp_path):
    source = write_shard(tmp_path / "in.h5", blobs(300, 8))
    assert launch("run", source, "-o", tmp_path / "out", "--paper", ranks=2).returncode == 0
    manifest = mpimst.load(tmp_path / "out").manifest
    with (tmp_path / "out/trace.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["stage"] for row in rows] == [
        stage["name"] for stage in manifest["stages"] for _ in range(stage["rounds"])
    ]
    assert int(rows[-1]["round"]) == manifest["rounds"]
    assert Counter(row["stage"] for row in rows if row["step"] == "0")["part 2"] == 4
    part_3 = [int(row["components"]) for row in rows if row["stage"] == "part 3" and row["step"]]
    assert part_3 == sorted(part_3, reverse=True)
    assert part_3[0] >= 300
    assert part_3[-1] == 0
