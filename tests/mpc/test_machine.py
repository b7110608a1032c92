import resource
import sys
import tracemalloc

import numpy as np
import pytest

from mpimst.arrays import records
from mpimst.base.errors import BudgetError, InputError, StopError
from mpimst.base.units import MIB
from mpimst.host.budget import Budget
from mpimst.host.world import world
from mpimst.mpc import exchange, wire
from tests.support import new_machine

pytestmark = pytest.mark.mpi
several_ranks = pytest.mark.skipif(world().size == 1, reason="one rank sends nothing")


def message(sender, receiver):
    length = (sender * 7 + receiver * 2 + 1) % 4 * 500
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
def test_a_round_delivers_and_is_counted(machine, monkeypatch, picked):
    monkeypatch.setattr(wire, "WORTH_SHORTENING", 2**40)
    exchange_messages(machine, picked)
    ranks = range(machine.ranks)
    assert machine.ledger.current.rounds == 1
    assert machine.ledger.current.bytes == sum(message(a, b).nbytes for a in ranks for b in ranks if a != b)


@several_ranks
@pytest.mark.parametrize("picked", [False, True])
def test_words_travel_shortened(machine, monkeypatch, picked):
    monkeypatch.setattr(wire, "WORTH_SHORTENING", 0)
    exchange_messages(machine, picked)
    ranks = range(machine.ranks)
    assert 0 < machine.ledger.current.bytes <= sum(message(a, b).nbytes for a in ranks for b in ranks if a != b) * 3 / 8


def test_any_words_arrive_whole_whatever_other_ranks_send(machine, monkeypatch):
    monkeypatch.setattr(wire, "WORTH_SHORTENING", 0)
    edges = [
        0,
        -1,
        -2,
        2**63 - 1,
        -(2**63),
        *(2**bits + step for bits in range(6, 63, 8) for step in (-2, -1, 2**bits - 1)),
    ]

    def sent(rank):
        return records(
            short=np.arange(len(edges)) - 1, word=np.sort(edges)[:: 1 if rank % 2 else -1] >> 8 * rank, real=0.1
        )

    arrived = machine.exchange(np.tile(sent(machine.rank), machine.ranks), np.full(machine.ranks, len(edges))).rows
    assert np.array_equal(arrived, np.concatenate([sent(rank) for rank in range(machine.ranks)]))


@pytest.mark.skipif(world().size < 3, reason="two ranks are neighbours anyway")
@pytest.mark.parametrize("picked", [False, True])
def test_short_messages_among_many_ranks_go_in_two_hops(machine, monkeypatch, picked):
    peers, alltoallv = [], machine._exchanger._alltoallv

    def watch(outgoing, incoming):
        peers.append(np.count_nonzero(outgoing[1][0]))
        alltoallv(outgoing, incoming)

    monkeypatch.setattr(exchange, "RELAYING_RANKS", 3)
    monkeypatch.setattr(exchange, "SHORT_MESSAGE", 2**20)
    monkeypatch.setattr(machine._exchanger, "_alltoallv", watch)
    exchange_messages(machine, picked)
    assert len(peers) == machine.ledger.current.rounds == 2
    assert max(peers) <= np.ceil(machine.ranks**0.5)


def test_a_tally_and_a_few_numbers_travel_in_the_header(machine):
    nothing, ranks = np.empty(0, np.int64), machine.ranks
    assert (
        machine.exchange(nothing, np.zeros(ranks, np.int64), tally=machine.rank + 1).tally == ranks * (ranks + 1) // 2
    )
    assert machine.each([machine.rank / 2, -1.5]).tolist() == [[rank / 2, -1.5] for rank in range(ranks)]


@pytest.mark.parametrize("limit", [2**30, 100])  # past the limit of MPI, it goes in batches
def test_an_allgather_delivers_and_is_counted(machine, monkeypatch, limit):
    monkeypatch.setattr(exchange, "MESSAGE_LIMIT", limit)
    parts = [np.full((rank % 3 * 20, 2), rank / 2) for rank in range(machine.ranks)]
    assert np.array_equal(machine.allgather(parts[machine.rank]), np.concatenate(parts))
    assert machine.ledger.current.bytes == np.concatenate(parts).nbytes * (machine.ranks - 1)


def test_the_minimum_at_each_index(machine):
    values = (np.arange(7) + machine.rank) % 7
    machine.take_minimum(values)
    assert values.tolist() == [min((index + rank) % 7 for rank in range(machine.ranks)) for index in range(7)]


@several_ranks
@pytest.mark.parametrize("method", ["allgather", "take_minimum"])
def test_a_collective_that_one_rank_has_no_room_for_is_refused_on_all(method):
    values = np.zeros(4 * MIB, np.int64)
    machine = new_machine(32 * MIB if world().rank == 1 else 1024 * MIB)
    with pytest.raises(BudgetError, match="on rank 1"), machine.agreed():
        getattr(machine, method)(values)


@several_ranks
def test_rows_too_many_to_copy_go_in_batches(machine, monkeypatch):
    monkeypatch.setattr(Budget, "batch_bytes", 5000)
    exchange_messages(machine, picked=True)
    assert machine.ledger.current.rounds > 2


@several_ranks
@pytest.mark.parametrize("picked", [False, True])
def test_no_count_or_displacement_passes_the_limit_of_mpi(machine, monkeypatch, picked):
    limit, largest, alltoallv = 4000, [], machine._exchanger._alltoallv

    def watch(*messages):
        largest.extend(max(map(sum, zip(*layout, strict=True))) for _, layout, _ in messages)
        alltoallv(*messages)

    monkeypatch.setattr(exchange, "MESSAGE_LIMIT", limit)
    monkeypatch.setattr(machine._exchanger, "_alltoallv", watch)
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


def test_a_rank_alone_names_the_stage_of_the_run_and_leaves_a_signal_to_the_next_real_round():
    machine = new_machine(32 * MIB)
    with pytest.raises(BudgetError, match="stage 'part 3'"), machine.agreed(), machine.stage("part 3"):
        machine.alone().reserve(64 * MIB)
    machine.signals = ["SIGTERM"]
    machine.alone().barrier()
    with pytest.raises(StopError):
        machine.barrier()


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
