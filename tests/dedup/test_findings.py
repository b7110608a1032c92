"""Near duplicates against brute force: what always holds, how few pairs are missed, and the same answer anywhere."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.spatial.distance import cdist

from mpimst.base.options import Options
from mpimst.base.units import MIB
from mpimst.dedup.findings import find_duplicates
from mpimst.geometry.points import points_of
from mpimst.host.budget import Budget
from tests.support import blobs, new_machine, once, rejoin, spill, split

pytestmark = pytest.mark.mpi


def found(machine, rows, limit, against=None, **options):
    """The partners and the distances of all rows, and the findings."""
    options = Options(**options)
    both = rows if against is None else np.vstack([against, rows])
    is_alone = machine.ranks == 1
    points = points_of(machine, machine.put_away(both.copy() if is_alone else split(both)), options)
    findings = find_duplicates(points, limit, len(both) - len(rows), options)
    join = np.asarray if is_alone else rejoin
    return join(findings.duplicate_of), join(findings.distances), findings


def between(rows, others, metric):
    rows, others = rows.astype(float), others.astype(float)
    if metric == "euclidean":
        return np.linalg.norm(rows - others, axis=1)
    return 1 - (rows * others).sum(axis=1) / np.linalg.norm(rows, axis=1) / np.linalg.norm(others, axis=1)


def assert_guarantee(rows, limit, partners, distances, metric="euclidean"):
    dropped = np.flatnonzero(partners >= 0)
    assert (partners[dropped] < dropped).all()
    assert (partners[partners[dropped]] == -1).all()
    assert (distances[dropped] <= limit).all()
    assert np.isnan(distances[partners < 0]).all()
    np.testing.assert_allclose(distances[dropped], between(rows[dropped], rows[partners[dropped]], metric), atol=1e-13)


def share_missed(rows, limit, partners, metric="euclidean"):
    """Of the rows that stay, those with an earlier one that stays within the limit."""
    staying = rows[partners < 0].astype(float)
    return once(lambda: np.tril(cdist(staying, staying, metric) <= limit, -1).any(axis=1).mean())


def serial_greedy(rows, limit):
    staying = [0]
    for row in range(1, len(rows)):
        if cdist(rows[row : row + 1], rows[staying]).min() > limit:
            staying.append(row)
    return staying


def families(n, d, seed=0):
    """Near copies at many distances, in families of very unequal sizes, with exact copies among them."""
    random = np.random.default_rng(seed)
    originals = blobs(n // 3, d, spread=1, seed=seed)
    parents = (len(originals) * random.random(n) ** 3).astype(int)
    noise = random.choice([0, 0.01, 0.05, 0.1, 0.15], (n, 1)) * random.normal(size=(n, d))
    return (originals[parents] + noise).astype(np.float32)


@pytest.mark.parametrize(("metric", "limit"), [("euclidean", 0.9), ("cosine", 0.006)])
def test_every_dropped_row_has_a_partner_and_few_pairs_stay(machine, metric, limit):
    rows = families(9000, 32)
    partners, distances, findings = found(machine, rows, limit, metric=metric)
    assert_guarantee(rows, limit, partners, distances, metric)
    assert 0.3 < np.mean(partners < 0) < 0.6
    assert share_missed(rows, limit, partners, metric) <= 0.002
    assert findings.staying == np.count_nonzero(partners < 0)


def test_the_answer_is_the_same_alone_in_small_batches_and_with_scratch_files(machine, folder, monkeypatch):
    rows = families(6000, 24)
    alone = once(lambda: found(new_machine(comm=MPI.COMM_SELF), rows, 0.8)[:2])
    np.testing.assert_array_equal(found(machine, rows, 0.8)[:2], alone)
    monkeypatch.setattr(Budget, "batch_bytes", MIB // 2)
    np.testing.assert_array_equal(found(spill(new_machine(), folder), rows, 0.8)[:2], alone)


def test_a_small_set_gets_the_serial_greedy_choice(machine):
    rows = blobs(200, 3, spread=2)
    partners, _, _ = found(machine, rows, 0.7)
    assert np.flatnonzero(partners < 0).tolist() == serial_greedy(rows, 0.7)


@pytest.mark.parametrize("steps_in_reach", [1, 3, 40])
@pytest.mark.parametrize("is_shuffled", [False, True])
def test_a_long_chain_is_thinned_and_not_swallowed(machine, steps_in_reach, is_shuffled):
    rows = np.arange(6000.0)[:, None] * np.full(16, 0.25)  # a step is 1
    if is_shuffled:
        rows = np.random.default_rng(0).permutation(rows)
    limit = steps_in_reach + 0.5
    partners, distances, _ = found(machine, rows, limit)
    assert_guarantee(rows, limit, partners, distances)
    assert share_missed(rows, limit, partners) <= 0.02


def test_a_group_far_larger_than_any_list_keeps_one_row(machine):
    random = np.random.default_rng(0)
    rows = np.vstack([random.normal(size=(500, 16)), 5 + 1e-3 * random.normal(size=(20_000, 16))]).astype(np.float32)
    partners, _, _ = found(machine, rows, 0.1)
    assert partners.tolist() == [-1] * 501 + [500] * 19_999


def test_a_million_copies_of_one_row(machine):
    rows = np.ones((1_000_000, 4), np.float32)
    rows[[0, 7]] = [[9], [9.01]]
    partners, distances, findings = found(machine, rows, 0.1)
    assert partners[:8].tolist() == [-1, -1, 1, 1, 1, 1, 1, 0]
    assert (partners[8:] == 1).all()
    assert not distances[8:].any()
    assert (findings.staying, findings.would_stay[0]) == (2, 3)


@pytest.mark.parametrize("dtype", [np.uint8, np.float16, np.float32, np.float64])
def test_a_pair_at_exactly_the_distance_counts_and_one_just_beyond_does_not(machine, dtype):
    rows = np.array([[0, 0], [3, 4], [100, 100]], dtype)
    assert found(machine, rows, 5)[0].tolist() == [-1, 0, -1]
    assert found(machine, rows, np.nextafter(5, 0))[0].tolist() == [-1, -1, -1]
    assert found(machine, rows[:1], 5)[0].tolist() == [-1]


def test_at_no_distance_equal_rows_go_and_under_the_cosine_multiples_too(machine):
    rows = np.array([[1, 2], [2, 4], [1, 2], [1, 2.001]], np.float32)
    assert found(machine, rows, 0)[0].tolist() == [-1, -1, 0, -1]
    assert found(machine, rows, 0, metric="cosine")[0].tolist() == [-1, 0, 0, -1]


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_scale_does_not_matter(machine, scale):
    rows = families(1500, 8).astype(float)
    partners, _, _ = found(machine, rows * scale, 0.4 * scale)
    assert_guarantee(
        rows, 0.4 + 1e-12, partners, np.where(partners < 0, np.nan, between(rows, rows[partners], "euclidean"))
    )
    assert share_missed(rows, 0.4, partners) <= 0.005


def test_the_summarys_figures_are_near_the_truth(machine):
    rows = families(4000, 32)
    partners, distances, findings = found(machine, rows, 0.9)
    assert sorted(findings.would_stay) == pytest.approx([0, 0.09, 0.18, 0.45])
    assert findings.would_stay[0] == len(np.unique(rows, axis=0))
    assert findings.would_stay[0.45] == pytest.approx(once(lambda: len(serial_greedy(rows, 0.45))), rel=0.03)
    examples = findings.examples
    assert len(examples) == 5
    assert np.array_equal(examples["duplicate_of"], partners[examples["row"]])
    assert np.array_equal(examples["distance"], np.sort(distances[examples["row"]]))


def test_the_estimate_sees_pairs_that_a_search_has_missed(machine, monkeypatch):
    monkeypatch.setattr("mpimst.dedup.findings.drop_near_duplicates", lambda *_: {})
    rows = np.random.default_rng(0).normal(size=(4000, 16))
    rows[3000:3500] = rows[:500] + 1e-3
    assert found(machine, rows, 0.1)[2].missed == pytest.approx(0.25, abs=0.03)


@pytest.mark.parametrize(("metric", "limit"), [("euclidean", 0.9), ("cosine", 0.006)])
def test_against_finds_what_brute_force_does(machine, metric, limit):
    rows, other = np.split(families(9000, 32), [4000])
    partners, distances, findings = found(machine, rows, limit, against=other, metric=metric)
    nearest = once(lambda: cdist(rows, other, metric).min(axis=1))
    dropped = partners >= 0
    assert dropped.sum() >= 0.995 * np.count_nonzero(nearest <= limit) > 1000
    assert (distances[dropped] <= limit).all()
    np.testing.assert_allclose(distances[dropped], between(rows[dropped], other[partners[dropped]], metric), atol=1e-13)
    assert findings.rows == len(rows)
    alone = once(lambda: found(new_machine(comm=MPI.COMM_SELF), rows, limit, against=other, metric=metric)[0])
    assert np.array_equal(partners, alone)


def test_against_does_not_compare_the_inputs_own_rows(machine):
    rows = np.array([[0.0], [0], [0.1], [5], [5], [7.9]])
    partners, _, _ = found(machine, rows, 0.5, against=np.array([[8.0], [5], [5], [7.7]]))
    assert partners.tolist() == [-1, -1, -1, 1, 1, 0]
