"""A run that is stopped or killed goes on, on any ranks, to the result of an unbroken one."""

import re
import shutil
import signal
import subprocess

import h5py
import numpy as np
import pytest

from mpimst.store.folder import CHECKPOINTS
from tests.support import (
    ROOT,
    assert_refused,
    assert_valid,
    blobs,
    command_line,
    launch,
    patched,
    read_result,
    write_shard,
)

ROWS = np.vstack([blobs(1500, 12), np.zeros((3, 12))])


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return write_shard(tmp_path_factory.mktemp("source") / "in.h5", ROWS)


@pytest.fixture(scope="module")
def unbroken(source):
    assert launch("run", source, "-o", source.parent / "out", "--resume").returncode == 0
    return checksums(source.parent / "out")


def checksums(out):
    """A polished tour depends on the ranks."""
    return read_result(out)["checksums"] | {"tsp/order": None, "tsp/steps": None}


def killed_in(place):
    return patched(f"if world().rank == 1:\n    {place} = lambda *arguments: os.kill(os.getpid(), 9)")


def stages(out):
    return [stage["name"] for stage in read_result(out)["stages"]]


@pytest.mark.parametrize(
    ("place", "ranks", "first"),
    [
        ("outline.ivf_spanner", 2, "spanner"),
        pytest.param("methods.spanning_forest", 4, "boruvka", marks=pytest.mark.each_mpi),
        ("outline.euler_tour", None, "euler tour"),
        ("run.result.write_aside", 2, "tsp tour"),
    ],
)
def test_a_killed_run_goes_on(source, unbroken, tmp_path, place, ranks, first):
    assert launch("run", source, "-o", tmp_path, ranks=3, program=killed_in(place)).returncode
    assert launch("run", source, "-o", tmp_path, "--resume", ranks=ranks).returncode == 0
    assert checksums(tmp_path) == unbroken
    assert next(name for name in stages(tmp_path)[3:] if name != "resume") == first
    assert all(path.is_file() for path in tmp_path.iterdir())


@pytest.mark.each_mpi
@pytest.mark.parametrize(("stop", "ranks"), [(signal.SIGUSR1, 2), (signal.SIGTERM, None)])
def test_a_signal_stops_the_run_with_75(source, unbroken, tmp_path, stop, ranks):
    stall = """
def stall(machine, *_):
    machine.ledger.note("stalled", routine=False)
    while True:
        machine.barrier()
methods.spanning_forest = stall
"""
    command = command_line("run", source, "-o", tmp_path, ranks=ranks, program=patched(stall))
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as job:
        assert any("stalled" in line for line in job.stderr)
        job.send_signal(stop)
        assert job.stderr.read().count(f"stopped by {stop.name} in stage 'boruvka'") == 1
    assert job.returncode == 75
    assert launch("run", source, "-o", tmp_path, "--resume").returncode == 0
    assert checksums(tmp_path) == unbroken


@pytest.fixture(scope="module")
def stopped(source):
    """With all its checkpoints."""
    launch("run", source, "-o", source.parent / "stopped", ranks=2, program=killed_in("outline.shortcut_tour"))
    return source.parent / "stopped"


def test_damaged_checkpoints_are_redone(source, unbroken, stopped, tmp_path):
    out = shutil.copytree(stopped, tmp_path / "out")
    part, index = out / CHECKPOINTS / "tree-00001.bin", out / CHECKPOINTS / "euler-join.json"
    part.write_bytes(bytes([part.read_bytes()[0] ^ 1]) + part.read_bytes()[1:])
    index.write_text(index.read_text().replace("<i8", "<u8"))
    done = launch("run", source, "-o", out, "--resume", ranks=3)
    assert (done.stderr.count("is damaged"), done.stderr.count("going on from the checkpoint 'graph'")) == (2, 1)
    assert checksums(out) == unbroken


def test_another_jobs_checkpoints_are_refused_and_kept(source, stopped, tmp_path):
    out, changed = shutil.copytree(stopped, tmp_path / "out"), ROWS.copy()
    changed[700, 3] += 1e-9
    other = write_shard(tmp_path / "other.h5", changed)
    assert_refused(launch("run", source, "-o", out), 2, "unfinished run", "--resume")
    assert_refused(launch("run", source, "-o", out, "--resume", "--seed", 1, ranks=2), 2, "with --seed 0, not 1")
    assert_refused(launch("run", source, "-o", out, "--resume", "--paper"), 2, "were made without --paper")
    assert_refused(launch("run", other, "-o", out, "--resume"), 2, "made from other points")
    assert len(list((out / CHECKPOINTS).iterdir())) == 12
    assert launch("run", other, "-o", out, "--resume", "--overwrite", ranks=2).returncode == 0
    assert "spanner" in stages(out)


