"""Whatever goes wrong, an earlier result stays whole, and nothing but mpimst's own files is touched."""

import itertools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from mpimst.base.errors import InputError
from mpimst.host import locks
from mpimst.mpc.trace import HEADING
from mpimst.store import result
from mpimst.store.folder import CHECKPOINTS, TRACE, WORK, Output, part_names
from mpimst.store.manifest import manifest_of
from tests.support import (
    ROOT,
    SMALL,
    assert_refused,
    assert_valid,
    launch,
    patched,
    read_result,
    without_flock,
    write_shard,
)


@pytest.fixture
def out(tmp_path):
    """A folder with an earlier result, and a file of the user's."""
    folder = shutil.copytree(ROOT / "tests/samples/format-1", tmp_path / "the 100% résult")
    (folder / "notes.new").write_text("mine")
    return folder


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


def test_overwrite_replaces_only_a_result_and_only_on_success(small, out, tmp_path):
    write_shard(out / "part-00007.h5", SMALL)
    before = contents(out)
    assert_refused(launch("run", small, "-o", out, ranks=2), 2, out, "--overwrite")
    bad = write_shard(tmp_path / "bad.h5", np.vstack([SMALL, [[0, 0, np.nan, 0]]]))
    assert_refused(launch("run", bad, "-o", out, "--overwrite", ranks=3), 2, bad, "row 200", "NaN")
    assert contents(out) == before
    assert launch("run", small, "-o", out, "--overwrite").returncode == 0
    assert set(contents(out)) == {"manifest.json", "notes.new", "part-00000.h5", "part-00007.h5", "result.h5", TRACE}
    assert_valid(read_result(out), SMALL)


@pytest.mark.parametrize("name", ["part-00000.h5", "result.h5", "manifest.json", TRACE])
def test_a_users_file_with_one_of_our_names_is_not_replaced(machine, tmp_path, name):
    write_shard(tmp_path / name, SMALL)
    before, output = contents(tmp_path), Output(machine, tmp_path)
    with pytest.raises(InputError, match=f"{name}: is in the way, and mpimst did not write it"):
        output.claim(reuse=True)
    output.close()
    assert contents(tmp_path) == before


def test_a_result_with_a_damaged_manifest_can_be_replaced(small, out):
    (out / "manifest.json").write_text("{")
    assert launch("run", small, "-o", out, "--overwrite").returncode == 0
    assert set(contents(out)) == {"manifest.json", "notes.new", "part-00000.h5", "result.h5", TRACE}


@pytest.mark.parametrize(("before_it", "name"), [("run.solve", CHECKPOINTS), ("outline.datasets_of", "part-00001.h5")])
def test_a_write_that_fails_midway(small, out, before_it, name):
    before = contents(out)
    limit = f"""
step = {before_it}
def limited(*arguments):
    if world().rank == 1:
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
    return step(*arguments)
{before_it} = limited
"""
    done = launch("run", small, "-o", out, "--overwrite", ranks=3, program=patched(limit))
    assert_refused(done, 2, f"{name}: cannot be written: File too large")
    assert contents(out) == before | {CHECKPOINTS: False}


def test_an_output_that_cannot_take_the_result_is_found_before_the_work(small, tmp_path):
    assert_refused(launch("run", small, "-o", small, ranks=2), 2, small, "is a file")
    full = patched("import shutil\nshutil.disk_usage = lambda path: (10**9, 10**9, 4096)")
    for done, words in (
        (launch("run", small, "-o", small / "below", ranks=2), "cannot be written"),
        (launch("run", small, "-o", tmp_path / "a/b", ranks=2, program=full), "its disk has 4.0 KiB free"),
    ):
        assert_refused(done, 2, words)
        assert "duplicates" not in done.stderr
    assert not (tmp_path / "a").exists()


def test_a_second_job_is_refused_and_the_first_goes_on(small, tmp_path):
    pause = "solve = run.solve\nrun.solve = lambda *arguments: (input('waiting\\n'), solve(*arguments))[1]"
    command = [sys.executable, *patched(pause), "run", small, "-o", tmp_path / "out"]
    env = os.environ | without_flock(tmp_path, 37)
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=env) as first:
        assert first.stdout.readline() == "waiting\n"
        for options in ([], ["--overwrite"]):
            second = launch("run", small, "-o", tmp_path / "out", *options, ranks=2, env=env)
            assert_refused(second, 2, "another mpimst job")
        first.communicate("\n")
    assert first.returncode == 0
    assert_valid(read_result(tmp_path / "out"), SMALL)


@pytest.mark.each_mpi
@pytest.mark.parametrize(("rank", "place"), [(0, "methods.spanning_forest"), (1, "run.result._write_part")])
def test_a_killed_rank_damages_nothing_and_leaves_no_lock(small, out, rank, place):
    before = contents(out)
    kill = patched(f"if world().rank == {rank}:\n    {place} = lambda *arguments: os.kill(os.getpid(), 9)")
    assert launch("run", small, "-o", out, "--overwrite", ranks=3, program=kill).returncode not in (0, 2, 3)
    assert contents(out) == before | {WORK: False, CHECKPOINTS: False}
    assert launch("run", small, "-o", out, "--overwrite").returncode == 0
    assert all(contents(out).values())


@pytest.mark.parametrize("had_a_trace", [False, True])
def test_a_swap_that_is_cut_off_anywhere_is_undone(machine, out, tmp_path, monkeypatch, had_a_trace):
    if had_a_trace:
        (out / TRACE).write_text(f"{HEADING}\n1,1,read,0,0,0,,,\n")
    before, rename, arrays = contents(out), Path.rename, {"mst/edges": np.zeros((0, 2)), "mst/weights": np.zeros(0)}
    monkeypatch.setattr(locks, "BEAT", 0.01)  # a copy's lock is watched for signs of life
    monkeypatch.setattr(locks, "EXPIRY", 0)
    for allowed in itertools.count():
        renames, killed = itertools.count(), tmp_path / f"killed-{allowed}"

        def failing(source, target, renames=renames, allowed=allowed, killed=killed):
            if next(renames) == allowed:
                shutil.copytree(out, killed)  # what a job that died here would leave
                raise OSError(5, os.strerror(5))
            return rename(source, target)

        monkeypatch.setattr(Path, "rename", failing)
        output = Output(machine, out)
        output.claim(reuse=True)
        result.write_aside(machine, output, arrays)
        try:
            output.publish({"format": 1, "parts": part_names(1)})
            break
        except InputError:
            pass
        finally:
            output.close()
        assert contents(out) == before
        if "manifest.json" in contents(killed):
            assert contents(killed) == before | {WORK: False}
        else:
            with pytest.raises(InputError, match="The next run there restores it"), manifest_of(killed):
                pass
        output = Output(machine, killed)
        with pytest.raises(InputError, match="is not empty"):
            output.claim(reuse=False)
        output.close()
        assert contents(killed) == before
    assert allowed >= 7
    assert set(contents(out)) == {"manifest.json", "notes.new", "part-00000.h5", "result.h5", TRACE}
