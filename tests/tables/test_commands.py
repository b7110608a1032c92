"""Records in and records out, through the command line, and as pandas, Polars and DuckDB read them."""

import csv
import re
import shutil

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.spatial.distance import cdist, pdist

import mpimst
from tests.support import ROOT, assert_refused, blobs, launch, patched

POINTS = np.vstack([blobs(300, 8), blobs(300, 8)[:50] + 1e-3]).astype(np.float32)
IDS = 2**60 + np.arange(len(POINTS))[::-1]
AWKWARD = ["=1+1", "-2", " @x", "\tcmd", 'a "b", c\nd', "\x1b[2J日本語"]
TEXTS = [f"{AWKWARD[row % 6]} {row}" for row in range(len(POINTS))]
AS_A_FOLDER = patched("from mpimst.tables import output; output.LARGEST_FILE = 0")


def write_shards(folder, texts=TEXTS):
    folder.mkdir(exist_ok=True)
    table = pa.table({"id": IDS, "text": texts, "embedding": list(POINTS)})
    pq.write_table(table[:100], folder / "0.parquet")
    pq.write_table(table[100:], folder / "1.parquet", row_group_size=64)
    return folder


def succeed(*arguments, **how):
    done = launch(*arguments, **how)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def shards(tmp_path_factory):
    return write_shards(tmp_path_factory.mktemp("shards"))


@pytest.fixture(scope="module")
def out(shards, tmp_path_factory):
    out = tmp_path_factory.mktemp("result") / "out"
    assert "kept         id, text" in succeed("run", shards, "-o", out, "--keep=id,text", "--neighbours=4", ranks=3)
    return out


def assert_kept(frame):
    assert (frame["row"].dtype, frame["id"].dtype) == ("int64", "int64")
    assert frame["id"].tolist() == IDS[frame["row"]].tolist()
    assert frame["text"].tolist() == [TEXTS[row] for row in frame["row"]]


@pytest.mark.parametrize("how", [{}, {"program": AS_A_FOLDER}], ids=["file", "folder"])
def test_the_tour_opens_in_pandas_polars_and_duckdb(out, tmp_path, how):
    path = tmp_path / "tour.parquet"
    succeed("export", out, "tour", "-o", path, ranks=2, **how)
    assert path.is_dir() == bool(how)
    frame = pd.read_parquet(path)
    tour = mpimst.load(out).tour
    assert list(frame) == ["row", "id", "text", "step"]
    assert frame["row"].tolist() == tour.tolist()
    assert_kept(frame)
    np.testing.assert_allclose(
        frame["step"], np.linalg.norm(POINTS[tour].astype(float) - POINTS[np.roll(tour, -1)], axis=1)
    )
    records = list(frame.itertuples(index=False, name=None))
    assert pl.read_parquet(path).rows() == records
    assert duckdb.read_parquet(str(path)).fetchall() == records
    assert [each.name for each in tmp_path.iterdir()] == [path.name]


def test_an_opened_tour_is_the_same_cycle_and_ends_with_its_longest_step(out, tmp_path):
    succeed("export", out, "tour", "--open", "-o", tmp_path / "path.parquet", ranks=3)
    frame = pd.read_parquet(tmp_path / "path.parquet")
    tour = mpimst.load(out).tour
    assert frame["step"].idxmax() == len(frame) - 1
    assert frame["row"].tolist() == np.roll(tour, -tour.tolist().index(frame["row"][0])).tolist()
    assert_kept(frame)


@pytest.mark.parametrize("what", ["tree", "neighbours"])
def test_edges_have_the_id_of_each_end(out, tmp_path, what):
    succeed("export", out, what, "-o", tmp_path / "edges.parquet", ranks=2)
    succeed("export", out, what, "-o", tmp_path / "edges.npy")
    frame = pd.read_parquet(tmp_path / "edges.parquet")
    assert list(frame) == ["u", "v", "weight", "u_id", "v_id"]
    assert np.array_equal(frame[["u", "v", "weight"]], np.load(tmp_path / "edges.npy"))
    assert np.array_equal(frame[["u_id", "v_id"]], IDS[frame[["u", "v"]]])


