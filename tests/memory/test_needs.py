"""The memory that each stage and command says it needs, against the peak that tracemalloc measures.

Those needs are counts of bytes that were measured once, and a change to the arrays can make them wrong. Here each rank
has so many points that the bytes for each point dominate, and the batches are the smallest. A test fails if a peak is
above its need, and also if it is far below, since the need then refuses jobs that would fit.
"""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from mpimst.base.options import Options
from mpimst.euler import tour
from mpimst.host.budget import BATCHES_AT_ONCE, LEAST_BATCH_BYTES, MPI_HEADROOM, uncounted
from mpimst.kdtree import spanner as kd
from mpimst.mpc.shares import Shape
from mpimst.mst import audit, baselines, bottleneck, hierarchy
from mpimst.spanner import brute_force, graph, ivf, lsh, neighbourhood
from mpimst.spanner.tuning import Tuning
from tests.support import launch

# A need leaves out the batch that is being received and the one that is being sent.
BATCH_BYTES = 2 * LEAST_BATCH_BYTES

# The least part of its need that a peak must reach. Some needs allow for more ranks or worse inputs than these, or are
# shared with a larger job, and the peaks here are only 35 to 65% of those.
CLOSE = 0.6
GENEROUS = 0.3


@dataclass
class Measured:
    """Bytes, on the rank that has the most."""

    peaks: dict[str, int]  # by stage
    admitted: int  # what the command asked for its arrays, apart from its batches


def traced(*arguments, ranks):
    done = launch(*arguments, "--memory", "1G", "--quiet", ranks=ranks, program=[Path(__file__).with_name("traced.py")])
    assert done.returncode == 0, done.stderr
    reports = [json.loads(line) for line in done.stdout.splitlines() if line.startswith("{")]
    assert len(reports) == ranks
    peaks = {stage: max(report["peaks"][stage] for report in reports) for stage in reports[0]["peaks"]}
    not_for_arrays = uncounted(ranks) + MPI_HEADROOM + BATCHES_AT_ONCE * LEAST_BATCH_BYTES
    return Measured(peaks, reports[0]["committed"] - not_for_arrays)


def assert_fits(peak, need, share, used=CLOSE):
    figures = f"a peak of {peak / share:.0f} bytes a point, and a need of {need / share:.0f}"
    assert peak <= need + BATCH_BYTES, f"understated: {figures}"
    assert peak >= used * need, f"overstated: {figures}"


class Run:
    """A traced `mpimst run` on float32 rows."""

    def __init__(self, folder, rows, ranks, **keywords):
        self.source = folder / "points.npy"
        self.out = folder / "out"
        self.shape = Shape(*rows.shape, 4, ranks)
        self.options = Options(**keywords)
        np.save(self.source, rows.astype(np.float32))
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in keywords.items()]
        self.measured = traced("run", self.source, "-o", self.out, *flags, ranks=ranks)
        # Every stage, even one that states no need of its own, is within what the run asked for.
        assert max(self.measured.peaks.values()) <= self.measured.admitted + BATCH_BYTES

    def assert_stages_fit(self, stages, need, **bounds):
        """A stage's need is beside the rows and the neighbour lists, which all stages hold."""
        held = self.shape.share * self.shape.row_bytes + neighbourhood.memory_held(self.shape, self.options)
        peak = max(self.measured.peaks[stage] for stage in stages)
        assert_fits(peak - held, need, self.shape.share, **bounds)

    def assert_command_fits(self, *arguments, **bounds):
        measured = traced(*arguments, ranks=self.shape.ranks)
        assert_fits(max(measured.peaks.values()), measured.admitted, self.shape.share, **bounds)


def cube(n, d=3):
    """Uniform points of a cube. With a larger `d` it lies askew in that many dimensions, and takes the IVF spanner."""
    random = np.random.default_rng(0)
    rows = random.random((n, 3))
    return rows if d == 3 else rows @ random.normal(size=(3, d))


@pytest.fixture(scope="module")
def default(tmp_path_factory):
    return Run(tmp_path_factory.mktemp("default"), cube(240_000, d=8), ranks=2, polish=0)


@pytest.fixture(scope="module")
def on_four_ranks(tmp_path_factory):
    return Run(tmp_path_factory.mktemp("four"), cube(320_000), ranks=4, stop_after="euler")


@pytest.fixture(scope="module")
def with_neighbours(tmp_path_factory):
    return Run(tmp_path_factory.mktemp("neighbours"), cube(160_000), ranks=2, neighbours=10, stop_after="tree")


