import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from mpimst.base.errors import InputError
from mpimst.host import locks
from mpimst.host.locks import Lock
from mpimst.store.folder import WORK, Output
from tests.support import SMALL, assert_valid, command_line, launch, read_result, without_flock


@pytest.fixture
def remote(monkeypatch):
    """Every holder seems to be on another machine, and time runs fast."""
    monkeypatch.setattr(locks, "is_running", lambda name: None)
    monkeypatch.setattr(locks, "BEAT", 0.05)
    monkeypatch.setattr(locks, "EXPIRY", 1.0)


def test_of_many_that_find_a_dead_holder_one_takes_its_place(tmp_path):
    dead = "import sys, pathlib, mpimst.host.locks as locks; assert locks.Lock(pathlib.Path(sys.argv[1])).take()"
    subprocess.run([sys.executable, "-c", dead, tmp_path / "lock"], check=True)
    rivals = [Lock(tmp_path / "lock") for _ in range(8)]
    with ThreadPoolExecutor(8) as threads:
        assert sum(threads.map(Lock.take, rivals)) == 1
    for lock in rivals:
        lock.release()
    assert not list(tmp_path.iterdir())


def test_a_job_on_another_machine_keeps_its_folder_until_it_falls_silent(remote, machine, tmp_path):
    first, second, third = (Output(machine, tmp_path) for _ in range(3))
    first.claim(reuse=True)
    with pytest.raises(InputError, match="another mpimst job is writing"):
        second.claim(reuse=True)
    second.close()
    first._lock._released.set()
    third.claim(reuse=True)
    with pytest.raises(InputError, match="another mpimst job took it over"):
        first.publish({"parts": []})
    first.close()
    assert third.aside.is_dir()
    third.close()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("errno", [524, 37])
def test_a_file_system_without_flock(small, tmp_path, errno):
    out, environment = tmp_path / "out", without_flock(tmp_path, errno)
    plain = launch(small, program=("-c", "import h5py, sys; h5py.File(sys.argv[1])"), env=environment)
    assert f"errno = {errno}" in plain.stderr
    for command in ("run", small, "-o", out), ("verify", out, small), ("run", small, "-o", out, "--overwrite"):
        done = launch(*command, env=environment)
        assert done.returncode == 0, done.stderr
    virtual = "import pathlib, sys, mpimst.host.hdf5 as h\nwith h.open_file(pathlib.Path(sys.argv[1])) as file:"
    done = launch(out / "result.h5", program=("-c", f"{virtual} print(file['tsp/order'][:].sum())"), env=environment)
    assert int(done.stdout) == sum(range(len(SMALL)))


@pytest.mark.skipif(os.geteuid() or not shutil.which("setpriv"), reason="only root can make another user's files")
def test_what_another_user_left_stops_no_run(small, tmp_path):
    for path in (tmp_path / "out" / WORK / "writer", tmp_path / "cache/mpimst/builder"):
        path.mkdir(parents=True)
        (path / "dead").touch(0o600)
        for theirs in (path / "dead", path, path.parent):
            os.chown(theirs, 12345, 12345)
    as_a_user = ["setpriv", "--bounding-set", "-dac_override,-dac_read_search,-fowner"]
    done = subprocess.run([*as_a_user, *command_line("run", small, "-o", tmp_path / "out")], capture_output=True)
    assert done.returncode == 0, done.stderr
    assert_valid(read_result(tmp_path / "out"), SMALL)
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache"), "TMPDIR": str(tmp_path)}
    program = "from mpimst.host.compiler import cache; cache.write('one', b'code'); print(cache.writable_folder())"
    folder = subprocess.check_output([*as_a_user, sys.executable, "-c", program], env=environment, text=True)
    assert folder == f"{tmp_path}/mpimst-0\n"