def test_the_linkage_matrix_has_integer_nodes(out, tmp_path):
    succeed("export", out, "linkage", "-o", tmp_path / "linkage.parquet", ranks=2)
    frame = pd.read_parquet(tmp_path / "linkage.parquet")
    assert frame.dtypes.tolist() == ["int64", "int64", "float64", "int64"]
    assert np.array_equal(frame, mpimst.load(out).linkage())


def test_labels_come_beside_the_kept_columns(out, tmp_path):
    succeed("cluster", out, "--k=8", "-o", tmp_path / "labels.parquet", ranks=2)
    frame = pd.read_parquet(tmp_path / "labels.parquet")
    assert_kept(frame)
    pd.testing.assert_frame_equal(frame.set_index("row"), mpimst.load(out).to_frame(k=8), check_index_type=False)


def test_in_a_csv_a_formula_stays_text(out, tmp_path):
    succeed("cluster", out, "--k=8", "-o", tmp_path / "labels.csv", ranks=2)
    with (tmp_path / "labels.csv").open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert header == ["row", "id", "text", "label"]
    assert [row[2] for row in rows] == [("'" if row % 6 < 4 else "") + text for row, text in enumerate(TEXTS)]
    assert [int(row[1]) for row in rows] == IDS.tolist()


def test_dedup_names_each_partner_and_shows_examples(shards, tmp_path):
    summary = succeed("dedup", shards, "--distance=0.01", "--keep=id,text", "-o", tmp_path / "near.parquet", ranks=3)
    frame = pd.read_parquet(tmp_path / "near.parquet")
    assert list(frame) == ["row", "id", "text", "duplicate_of", "distance"]
    assert frame["duplicate_of"].tolist() == [-1] * 300 + list(range(50))
    assert_kept(frame)
    assert "50 rows (14.3%) are within 0.01" in summary
    dropped, partner = (line.split() for line in summary.split("examples")[1].splitlines()[1:3])
    assert (int(dropped[3]), int(partner[2])) == (IDS[int(dropped[2])], IDS[int(dropped[2]) - 300])
    assert "\x1b" not in summary


def test_dropping_then_ordering_gives_a_corpus_without_copies(shards, tmp_path):
    clean = tmp_path / "clean.parquet"
    keep = "--keep=id,text,embedding"
    succeed("dedup", shards, "--distance=0.01", "--drop", keep, "-o", clean, ranks=2, program=AS_A_FOLDER)
    succeed("run", clean, "--keep=id,text", "-o", tmp_path / "out", ranks=2)
    succeed("export", tmp_path / "out", "tour", "-o", tmp_path / "ordered.parquet")
    frame = pd.read_parquet(tmp_path / "ordered.parquet")
    assert sorted(frame["row"]) == list(range(300))
    assert_kept(frame)
    assert np.array_equal(np.stack(pd.read_parquet(clean)["embedding"]), POINTS[:300])


def test_the_worked_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_shards(tmp_path / "shards")
    example = (ROOT / "docs/records.md").read_text().split("## A corpus without copies")[1]
    for command in re.findall(r"(?m)^mpimst (.*)", example):
        succeed(*command.split())
    frame = pd.read_parquet("ordered.parquet")
    vectors = POINTS[len(POINTS) - 1 - (frame["id"] - 2**60)]
    assert pdist(vectors, "cosine").min() > 0.05
    np.testing.assert_allclose(frame["step"][:-1], np.diag(cdist(vectors, vectors, "cosine"), 1), rtol=1e-9)


