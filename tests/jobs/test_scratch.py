"""--scratch as a user meets it: rows that are larger than the budget, and a disk that fails."""

import re
import sys

import numpy as np
import pytest

import mpimst
from mpimst.base.units import MIB
from tests.support import assert_refused, blobs, launch, patched, read_result

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the kernel's limit is Linux's")

OPTIONS = "--metric", "cosine", "--neighbours", 5, "--polish", 0


class Job:
    def __init__(self, folder):
        random = np.random.default_rng(0)
        rows = blobs(46_000, 8, clusters=30, spread=2) @ random.normal(size=(8, 320))
        self.rows = random.permutation(np.vstack([rows, rows[:4000]]))
        self.source = folder / "rows.npy"
        self.scratch = folder / "scratch"
        self.scratch.mkdir()
        np.save(self.source, self.rows)
        self.refusal = launch("run", self.source, "-o", folder / "out", *OPTIONS, "--memory", "9M", ranks=2)
        self.budget = re.search(r"--scratch DIR with --memory (\d+)M", self.refusal.stderr)[1]
        self.machine = "--memory", f"{self.budget}M", "--scratch", self.scratch
        assert launch("run", self.source, "-o", folder / "out", *OPTIONS, "--scratch", self.scratch).returncode == 0
        self.in_memory = read_result(folder / "out")

    def run(self, out, *more, **how):
        return launch("run", self.source, "-o", out, *OPTIONS, *self.machine, *more, **how)


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    return Job(tmp_path_factory.mktemp("job"))


def test_a_job_that_fits_its_budget_leaves_the_disk_alone(job):
    assert not any(stage["scratch_written"] for stage in job.in_memory["stages"])


def test_the_budget_that_a_refusal_names_runs_and_verifies_with_the_same_result(job, tmp_path):
    assert_refused(job.refusal, 3, "or --scratch DIR")
    assert int(job.budget) * MIB < job.rows.nbytes / 2  # a rank's share
    done = job.run(tmp_path, ranks=2)
    assert done.returncode == 0, done.stderr
    assert re.search(r"^scratch +[\d.]+ MiB written, and [\d.]+ .iB read", done.stdout, re.MULTILINE)
    found = read_result(tmp_path)
    assert found["checksums"] == job.in_memory["checksums"]
    assert job.rows.nbytes < sum(stage["scratch_read"] for stage in found["stages"]) < 60 * job.rows.nbytes
    assert launch("verify", tmp_path, job.source, *job.machine, ranks=2).returncode == 0
    assert not any(job.scratch.iterdir())


def test_plan_names_the_same_budgets_from_the_input(job):
    planned = launch("plan", job.source, "--ranks", 2, *OPTIONS, "--stop-after", "tour", *job.machine).stdout
    assert "50,000 x 320" in planned
    assert re.findall(r"--memory (\d+)M .*--scratch DIR, with up to", planned) == [job.budget] * 2
    assert re.search(r"least +(--memory \w+)", planned)[1] in job.refusal.stderr
    assert_refused(launch("plan", job.source, "--points", 5, "--ranks", 2), 2, "--points is not allowed with INPUT")
    assert_refused(launch("plan", "--ranks", 2), 2, "INPUT is required, or else --points and --dims")


def test_a_full_disk_is_one_error_and_the_run_goes_on_from_its_checkpoints_on_other_ranks(job, tmp_path):
    fills_up = """
def full(*_):
    raise OSError(28, "No space left on device")
nearest_points = outline.nearest_points
def filling(*arguments):
    if world().rank == 1:
        os.pwrite = full
    return nearest_points(*arguments)
outline.nearest_points = filling
"""
    done = job.run(tmp_path, ranks=2, program=patched(fills_up))
    assert_refused(done, 2, f"--scratch {job.scratch}: No space left on device", "--resume")
    assert job.run(tmp_path, "--resume", ranks=3).returncode == 0
    found = read_result(tmp_path)
    assert found["checksums"] == job.in_memory["checksums"]
    assert "spanner" not in [stage["name"] for stage in found["stages"]]


def test_a_missing_folder_is_refused_before_any_work(small, tmp_path):
    done = launch("run", small, "-o", tmp_path / "out", "--scratch", tmp_path / "missing", ranks=2)
    assert_refused(done, 2, "missing: there is no such folder")
    assert not (tmp_path / "out").exists()
    with pytest.raises(mpimst.InputError, match="is not a folder"):
        mpimst.solve(small, scratch=small)


def test_rows_of_a_type_to_keep_are_looked_at_as_they_are_read(job, tmp_path):
    np.save(tmp_path / "rows.npy", job.rows[:24_000].astype(np.float32))
    found = mpimst.solve(tmp_path / "rows.npy", memory="45M", stop_after="tree", scratch=job.scratch)
    reading = found.manifest["stages"][0]
    assert (reading["scratch_written"], reading["scratch_read"]) == (24_000 * 320 * 4, 0)
    in_memory = mpimst.solve(tmp_path / "rows.npy", stop_after="tree")
    assert found.manifest["input_checksum"] == in_memory.manifest["input_checksum"]
    assert np.array_equal(found.edges, in_memory.edges)


def test_solve_spills_an_array(job):
    rows = job.rows[:24_000]
    with pytest.raises(mpimst.BudgetError, match="--scratch DIR"):
        mpimst.solve(rows, memory="60M", stop_after="tree")
    found = mpimst.solve(rows, memory="60M", stop_after="tree", scratch=job.scratch)
    assert any(stage["scratch_read"] for stage in found.manifest["stages"])
    assert np.array_equal(found.edges, mpimst.solve(rows, stop_after="tree").edges)
