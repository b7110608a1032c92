"""The main job across several hosts."""

import os
import re

import numpy as np
import pytest

from tests import hosts
from tests.slurm import wait_for
from tests.support import assert_valid, blobs, launch, patched, read_result, write_shard

pytestmark = [pytest.mark.hosts, pytest.mark.skipif(bool(hosts.obstacle()), reason=str(hosts.obstacle()))]

ROWS = blobs(3000, 24).astype(np.float32)
SILENCE = {"_MPIMST_SILENCE": "2"}

# Before the result is written, the last rank is slow, or all go round for ever.
BEFORE_THE_END = """
import time
solve = run.solve
def then(machine, *arguments):
    solved = solve(machine, *arguments)
    {}
    return solved
run.solve = then
"""
SLOW = BEFORE_THE_END.format("time.sleep(5 * (machine.rank == machine.ranks - 1))")
ENDLESS = BEFORE_THE_END.format(
    "print('stalled', file=sys.stderr, flush=True)\n    while not time.sleep(0.05): machine.barrier()"
)


@pytest.fixture(scope="module")
def points(tmp_path_factory):
    return write_shard(tmp_path_factory.mktemp("points") / "points.h5", ROWS)


@pytest.fixture(scope="module")
def of_one_rank(points):
    launch("run", points, "-o", points.with_name("alone"))
    return read_result(points.with_name("alone"))


@pytest.fixture
def three(tmp_path):
    with hosts.hosts(3, tmp_path) as network:
        yield network


def assert_same_tree(done, out, wanted):
    assert done.returncode == 0, done.stderr
    result = read_result(out)
    assert_valid(result, ROWS)
    assert all(np.array_equal(result[key], wanted[key]) for key in ("mst/edges", "mst/weights", "euler/arcs"))
    return result


@pytest.mark.each_mpi
def test_three_hosts_get_the_tree_of_one_rank_and_wait_for_a_slow_one(three, points, of_one_rank, tmp_path):
    done = three.run([1, 2, 3], "run", points, "-o", tmp_path / "out", each=2, program=patched(SLOW), env=SILENCE)
    result = assert_same_tree(done, tmp_path / "out", of_one_rank)
    assert result["ranks"] == 6
    assert min(map(three.sent_by, (1, 2, 3))) > sum(stage["bytes"] for stage in result["stages"]) / 10
    assert 6 * result["memory_budget"] < os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


@pytest.mark.each_mpi
@pytest.mark.parametrize(("fault", "lost"), [("kill", 2), ("cut_off", 1)])
def test_a_lost_host_ends_the_job_and_the_rest_resume(three, points, of_one_rank, tmp_path, fault, lost):
    run = "run", points, "-o", tmp_path / "out"
    job = three.start([1, 2, 3], *run, program=patched(ENDLESS), env=SILENCE)
    assert any("stalled" in line for line in job.stderr)
    getattr(three, fault)(lost)
    code = job.wait(40)
    three.kill(lost)  # Open MPI's daemon is still there
    said = "".join(job.communicate(timeout=20))
    assert "tree weight" not in said  # by which the batch script knows, since Open MPI's launcher may exit with 0 here
    assert code or "PRTE has lost communication with a remote daemon" in said
    silent = rf"mpimst: error: the host at {hosts.NETWORK}.\d has not answered .* --resume"
    assert re.search(silent if fault == "cut_off" else "(?i)error|failed|lost communication", said), said
    rest = sorted({1, 2, 3} - {lost})
    wait_for(lambda: not any(map(three.processes, rest)), "the other hosts' ranks to end", 20)
    done = three.run(rest, *run, "--resume")
    assert_same_tree(done, tmp_path / "out", of_one_rank)
    assert "going on from the checkpoint" in done.stderr


def test_the_least_budget_of_a_plan_works_on_twelve_hosts(points, of_one_rank, tmp_path):
    plan = launch("plan", "--points", len(ROWS), "--dims", ROWS.shape[1], "--ranks", 12).stdout
    least = re.search(r"least +--memory (\S+)", plan)[1]
    with hosts.hosts(12, tmp_path) as twelve:
        done = twelve.run(range(1, 13), "run", points, "-o", tmp_path / "out", "--memory", least)
    assert_same_tree(done, tmp_path / "out", of_one_rank)
