"""The two properties of a 2-hop spanner, measured against all pairs."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from mpimst.arrays.hashing import Rng
from mpimst.geometry.points import Points
from mpimst.mst.candidates import grid_quadtree, lsh_edges
from mpimst.mst.levels import checkpoint_level
from mpimst.spanner.lsh import Family
from tests.support import blobs, duplicates_of, new_machine, rejoin, split, with_levels

pytestmark = pytest.mark.mpi

random = np.random.default_rng(1)
CASES = {
    "plane": (random.random((400, 2)), 0.1),
    "clusters": (blobs(400, 100, clusters=40, spread=50), 0.3),
    "many scales": (np.cumsum(2.0 ** random.uniform(-12, 0, (400, 1)) * random.normal(size=(400, 8)), axis=0), 0.2),
}


def spanner(rows, epsilon):
    """For each pair, its distance and the first level that has it as an edge; and each level's cells."""
    machine = new_machine()
    points = Points(machine, split(rows, "uneven"))
    duplicates = duplicates_of(points)
    cells, scale = tree = grid_quadtree(machine, points, duplicates, Rng(0))
    batches = lsh_edges(machine, points, duplicates, tree, epsilon, Rng(0))
    edges = rejoin(np.concatenate([with_levels(machine, batch, cells, scale) for batch in batches]))
    level = np.full((len(rows),) * 2, np.inf)
    level[edges["u"], edges["v"]] = level[edges["v"], edges["u"]] = edges["level"]
    cell = {t: cells.find(np.arange(len(rows)), checkpoint_level(t) + 1) for t in range(1, scale.top + 1)}
    stretch = Family.of(len(rows), epsilon).stretch
    return SimpleNamespace(level=level, cell=cell, unit=2.0**scale.log_unit, between=cdist(rows, rows), stretch=stretch)


@pytest.fixture(scope="module", params=CASES)
def found(request):
    return spanner(*CASES[request.param])


def test_no_edge_is_too_long_for_its_level_or_leaves_its_cell(found):
    for t, cell in found.cell.items():
        u, v = np.nonzero(found.level <= t)
        assert (found.between[u, v] <= found.unit * 2**t).all()
        assert np.array_equal(cell[u], cell[v])


def test_near_pairs_are_two_short_edges_apart(found):
    indirect = 0
    for t, cell in found.cell.items():
        length = found.unit * 2**t
        held = (found.level <= t + np.ceil(np.log2(found.stretch))) & (found.between <= found.stretch * length)
        held = held | np.eye(len(cell), dtype=bool)
        near = (found.between <= length) & (cell[:, None] == cell)
        assert (held.astype(np.float32) @ held)[near].all()
        indirect += (near & ~held).sum()
    assert indirect > 0


def test_epsilon_trades_edges_for_stretch():
    few, many = (spanner(CASES["plane"][0], epsilon) for epsilon in (0.05, 0.4))
    assert (few.stretch, many.stretch) == (22, 4.5)
    assert np.isfinite(few.level).sum() < np.isfinite(many.level).sum() < 0.25 * many.level.size