def test_a_whole_result_is_left_alone_and_a_damaged_one_is_redone(source, unbroken, tmp_path):
    out = shutil.copytree(source.parent / "out", tmp_path / "out")
    before = (out / "manifest.json").read_text()
    done = launch("run", source, "-o", out, "--resume", ranks=2)
    assert (done.returncode, "tree weight" in done.stdout, (out / "manifest.json").read_text()) == (0, True, before)
    assert_refused(launch("run", source, "-o", out, "--resume", "--stop-after", "tree"), 2, "--stop-after tour, not")
    with h5py.File(out / "part-00000.h5", "r+") as part:
        part["mst/weights"][-1] = 0
    assert launch("run", source, "-o", out, "--resume").returncode == 0
    assert_valid(read_result(out), ROWS)


@pytest.mark.parametrize(("sample", "options"), [("1-cores", []), ("2", ["--audit", 5, "--steps", 2])])
def test_the_stored_neighbours_and_cores_resume(tmp_path, sample, options):
    out = shutil.copytree(ROOT / f"tests/samples/checkpoints-{sample}", tmp_path / "out")
    done = launch("run", ROOT / "tests/samples/format-1.h5", "-o", out, "--min-samples", 3, "--resume", *options)
    assert done.returncode == 0, done.stderr
    assert not {"audit", "euler tour"} & set(stages(out))
    assert "spanner" not in stages(out)
    assert read_result(out)["mst/weights"].tolist() == pytest.approx([3, 3, 5, 180**0.5])


@pytest.mark.parametrize("lost", [[], ["euler-join", "tree", "graph"]], ids=["from the tour", "from the neighbours"])
def test_the_stored_checkpoints_of_format_3_resume(tmp_path, lost):
    """Their input has duplicates, which have no neighbour lists in this format."""
    sample = ROOT / "tests/samples/checkpoints-3"
    out = shutil.copytree(sample / "stopped", tmp_path / "out")
    for name in lost:
        (out / CHECKPOINTS / f"{name}.json").unlink()
    done = launch("run", sample / "rows.npy", "-o", out, "--neighbours", 3, "--resume")
    assert "going on from the checkpoint 'neighbours'" in done.stderr
    assert ("spanner" in stages(out)) == bool(lost)
    assert_valid(read_result(out), np.load(sample / "rows.npy"))
    assert launch("verify", out, sample / "rows.npy").returncode == 0
    assert (read_result(out)["estimated_excess"] is None) == (not lost)


@pytest.mark.parametrize("lost", [[], ["tree", "graph"]], ids=["from the tree", "from within the search"])
def test_the_stored_checkpoints_of_format_4_resume_with_their_estimates(tmp_path, lost):
    sample = ROOT / "tests/samples/checkpoints-4"
    out = shutil.copytree(sample / "stopped", tmp_path / "out")
    for name in lost:
        (out / CHECKPOINTS / f"{name}.json").unlink()
    done = launch("run", sample / "rows.npy", "-o", out, "--polish", 0, "--resume")
    assert ("spanner" in stages(out)) == bool(lost)
    assert re.search(r"^accuracy +an estimated 0\.\d\d% over the exact tree; [\d.]+% of the", done.stdout, re.MULTILINE)
    assert_valid(read_result(out), np.load(sample / "rows.npy"))


def test_the_stored_checkpoints_of_format_1_resume(tmp_path):
    source = ROOT / "tests/samples/format-1.h5"
    for name in ("euler-join", "tree", "graph"):
        out = shutil.copytree(ROOT / "tests/samples/checkpoints-1", tmp_path / name)
        for later in ("euler-join", "tree", "graph")[: ("euler-join", "tree", "graph").index(name)]:
            (out / CHECKPOINTS / f"{later}.json").unlink()
        assert f"going on from the checkpoint '{name}'" in launch("run", source, "-o", out, "--resume").stderr
        with h5py.File(source) as file:
            assert_valid(read_result(out), file["points"][:])
        assert read_result(out)["mst_weight"] == 17
