import numpy as np
import pytest

from mpimst.arrays import records
from mpimst.host.budget import Budget
from mpimst.mpc import scan
from mpimst.mpc.batches import batches
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.scatter import Scatter
from mpimst.mpc.sort import Sorting, least_in_group, sort
from mpimst.mpc.table import Table, reduce_by_key
from tests.support import rejoin, split

pytestmark = pytest.mark.mpi


@pytest.fixture(params=[(0, 1), (2, 9), (3000, 1), (3000, 3), (3000, 2000)], ids=str)
def keys(request):
    """Of some length and with some number of distinct values, beyond 32 bits."""
    length, distinct = request.param
    return np.random.default_rng(1).integers(distinct, size=length) * 2**33


@pytest.fixture
def values(keys):
    return np.random.default_rng(2).integers(1000, size=len(keys))


def test_sort_is_stable_and_answers_return(machine, layout, keys, values):
    rows = records(key=keys, fraction=values % 3 / 7, origin=np.arange(len(keys)))
    sorting = Sorting(machine, split(rows, layout), "key", "fraction")
    assert np.array_equal(rejoin(sorting.rows), rows[np.lexsort((rows["fraction"], keys))])
    assert np.array_equal(rejoin(sorting.reverse(sorting.rows["origin"])), rows["origin"])
    assert np.array_equal(sorting.forward(split(rows, layout)["origin"]), sorting.rows["origin"])


@pytest.mark.parametrize("pattern", ["equal", "ascending", "descending", "random"])
def test_sort_evens_out_any_keys(machine, layout, pattern):
    ramp = np.arange(20_000)
    keys = {"equal": 0 * ramp, "ascending": ramp, "descending": -ramp, "random": ramp * 7919 % 10007}[pattern]
    share = len(sort(machine, split(records(key=keys), layout), "key"))
    assert abs(share * machine.ranks / len(keys) - 1) < 0.1


def test_scans(machine, layout, keys, values):
    keys = np.sort(keys)
    my_keys, my_values = split(keys, layout), split(values, layout)
    before, first = np.cumsum(values) - values, np.searchsorted(keys, keys)
    assert np.array_equal(rejoin(scan.index(machine, len(my_keys))), np.arange(len(keys)))
    assert np.array_equal(rejoin(scan.prefix_sum(machine, my_values)), before)
    assert np.array_equal(rejoin(scan.prefix_sum_in_sets(machine, my_keys, my_values)), before - before[first])
    assert np.array_equal(rejoin(scan.index_in_sets(machine, my_keys)), np.arange(len(keys)) - first)
    assert np.array_equal(rejoin(scan.set_starts(machine, my_keys)), np.arange(len(keys)) == first)
    assert np.array_equal(rejoin(scan.roll(machine, my_values)), np.roll(values, 1))
    assert np.array_equal(rejoin(scan.roll(machine, my_values, back=True)), np.roll(values, -1))


@pytest.mark.parametrize("below", [0, 1, 300])
def test_predecessor(machine, layout, values, below):
    marked, wanted, last = values < below, [], -1
    for place, mark in enumerate(marked):
        wanted.append(last := place if mark else last)
    found = scan.predecessor(machine, split(marked, layout), split(np.arange(len(values)), layout))
    assert rejoin(found).tolist() == wanted


def test_least_in_group(machine, layout, keys, values):
    ids, prints = np.arange(len(keys))[::-1], np.stack([-keys, values % 2], axis=1)
    least = dict(zip(map(tuple, prints), ids, strict=True))
    found = least_in_group(machine, split(ids, layout), split(prints, layout))
    assert rejoin(found).tolist() == [least[tuple(pair)] for pair in prints]


@pytest.mark.parametrize("reduce", [np.minimum, np.add])
def test_reduce_by_key(machine, layout, keys, values, reduce):
    columns = np.stack([values, -values], axis=1)
    wanted = {key: reduce.reduce(columns[keys == key]).tolist() for key in set(keys)}
    found = reduce_by_key(machine, split(keys, layout), split(columns, layout), reduce)
    assert rejoin(found).tolist() == [wanted[key] for key in keys]
    assert machine.ledger.current.rounds == (2 if len(keys) else 1)


