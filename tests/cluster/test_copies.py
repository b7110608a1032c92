"""Copies, exact or near, neither make a topic nor hide one."""

import re

import numpy as np
import pytest
from sklearn.datasets import load_digits, load_iris, make_blobs
from sklearn.metrics import adjusted_rand_score

import mpimst
from mpimst.host.world import world
from tests.support import ROOT, blobs, launch, once, rejoin, split, write_shard

DIGITS, NUMERALS = load_digits(return_X_y=True)


def with_near_copies(rows, copied, times, scale):
    copies = rows[:copied].repeat(times, axis=0)
    return np.vstack([rows, copies + scale * np.random.default_rng(0).normal(size=copies.shape)])


def solved(rows, **options):
    return mpimst.solve(split(rows, "uneven"), comm=world(), neighbours=15, stop_after="tree", **options)


def labels_of(result, **cut):
    return rejoin(result.labels(linkage="average", **cut))


def alone(rows, **options):
    """The labels with ten clusters and without k, from one rank."""
    result = mpimst.solve(rows, neighbours=15, stop_after="tree", **options)
    return [result.labels(linkage="average", k=k) for k in (10, None)]


@pytest.mark.mpi
def test_sixteen_copies_of_every_row_give_the_clusters_of_one():
    result = solved(np.tile(DIGITS, (16, 1)))
    for k, clean in zip((10, None), once(lambda: alone(DIGITS)), strict=True):
        assert np.array_equal(labels_of(result, k=k), np.tile(clean, 16))
    assert not rejoin(result.neighbours[1]).any()  # the rows' own neighbours are still their copies


def assert_digits(ten, chosen):
    assert adjusted_rand_score(NUMERALS, ten[: len(DIGITS)]) > 0.78
    assert adjusted_rand_score(NUMERALS, chosen[: len(DIGITS)]) > 0.75
    assert 12 <= chosen.max() + 1 <= 22


@pytest.mark.mpi
@pytest.mark.parametrize("scale", [1e-6, 0.5])
def test_near_copies_of_some_rows_give_the_same_labels_on_any_ranks(scale):
    rows = with_near_copies(DIGITS, 90, 20, scale)
    result = solved(rows)
    found = [labels_of(result, k=k) for k in (10, None)]
    assert_digits(*found)
    assert np.array_equal(found, once(lambda: alone(rows)))
    assert np.array_equal(found[0][len(DIGITS) :], found[0][:90].repeat(20))


DIRTY = {
    "the last bit": lambda: with_near_copies(DIGITS, 90, 20, 1e-15),
    "every row": lambda: with_near_copies(DIGITS, len(DIGITS), 16, 0.2),
    "a few of every row": lambda: with_near_copies(DIGITS, len(DIGITS), 3, 0.2),
    "thousands of one row": lambda: with_near_copies(DIGITS, 1, 4000, 0.2),
    "all scales": lambda: with_near_copies(DIGITS, 90, 20, np.logspace(-9, -0.7, 1800)[::-1, None]),
    "copies of copies": lambda: with_near_copies(with_near_copies(DIGITS, 90, 8, 0.2), 2500, 2, 1e-5),
    "a far row of junk": lambda: np.vstack([DIGITS, with_near_copies(np.full((1, 64), 99.0), 1, 300, 0.01)]),
}


@pytest.mark.parametrize("kind", DIRTY)
def test_other_kinds_of_copies(kind):
    ten, chosen = alone(DIRTY[kind]())
    assert_digits(ten, chosen)
    assert len(np.unique(ten[: len(DIGITS)])) == 10


def test_near_copies_under_the_cosine():
    assert_digits(*alone(with_near_copies(DIGITS, 90, 20, 0.4), metric="cosine"))


def test_near_copies_in_few_dimensions():
    rows, species = load_iris(return_X_y=True)
    labels = mpimst.AverageLinkage(3).fit_predict(with_near_copies(rows, 150, 20, 1e-4))
    assert adjusted_rand_score(species, labels[:150]) > 0.7


def test_dense_clusters_amid_noise_are_no_copies():
    rows, blob = make_blobs(4000, 32, centers=10, cluster_std=0.5, random_state=0)
    noise = np.random.default_rng(0).uniform(-10, 10, (200, 32))
    assert adjusted_rand_score(blob, mpimst.AverageLinkage(10).fit_predict(np.vstack([rows, noise]))[:4000]) == 1


def test_k_may_exceed_the_clumps():
    rows = with_near_copies(blobs(150, 8, spread=2), 150, 3, 1e-6)
    assert mpimst.AverageLinkage(400).fit(rows).n_clusters_ == 400


def test_a_stored_result_with_clumps():
    """Three blobs of 50 rows, and then three near copies of each row."""
    sample = ROOT / "tests/samples/format-1-clumps"
    result = mpimst.load(sample)
    assert result.manifest["clumps"] == 150
    blob = np.arange(150) // 50
    assert np.array_equal(result.labels(linkage="average", k=3), np.append(blob, blob.repeat(3)))
    done = launch("verify", sample, sample.with_suffix(".h5"), ranks=2)
    assert "clumps/labels, clumps/indices" in done.stdout, done.stderr


def test_the_second_search_and_the_clustering_keep_the_budgets_that_they_name(tmp_path):
    rows = with_near_copies(blobs(45_000, 12, spread=2), 1500, 10, 1e-3)
    source = write_shard(tmp_path / "in.h5", rows.astype(np.float32))
    out = tmp_path / "out"
    for command in (
        ("run", source, "-o", out, "--neighbours", 15, "--stop-after", "tree"),
        ("cluster", out, "--linkage", "average", "--k", 8, "-o", tmp_path / "labels.npy"),
    ):
        least = re.search(r"--memory (\w+)", launch(*command, "--memory", "1M", ranks=2).stderr)[1]
        done = launch(*command, "--memory", least, ranks=2)
        assert done.returncode == 0, done.stderr
    assert mpimst.load(out).manifest["clumps"] == pytest.approx(45_000, abs=50)


def test_equal_rows_that_mutual_reachability_keeps_apart():
    """The tree's edges between them are long, in a dense region that is searched for clumps at ever smaller radii."""
    random = np.random.default_rng(0)
    dense = 0.05 * random.normal(size=(1500, 2))
    rows = np.vstack([random.uniform(-9, 9, (3000, 2)), dense, dense[:300]])
    labels = mpimst.solve(rows, neighbours=10, min_samples=5, stop_after="tree").labels(linkage="average", k=6)
    assert np.array_equal(labels[4500:], labels[3000:3300])
