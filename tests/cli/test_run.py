"""The command line, run as a user would."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest

from tests.support import (
    DATASETS,
    ROOT,
    SMALL,
    assert_refused,
    assert_valid,
    blobs,
    command_line,
    exact_weights,
    launch,
    read_result,
    write_shard,
)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "the 100% résult"


def demo_rows():
    parts = []
    for path in sorted((ROOT / "data").glob("*.h5")):
        with h5py.File(path) as file:
            parts.append(file["points"][:])
    return np.concatenate(parts)


@pytest.mark.each_mpi
def test_the_main_job(out, tmp_path):
    done = launch("run", ROOT / "data", "-o", out, ranks=4)
    assert done.returncode == 0, done.stderr
    result = read_result(out.rename(tmp_path / "moved"))
    assert_valid(result, demo_rows())
    assert result["mst_weight"] <= 1.002 * exact_weights(demo_rows()).sum()
    assert (result["format"], result["n"], result["d"], result["ranks"], result["seed"]) == (1, 6000, 48, 4, 0)
    assert result["rounds"] == sum(stage["rounds"] for stage in result["stages"])
    assert 0 < result["memory_peak"] <= result["memory_budget"]
    names = [stage["name"] for stage in result["stages"]]
    assert re.findall(r"^\[.*\] ([^:\n]*)$", done.stderr, re.MULTILINE) == names
    assert done.stdout.count("tree weight") == 1
    assert launch("info", tmp_path / "moved", ranks=2).stdout == done.stdout


@pytest.mark.each_mpi
@pytest.mark.skipif("MPIR_CVAR_NOLOCAL" not in os.environ, reason="for the run over TCP")
def test_the_traffic_really_crosses_loopback(out):
    counter = Path("/sys/class/net/lo/statistics/tx_bytes")
    before = int(counter.read_text())
    launch("run", ROOT / "data", "-o", out, ranks=2)
    assert int(counter.read_text()) - before >= sum(stage["bytes"] for stage in read_result(out)["stages"]) > 2**20


def test_the_same_arrays_at_any_ranks_and_budget(tmp_path):
    source = write_shard(tmp_path / "in.h5", blobs(15_000, 64, clusters=3).astype(np.float32))
    results = []
    for ranks, memory in ((None, "2G"), (3, "46M"), (7, "200M")):
        out = tmp_path / memory
        done = launch("run", source, "-o", out, "--memory", memory, "--polish", 0, "--quiet", ranks=ranks)
        assert (done.returncode, done.stderr) == (0, "")
        results.append(read_result(out))
    assert results[1]["rounds"] > results[0]["rounds"]
    for key in DATASETS:
        assert np.array_equal(results[0][key], results[1][key])
        assert np.array_equal(results[0][key], results[2][key])


def test_effort_steps_and_seed_take_effect(tmp_path):
    source = write_shard(tmp_path / "in.h5", np.random.default_rng(0).normal(size=(12_000, 12)))

    def weight(*options):
        launch("run", source, "-o", tmp_path / "out", "--overwrite", "--stop-after", "tree", *options, ranks=2)
        return read_result(tmp_path / "out")["mst_weight"]

    default = weight()
    assert weight("--effort", 3) < default < weight("--effort", 1) < weight("--steps", 2)
    assert weight("--seed", 1) != default


@pytest.mark.parametrize(("stop", "count"), [("tree", 2), ("euler", 3)])
def test_stop_after(small, out, stop, count):
    done = launch("run", small, "-o", out, "--stop-after", stop, ranks=2)
    result = read_result(out)
    assert tuple(key for key in DATASETS if key in result) == DATASETS[:count]
    assert result["tour_length"] is None
    assert "tour length" not in done.stdout


def test_fewer_points_than_ranks(tmp_path, out):
    launch("run", write_shard(tmp_path / "one.h5", SMALL[:1]), "-o", out, ranks=3)
    assert_valid(read_result(out), SMALL[:1])


@pytest.mark.parametrize(
    "option", ["--effort=0", "--effort=6", "--steps=0", "--seed=x", "--memory=much", "--stop-after=now", "--over"]
)
def test_a_bad_option_is_reported_once(small, out, option):
    assert_refused(launch("run", small, "-o", out, option, ranks=2), 2, option.split("=")[0])
    assert not out.exists()


def test_help_is_printed_once():
    done = launch("run", "--help", ranks=3)
    assert (done.returncode, done.stdout.count("usage:")) == (0, 1)


def test_another_librarys_launcher_is_noticed(small, out):
    assert_refused(launch("run", small, "-o", out, env={"SLURM_STEP_NUM_TASKS": "4"}), 2, "started 4 processes")


@pytest.mark.skipif("MPIMST_TEST_OTHER_MPIEXEC" not in os.environ, reason="scripts/test installs a second MPI")
@pytest.mark.each_mpi
def test_the_real_launcher_of_another_library_gives_one_error(small, out):
    command = [os.environ["MPIMST_TEST_OTHER_MPIEXEC"], "-n", "3", *command_line("run", small, "-o", out)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, env=dict(os.environ))
    assert (done.returncode, done.stderr.count("sees each one alone"), done.stdout) == (2, 1, ""), done.stderr
    assert "--ranks 3" in done.stderr
    assert not out.exists()


@pytest.mark.each_mpi
def test_ranks_starts_the_matching_launcher(small, out, tmp_path):
    (tmp_path / "mpiexec").write_text("#!/bin/sh\necho another MPI\n")
    (tmp_path / "mpiexec").chmod(0o755)
    done = launch("run", small, "-o", out, "--ranks", 3, env={"PATH": f"{tmp_path}:{os.environ['PATH']}"})
    assert (done.returncode, read_result(out)["ranks"]) == (0, 3)
    assert "\r" not in done.stderr
    assert_refused(launch("verify", out, small, "--ranks", 3, ranks=2), 2, "--ranks is 3, but the launcher started 2")


@pytest.mark.parametrize("arguments", [["--version"], ["run", "in", "-o", "out", "--ranks", 2]])
def test_a_missing_mpi_library_says_what_to_install(arguments):
    assert_refused(launch(*arguments, env={"MPI4PY_LIBMPI": "/absent/libmpi.so"}), 1, "pip install mpich")


@pytest.mark.parametrize(("fault", "words"), [("1 / 0", "ZeroDivisionError"), ("os.kill(os.getpid(), 9)", "")])
def test_a_fault_on_one_rank_ends_the_job(small, out, fault, words):
    program = f"""