@pytest.mark.parametrize("reduce", [np.minimum, np.maximum, np.add])
def test_table(machine, layout, keys, values, reduce):
    table = Table(machine, split(keys, layout), split(values, layout), reduce)
    asked = np.append(keys[::7], [5, 2**62])
    wanted = [reduce.reduce(values[keys == key]) if key in keys else -7 for key in asked]
    assert rejoin(table.get(split(asked), -7)).tolist() == wanted


def test_a_hot_key_is_combined_on_the_sender(machine):
    hot = np.zeros(10_000, np.int64)
    assert (Table(machine, hot, hot + 1, np.add).get(hot) == 10_000 * machine.ranks).all()
    assert machine.ledger.current.bytes <= 32 * machine.ranks


def test_scatter_and_its_reverse(machine, layout, values):
    mine = split(values, layout)
    scatter = Scatter(machine, mine, mine % machine.ranks)
    assert np.array_equal(scatter.rows, values[values % machine.ranks == machine.rank])
    assert scatter.total == len(values)
    assert np.array_equal(scatter.reverse(-scatter.rows), -mine)


def test_rows_are_taken_from_any_rank(machine, layout):
    rows, first = np.arange(300, dtype=np.float16).reshape(-1, 3), 2**40
    ids = np.random.default_rng(machine.rank).integers(100, size=(machine.rank * 40, 2))
    assert np.array_equal(Distributed(machine, split(rows, layout), first).take(first + ids), rows[ids])


@pytest.mark.parametrize("interleaved", [False, True])
@pytest.mark.parametrize(("most", "cost", "count"), [(0, 30, 0), (1, 30, 1), (100, 30, 3), (101, 30, 4), (3, 2000, 6)])
def test_batches_hold_each_job_once_and_fit_and_are_as_many_on_all_ranks(
    machine, monkeypatch, interleaved, most, cost, count
):
    monkeypatch.setattr(Budget, "batch_bytes", 1000)
    jobs = list(range(most // (1 + machine.rank**6)))
    parts = [jobs[batch] for batch in batches(machine, len(jobs), cost, interleaved=interleaved)]
    assert (len(parts), machine.ledger.current.rounds) == (count, 1)
    assert all(len(part) * cost < 1000 + cost for part in parts)
    taken = [job for part in parts for job in part]
    assert taken == (sorted(jobs, key=lambda job: job % count) if interleaved else jobs)


def test_a_small_array_is_replicated_and_a_large_one_is_not(machine, layout, monkeypatch):
    table = Distributed(machine, split(np.arange(100) * 2, layout))
    whole, rounds = table.replicated(), machine.ledger.current.rounds
    assert (whole.take(np.array([99, 3])).tolist(), machine.ledger.current.rounds) == ([198, 6], rounds)
    monkeypatch.setattr(Budget, "batch_bytes", 1000)
    assert table.replicated().machine.ranks == machine.ranks


@pytest.mark.parametrize("pattern", ["equal", "descending", "random"])
def test_a_sort_in_two_levels_gathers_few_samples_and_cuts_as_one_level_does(machine, monkeypatch, layout, pattern):
    ramp = np.arange(20_000)
    rows = split(
        records(key={"equal": 0 * ramp, "descending": -ramp, "random": ramp * 7919 % 101}[pattern], id=ramp), layout
    )
    wanted, gathered, allgather = sort(machine, rows, "key"), [], machine.allgather
    monkeypatch.setattr("mpimst.mpc.sort.ONE_LEVEL_RANKS", 1)
    monkeypatch.setattr(machine, "allgather", lambda rows: gathered.append(found := allgather(rows)) or found)
    assert np.array_equal(sort(machine, rows, "key"), wanted)
    assert all(len(found) <= 2 * machine.ranks for found in gathered)
    assert len(gathered) == (2 if machine.ranks > 1 else 0)
