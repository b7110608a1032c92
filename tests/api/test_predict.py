"""`predict` agrees with `fit`."""

import math
import pickle

import numpy as np
import pytest
from sklearn.datasets import load_digits

import mpimst
from mpimst.api import nearest
from tests.support import ROOT

DIGITS = load_digits().data[:600]
NOISY = DIGITS + np.random.default_rng(0).normal(size=DIGITS.shape) / 10  # which float32 has to round


@pytest.fixture(params=["HDBSCAN", "AverageLinkage"])
def estimator(request):
    return getattr(mpimst, request.param)(10)


def with_offset(rows, offset):
    moved = rows.copy()
    moved[:, 0] += offset
    return moved


CHANGES_OF_UNITS = {
    "seconds": lambda rows: with_offset(rows, 1.7e9),
    "nanoseconds": lambda rows: rows.astype(np.int64) + 1_700_000_000_000_000_000,
    "huge": lambda rows: rows * 2.0**700,
    "tiny": lambda rows: rows * 2.0**-700,
    "huge float32": lambda rows: (rows * 2.0**120).astype(np.float32),
}


@pytest.mark.parametrize("units", CHANGES_OF_UNITS)
def test_offsets_and_magnitudes(estimator, units):
    rows = CHANGES_OF_UNITS[units](DIGITS)
    estimator.fit(rows[:500])
    assert estimator.labels_.max() > 3
    predicted = estimator.predict(rows)
    assert np.array_equal(predicted[:500], estimator.labels_)
    assert np.array_equal(predicted[500:], estimator.fit(DIGITS[:500]).predict(DIGITS[500:]))


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_rows_that_were_encoded_again_keep_their_labels(estimator, metric):
    estimator.set_params(metric=metric).fit(NOISY)
    copies = [NOISY + 1e-9, NOISY.astype(np.float32), NOISY.astype(np.float16), NOISY.round(1)]
    if metric == "cosine":
        copies += [NOISY * 3, NOISY * 1e250, NOISY * 1e-250, NOISY / np.linalg.norm(NOISY, axis=1, keepdims=True)]
    for copy in copies:
        assert np.array_equal(estimator.predict(copy), estimator.labels_)


def test_the_caller_may_change_its_array(estimator):
    rows = DIGITS.copy()
    estimator.fit(rows)
    rows *= 100
    assert np.array_equal(estimator.predict(DIGITS), estimator.labels_)


@pytest.mark.parametrize(
    ("metric", "value", "words"),
    [("cosine", 0, "row 1 is a zero vector"), ("euclidean", 1e300, "row 1, column 0 is 1e.300, beyond")],
)
def test_what_fit_refuses_so_does_predict(estimator, metric, value, words):
    estimator.set_params(metric=metric).fit(DIGITS[:50])
    rows = DIGITS[:50].copy()
    rows[1] = value
    for method in (estimator.predict, estimator.fit):
        with pytest.raises(ValueError, match=words):
            method(rows)


@pytest.mark.parametrize("name", ["average", "average-cosine-float32", "hdbscan-frame", "hdbscan-cosine"])
@pytest.mark.filterwarnings("ignore:X does not have valid feature names", "ignore:Trying to unpickle")
def test_the_pickles_of_the_first_release(name):
    model, new_rows, labels = pickle.loads((ROOT / f"tests/samples/estimators/{name}.pickle").read_bytes())
    assert {0, 1, 2} <= set(labels)
    assert np.array_equal(model.predict(new_rows), labels)
    if name == "hdbscan-frame":
        import pandas as pd

        frame = pd.DataFrame(new_rows, columns=["x", "y", "z"])
        assert np.array_equal(model.predict(frame[["z", "x", "y"]].assign(id=7)), labels)


def awkward_rows(kind, d):
    rng = np.random.default_rng(0)
    normal = rng.normal(size=(230, d))
    small = rng.integers(0, 3, (230, d))
    halves = np.arange(230)[:, None] % 2
    return {
        "ties": small.astype(np.uint8),
        "float16": normal.astype(np.float16),
        "two far groups": normal + 1e12 * halves,
        "all magnitudes": normal * 10.0 ** rng.integers(-250, 250, (230, 1)),
        "both ends of int64": small + np.where(halves, -(2**63), 2**63 - 3),
        "top of uint64": small.astype(np.uint64) + np.uint64(2**64 - 3),
    }[kind]


@pytest.mark.parametrize("d", [2, 20])
@pytest.mark.parametrize(
    "kind", ["ties", "float16", "two far groups", "all magnitudes", "both ends of int64", "top of uint64"]
)
def test_the_search_is_exact(monkeypatch, kind, d):
    monkeypatch.setattr(nearest, "_TILE", 32)
    rows = awkward_rows(kind, d)
    fitted = rows[:200]
    queries = rows[198:]
    gaps = queries.astype(object)[:, None] - fitted.astype(object)  # in Python's numbers, whose integers are exact
    true = np.array([[math.hypot(*gap) for gap in of_query] for of_query in gaps])
    found = nearest.NearestRows(fitted, 7, "euclidean", 1).of(queries)
    np.testing.assert_allclose(found.distances, np.sort(true)[:, :7], rtol=1e-13)
    np.testing.assert_allclose(np.take_along_axis(true, found.rows, axis=1), found.distances, rtol=1e-13)
    assert all(len(set(of_query)) == 7 for of_query in found.rows)
