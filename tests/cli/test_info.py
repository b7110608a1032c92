"""`mpimst info`, and the words of the summary."""

import json
import shutil

import h5py
import pytest

from mpimst.base.errors import InputError
from mpimst.cli.arguments import parser
from mpimst.jobs.summary import headlines
from mpimst.store import manifest as manifests
from tests.support import ROOT, assert_refused, launch

SAMPLE = ROOT / "tests/samples/format-1-neighbours"
MANIFEST = json.loads((SAMPLE / "manifest.json").read_text())


def truncate(name):
    return lambda out: (out / name).write_bytes((out / name).read_bytes()[:-8])


def swap_parts(out):
    shutil.copy(SAMPLE / "part-00000.h5", out / "part-00001.h5")
    shutil.copy(SAMPLE / "part-00001.h5", out / "part-00000.h5")


def change_a_value(out):
    with h5py.File(out / "part-00001.h5", "r+") as part:
        part["graph/distances"][-1, -1] += 1


def take_a_part_of_another_run(out):
    shutil.copy(ROOT / "tests/samples/format-1/part-00001.h5", out)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (truncate("part-00001.h5"), "part-00001.h5: cannot be read"),
        (truncate("result.h5"), "result.h5: cannot be read"),
        (lambda out: (out / "part-00000.h5").write_bytes(b""), "part-00000.h5"),
        (lambda out: (out / "part-00000.h5").unlink(), "part-00000.h5 is missing"),
        (swap_parts, "mst/edges has changed"),
        (change_a_value, "graph/distances has changed"),
        (take_a_part_of_another_run, "part-00001.h5: holds no view/xy"),
    ],
)
def test_info_refuses_a_damaged_result(tmp_path, damage, words):
    out = shutil.copytree(SAMPLE, tmp_path / "out")
    damage(out)
    assert_refused(launch("info", out), 2, words)


def test_info_fails_under_a_launcher_too(tmp_path):
    out = shutil.copytree(SAMPLE, tmp_path / "out")
    change_a_value(out)
    assert_refused(launch("info", out, ranks=2), 2, "has changed")


def test_the_checksums_hold_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(manifests, "_BLOCK_BYTES", 64)
    out = shutil.copytree(SAMPLE, tmp_path / "out")
    manifests.require_intact(out, MANIFEST)
    change_a_value(out)
    with pytest.raises(InputError, match="has changed"):
        manifests.require_intact(out, MANIFEST)


@pytest.mark.parametrize(
    ("entries", "words"),
    [
        ({}, "hierarchy: the minimum spanning tree of an IVF neighbour graph"),
        ({"paper": False, "d": 3}, "hierarchy: the minimum spanning tree of the edges that a k-d tree finds"),
        ({"steps": 2}, "hierarchy: the paper's three parts on an IVF neighbour graph, with --steps 2"),
        ({"spanner": "lsh"}, "hierarchy: the paper's three parts on the LSH 2-hop spanners, each run to its end"),
        ({"spanner": "lsh", "method": "boruvka"}, "boruvka: the minimum spanning tree of the LSH 2-hop spanners"),
        ({"spanner": "lsh", "paper": True}, "the paper's algorithm"),
        ({"method": "exact"}, "exact: "),
        ({"method": "quadtree"}, "quadtree: "),
    ],
)
def test_the_summary_says_what_ran(entries, words):
    assert headlines(MANIFEST | {"d": 64} | entries)["method"].startswith(words)


@pytest.mark.parametrize("word", ["neighbours", "neighbors"])
def test_both_spellings_of_neighbours_are_taken(word):
    parse = parser().parse_args
    assert parse(["run", "in", "-o", "out", f"--{word}", "7"]).neighbours == 7
    assert parse(["plan", "--points=9", "--dims=2", "--ranks=1", f"--{word}=7"]).neighbours == 7
    assert parse(["export", "out", word, "-o", "file.csv"]).what == "neighbours"
