"""Where distances tie, the result is still the same on any ranks and at any budget."""

import numpy as np
import pytest
from mpi4py import MPI

from mpimst.base.options import Options
from mpimst.geometry.points import points_of
from mpimst.host.budget import Budget
from mpimst.pipeline.outline import solve
from mpimst.spanner import kmeans
from tests.support import new_machine, once, solved, whole

pytestmark = pytest.mark.mpi


def word_counts(random, n, d):
    """A few words in each row, drawn by Zipf's law."""
    chances = 1 / np.arange(1, d + 1)
    return random.multinomial(6, chances / chances.sum(), n).astype(np.uint8)


def bits(random, n, d):
    rows = (random.random((n, d)) < 3 / d).astype(np.uint8)
    rows[:, 0] = 1  # the cosine takes no zero row
    return rows


def lattice(random, n, d):
    """It has holes, and some points twice."""
    side = int(np.ceil(n ** (1 / d)))
    return random.integers(1, side + 1, (n, d))


def copies(random, n, d):
    """Rows that occur from once to hundreds of times."""
    distinct = random.integers(1, 4, (n // 2, d)).astype(np.float32)
    return np.concatenate([distinct, distinct[random.zipf(1.5, n // 2) % len(distinct)]])


KINDS = [
    (word_counts, 4000, 512),
    (word_counts, 4000, 48),
    (bits, 3000, 100),
    (lattice, 3000, 7),
    (lattice, 1500, 3),
    (copies, 3000, 12),
    (copies, 1000, 5),
]
OPTIONS = [
    {"neighbours": 15},
    {"neighbours": 6, "metric": "cosine"},
    {"min_samples": 5, "method": "boruvka"},
    {"min_samples": 4, "method": "exact", "metric": "cosine", "audit": 300},
]


def assert_same_in_any_batches(machine, monkeypatch, rows, batch, **options):
    """One rank with ample memory, against all ranks with batches of `batch` bytes."""
    options |= {"stop_after": "tree"}

    def on_one_rank():
        alone = new_machine(comm=MPI.COMM_SELF)
        arrays, totals = solve(alone, points_of(alone, rows.copy(), Options(**options)), Options(**options))
        return {key: whole(array) for key, array in arrays.items()} | totals

    wanted = once(on_one_rank)
    monkeypatch.setattr(Budget, "batch_bytes", batch)
    found = solved(machine, rows, "uneven", **options)
    assert [key for key in wanted if not np.array_equal(found[key], wanted[key])] == []


# Each kind of rows with two of the options, and each option with few and with many dimensions.
@pytest.mark.parametrize(("kind", "choice"), [(kind, (kind + step) % 4) for kind in range(7) for step in (0, 1)])
def test_the_result_does_not_depend_on_the_ranks_or_the_budget(machine, monkeypatch, kind, choice):
    random = np.random.default_rng([kind, choice])
    make, n, d = KINDS[kind]
    rows = make(random, n, d)
    batch = int(random.integers(150_000, 600_000))
    assert_same_in_any_batches(machine, monkeypatch, rows, batch, seed=int(random.integers(100)), **OPTIONS[choice])


def test_nor_in_a_deep_tree_of_centroids(machine, monkeypatch):
    monkeypatch.setattr(kmeans, "max_children", lambda _: 4)
    assert_same_in_any_batches(
        machine, monkeypatch, word_counts(np.random.default_rng(0), 6000, 200), 200_000, neighbours=8
    )


def test_nor_when_the_exact_method_replaces_most_of_its_first_tree(machine, monkeypatch):
    rows = bits(np.random.default_rng(0), 2500, 60)
    options = {"method": "exact", "metric": "cosine", "spanner": "lsh", "epsilon": 0.01}
    assert_same_in_any_batches(machine, monkeypatch, rows, 300_000, **options)
