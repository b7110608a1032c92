"""From scratch files, and in many small batches, every method gives the result that it gives in memory."""

import numpy as np
import pytest

from mpimst.host.budget import Budget
from tests.support import blobs, new_machine, solved, spill

pytestmark = pytest.mark.mpi


def with_copies(n, d, dtype):
    """A tenth of the rows have exact copies, and a few have more near copies than neighbours."""
    random = np.random.default_rng(0)
    rows = blobs(n, d, spread=2)
    near = rows[: n // 20].repeat(8, axis=0)
    rows = np.vstack([rows, rows[-n // 10 :].repeat(2, axis=0), near + 0.02 * random.normal(size=near.shape)])
    return random.permutation(100 * rows + 2000 if np.dtype(dtype).kind in "iu" else rows).astype(dtype)


@pytest.mark.parametrize(
    ("n", "d", "dtype", "options"),
    [
        (2000, 24, np.float16, {"metric": "cosine", "neighbours": 6, "polish": 1}),
        (700, 12, np.uint16, {"method": "exact", "min_samples": 4, "audit": 50, "stop_after": "tree"}),
        (600, 3, np.float64, {"neighbours": 6, "stop_after": "tree"}),
        (100, 8, np.int64, {"paper": True, "epsilon": 0.01}),
    ],
    ids=["cosine with neighbours", "exact with cores", "few dimensions", "paper"],
)
def test_the_result_is_the_same_bit_for_bit(machine, tmp_path, monkeypatch, n, d, dtype, options):
    rows = with_copies(n, d, dtype)
    monkeypatch.setattr(Budget, "batch_bytes", 200_000)
    wanted = solved(machine, rows, **options)
    for module in ("mpc.ghosts", "spanner.probes"):
        monkeypatch.setattr(f"mpimst.{module}.free_bytes", lambda *_: 400_000)
    spilling = spill(new_machine(), tmp_path)
    found = solved(spilling, rows, **options)
    assert found.keys() == wanted.keys()
    assert all(np.array_equal(found[key], wanted[key]) for key in wanted)
    assert sum(stage.scratch_read for stage in spilling.ledger.stages) > rows.nbytes
    assert ("clumps" in found) == ("neighbours" in options)
