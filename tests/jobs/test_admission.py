"""The budget as a promise about the process, on skewed inputs too."""

import os
import re
import sys
from itertools import product
from pathlib import Path

import awkward_inputs
import h5py
import numpy as np
import pytest
from scaling import FITTED, recorded_runs, watched_run

from mpimst.base.options import Options
from mpimst.base.units import MIB
from mpimst.cluster.labels import Cut
from mpimst.host.scratch import Scratch
from mpimst.jobs.admission import admit_result, least_budget, least_to_verify
from mpimst.mpc.shares import Shape
from tests.support import DATASETS, assert_refused, assert_valid, blobs, launch, new_machine, read_result, write_shard

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="the kernel's limit is Linux's")


@pytest.fixture(autouse=True)
def benchmarks_find_mpimst(monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)


def memory_in(text):
    return re.search(r"--memory (\w+)", text)[1]


@linux_only
def test_a_refusal_names_a_budget_that_works_and_holds_from_outside(tmp_path):
    rows = blobs(60_000, 384, clusters=40).astype(np.float32)
    source = write_shard(tmp_path / "in.h5", rows)
    tiny = write_shard(tmp_path / "tiny.h5", rows[:9])
    refusal = launch("run", source, "-o", tmp_path / "out", "--memory", "2M", ranks=4)
    assert_refused(refusal, 3, "stage 'read' needs", "the budget is 2.0 MiB")
    assert not (tmp_path / "out").exists()
    memory = memory_in(refusal.stderr)
    assert memory_in(launch("plan", "--points", 60_000, "--dims", 384, "--ranks", 4).stdout) == memory
    assert int(memory[:-1]) * MIB < rows.nbytes

    def peak(*arguments):
        return watched_run(["mpiexec", "-n", "4", "mpimst", *map(str, arguments), "--quiet"]).resident

    start_up = peak("run", tiny, "-o", tmp_path / "tiny")
    assert 0 < peak("run", source, "-o", tmp_path / "out", "--memory", memory) - start_up <= int(memory[:-1]) * MIB
    memory = memory_in(launch("verify", tmp_path / "out", source, "--memory", "2M", ranks=4).stderr)
    assert 0 < peak("verify", tmp_path / "out", source, "--memory", memory) - start_up <= int(memory[:-1]) * MIB


@linux_only
def test_the_kernel_stops_an_allocation_that_no_round_sees(tmp_path):
    program = """
import sys, numpy
from mpimst import cli
from mpimst.pipeline import methods
from mpimst.host.world import world
if world().rank == 1:
    methods.spanning_forest = lambda *arguments: numpy.ones(65 * 2**20, "u1")
sys.exit(cli.main())
"""
    source = write_shard(tmp_path / "in.h5", blobs(50, 2))
    done = launch("run", source, "-o", tmp_path / "out", "--memory", "64M", ranks=3, program=("-c", program))
    assert_refused(done, 3, "stage 'boruvka' needs more memory on rank 1", "64.0 MiB", "--memory 128M")


@pytest.mark.parametrize("name", awkward_inputs.SKEWED)
def test_skew_stays_within_the_least_budget_and_near_the_exact_tree(name):
    case = awkward_inputs.SKEWED[name]({"repeated": 1_000_000, "line": 200_000}.get(name, 40_000))
    _, manifest = awkward_inputs.run_at_least_budget(case, ranks=2)
    assert 1 - 1e-6 <= manifest["mst_weight"] / case.exact_weight <= 1.002
    assert 0 < manifest["memory_peak"] <= manifest["memory_budget"]


@pytest.mark.parametrize(
    "options",
    [
        "--method exact --audit 300",
        "--method quadtree --euler ranking",
        "--method boruvka --spanner lsh --epsilon 0.01",
    ],
)
def test_each_method_runs_within_the_budget_that_plan_names(tmp_path, options):
    rows = blobs(12_000, 100).astype(np.float32)
    source = write_shard(tmp_path / "in.h5", rows)
    options = options.split()
    plan = launch("plan", "--points", len(rows), "--dims", 100, "--ranks", 3, *options)
    done = launch("run", source, "-o", tmp_path / "out", "--memory", memory_in(plan.stdout), *options, ranks=3)
    assert done.returncode == 0, done.stderr
    result = read_result(tmp_path / "out")
    assert_valid(result, rows)
    assert result["method"] == options[1]
    assert ("times the exact tree, with 95% confidence, from 300" in done.stdout) == ("ratio_bound" in result)
    assert ("ratio_bound" in result) == ("--audit" in options)


def test_cosine_cores_and_clusters_stay_within_the_budgets_that_they_name(tmp_path):
    source = write_shard(tmp_path / "in.h5", blobs(30_000, 64, spread=2).astype(np.float16))
    out = tmp_path / "out"
    for command in (
        ("run", source, "-o", out, "--metric", "cosine", "--min-samples", 10, "--stop-after", "tree"),
        ("cluster", out, "--min-cluster-size", 50, "-o", tmp_path / "labels.npy"),
        ("cluster", out, "--k", 8, "-o", tmp_path / "labels.npy"),
    ):
        done = launch(*command, "--memory", memory_in(launch(*command, "--memory", "1M", ranks=2).stderr), ranks=2)
        assert done.returncode == 0, done.stderr
    assert np.bincount(np.load(tmp_path / "labels.npy")).min() > 3000


