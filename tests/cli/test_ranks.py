"""Starting ranks with --ranks and `ranks=`, alone and inside another launcher's task."""

import shlex
import subprocess
import sys

import pytest

from mpimst.host.cores import usable_cores
from tests.support import assert_refused, command_line, launch, patched, read_result

QUICK = "--stop-after", "tree"
SOLVE = "import mpimst, sys; print(mpimst.solve(sys.argv[1], ranks=2, stop_after='tree').manifest['ranks'])"


def test_minus_one_is_a_rank_for_each_usable_core(small, tmp_path):
    two_at_most = "import os, sys; os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])"
    program = "-c", f"{two_at_most}; from mpimst import cli; sys.exit(cli.main())"
    launch("run", small, "-o", tmp_path / "out", "--ranks", -1, *QUICK, program=program)
    assert read_result(tmp_path / "out")["ranks"] == min(usable_cores(), 2)
    assert "is valid" in launch("verify", tmp_path / "out", small, "--ranks=-1", ranks=3).stdout
    assert f"ranks   {usable_cores()}\n" in launch("plan", "--points", 9, "--dims", 2, "--ranks", -1).stdout


@pytest.mark.parametrize("ranks", ["0", "-2", "all"])
def test_other_numbers_of_ranks_are_refused(ranks):
    assert_refused(launch("run", "in", "-o", "out", "--ranks", ranks), 2, "--ranks is", "or -1")


@pytest.mark.each_mpi
@pytest.mark.parametrize("tasks", [1, 2])
def test_each_task_of_a_launcher_can_start_ranks_of_its_own(small, tasks):
    done = launch(small, ranks=tasks, program=("-c", SOLVE))
    assert (done.returncode, done.stdout.count("2")) == (0, tasks), done.stderr


def test_a_launchers_only_task_can_run_one_command_after_another():
    command = shlex.join(command_line("--version"))
    launcher = command_line(ranks=1)[:3]
    done = subprocess.run([*launcher, "sh", "-c", f"{command} && {command}"], capture_output=True, timeout=60)
    assert (done.returncode, done.stdout.count(b"mpimst")) == (0, 2), done.stderr


def test_a_ranks_worker_process_can_run_alone(small):
    """As those of joblib do, in which the launcher's socket is closed."""
    worker = [sys.executable, "-c", SOLVE.replace("ranks=2, ", ""), str(small)]
    done = launch(ranks=2, program=("-c", f"import subprocess; subprocess.run({worker}, check=True)"))
    assert (done.returncode, done.stdout.count("1")) == (0, 2), done.stderr


@pytest.mark.parametrize(
    ("cores", "seconds", "ranks", "times"), [(8, 0, None, 1), (8, 1000, None, 0), (1, 0, None, 0), (8, 0, 2, 0)]
)
def test_a_long_job_on_one_rank_of_many_cores_says_so_once(small, tmp_path, cores, seconds, ranks, times):
    change = f"from mpimst.mpc import start; start.usable_cores = lambda: {cores}"
    change += f"; start._ProgressOfOneRank.LONG = {seconds}"
    done = launch("run", small, "-o", tmp_path / "out", *QUICK, ranks=ranks, program=patched(change))
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("cores are usable. --ranks -1") == times
