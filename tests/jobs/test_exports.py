"""cluster, export and report."""

import json
import re
import shutil
from html.parser import HTMLParser

import h5py
import numpy as np
import pytest

import mpimst
from tests.support import ROOT, SMALL, assert_refused, launch, patched, write_shard

NAME = "<i onclick=x>&amp;'\" é"


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exports")
    source = write_shard(folder / "<script>.h5", SMALL)
    options = "--metric", "cosine", "--min-samples", 4, "--audit", 50
    assert launch("run", source, "-o", folder / NAME, *options, ranks=3).returncode == 0
    assert launch("verify", folder / NAME, source).returncode == 0
    return folder / NAME


def read(path, name):
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            return file[name][:]
    return np.load(path) if path.suffix == ".npy" else np.loadtxt(path, delimiter=",", skiprows=1)


@pytest.mark.parametrize(
    ("what", "suffix", "ranks"),
    [("tree", ".csv", 2), ("linkage", ".h5", 2), ("linkage", ".npy", None), ("tour", ".csv", None)],
)
def test_exports(out, tmp_path, what, suffix, ranks):
    result, path = mpimst.load(out), tmp_path / f"file{suffix}"
    in_pieces = patched("from mpimst.host.budget import Budget\nBudget.batch_bytes = 9000")
    assert launch("export", out, what, "-o", path, ranks=ranks, program=in_pieces).returncode == 0
    wanted = {"tree": np.column_stack([result.edges, result.weights]), "linkage": result.linkage(), "tour": result.tour}
    assert np.array_equal(read(path, what), wanted[what])
    assert list(tmp_path.iterdir()) == [path]


def test_tsplibs_tour_counts_from_one(out, tmp_path):
    launch("export", out, "tour", "-o", tmp_path / "a.tour")
    head, nodes = (tmp_path / "a.tour").read_text().split("TOUR_SECTION\n")
    assert "TYPE : TOUR\nDIMENSION : 200\n" in head
    assert nodes.split() == [*map(str, mpimst.load(out).tour + 1), "-1", "EOF"]


@pytest.mark.parametrize(("name", "value", "suffix"), [("k", 8, ".npy"), ("min_cluster_size", 9, ".h5")])
def test_clusters(out, tmp_path, name, value, suffix):
    path = tmp_path / f"labels{suffix}"
    done = launch("cluster", out, f"--{name.replace('_', '-')}", value, "-o", path, "--ranks", 2)
    wanted = mpimst.load(out).labels(**{name: value})
    assert np.array_equal(read(path, "labels"), wanted)
    assert f"{wanted.max() + 1} clusters" in done.stdout


def test_refusals_leave_the_old_file(out, tmp_path):
    path = tmp_path / "old.npy"
    path.write_text("old")
    done = launch("export", out, "linkage", "-o", path, "--memory", "1M", ranks=2)
    assert_refused(done, 3, "all 199 edges on rank 0", "Use --memory")
    assert_refused(launch("cluster", out, "--k", 201, "-o", path), 2, "from 1 to 200")
    assert_refused(launch("export", out, "tree", "-o", tmp_path / "a.tour"), 2, "suffix")
    assert_refused(launch("export", out, "tree", "-o", out / "result.h5"), 2, "a result's own files")
    assert_refused(launch("report", out, "-o", tmp_path / "no/a.html", ranks=2), 2, "cannot be written")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_zero_vector_is_named(tmp_path):
    shards = (
        write_shard(tmp_path / "a.h5", SMALL),
        write_shard(tmp_path / "b.h5", SMALL * (np.arange(200) != 150)[:, None]),
    )
    assert_refused(
        launch("run", *shards, "-o", tmp_path / "out", "--metric", "cosine", ranks=3), 2, "b.h5: row 150 is a zero"
    )


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.links = [], "", []
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_stands_alone_and_names_stay_text(out, tmp_path):
    copy = shutil.copytree(out, tmp_path / NAME)
    manifest = json.loads((copy / "manifest.json").read_text())
    manifest["stages"][0]["name"] = "<b>read"
    (copy / "manifest.json").write_text(json.dumps(manifest))
    assert launch("report", copy, "-o", tmp_path / "a.html", ranks=2).returncode == 0
    page = Page(tmp_path / "a.html")
    assert page.tags.count("img") == 4
    assert not {"script", "i", "b"} & set(page.tags)
    assert all(link.startswith("data:") for link in page.links)
    assert all(words in page.text for words in (NAME, "<script>.h5", "<b>read", "sampled points", "cosine", "polish"))
    assert not re.search(r"https?://|url\(", (tmp_path / "a.html").read_text())


def test_reports_of_the_stored_result_and_of_one_point(tmp_path):
    mpimst.solve([[1, 2, 3]], out=tmp_path / "one", stop_after="tree")
    for out, pictures in ((ROOT / "tests/samples/format-1", 2), (tmp_path / "one", 3)):
        assert launch("report", out, "-o", tmp_path / "a.html", "--quiet").stderr == ""
        assert Page(tmp_path / "a.html").tags.count("img") == pictures
    assert_refused(launch("export", tmp_path / "one", "tour", "-o", tmp_path / "a.csv"), 2, "holds no tour")


def test_the_commands_on_a_result_with_neighbours(small, tmp_path):
    out, table = tmp_path / "out", tmp_path / "a.csv"
    result = mpimst.solve(small, out=out, neighbours=3, stop_after="tree")
    launch("export", out, "neighbours", "-o", table, ranks=2)
    wanted = np.stack([np.arange(600) // 3, *map(np.ravel, result.neighbours)], axis=1)
    assert np.array_equal(read(table, "neighbours"), wanted)
    launch("cluster", out, "--linkage", "average", "-o", table)
    labels = result.labels(linkage="average")
    assert np.array_equal(read(table, "labels"), labels)
    assert launch("report", out, "-o", tmp_path / "a.html", "--quiet", ranks=3).stderr == ""
    page = Page(tmp_path / "a.html")
    assert (page.tags.count("img"), page.tags.count("nav")) == (1, 1)
    assert all(link.startswith("data:") for link in page.links)
    assert_refused(launch("export", ROOT / "tests/samples/format-1", "neighbours", "-o", table), 2, "--neighbours")
