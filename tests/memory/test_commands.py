"""The memory that `cluster`, `export` and `report` ask for, against the peak that tracemalloc measures.

A test fails if a peak is above its need, and also if it is far below, since the need then refuses jobs that would fit.
The results are made up, which is quicker than a run and gives the worst case: no copies, and few mutual neighbours.
"""

import json
import re
from pathlib import Path

import h5py
import numpy as np
import pytest

import mpimst
from mpimst.host.budget import BATCHES_AT_ONCE, LEAST_BATCH_BYTES, MPI_HEADROOM, uncounted
from mpimst.store.manifest import (
    ARCS,
    DISTANCES,
    EDGES,
    INDICES,
    MANIFEST,
    ORDER,
    WEIGHTS,
    WHOLE,
    sum_of_hashes,
    words_of,
)
from tests.support import SMALL, launch

RANKS = 2
BATCH_BYTES = 2 * LEAST_BATCH_BYTES  # a need leaves out the batch that is being received and the one that is being sent
CLOSE = 0.6  # the least part of its need that a peak must reach
GENEROUS = 0.3  # where the need is shared with a larger job


def made_up(folder, n, k=0, has_tour=False):
    """A result whose tree is a path in random order, and whose rows list random others of their group of 1,000."""
    random = np.random.default_rng(0)
    path = random.permutation(n)
    edges = np.stack([path[:-1], path[1:]], axis=1)
    arrays = {EDGES: random.permutation(np.sort(edges)), WEIGHTS: np.linspace(1, 1.1, n - 1)}
    if has_tour:
        arrays[ORDER] = path
        arrays[ARCS] = np.vstack([edges, edges[::-1, ::-1]])
    if k:
        steps = random.integers(1, 1000 // k, (n, k)).cumsum(axis=1)
        arrays[INDICES] = (np.arange(n)[:, None] + n // 1000 * random.permuted(steps, axis=1)) % n
        arrays[DISTANCES] = np.ones((n, k))

    manifest = mpimst.solve(SMALL, out=folder, neighbours=k, stop_after="tour" if has_tour else "tree").manifest
    for name in (*manifest["parts"], WHOLE):
        with h5py.File(folder / name, "w") as file:
            file.update(arrays)
    checksums = {key: f"{sum_of_hashes(words_of(array)):016x}" for key, array in arrays.items()}
    (folder / MANIFEST).write_text(json.dumps(manifest | {"n": n, "clumps": 0, "checksums": checksums}))
    return folder


@pytest.fixture(scope="module")
def with_tour(tmp_path_factory):
    return made_up(tmp_path_factory.mktemp("tour"), 160_000, has_tour=True)


@pytest.fixture(scope="module")
def with_neighbours(tmp_path_factory):
    return made_up(tmp_path_factory.mktemp("neighbours"), 60_000, k=10)


def assert_fits(*arguments, used, memory="1G"):
    traced = [Path(__file__).with_name("traced.py")]
    done = launch(*arguments, "--memory", memory, "--quiet", ranks=RANKS, program=traced)
    assert done.returncode == 0, done.stderr
    reports = [json.loads(line) for line in done.stdout.splitlines() if line.startswith("{")]
    assert len(reports) == RANKS
    peak = max(max(report["peaks"].values()) for report in reports)
    need = reports[0]["committed"] - uncounted(RANKS) - MPI_HEADROOM - BATCHES_AT_ONCE * LEAST_BATCH_BYTES
    assert peak <= need + BATCH_BYTES, f"understated: a peak of {peak:,} bytes, and a need of {need:,}"
    assert peak >= used * need, f"overstated: a peak of {peak:,} bytes, and a need of {need:,}"


# The tour has one column where the tree has three, and is admitted by the same figure.
@pytest.mark.parametrize(("what", "used"), [("tree", GENEROUS), ("tour", GENEROUS / 2), ("linkage", GENEROUS)])
def test_export(with_tour, tmp_path, what, used):
    assert_fits("export", with_tour, what, "-o", tmp_path / "table.npy", used=used)


def test_the_export_of_neighbours_needs_only_its_batches(with_neighbours, tmp_path):
    assert_fits("export", with_neighbours, "neighbours", "-o", tmp_path / "table.npy", used=1)
    indices, distances = mpimst.load(with_neighbours).neighbours
    rows = np.arange(len(indices)).repeat(indices.shape[1])
    assert np.array_equal(np.load(tmp_path / "table.npy"), np.column_stack([rows, indices.ravel(), distances.ravel()]))


@pytest.mark.parametrize(
    ("result", "cut", "used"),
    [
        ("with_tour", "--distance=0", CLOSE),
        ("with_neighbours", "--k=5", GENEROUS),
        ("with_tour", "--min-cluster-size=50", GENEROUS),
    ],
)
def test_single_linkage(request, tmp_path, result, cut, used):
    assert_fits("cluster", request.getfixturevalue(result), cut, "-o", tmp_path / "labels.npy", used=used)


def test_average_linkage_gives_the_same_labels_in_memory_and_with_scratch_files(with_neighbours, tmp_path):
    command = "cluster", with_neighbours, "--linkage=average", "-o"
    assert_fits(*command, tmp_path / "in memory.npy", used=CLOSE)
    refusal = launch(*command, tmp_path / "none.npy", "--memory", "1M", ranks=RANKS).stderr
    least = re.search(r"--scratch DIR with --memory (\w+)", refusal)[1]
    assert_fits(*command, tmp_path / "spilled.npy", "--scratch", tmp_path, memory=least, used=GENEROUS)
    assert np.array_equal(np.load(tmp_path / "in memory.npy"), np.load(tmp_path / "spilled.npy"))


def test_the_report_of_topics(with_neighbours, tmp_path):
    assert_fits("report", with_neighbours, "-o", tmp_path / "report.html", used=GENEROUS)


def test_report(with_tour, tmp_path):
    assert_fits("report", with_tour, "-o", tmp_path / "report.html", used=GENEROUS)
