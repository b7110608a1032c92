"""Cosine jobs of the first release, whose unit rows were rounded in another way, still resume.

Each sample has its input, the finished result, and the checkpoints of a run that was killed before it wrote. The rows
are small whole numbers, so that no processor rounds their lengths differently. Many are multiples of others.
"""

import shutil

import numpy as np
import pytest

from mpimst.store.folder import CHECKPOINTS
from tests.support import ROOT, assert_refused, launch, read_result


def copy_of(sample, what, tmp_path):
    folder = ROOT / "tests/samples" / sample
    return folder / "rows.npy", shutil.copytree(folder / what, tmp_path / "out")


def resume(source, out, *options, ranks=None):
    return launch("run", source, "-o", out, "--metric", "cosine", "--resume", *options, ranks=ranks)


@pytest.mark.parametrize("sample", ["cosine-3", "cosine-12"])
def test_a_finished_result_is_left_alone(sample, tmp_path):
    source, out = copy_of(sample, "finished", tmp_path)
    before = (out / "manifest.json").read_text()
    done = resume(source, out)
    assert "whole already" in done.stderr
    assert (out / "manifest.json").read_text() == before


@pytest.mark.parametrize(
    ("sample", "lost", "ranks"), [("cosine-3", ["euler-join", "tree"], None), ("cosine-12", ["euler-join"], 2)]
)
def test_checkpoints_go_on_to_the_same_weight(sample, lost, ranks, tmp_path):
    source, out = copy_of(sample, "stopped", tmp_path)
    for name in lost:
        (out / CHECKPOINTS / f"{name}.json").unlink()
    done = resume(source, out, ranks=ranks)
    assert done.returncode == 0, done.stderr
    found = read_result(out)
    assert "spanner" not in [stage["name"] for stage in found["stages"]]
    assert found["mst_weight"] == pytest.approx(read_result(source.parent / "finished")["mst_weight"])
    assert launch("verify", out, source).returncode == 0


def test_another_job_is_refused_for_its_true_reason_or_begun_afresh(tmp_path):
    source, out = copy_of("cosine-3", "stopped", tmp_path)
    rows = np.load(source)
    rows[7, 1] += 1
    np.save(tmp_path / "other.npy", rows)
    assert_refused(resume(tmp_path / "other.npy", out), 2, "from other points")
    assert_refused(resume(source, out, "--seed", 1), 2, "with --seed 0, not 1")
    assert resume(source, out, "--seed", 1, "--overwrite").returncode == 0
    assert read_result(out)["input_checksum"] != read_result(source.parent / "finished")["input_checksum"]
