"""Which clusters k goes to, their least size, and what is said of their sizes."""

import warnings

import numpy as np
import pytest
from sklearn.datasets import load_digits, make_blobs
from sklearn.metrics import adjusted_rand_score

import mpimst
from mpimst.host.world import world
from tests.support import assert_refused, launch, once, rejoin, split

DIGITS, NUMERALS = load_digits(return_X_y=True)

pytestmark = pytest.mark.filterwarnings("ignore:one cluster holds")


def solved(rows, comm=None):
    shared = split(rows) if comm else rows
    return mpimst.solve(shared, comm=comm, neighbours=min(15, len(rows) - 1), stop_after="tree")


@pytest.mark.mpi
@pytest.mark.parametrize("size", [2, 25])
def test_a_small_group_far_away_is_a_cluster(size):
    outlier = DIGITS[:1] - 500
    result = solved(np.vstack([DIGITS, outlier, DIGITS[:size] + 1000]), world())
    assert np.array_equal(rejoin(result.labels(linkage="average", k=2)), np.repeat([0, 1], [len(DIGITS) + 1, size]))
    if size > 2:
        eleven = rejoin(result.labels(linkage="average", k=11))
        assert np.array_equal(eleven == 10, np.arange(len(eleven)) > len(DIGITS))


@pytest.mark.mpi
@pytest.mark.parametrize("k", [2, None])
def test_two_far_groups_of_three_rows(k):
    rows = np.array([[0, 0], [0, 1], [1, 0], [99, 99], [99, 98], [98, 99]])
    assert rejoin(solved(rows, world()).labels(linkage="average", k=k)).tolist() == [0, 0, 0, 1, 1, 1]


@pytest.mark.parametrize(
    ("sizes", "spreads", "d", "box"),
    [([2000, 500, 40, 8, 3], [1, 1, 0.1, 0.5, 1], 16, 50), ([2000, 500, 30], 1, 16, 4), ([20] * 200, 1, 64, 10)],
)
def test_exactly_k_groups(sizes, spreads, d, box):
    rows, groups = make_blobs(sizes, d, cluster_std=spreads, center_box=(-box, box), random_state=0)
    assert adjusted_rand_score(groups, mpimst.AverageLinkage(len(sizes)).fit_predict(rows)) == 1


@pytest.mark.parametrize("seed", range(1, 5))
def test_a_small_group_is_a_cluster_whether_or_not_the_search_finds_its_one_outside_link(seed):
    rows, groups = make_blobs([2000, 500, 30], 16, center_box=(-4, 4), random_state=0)
    assert adjusted_rand_score(groups, mpimst.AverageLinkage(3, random_state=seed).fit_predict(rows)) == 1


def test_lone_outliers_take_no_cluster():
    rows = np.vstack([DIGITS, 300 * np.random.default_rng(0).normal(size=(9, 64))])
    assert adjusted_rand_score(NUMERALS, mpimst.AverageLinkage(10).fit_predict(rows)[: len(DIGITS)]) > 0.78


def with_families():
    """Families are too loose to be copies, and too far out for any other row to list them."""
    random = np.random.default_rng(0)
    centres = DIGITS[:30] + 3.5 * random.normal(size=(30, 64))
    return np.vstack([DIGITS, centres.repeat(22, axis=0) + random.normal(size=(660, 64))])


def test_tight_families_do_not_use_up_k():
    labels = mpimst.AverageLinkage(10).fit_predict(with_families())
    assert np.bincount(labels).max() < 0.3 * len(labels)
    assert adjusted_rand_score(NUMERALS, labels[: len(DIGITS)]) > 0.75


@pytest.mark.mpi
def test_a_least_size():
    rows = with_families()
    cuts = [{"min_cluster_size": 150}, {"min_cluster_size": 100, "k": 12}, {"min_cluster_size": 1200}]
    wanted = once(lambda: [solved(rows).labels(linkage="average", **cut) for cut in cuts])
    result = solved(rows, world())
    for cut, labels in zip(cuts, wanted, strict=True):
        assert np.array_equal(rejoin(result.labels(linkage="average", **cut)), labels)
        assert np.bincount(labels).min() >= cut["min_cluster_size"]
    assert wanted[0].max() + 1 >= 7
    assert wanted[1].max() + 1 == 12
    with pytest.raises(mpimst.InputError, match="too few for 10 clusters of 300"):
        result.labels(linkage="average", k=10, min_cluster_size=300)


def test_sizes_are_printed_and_a_lopsided_clustering_is_warned_of(tmp_path):
    out = tmp_path / "out"
    file = tmp_path / "labels.npy"
    result = mpimst.solve(DIGITS, out=out, neighbours=15, stop_after="tree")
    with pytest.warns(UserWarning, match="one cluster holds 1,7.. of the 1,797 rows.*average linkage"):
        result.labels(k=20)
    with warnings.catch_warnings(action="error"):
        result.labels(k=1)
        result.labels(linkage="average", k=20)
    assert launch("cluster", out, "--k", 20, "-o", file, ranks=2).stderr.count("warning: one cluster holds") == 1

    done = launch("cluster", out, "--linkage", "average", "--k", 25, "--min-cluster-size", 30, "-o", file, ranks=2)
    sizes = np.sort(np.bincount(np.load(file)))[::-1]
    lines = done.stdout.splitlines()
    assert [int(line.split()[1]) for line in lines[2:-1]] == sizes[:20].tolist()
    assert lines[-1] == f"and 5 more. The median cluster has {sizes[12]} rows, and the smallest {sizes[-1]}"
    assert "warning" not in done.stderr
    assert_refused(launch("cluster", out, "--k", 2, "--min-cluster-size", 5, "-o", file), 2, "not allowed with --k")