def test_featureless_data_gets_the_probes_that_it_needs():
    case = awkward_inputs.CASES["noise_24"](30_000)
    assert awkward_inputs.run_at_least_budget(case, ranks=2)[1]["mst_weight"] / case.exact_weight <= 1.005


def test_one_huge_compressed_chunk_is_budgeted_for(tmp_path):
    rows = np.random.default_rng(0).integers(4, size=(30, 200)).repeat(1000, axis=0).astype(float)
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file.create_dataset("points", data=rows, chunks=rows.shape, compression="gzip")
    run = "run", tmp_path / "in.h5", "-o", tmp_path / "out", "--memory"
    refusal = launch(*run, "64M", ranks=3)
    assert_refused(refusal, 3, "chunks")
    assert launch(*run, memory_in(refusal.stderr), ranks=3).returncode == 0
    assert_valid(read_result(tmp_path / "out"), rows)


def test_32_ranks(tmp_path):
    rows = blobs(4000, 16)
    source = write_shard(tmp_path / "in.h5", rows)
    memory = memory_in(launch("plan", "--points", 4000, "--dims", 16, "--ranks", 32, "--dtype", "float64").stdout)
    done = launch("run", source, "-o", tmp_path / "many", "--memory", memory, "--polish", 0, ranks=32)
    assert done.returncode == 0, done.stderr
    launch("run", source, "-o", tmp_path / "one", "--polish", 0)
    many = read_result(tmp_path / "many")
    one = read_result(tmp_path / "one")
    assert_valid(many, rows)
    assert all(np.array_equal(many[key], one[key]) for key in DATASETS)
    assert many["checksums"] == one["checksums"]


def test_plan():
    job = "plan", "--points", 10**9, "--dims", 384, "--ranks", 4096
    done = launch(*job, "--memory", "4G", ranks=2)
    rows = re.findall(r"^(\w+) +--memory (\d+)M +([\d,]+) ", done.stdout, re.MULTILINE)
    names, budgets, rounds = zip(*((name, int(m), int(r.replace(",", ""))) for name, m, r in rows), strict=True)
    assert names == ("least", "comfortable", "given")
    assert 10**9 * 384 * 4 / 4096 / MIB < budgets[0] < budgets[1] < budgets[2] == 4096
    assert rounds[0] > rounds[1] >= rounds[2]
    assert_refused(launch(*job, "--memory", "64M"), 3, f"--memory {budgets[0]}M")
    assert launch("plan", "--points", 1, "--dims", 1, "--ranks", 1).returncode == 0


def name_of(run):
    return f"{run.data} on {run.job.shape.ranks}"


@pytest.mark.parametrize("run", recorded_runs(*FITTED), ids=name_of)
def test_the_cost_model_fits_its_own_runs(run):
    assert run.job.rounds(run.budget) == pytest.approx(run.rounds, rel=0.35)
    assert run.job.traffic(run.budget) == pytest.approx(run.traffic, rel=0.35)


@pytest.mark.parametrize("run", recorded_runs("held_out"), ids=name_of)
def test_the_cost_model_predicts_runs_that_it_was_not_fitted_to(run):
    fitted_jobs = {(fitted.job.shape, fitted.budget) for fitted in recorded_runs(*FITTED)}
    assert (run.job.shape, run.budget) not in fitted_jobs
    rounds = run.job.rounds(run.budget)
    traffic = run.job.traffic(run.budget)
    assert rounds == pytest.approx(run.rounds, rel=0.25)
    assert traffic == pytest.approx(run.traffic, rel=0.4)


@pytest.mark.parametrize("spills", [False, True])
def test_the_budget_of_a_large_run_suffices_to_audit_cluster_and_verify_it(spills):
    for d, ranks, k in product((2, 8, 384), (1, 2, 16, 256), (1, 15, 100)):
        shape = Shape(10**6 * ranks, d, 2, ranks, spills)
        options = {"neighbours": k, "stop_after": "tree"}
        least = least_budget(shape, Options(**options))
        assert least_budget(shape, Options(**options, audit=1000)) == least
        assert least_to_verify(shape, k) <= least
        for cut in (Cut(linkage="average"), Cut(k=5), Cut(min_cluster_size=5)):
            machine = new_machine(least)
            machine.ranks = ranks
            machine.scratch = Scratch(Path()) if spills else None
            admit_result(machine, shape.n, cut.bytes_for_a_point(options), spilled=cut.bytes_with_scratch())
            assert machine.budget.committed < least


def test_the_budget_of_a_run_suffices_to_verify_it():
    for shape in product((1, 100, 10**4, 3 * 10**4, 10**6, 10**10), (1, 3, 32, 384), (1, 4, 8), (1, 2, 16, 4096)):
        assert least_to_verify(Shape(*shape)) <= least_budget(Shape(*shape), Options(effort=1, stop_after="tree"))
