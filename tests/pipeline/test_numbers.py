"""Numbers that are easy to get wrong, each with its right answer."""

import numpy as np
import pytest

from tests.support import blobs, solved

pytestmark = pytest.mark.mpi

CORNERS = np.array([[0, 0], [3, 4], [3, 16], [11, 31]])  # 5, 12 and 17 apart
RIGHT = {
    "duplicates": (CORNERS[[0, 1, 0, 1, 0]], [0, 0, 0, 5]),
    **{
        f"minus zero in {kind}": (np.array([[0.0, -0.0], [3, 4], [-0.0, 0.0]], kind), [0, 5])
        for kind in ("f2", "f4", "f8")
    },
    "float32 far from the origin": ((CORNERS + 16e6).astype("f4"), [5, 12, 17]),
    "tight clusters far apart": (np.vstack([CORNERS / 1024, CORNERS / 1024 + 2**40]), np.repeat([5, 12, 17], 2) / 1024),
    "an outlier": (np.vstack([CORNERS * 1e-3, [1e12, 0]]), [5e-3, 12e-3, 17e-3, 1e12]),
    "1e100": (CORNERS * 1e100, [5e100, 12e100, 17e100]),
    "1e-100": (CORNERS * 1e-100, [5e-100, 12e-100, 17e-100]),
    "the ends of float32": (np.array([[-3 * 2.0**126], [3 * 2.0**126]], "f4"), [6 * 2.0**126]),
    "uint8": (np.array([[0], [255], [1]], "u1"), [1, 254]),
    "int8": (np.array([[-128], [127], [126]], "i1"), [1, 254]),
    "timestamps": (CORNERS + 1_700_000_000 * 10**9, [5, 12, 17]),
    "booleans": (np.array([[0, 0, 0, 0, 0], [1, 1, 1, 1, 0], [1, 1, 1, 1, 1]], bool).astype("u1"), [1, 2]),
    "20,000 columns": (np.arange(60, dtype="f4")[:, None].repeat(20_000, axis=1), [20_000**0.5] * 59),
}


@pytest.mark.parametrize("method", ["hierarchy", "exact"])
@pytest.mark.parametrize("case", RIGHT)
def test_the_right_weights(machine, case, method):
    rows, wanted = RIGHT[case]
    weights = solved(machine, rows, method=method, stop_after="tree")["mst/weights"]
    assert len(weights) == len(rows) - 1
    np.testing.assert_allclose(weights[: len(wanted)], wanted, rtol=1e-12)


@pytest.mark.parametrize(("d", "kind"), [(2, "f8"), (48, "f4")])
def test_an_outlier_spoils_nothing_in_many_cells(machine, d, kind):
    rows = blobs(6000, d, spread=3).astype(kind)
    exact = solved(machine, rows, method="exact", stop_after="tree")["mst_weight"]
    weights = solved(machine, np.insert(rows, 0, 1e12, axis=0), stop_after="tree")["mst/weights"]
    assert exact * (1 - 1e-9) <= weights[:-1].sum() <= exact * 1.002


@pytest.mark.parametrize("kinds", [("u1", "i2", "i4", "i8", "f2", "f8"), ("f4", "f8")])
def test_the_same_values_give_the_same_tree_in_any_type(machine, kinds):
    rows = blobs(4000, 300, clusters=2, spread=2) * 10 + 128
    rows = rows.clip(0, 255).astype(kinds[0])
    first, *others = (solved(machine, rows.astype(kind), stop_after="tree")["mst/edges"] for kind in kinds)
    assert all(np.array_equal(first, other) for other in others)