def test_dedup_against_a_set_of_another_format_and_type(shards, tmp_path):
    np.save(tmp_path / "test.npy", POINTS[[299, 60]].astype(float) + 1e-4)
    arguments = "--against", tmp_path / "test.npy", "--distance=0.01", "-o", tmp_path / "near.csv"
    assert "--keep id would carry" in succeed("dedup", shards, *arguments, ranks=2)
    partners = pd.read_csv(tmp_path / "near.csv")["duplicate_of"]
    assert partners[partners >= 0].to_dict() == {60: 1, 299: 0}


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("run {shards} -o {new} --keep url", "has no column 'url'"),
        ("run {shards} -o {new} --keep label", "--keep my_label=label"),
        ("dedup {shards} --distance 1 --keep distance=id -o {new}.parquet", "mpimst writes a column of that name"),
        ("dedup {shards} --distance 1 --keep id -o {new}.npy", "has no place for the columns"),
        ("dedup {shards} --distance nan -o {new}.csv", "--distance is nan"),
        ("dedup {shards} --distance 1 -o {shards}/0.parquet", "would replace the input"),
        ("dedup {shards} --distance 1 -o {new}/missing/a.parquet", "No such file"),
        ("export {out} tree --open -o {new}.csv", "--open is for the tour"),
    ],
)
def test_a_mistake_is_refused_and_leaves_nothing(shards, out, tmp_path, command, words):
    done = launch(*command.format(shards=shards, out=out, new=tmp_path / "new").split(), ranks=2)
    assert_refused(done, 2, words)
    assert not list(tmp_path.iterdir())
    assert sorted(path.name for path in shards.iterdir()) == ["0.parquet", "1.parquet"]


def test_only_a_folder_of_our_own_parts_is_replaced(out, shards, tmp_path):
    theirs = shutil.copytree(shards, tmp_path / "theirs.parquet")
    assert_refused(launch("export", out, "tour", "-o", theirs), 2, "files that mpimst did not write")
    assert len(pq.read_table(theirs)) == len(POINTS)
    succeed("export", out, "tour", "-o", tmp_path / "ours.parquet", program=AS_A_FOLDER)
    succeed("export", out, "tree", "-o", tmp_path / "ours.parquet")
    assert len(pq.read_table(tmp_path / "ours.parquet")) == len(POINTS) - 1


def test_damaged_columns_are_noticed(out, shards, tmp_path):
    assert "the kept columns" in succeed("verify", out, shards)
    copy = shutil.copytree(out, tmp_path / "out")
    part = copy / "kept-00001.arrows"
    part.write_bytes(part.read_bytes().replace(b"=1+1", b"=1+2", 1))
    assert_refused(launch("export", copy, "tour", "-o", tmp_path / "tour.parquet", ranks=2), 2, part.name)
    with pytest.raises(mpimst.InputError, match=part.name):
        mpimst.load(copy).to_frame()


def test_resume_accepts_only_the_same_columns(out, shards, tmp_path):
    copy = shutil.copytree(out, tmp_path / "out")
    options = "-o", copy, "--keep=id,text", "--neighbours=4", "--resume"
    assert "whole already" in launch("run", shards, *options, ranks=2).stderr
    edited = write_shards(tmp_path / "edited", [*TEXTS[:-1], "another"])
    assert_refused(launch("run", edited, *options, ranks=2), 2, "other columns in --keep")
    succeed("run", edited, *options, "--overwrite", ranks=2)
    assert mpimst.load(copy).to_frame()["text"].iloc[-1] == "another"
    assert len(list(copy.glob("kept-*"))) == 2


def test_a_stored_sample_with_kept_columns_opens(tmp_path):
    sample = ROOT / "tests/samples/format-1-kept"
    assert mpimst.load(sample).to_frame(k=2).to_dict("list") == {"id": list("abcde"), "label": [0, 0, 0, 1, 1]}
    succeed("export", sample, "tour", "--open", "-o", tmp_path / "tour.parquet")
    assert pd.read_parquet(tmp_path / "tour.parquet")["step"].sum() == 26


def test_the_tour_of_an_earlier_release_has_null_steps(tmp_path):
    sample = ROOT / "tests/samples/format-1"
    succeed("export", sample, "tour", "-o", tmp_path / "tour.parquet")
    frame = pd.read_parquet(tmp_path / "tour.parquet")
    assert frame["row"].tolist() == mpimst.load(sample).tour.tolist()
    assert frame["step"].isna().all()