def test_the_ivf_spanner(default):
    default.assert_stages_fit(["placement", "spanner"], ivf.memory_need(default.shape, Tuning.of(default.options)))


def test_the_kd_spanner(on_four_ranks):
    need = kd.memory_need(on_four_ranks.shape, neighbourhood.list_width(on_four_ranks.options))
    on_four_ranks.assert_stages_fit(["placement", "spanner"], need)


@pytest.mark.parametrize("name", ["default", "on_four_ranks"])
def test_the_spanning_forest(name, request):
    run = request.getfixturevalue(name)
    need = hierarchy.memory_need(run.shape, run.options.steps, is_default=True)
    run.assert_stages_fit(["graph", "boruvka", "weights"], need)


@pytest.mark.parametrize("name", ["default", "on_four_ranks"])
def test_the_euler_tour(name, request):
    run = request.getfixturevalue(name)
    run.assert_stages_fit(["euler tour"], tour.memory_need(run.shape))


def test_the_three_parts_and_the_join_of_their_layers(tmp_path):
    run = Run(tmp_path, cube(120_000), ranks=2, steps=6, stop_after="euler")
    parts = ["quadtree", "levels", "part 1", "part 2", "part 3"]
    run.assert_stages_fit(parts, hierarchy.memory_need(run.shape, run.options.steps), used=GENEROUS)
    run.assert_stages_fit(["euler tour"], tour.memory_need(run.shape, False), used=GENEROUS)


def test_the_lsh_spanner(tmp_path):
    run = Run(tmp_path, cube(20_000, d=8), ranks=2, spanner="lsh", epsilon=0.01, stop_after="tree")
    stages = ["quadtree", "spanner", "part 1", "part 2", "part 3"]
    run.assert_stages_fit(stages, lsh.memory_need(run.shape, run.options.epsilon), used=GENEROUS)


def test_the_tree_embedding(tmp_path):
    run = Run(tmp_path, cube(60_000, d=32), ranks=2, method="quadtree", stop_after="tree")
    run.assert_stages_fit(["quadtree"], baselines.embedding_need(run.shape), used=GENEROUS)


def test_the_exact_tree_and_the_audit(tmp_path):
    run = Run(tmp_path, cube(40_000, d=8), ranks=2, method="exact", audit=300, stop_after="tree")
    need = bottleneck.memory_need(run.shape) + brute_force.memory_need(run.shape)
    run.assert_stages_fit(["all pairs"], need, used=GENEROUS)
    run.assert_stages_fit(["audit"], audit.memory_need(run.shape), used=GENEROUS)


def test_the_search_for_neighbours_and_again_for_those_of_the_clumps(tmp_path):
    """Some rows have ten near copies, which crowd their lists. So over half of the points are searched twice."""
    rows = cube(50_000, d=8)
    near = rows[:4000].repeat(10, axis=0) + 1e-5 * np.random.default_rng(1).normal(size=(40_000, 8))
    run = Run(tmp_path, np.vstack([rows, near]), ranks=2, neighbours=15, stop_after="tree", effort=1)
    assert json.loads((run.out / "manifest.json").read_text())["clumps"] > 40_000
    held = run.shape.share * run.shape.row_bytes
    need = ivf.memory_need(run.shape, Tuning.of(run.options), neighbourhood.list_width(run.options))
    assert_fits(run.measured.peaks["spanner"] - held, need, run.shape.share)


def test_the_neighbour_graph(with_neighbours):
    need = graph.memory_need(with_neighbours.shape, with_neighbours.options.neighbours)
    with_neighbours.assert_stages_fit(["neighbour graph"], need, used=GENEROUS)


@pytest.mark.parametrize("against", [False, True])
def test_dedup_where_every_row_has_many_others_in_reach(tmp_path, against):
    path = tmp_path / "points.npy"
    np.save(path, cube(80_000 if against else 160_000, d=8).astype(np.float32))
    other = ["--against", path] if against else []
    if against:
        np.save(path := tmp_path / "moved.npy", np.load(other[1]) + np.float32(1e-3))
    measured = traced("dedup", path, *other, "--distance=0.15", "--effort=1", "-o", tmp_path / "near.npy", ranks=2)
    assert_fits(max(measured.peaks.values()), measured.admitted, 80_000, used=GENEROUS if against else CLOSE)


@pytest.mark.parametrize("name", ["default", "with_neighbours"])
def test_verify(name, request):
    run = request.getfixturevalue(name)
    run.assert_command_fits("verify", run.out, run.source)
