import resource
import sys
import tracemalloc

import numpy as np
import pytest

from mpimst.base.errors import BudgetError, InputError
from mpimst.base.units import MIB
from mpimst.host.budget import Budget
from mpimst.mpc import machine as machine_module
from tests.support import new_machine

pytestmark = pytest.mark.mpi


def message(sender, receiver):
    length = (sender * 7 + receiver * 3 + 1) % 4 * 500
    return np.arange(3 * length).reshape(-1, 3) + 10**6 * sender + 10**5 * receiver


def exchange_messages(machine, picked):
    parts = [message(machine.rank, receiver) for receiver in range(machine.ranks)]
    rows, counts = np.concatenate(parts), np.array([len(part) for part in parts])
    if picked:
        delivery = machine.exchange(rows[::-1].copy(), counts, np.arange(len(rows))[::-1])
    else:
        delivery = machine.exchange(rows, counts)
    wanted = [message(sender, machine.rank) for sender in range(machine.ranks)]
    assert np.array_equal(delivery.rows, np.concatenate(wanted))
    assert delivery.counts.tolist() == [len(part) for part in wanted]


@pytest.mark.parametrize("picked", [False, True])
def test_a_round_delivers_and_is_counted(machine, picked):
    exchange_messages(machine, picked)
    ranks = range(machine.ranks)
    assert machine.ledger.current.rounds == 1
    assert machine.ledger.current.bytes == sum(message(a, b).nbytes for a in ranks for b in ranks if a != b)


def test_rows_too_many_to_copy_go_in_waves(machine, monkeypatch):
    monkeypatch.setattr(Budget, "wave", 5000)
    exchange_messages(machine, picked=True)
    assert machine.ledger.current.rounds > 2


@pytest.mark.parametrize("picked", [False, True])
def test_no_count_or_displacement_passes_the_limit_of_mpi(machine, monkeypatch, picked):
    limit, largest, alltoallv = 4000, [], machine._alltoallv

    def watch(*messages):
        largest.extend(max(map(sum, zip(*layout, strict=True))) for _, layout, _ in messages)
        alltoallv(*messages)

    monkeypatch.setattr(machine_module, "MESSAGE_LIMIT", limit)
    monkeypatch.setattr(machine, "_alltoallv", watch)
    exchange_messages(machine, picked)
    counts = np.zeros(machine.ranks, np.int64)
    counts[0] = 400  # each rank is within the limit, and what rank 0 receives is not
    assert len(machine.exchange(np.arange(400), counts).rows) == (0 if machine.rank else 400 * machine.ranks)
    assert 0 < max(largest) < 2 * limit


def test_a_round_past_the_budget_is_refused_on_every_rank_before_it_is_allocated():
    rows = np.zeros((40, MIB), np.uint8)
    machine = new_machine(32 * MIB)
    counts = np.zeros(machine.ranks, np.int64)
    counts[-1] = len(rows)
    tracemalloc.start()
    wanted = rf"stage 'flood' needs .* on rank {machine.ranks - 1}, and the budget is 32.0 MiB. Use --memory \d+M"
    with pytest.raises(BudgetError, match=wanted), machine.agreed(), machine.stage("flood"):
        machine.exchange(rows, counts)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * MIB


@pytest.mark.parametrize("rounds_after", [0, 3])
def test_an_error_on_one_rank_is_raised_on_all_and_the_machine_goes_on(machine, rounds_after):
    def work():
        if machine.rank >= machine.ranks // 2:
            raise InputError(f"naïve {machine.rank}")
        for _ in range(rounds_after):
            machine.barrier()

    with pytest.raises(InputError, match=f"^naïve {machine.ranks // 2}$"), machine.agreed():
        work()
    assert machine.each(machine.rank).tolist() == list(range(machine.ranks))


def test_each_stage_has_its_own_measured_peak(machine):
    with machine.stage("large"):
        np.ones(100 * MIB if machine.rank == machine.ranks - 1 else 1, np.uint8)
    with machine.stage("small"):
        machine.barrier()
    large, small = machine.ledger.stages
    assert (large.rounds, small.rounds) == (1, 2)
    assert 90 * MIB < large.memory_peak < 120 * MIB
    assert small.memory_peak < 20 * MIB


@pytest.mark.skipif(sys.platform != "linux", reason="the kernel's limit is Linux's")
def test_the_kernels_limit_holds_inside_and_is_gone_afterwards():
    before, machine = resource.getrlimit(resource.RLIMIT_DATA), new_machine(64 * MIB)
    with machine.agreed(enforce=True):
        np.empty(30 * MIB, np.uint8)
    assert resource.getrlimit(resource.RLIMIT_DATA) == before
    with pytest.raises(BudgetError, match="needs more memory on rank 0"), machine.agreed(enforce=True):
        np.empty(2**30, np.uint8)
    assert resource.getrlimit(resource.RLIMIT_DATA) == before
