"""The row store in a scratch file, and what reading it costs."""

import numpy as np
import pytest

from mpimst.arrays.staging import take_in_turn
from mpimst.arrays.store import FileStore
from mpimst.base.errors import InputError
from mpimst.base.units import KIB
from mpimst.host.scratch import Scratch, Transfers

COUNT = 40_000
ROWS = np.arange(COUNT * 64, dtype=np.int32).reshape(COUNT, 64)


@pytest.fixture
def store(tmp_path):
    store = FileStore(Scratch(tmp_path), ROWS.shape, ROWS.dtype)
    store.write(100, ROWS[100:])
    store.write(0, ROWS[:100])
    assert store.scratch.transfers == Transfers(bytes_written=ROWS.nbytes)
    return store


def test_ranges_and_lists_of_rows_come_back(store):
    indices = np.random.default_rng(0).integers(COUNT, size=3000)
    assert np.array_equal(store.read(), ROWS)
    assert np.array_equal(store.take(indices), ROWS[indices])
    assert store.take(indices[:0]).shape == (0, 64)
    with store.holding(slice(5000, 9000)):
        assert np.array_equal(store.take(indices), ROWS[indices])
        assert np.array_equal(store.read(slice(8000, 9001)), ROWS[8000:9001])


def test_rows_that_are_held_are_read_once(store):
    with store.holding(slice(5000, 9000)):
        store.take(np.arange(5000, 9000, 3))
        store.read(slice(6000, 7000))
    assert (store.scratch.transfers.bytes_read, store.scratch.transfers.reads) == (ROWS[5000:9000].nbytes, 1)


def runs():
    return np.array_split(np.arange(COUNT), 20)


def scattered():
    return [np.sort(some) for some in np.array_split(np.random.default_rng(0).permutation(COUNT), 20)]


def looking_back():
    return [np.union1d(run, np.arange(number, run[0], 100)) for number, run in enumerate(runs())]


def runs_and_strays():
    random = np.random.default_rng(0)
    return [np.union1d(run, random.integers(COUNT, size=COUNT // 100)) for run in runs()]


@pytest.mark.parametrize(("lists", "passes"), [(runs, 1), (scattered, 2), (looking_back, 1.1), (runs_and_strays, 2.2)])
def test_many_lists_take_few_passes_in_long_reads(store, lists, passes):
    """One by one, each list but a run would take a pass, or half of one."""
    wanted = lists()
    for indices, rows in zip(wanted, take_in_turn(store, wanted, piece=4000), strict=True):
        assert np.array_equal(rows, ROWS[indices])
    transfers = store.scratch.transfers
    assert transfers.bytes_read <= passes * ROWS.nbytes
    assert transfers.bytes_read / transfers.reads >= 64 * KIB


@pytest.mark.parametrize("has_unnamed_files", [True, False])
def test_no_file_shows_in_the_folder_and_a_killed_jobs_is_cleared_away(tmp_path, monkeypatch, has_unnamed_files):
    if not has_unnamed_files:
        monkeypatch.delattr("os.O_TMPFILE", raising=False)
    (tmp_path / "mpimst-scratch-left").touch()
    (tmp_path / "another's").touch()
    scratch = Scratch(tmp_path)
    scratch.check()
    store = FileStore(scratch, ROWS.shape, ROWS.dtype)
    store.write(0, ROWS)
    assert [path.name for path in tmp_path.iterdir()] == ["another's"]
    assert np.array_equal(store.read(), ROWS)


def test_a_disk_that_is_too_small_is_refused(tmp_path):
    with pytest.raises(InputError, match="free, and this job needs at least"):
        Scratch(tmp_path).require_room(2**50)
