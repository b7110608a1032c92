import numpy as np
import pytest
from sklearn import cluster
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_mutual_info_score, adjusted_rand_score
from sklearn.utils.estimator_checks import check_estimator

import mpimst
from mpimst.api import fitted
from tests.support import SMALL, blobs


@pytest.mark.parametrize("name", ["HDBSCAN", "AverageLinkage", "KNeighborsTransformer"])
def test_scikit_learns_checks(name):
    check_estimator(getattr(mpimst, name)(), on_skip=None)


@pytest.mark.parametrize("name", ["HDBSCAN", "AverageLinkage"])
def test_new_rows_score_as_the_fitted_ones_do(name):
    rows, digits = load_digits(return_X_y=True)
    new = np.arange(len(rows)) % 4 == 0
    model = getattr(mpimst, name)().fit(rows[~new])
    assert np.array_equal(model.predict(rows[~new]), model.labels_)
    of_fitted = adjusted_mutual_info_score(digits[~new], model.labels_)
    assert adjusted_mutual_info_score(digits[new], model.predict(rows[new])) > 0.95 * of_fitted > 0.6
    assert 0 <= model.probabilities_.min() < model.probabilities_.max() == 1


def test_the_probabilities_are_scikit_learns_and_a_far_row_is_noise():
    rows = blobs(150, 2, spread=6)
    ours, theirs = mpimst.HDBSCAN(8, 1).fit(rows), cluster.HDBSCAN(8, 1, copy=True).fit(rows)
    assert adjusted_rand_score(ours.labels_, theirs.labels_) == 1
    np.testing.assert_allclose(ours.probabilities_, theirs.probabilities_, atol=0.02)
    assert ours.predict([[1e3, 1e3]]).tolist() == [-1]


def test_jobs_change_no_label():
    alone, shared = (mpimst.AverageLinkage(5, n_jobs=jobs).fit_predict(SMALL) for jobs in (None, 2))
    assert np.array_equal(alone, shared)


@pytest.mark.parametrize(("jobs", "ranks"), [(-1, 6), (-2, 5), (-6, None), (-9, None), (3, 3), (None, None)])
def test_negative_jobs_count_the_usable_cores(monkeypatch, jobs, ranks):
    asked = []

    def solve_alone(rows, ranks, **options):
        asked.append(ranks)
        return mpimst.solve(rows, **options)

    monkeypatch.setattr(fitted, "usable_cores", lambda: 6)
    monkeypatch.setattr(fitted, "solve", solve_alone)
    mpimst.HDBSCAN(n_jobs=jobs).fit(SMALL)
    assert asked == [ranks]


def test_a_least_size_beyond_the_limit_on_min_samples():
    groups = np.arange(2400) % 2
    rows = np.tile(np.random.default_rng(0).normal(size=(100, 2)), (24, 1)) + 50 * groups[:, None]
    model = mpimst.HDBSCAN(min_cluster_size=1100).fit(rows)
    assert np.array_equal(model.labels_, groups)
    assert model.predict([[0, 0], [50, 50], [500, 0]]).tolist() == [0, 1, -1]


@pytest.mark.parametrize(
    ("name", "parameters", "words"),
    [
        ("AverageLinkage", {"n_clusters": 0}, "n_clusters is 0"),
        ("AverageLinkage", {"n_jobs": 0}, "n_jobs is 0"),
        ("HDBSCAN", {"min_samples": 1001}, "min_samples is 1001"),
    ],
)
def test_a_bad_parameter_is_a_value_error(name, parameters, words):
    with pytest.raises(ValueError, match=words):
        getattr(mpimst, name)(**parameters).fit(SMALL)
