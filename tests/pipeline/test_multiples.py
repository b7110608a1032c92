"""Under the cosine, a row and its multiples are one point."""

import numpy as np
import pytest

from mpimst.base.options import Options
from mpimst.geometry.cosine import unit_rows
from mpimst.geometry.points import first_equal_rows, points_of
from tests.support import rejoin, solved, split

pytestmark = pytest.mark.mpi

COUNT = 300


def with_multiples(d, dtype, largest, factors):
    """Distinct directions, and then all of them times each factor."""
    rows = np.random.default_rng(d).integers(largest, size=(4 * COUNT, d))
    rows[:, 0] = largest
    rows = np.unique(rows, axis=0)[:COUNT].astype(dtype)
    return np.vstack([rows, *(rows * dtype(factor) for factor in factors)])


EXACT = {
    "bytes": with_multiples(20, np.uint8, 23, (3, 11)),
    "half": with_multiples(4, np.float16, 60, (7, 33)),
    "single": with_multiples(50, np.float32, 999, (0.375, 12345)),
    "double": with_multiples(3, np.float64, 10**6, (10**9 + 7, 3 * 2.0**600)),
    "beyond float64": with_multiples(3, np.int64, 10**6, (10**12 + 39, 3**27)),
}
NORMAL = np.random.default_rng(0).normal(size=(COUNT, 30))
ROUNDED = {f"rounded in {d} columns": np.vstack([NORMAL * factor for factor in (1, 3, 0.1)])[:, :d] for d in (3, 30)}


@pytest.mark.parametrize("case", EXACT)
def test_multiples_are_duplicates(machine, case):
    units = unit_rows(EXACT[case], np.float64)
    assert np.array_equal(units, np.tile(units[:COUNT], (3, 1)))
    points = points_of(machine, split(EXACT[case]), Options(metric="cosine"))
    assert np.array_equal(rejoin(first_equal_rows(machine, points)), np.tile(np.arange(COUNT), 3))


@pytest.mark.parametrize("options", [{}, {"method": "exact", "min_samples": 3}], ids=str)
@pytest.mark.parametrize("case", EXACT | ROUNDED)
def test_multiples_are_at_distance_zero_and_nothing_else_is(machine, case, options):
    found = solved(machine, (EXACT | ROUNDED)[case], metric="cosine", neighbours=3, stop_after="tree", **options)
    assert np.array_equal(found["mst/weights"] == 0, np.arange(3 * COUNT - 1) < 2 * COUNT)
    assert ((found["graph/distances"] == 0) == [True, True, False]).all()


def test_a_tiny_angle_is_no_multiple(machine):
    found = solved(machine, np.array([[1, 1e-20], [1, 3e-20]]), metric="cosine", stop_after="tree")
    np.testing.assert_allclose(found["mst/weights"], [2e-40])
