"""`export rows` and `export topics`."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree

import mpimst
from tests.support import ROOT, SMALL, assert_refused, launch, patched
from tests.topics.conftest import THEMES

FEW_GROUPS = "from mpimst.cluster import layers; layers.MOST_GROUPS = 600"
TIGHT = """
from mpimst.host.budget import Budget
from mpimst.jobs import admission
Budget.batch_bytes = 2**18
admission._admit = lambda machine, *_: setattr(machine, "spills", True)
"""


def exported(out, what, path, *options, **how):
    done = launch("export", out, what, "-o", path, *options, **how)
    assert done.returncode == 0, done.stderr
    return pd.read_parquet(path)


@pytest.fixture(scope="module")
def rows(corpus, tmp_path_factory):
    return exported(corpus.out, "rows", tmp_path_factory.mktemp("rows") / "a.parquet", program=patched(FEW_GROUPS))


@pytest.fixture(scope="module")
def topics(corpus, tmp_path_factory):
    return exported(
        corpus.out,
        "topics",
        tmp_path_factory.mktemp("topics") / "a.parquet",
        "--words=text",
        program=patched(FEW_GROUPS),
    )


def test_the_rows_have_their_columns_layers_and_neighbours(corpus, rows, monkeypatch):
    monkeypatch.setattr("mpimst.cluster.layers.MOST_GROUPS", 600)
    result = mpimst.load(corpus.out)
    layers = {f"layer_{number}": labels for number, labels in enumerate(result.layers())}
    assert list(rows) == ["row", *corpus.table.column_names, "x", "y", *layers, "neighbors"]
    pd.testing.assert_frame_equal(rows[corpus.table.column_names], corpus.table.to_pandas())
    assert np.array_equal(rows[["row", *layers]].T, [np.arange(len(rows)), *layers.values()])
    for field, wanted in zip(("ids", "distances"), result.neighbours, strict=True):
        assert np.array_equal([entry[field] for entry in rows["neighbors"]], wanted)


def test_the_map_keeps_topics_together_and_fills_its_square(rows):
    xy = rows[["x", "y"]].to_numpy()[:3700]
    broadest = rows.filter(like="layer_").to_numpy()[:3700, -1]
    around = broadest[KDTree(xy).query(xy, 16)[1][:, 1:]]
    assert np.mean((around == broadest[:, None]).sum(axis=1) > 7) > 0.95
    assert (np.diff(np.quantile(xy, [0.05, 0.95], axis=0), axis=0) > 0.5 * np.ptp(xy, axis=0)).all()
    assert len(np.unique(xy, axis=0)) == len(xy)


def test_the_topics_agree_with_the_rows(rows, topics):
    assert list(topics) == ["layer", "label", "parent", "size", "central", "words"]
    layers = rows.filter(like="layer_").assign(above=-1).to_numpy()
    assert len(topics) == (layers.max(axis=0) + 1).sum()
    for layer, label, parent, size, central, _ in topics.itertuples(index=False):
        members = np.flatnonzero(layers[:, layer] == label)
        assert (size, {parent}) == (len(members), set(layers[members, layer + 1]))
        assert set(central) <= set(members)
        assert len(set(central)) == min(5, np.count_nonzero(members < 3700))


def test_a_topic_is_named_by_its_own_word_and_copies_count_once(corpus, topics):
    broadest = topics[topics["layer"] == topics["layer"].max()].nlargest(12, "size")
    named = [words[0] == THEMES[corpus.themes[central[0]]] for central, words in broadest[["central", "words"]].values]
    assert named == [True] * 12
    assert not {"the", "of", "spam"} & set(np.concatenate(topics["words"]))


def test_three_ranks_with_scratch_files_and_small_batches_give_the_same(corpus, rows, topics, tmp_path):
    how = {"ranks": 3, "program": patched(FEW_GROUPS + TIGHT)}
    found = exported(corpus.out, "rows", tmp_path / "rows.parquet", "--scratch", tmp_path, **how)
    pd.testing.assert_frame_equal(found.drop(columns="neighbors"), rows.drop(columns="neighbors"), check_exact=True)
    found = exported(corpus.out, "topics", tmp_path / "topics.parquet", "--words=text", "--scratch", tmp_path, **how)
    pd.testing.assert_frame_equal(found, topics)


def test_fewer_rows_than_ranks_and_no_kept_columns(tmp_path):
    mpimst.solve(SMALL[:2], out=tmp_path / "out", neighbours=1)
    assert exported(tmp_path / "out", "rows", tmp_path / "rows.parquet", ranks=3)["row"].tolist() == [0, 1]
    assert launch("export", tmp_path / "out", "topics", "-o", tmp_path / "topics.csv").returncode == 0
    assert pd.read_csv(tmp_path / "topics.csv").iloc[-1].tolist() == [2, 0, -1, 2, "[0, 1]", "[]"]


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("export {out} topics --words body -o {new}.parquet", "no kept column 'body' for --words. It has 'id', 'text'"),
        ("report {out} --words score -o {new}.html", "the column 'score' holds float"),
        ("export {out} tree --words text -o {new}.parquet", "--words is for the topics"),
        ("export {out} rows -o {new}.npy", "Write .parquet or .csv"),
        ("export {old} rows -o {new}.parquet", "--neighbours"),
    ],
)
def test_a_mistake_is_refused(corpus, tmp_path, command, words):
    paths = {"out": corpus.out, "old": ROOT / "tests/samples/format-1", "new": tmp_path / "new"}
    assert_refused(launch(*command.format(**paths).split()), 2, words)
    assert not list(tmp_path.iterdir())
