import numpy as np
import pytest
from sklearn import cluster
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_mutual_info_score, adjusted_rand_score
from sklearn.utils.estimator_checks import check_estimator

import mpimst
from tests.support import SMALL, blobs


@pytest.mark.parametrize("name", ["HDBSCAN", "AverageLinkage"])
def test_scikit_learns_checks(name):
    check_estimator(getattr(mpimst, name)(), on_skip=None)


@pytest.mark.parametrize("name", ["HDBSCAN", "AverageLinkage"])
def test_new_rows_score_as_the_fitted_ones_do(name):
    rows, digits = load_digits(return_X_y=True)
    new = np.arange(len(rows)) % 4 == 0
    model = getattr(mpimst, name)().fit(rows[~new])
    assert np.array_equal(model.predict(rows[~new]), model.labels_)
    fitted = adjusted_mutual_info_score(digits[~new], model.labels_)
    assert adjusted_mutual_info_score(digits[new], model.predict(rows[new])) > 0.95 * fitted > 0.6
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


def test_a_bad_parameter_is_a_value_error():
    with pytest.raises(ValueError, match="n_clusters is 0"):
        mpimst.AverageLinkage(0).fit(SMALL)
