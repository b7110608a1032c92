"""The batch scripts, on a real SLURM."""

import os
import re
import shlex
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

from mpimst.base.units import MIB
from mpimst.host.allowance import START_UP_SIZE
from tests import slurm
from tests.slurm import wait_for
from tests.support import DATASETS, ROOT, SMALL, assert_valid, command_line, launch, patched, read_result, write_shard

pytestmark = [pytest.mark.slurm, pytest.mark.skipif(bool(slurm.obstacle()), reason=str(slurm.obstacle()))]

SCRIPT = ROOT / "slurm/mpimst.sbatch"

# Python runs this in every rank. A job's first try waits in the tree, with a round now and then, until it is stopped.
STALL = """
import os, sys, time
if "-m" in sys.orig_argv and "mpimst" in sys.orig_argv and "SLURM_RESTART_COUNT" not in os.environ:
    from mpimst.pipeline import methods
    def stall(machine, *_):
        print(f"stalled {os.getpid()}", file=sys.stderr, flush=True)
        while True:
            time.sleep(0.05)
            machine.barrier()
    methods.spanning_forest = stall
"""


@pytest.fixture(scope="module")
def ask():
    with tempfile.TemporaryDirectory() as folder, slurm.cluster(Path(folder)) as asking:
        yield lambda *command: asking("env", f"PATH={Path(sys.executable).parent}:{slurm.PATH}", *command)


@pytest.fixture
def stalled(ask, small, tmp_path):
    """A job of three ranks that has saved its graph, and its log."""
    (tmp_path / "sitecustomize.py").write_text(STALL)
    log = tmp_path / "log"
    options = "--parsable", "--nodes=1", "--ntasks=3", f"--output={log}", f"--export=ALL,PYTHONPATH={tmp_path}:{ROOT}"
    job = ask("sbatch", *options, SCRIPT, small, "-o", tmp_path / "the out")
    wait_for(lambda: log.exists() and log.read_text().count("stalled") == 3, f"the job to start; see {log}")
    return job, log


def state(ask, job):
    return ask("squeue", "--noheader", "--states=all", f"--jobs={job}", "--format=%T")


def test_a_sweep_runs_in_the_memory_of_each_allocation(ask, small, tmp_path):
    folder = tmp_path / "a 100% sweep"
    ask(ROOT / "slurm/sweep", "submit", folder, "1 3", "--nodes=1", "--mem=900M", "--", small, "--seed", 2)
    wait_for(lambda: not ask("squeue", "--noheader"), "the jobs")
    for ranks in (1, 3):
        result = read_result(folder / f"ranks-{ranks}")
        assert_valid(result, SMALL)
        assert (result["ranks"], result["seed"]) == (ranks, 2)
        assert result["memory_budget"] == 810 // ranks * MIB - START_UP_SIZE
    assert "tree weight" in (folder / "ranks-3.log").read_text()
    assert re.fullmatch(r"ranks,seconds,.*\n1,.*\n3,.*", ask(ROOT / "slurm/sweep", "table", folder))


def test_dedup_runs_under_the_script_and_an_input_may_have_its_name(ask, tmp_path):
    write_shard(tmp_path / "dedup/points.h5", np.vstack([SMALL, SMALL + 1e-6]))
    submit = "sbatch", "--parsable", "--ntasks=2", f"--chdir={tmp_path}", SCRIPT, "dedup"
    jobs = ask(*submit, "dedup", "--distance=0.01", "--drop", "-o", "rows.npy"), ask(*submit, "-o", "out")
    wait_for(lambda: not ask("squeue", "--noheader"), "the jobs")
    assert [state(ask, job) for job in jobs] == ["COMPLETED", "COMPLETED"]
    assert np.load(tmp_path / "rows.npy").tolist() == list(range(len(SMALL)))
    assert read_result(tmp_path / "out")["n"] == 2 * len(SMALL)


@pytest.mark.each_mpi
def test_a_signalled_job_requeues_itself_and_finishes(ask, stalled, small, tmp_path):
    job, log = stalled
    ask("scancel", "--batch", "--signal=USR1", job)
    wait_for(lambda: state(ask, job) == "COMPLETED", f"the second try; see {log}")
    assert re.search("(?s)stopped by SIGUSR1 in stage 'boruvka'.*going on from the checkpoint 'graph'", log.read_text())
    launch("run", small, "-o", tmp_path / "unbroken", ranks=3)
    resumed, unbroken = read_result(tmp_path / "the out"), read_result(tmp_path / "unbroken")
    assert all(np.array_equal(resumed[key], unbroken[key]) for key in DATASETS)