import os, sys
from mpimst import cli
from mpimst.pipeline import methods
from mpimst.host.world import world
if world().rank == 1:
    methods.spanning_forest = lambda *arguments: {fault}
sys.exit(cli.main())
"""
    done = launch("run", small, "-o", out, ranks=3, program=("-c", program))
    assert done.returncode not in (0, 2, 3)
    assert words in done.stderr
    assert not (out / "manifest.json").exists()


def test_the_stored_sample_of_format_1_opens():
    sample = ROOT / "tests/samples/format-1"
    with h5py.File(sample.with_suffix(".h5")) as file:
        assert_valid(read_result(sample), file["points"][:])
    assert "tree weight  17\n" in launch("info", sample).stdout


def test_info_names_what_is_wrong(out):
    assert_refused(launch("info", out), 2, "holds no result")
    shutil.copytree(ROOT / "tests/samples/format-1", out)
    manifest = json.loads((out / "manifest.json").read_text())
    for text, words in (
        ("{", "damaged"),
        (json.dumps(manifest | {"stages": None}), "damaged"),
        (json.dumps(manifest | {"format": 99}), "format 99"),
        (json.dumps(manifest | {"parts": ["part-00009.h5"]}), "part-00009.h5 is missing"),
    ):
        (out / "manifest.json").write_text(text)
        assert_refused(launch("info", out), 2, words)


def test_the_demo_shards_are_what_their_script_writes(tmp_path):
    launch(tmp_path, program=(ROOT / "scripts/make_demo_data.py",))
    for path in (ROOT / "data").glob("*.h5"):
        with h5py.File(path) as kept, h5py.File(tmp_path / path.name) as made:
            np.testing.assert_allclose(kept["points"][:], made["points"][:], rtol=1e-3)


def test_the_suite_fails_when_its_mpi_tests_are_skipped():
    done = launch(ROOT / "tests/mpc/test_partitions.py", program=("-m", "pytest"))
    assert done.returncode == 1
    assert "MPI tests were skipped" in done.stdout
