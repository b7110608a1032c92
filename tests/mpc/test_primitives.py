import numpy as np
import pytest

from mpimst.arrays import Selection, records
from mpimst.geometry.distances import gather
from mpimst.host.budget import Budget
from mpimst.host.world import world
from mpimst.mpc import scan
from mpimst.mpc.distributed import Distributed, Loan
from mpimst.mpc.route import Route
from mpimst.mpc.sort import Sorting, least_in_group, sort
from mpimst.mpc.table import Table, reduce_by_key
from mpimst.mpc.waves import Groups, blocks, jobs_in_waves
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
    assert np.array_equal(rejoin(sorting.back(sorting.rows["origin"])), rows["origin"])
    assert np.array_equal(sorting.forth(split(rows, layout)["origin"]), sorting.rows["origin"])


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


def test_route(machine, layout, values):
    mine = split(values, layout)
    route = Route(machine, mine, mine % machine.ranks)
    assert np.array_equal(route.rows, values[values % machine.ranks == machine.rank])
    assert route.total == len(values)
    assert np.array_equal(route.back(-route.rows), -mine)


def test_spread(machine, layout):
    rows, first = np.arange(300, dtype=np.float16).reshape(-1, 3), 2**40
    ids = np.random.default_rng(machine.rank).integers(100, size=(machine.rank * 40, 2))
    assert np.array_equal(Distributed(machine, split(rows, layout), first).take(first + ids), rows[ids])


def test_a_loan_moves_only_the_rows_of_others_and_can_send_them_back(machine, layout):
    table = Distributed(machine, split(np.arange(100.0)[:, None], layout))
    ids = np.random.default_rng(machine.rank).integers(100, size=60)
    loan = Loan(table, ids)
    with loan.rows() as store:
        assert np.array_equal(gather(Selection(store, loan.places))[:, 0], ids)
        assert store.borrowed[:, 0].tolist() == sorted(set(ids) - set(table.ids()))
        places, returned = loan.back(-store.borrowed)
    assert np.array_equal(table.local[places], -returned)
    assert len(store.borrowed) == 0


@pytest.mark.parametrize("most", [7, 2000])
def test_blocks_are_whole_and_do_not_depend_on_the_ranks(machine, layout, keys, values, most):
    rows = records(key=keys, value=values)
    found, sizes = blocks(machine, split(rows, layout), most)
    counts = np.unique(keys, return_counts=True)[1]
    assert np.array_equal(rejoin(found), np.sort(rows))
    assert sizes.sum() == len(found)
    assert rejoin(sizes).tolist() == [min(most, count - done) for count in counts for done in range(0, count, most)]


@pytest.mark.parametrize("one_table", [False, True])
def test_jobs_get_their_rows_in_waves(machine, layout, monkeypatch, one_table):
    monkeypatch.setattr(Budget, "wave", 1000)
    rows = np.arange(500.0).reshape(-1, 5)
    table = Distributed(machine, split(rows, layout))
    sizes = np.arange(1, 12) if machine.rank != 1 else np.empty(0, np.int64)
    ids = np.arange(sizes.sum()) * 37 % 100
    other = table if one_table else Distributed(machine, split(rows))
    sides = Groups(table, ids, sizes), Groups(other, ids[: len(sizes)], np.ones_like(sizes))
    waves = [
        [[(i, gather(r)) for i, r in job] for job in jobs] for _, jobs, _ in jobs_in_waves(machine, sides, "testing")
    ]
    assert set(world().allgather(len(waves))) == {7}
    jobs = [job for wave in waves for job in wave]
    for side, groups in zip(sides, zip(*jobs, strict=True), strict=False):
        assert [len(ids) for ids, _ in groups] == side.sizes.tolist()
        assert np.array_equal(np.concatenate([found for _, found in groups]), rows[side.ids])
    assert len(jobs) == len(sizes)


def test_a_rank_offers_few_samples_whatever_the_number_of_ranks(machine, monkeypatch):
    offered, allgather = [], machine.allgather
    monkeypatch.setattr(machine, "allgather", lambda rows: offered.append(len(rows)) or allgather(rows))
    sort(machine, records(key=np.arange(10_000)), "key")
    assert offered == [128]
