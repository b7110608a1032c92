"""`KNeighborsTransformer`, and the IVF lists that a large fit keeps."""

import io
import pickle

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn import neighbors
from sklearn.cluster import DBSCAN
from sklearn.datasets import load_digits
from sklearn.pipeline import make_pipeline

import mpimst
from mpimst.api import ivf, nearest
from tests.support import ROOT, SMALL, blobs

LARGE = blobs(8200, 24, clusters=60, spread=1.5)


@pytest.fixture
def indexed(monkeypatch):
    """A few thousand rows get IVF lists, and a full scan is an error."""
    monkeypatch.setattr(ivf, "_FEWEST_ROWS", 2000)
    monkeypatch.setattr(nearest.NearestRows, "_by_products", lambda *_: pytest.fail("a full scan"))


def recall(graph, true):
    k = graph.indptr[1]
    np.testing.assert_allclose(graph.data, true[np.arange(len(true)).repeat(k), graph.indices], rtol=2e-5, atol=1e-12)
    distances = graph.data.reshape(-1, k)
    assert (np.diff(distances) >= 0).all()
    assert np.diff(np.sort(graph.indices.reshape(-1, k))).all()
    return np.mean(distances <= 1.0001 * np.sort(true)[:, k - 1 : k] + 1e-12)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_a_small_set_gets_scikit_learns_graph(metric):
    ours = mpimst.KNeighborsTransformer(5, metric)
    theirs = neighbors.KNeighborsTransformer(n_neighbors=5, metric=metric)
    for graph in (lambda model: model.fit_transform(SMALL[:150]), lambda model: model.transform(SMALL[150:])):
        found, wanted = graph(ours), graph(theirs)
        assert (found.format, found.shape) == ("csr", wanted.shape)
        assert np.array_equal(found.indices, wanted.indices)
        np.testing.assert_allclose(found.data, wanted.data, atol=1e-9)


def test_a_row_is_its_own_first_entry_among_its_copies():
    graph = mpimst.KNeighborsTransformer(2).fit_transform(np.ones((6, 2)))
    assert graph.indices.reshape(6, 3)[:, 0].tolist() == list(range(6))
    assert (graph.nnz, graph.data.any()) == (18, False)


def test_in_pipelines_with_precomputed_distances():
    rows, digits = load_digits(return_X_y=True)
    voting = neighbors.KNeighborsClassifier(5, metric="precomputed")
    pipeline = make_pipeline(mpimst.KNeighborsTransformer(5), voting).fit(rows[:1200], digits[:1200])
    assert pipeline.score(rows[1200:], digits[1200:]) > 0.95
    pipeline = make_pipeline(mpimst.KNeighborsTransformer(60), DBSCAN(3, metric="precomputed"))
    assert np.array_equal(pipeline.fit_predict(SMALL), DBSCAN(3).fit_predict(SMALL))


@pytest.mark.parametrize(
    ("metric", "change"),
    [
        ("euclidean", lambda rows: rows.astype(np.float16)),
        ("euclidean", lambda rows: (12 * rows).astype(np.int8)),
        ("euclidean", lambda rows: rows * 1e100 + 1e109),
        ("euclidean", lambda rows: rows.astype(np.float32).astype(float)),
        ("cosine", lambda rows: rows.astype(np.float32)),
        ("cosine", lambda rows: rows + 1),
    ],
)
def test_a_large_set_is_searched_by_its_lists(indexed, metric, change):
    fitted, new = np.split(change(LARGE), [8000])
    model = mpimst.KNeighborsTransformer(metric=metric).fit(fitted)
    assert model._index["nprobe"] < len(model._index["centroids"])
    assert recall(model.transform(new), cdist(new.astype(float), fitted.astype(float), metric)) > 0.9
    assert model.transform(fitted[::40]).indices[::16].tolist() == list(range(0, 8000, 40))
    assert np.array_equal(model.transform(new[:1]).indices, model.transform(new).indices[:16])


def test_the_graph_of_a_large_set_itself(indexed):
    rows = np.vstack([LARGE[:3000], LARGE[:1].repeat(900, axis=0)])
    model = mpimst.KNeighborsTransformer(8)
    graph = model.fit_transform(rows)
    assert graph.indices[::9].tolist() == list(range(len(rows)))
    assert recall(graph[::10], cdist(rows[::10], rows)) > 0.9
    assert recall(model.transform(rows[::10]), cdist(rows[::10], rows)) > 0.9


def test_a_row_far_from_all_is_searched_for_exactly(monkeypatch):
    monkeypatch.setattr(ivf, "_FEWEST_ROWS", 2000)
    fitted = LARGE[:3000].astype(np.float32)
    new = LARGE[-3:] * [[1], [1e9], [1e60]]
    assert recall(mpimst.KNeighborsTransformer(3).fit(fitted).transform(new), cdist(new, fitted)) == 1


class OnlyTheEstimator(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith("mpimst") or name == "AverageLinkage"
        return super().find_class(module, name)


def test_predict_takes_the_lists_and_so_does_a_pickle(indexed):
    model = mpimst.AverageLinkage().fit(LARGE[:4000])
    assert np.array_equal(model.predict(LARGE[:4000]), model.labels_)
    again = OnlyTheEstimator(io.BytesIO(pickle.dumps(model))).load()
    assert np.array_equal(again.predict(LARGE[4000:]), model.predict(LARGE[4000:]))


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_the_first_pickles_with_lists(indexed):
    samples = ROOT / "tests/samples/estimators"
    model, new_rows, labels = pickle.loads((samples / "indexed-average.pickle").read_bytes())
    assert set(labels) == {0, 1, 2}
    assert np.array_equal(model.predict(new_rows), labels)
    assert [len(layer) for layer in model.cluster_layers_] == [800] * 3

    model, new_rows, nearest_rows = pickle.loads((samples / "indexed-transformer.pickle").read_bytes())
    assert np.mean(model.transform(new_rows).indices == nearest_rows) > 0.95  # the search is approximate


@pytest.mark.parametrize(
    ("parameters", "rows", "words"),
    [
        ({"n_neighbors": 0}, SMALL, "n_neighbors is 0"),
        ({"metric": "manhattan"}, SMALL, "manhattan"),
        ({"metric": "cosine"}, [[1, 1], [0, 0]], "row 1 is a zero vector"),
    ],
)
def test_a_bad_argument_is_a_value_error(parameters, rows, words):
    with pytest.raises(ValueError, match=words):
        mpimst.KNeighborsTransformer(**parameters).fit(rows)