def test_a_task_of_an_array_requeues_only_itself(ask, small, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(STALL)
    options = "--parsable", "--array=0-1", f"--output={tmp_path}/log-%a", f"--export=ALL,PYTHONPATH={tmp_path}:{ROOT}"
    script = SCRIPT.read_text().replace('"$@" >', '"$@" -o "out-$SLURM_ARRAY_TASK_ID" >')
    (tmp_path / "script").write_text(script)
    array, logs = ask("sbatch", *options, "-n2", f"--chdir={tmp_path}", tmp_path / "script", small), tmp_path.glob
    wait_for(lambda: sum("stalled" in log.read_text() for log in logs("log-*")) == 2, f"the tasks; see {tmp_path}")
    ask("scancel", "--batch", "--signal=USR1", f"{array}_1")  # the last task has the array's own id
    wait_for(lambda: state(ask, f"{array}_1") == "COMPLETED", f"the second try; see {tmp_path}")
    assert state(ask, f"{array}_0") == "RUNNING"
    assert "stopped" not in (tmp_path / "log-0").read_text()
    ask("scancel", array)


@pytest.mark.each_mpi
def test_two_whole_nodes_run_a_rank_on_each_core_in_its_own_memory(ask, small, tmp_path):
    options = "--parsable", "--nodes=2", "--exclusive", "--mem-per-cpu=250M", f"--output={tmp_path}/log"
    job = ask("sbatch", *options, SCRIPT, small, "-o", tmp_path / "out")
    wait_for(lambda: state(ask, job) in ("COMPLETED", "FAILED"), f"the job; see {tmp_path}")
    assert state(ask, job) == "COMPLETED", (tmp_path / "log").read_text()
    result = read_result(tmp_path / "out")
    assert_valid(result, SMALL)
    assert (result["ranks"], result["memory_budget"]) == (sum(slurm.CORES.values()), 450 * MIB - START_UP_SIZE)


@pytest.fixture
def disk():
    """A folder that is not in memory, as /tmp may be."""
    with tempfile.TemporaryDirectory(prefix="a disk ", dir="/var/tmp") as folder:
        yield folder


# Each job also has another way to name a scratch folder: the site's variables, and the user's arguments.
@pytest.mark.parametrize(
    ("options", "ranks", "places", "variables", "given"),
    [
        ("--nodes=1-2 --hint=nomultithread", 5, "1,4", "SLURM_TMPDIR={disk},TMPDIR=/var/tmp", ""),
        ("--nodes=2 --hint=nomultithread", 5, "1,4", "SLURM_TMPDIR=/dev/shm,TMPDIR={disk}", ""),
        ("--nodes=2 --threads-per-core=2", 5, "1,4", "SLURM_TMPDIR={disk}/missing,TMPDIR={disk}", ""),
        ("--nodelist=host2 --hint=nomultithread --cpus-per-task=2", 2, "2", "SLURM_TMPDIR=/dev/shm,TMPDIR={disk}", ""),
        ("--nodelist=host2 --hint=nomultithread --ntasks=3", 3, "3", "TMPDIR={disk}", "--scratch=own"),
        ("--nodes=2 --hint=nomultithread --ntasks-per-node=1", 2, "1(x2)", "TMPDIR={disk}", ""),
    ],
)
def test_whole_nodes_get_a_rank_on_each_core_and_a_local_disk(
    ask, tmp_path, disk, options, ranks, places, variables, given
):
    (tmp_path / "mpimst").write_text('#!/bin/sh\necho "tree weight: $* $SLURM_TASKS_PER_NODE"\n')
    (tmp_path / "mpimst").chmod(0o755)
    log = tmp_path / "log"
    stand_in = f"--export=ALL,PATH={tmp_path}:{slurm.PATH},{variables.format(disk=disk)}"
    sbatch = "sbatch", "--parsable", "--exclusive", *options.split(), f"--output={log}", stand_in
    job = ask(*sbatch, SCRIPT, *given.split())
    wait_for(lambda: state(ask, job) in ("COMPLETED", "FAILED"), f"the job; see {log}")
    scratch = given or f"--scratch {disk}"
    assert log.read_text() == f"tree weight: run --ranks {ranks} {scratch} {places}\n"
    assert not list(Path(disk).iterdir())


@pytest.mark.each_mpi
@pytest.mark.parametrize("protocol", ["none", "pmi2"])
def test_one_task_of_srun_starts_ranks_on_its_own_cores(ask, small, tmp_path, protocol):
    task = "--ntasks=1", "--cpus-per-task=4"
    srun = "salloc", "--time=1", "--mem=900M", *task, "srun", *task, f"--mpi={protocol}"
    ask(*srun, "mpimst", "run", small, "-o", tmp_path / "out", "--ranks", 2)
    result = read_result(tmp_path / "out")
    assert_valid(result, SMALL)
    assert (result["ranks"], result["memory_budget"]) == (2, 405 * MIB - START_UP_SIZE)


def test_a_step_without_an_mpiexec_is_refused_with_the_command_to_use(ask, small, tmp_path):
    program = patched("from mpimst.host import launch; launch._candidates = list")
    script = shlex.join(command_line("run", small, "-o", tmp_path / "out", "--ranks", 2, program=program))
    said = ask("srun", "--time=1", "--ntasks=1", "sh", "-c", f"{script} 2>&1; echo $?")
    assert re.fullmatch(r"mpimst: error: --ranks finds no mpiexec .* srun -n 2 mpimst .*\n2", said)


def test_the_shell_of_a_step_of_several_tasks_starts_ranks(ask, small, tmp_path):
    typed = f"mpimst run {small} -o {tmp_path}/out --ranks 2; exit\n"
    srun = ["srun", "--time=1", "--nodes=1", "--ntasks=2", "--mpi=pmi2", "--pty", "bash", "--norc"]
    (tmp_path / "keys").write_text(typed)
    ask("python", "-c", f"import os, pty; os.dup2(os.open('{tmp_path}/keys', os.O_RDONLY), 0); pty.spawn({srun})")
    assert read_result(tmp_path / "out")["ranks"] == 2


def test_a_script_that_was_submitted_from_a_step_still_spreads_over_its_nodes(ask, small, tmp_path):
    sbatch = "sbatch", "--parsable", "--nodes=2", "--ntasks=2", "--mem=900M", f"--output={tmp_path}/log"
    job = ask("srun", "--ntasks=1", "--mpi=pmi2", *sbatch, SCRIPT, small, "-o", tmp_path / "out")
    wait_for(lambda: state(ask, job) in ("COMPLETED", "FAILED"), f"the job; see {tmp_path}")
    result = read_result(tmp_path / "out")
    assert (result["ranks"], result["memory_budget"]) == (2, 810 * MIB - START_UP_SIZE)  # each has a node's memory


def test_a_launcher_that_exits_with_0_before_the_end_fails_the_job(ask, small, tmp_path):
    (tmp_path / "mpimst").symlink_to("/bin/true")
    options = "--parsable", "--ntasks=2", f"--output={tmp_path}/log", f"--export=ALL,PATH={tmp_path}:{slurm.PATH}"
    job = ask("sbatch", *options, SCRIPT, small, "-o", tmp_path / "out")
    wait_for(lambda: state(ask, job) in ("COMPLETED", "FAILED"), f"the job; see {tmp_path}")
    assert state(ask, job) == "FAILED"
    assert "the launcher ended before the run did" in (tmp_path / "log").read_text()


def test_a_cancelled_job_stays_cancelled(ask, stalled):
    job, log = stalled
    ask("scancel", job)
    wait_for(lambda: state(ask, job) == "CANCELLED", f"the end; see {log}")
    assert "requeueing" not in log.read_text()


@pytest.mark.each_mpi
def test_a_dead_rank_ends_the_job(ask, stalled):
    job, log = stalled
    os.kill(int(re.search(r"stalled (\d+)", log.read_text())[1]), 9)
    wait_for(lambda: state(ask, job) == "FAILED", f"the end; see {log}", 20)
    assert "requeueing" not in log.read_text()
