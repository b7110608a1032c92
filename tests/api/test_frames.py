"""`solve`, `fit` and `predict` take the same inputs by the same rules, whichever library holds them."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

import mpimst
from mpimst.readers.frames import from_arrow
from mpimst.readers.rows import as_rows

ROWS = np.array([[0, 0, 0], [3, 4, 0], [3, 4, 12], [0, 0, 1]])  # their tree weighs 18
XYZ = dict(zip("xyz", ROWS.T.tolist(), strict=True))
IDS = [700, 20, 310, 5]
TEXT = ["a b", "[1] c", "2020-01-02", None]


class Stream:
    """It has the interface and nothing else, and can be read only once."""

    def __init__(self, columns):
        table = pa.table(columns)
        self._reader = pa.RecordBatchReader.from_batches(table.schema, table.to_batches(max_chunksize=3))

    def __arrow_c_stream__(self, requested_schema=None):
        return self._reader.__arrow_c_stream__(requested_schema)


def no_pyarrow():
    raise ImportError


@pytest.fixture(params=["pandas", "polars", "polars without pyarrow", "arrow", "stream"])
def frame_of(request, monkeypatch):
    if request.param == "polars without pyarrow":
        monkeypatch.setattr(from_arrow, "arrow", no_pyarrow)
    return {"pandas": pd.DataFrame, "arrow": pa.table, "stream": Stream}.get(request.param, pl.DataFrame)


def warnings_of(call, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        result = call(*arguments)
    assert all(warning.filename == __file__ for warning in caught)
    return result, [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    ("columns", "coordinates", "warning"),
    [
        (XYZ, ROWS, None),
        ({"embedding": ROWS.tolist()}, ROWS, None),
        ({"id": IDS, "embedding": ROWS.tolist(), "text": TEXT}, ROWS, "left out: 'id', 'text'"),
        ({"id": IDS, **XYZ, "text": TEXT}, ROWS, "left out: 'id', 'text'"),
        ({"id": IDS, **XYZ}, np.column_stack([IDS, ROWS]), "coordinates too: 'id'"),
    ],
)
def test_one_set_of_rules(frame_of, columns, coordinates, warning):
    result, of_solve = warnings_of(mpimst.solve, frame_of(columns))
    assert np.array_equal(result.weights, mpimst.solve(coordinates).weights)
    assert len(of_solve) == (warning is not None)
    assert all(warning in message for message in of_solve)
    for model in (mpimst.HDBSCAN(2), mpimst.AverageLinkage(2)):
        labels = model.fit_predict(coordinates)
        assert warnings_of(model.predict, frame_of(columns))[1] == of_solve
        assert warnings_of(model.fit, frame_of(columns))[1] == of_solve
        assert np.array_equal(model.labels_, labels)
        assert np.array_equal(warnings_of(model.predict, frame_of(columns))[0], labels)


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"a": ROWS.tolist(), "b": ROWS.tolist()}, "Pass one: 'a', 'b'"),
        ({**XYZ, "v": ["[1.5, 2.5]"] * 4}, "'v' may hold vectors"),
        ({**XYZ, "v": [{"a": 1.0, "b": 2.0}] * 4}, "'v' may hold vectors"),
        ({"v": [[1, 2], [1, 2], [1, 2], [3]]}, "row 3 has 1 numbers, but row 0 has 2"),
        ({"v": [[1, 2], [1, 2], [1, 2], None]}, "row 3 is (None|null)"),
        ({"v": [[1.0, 2], [1, 2], [1, 2], [1, None]]}, "row 3.* (None|null|NaN)"),
        ({**XYZ, "w": [1, 2, 3, None]}, "row 3.* (null|NaN)"),
        ({"x": [0.5] * 4, "t": [2**60 + 1] * 4, "text": TEXT}, "would round"),
        ({"id": IDS, "text": TEXT}, "no column of coordinates"),
    ],
)
def test_one_set_of_refusals(frame_of, columns, words):
    for call in (mpimst.solve, mpimst.HDBSCAN(2).fit):
        with pytest.raises(mpimst.InputError, match=words):
            call(frame_of(columns))


@pytest.mark.filterwarnings("ignore:the frame's coordinates")
def test_predict_takes_the_columns_that_were_fitted(frame_of):
    model = mpimst.AverageLinkage(4).fit(frame_of({"id": IDS, **XYZ, "text": TEXT}))
    assert model.feature_names_in_.tolist() == ["x", "y", "z"]
    later = {"z": XYZ["z"], "id": IDS, "y": XYZ["y"], "x": XYZ["x"], "price": IDS}
    labels, said = warnings_of(model.predict, frame_of(later))
    assert labels.tolist() == [0, 1, 2, 3]
    assert not said
    with pytest.raises(ValueError, match="lacks columns that were fitted: 'z'"):
        model.predict(frame_of({"x": XYZ["x"], "y": XYZ["y"], "id": IDS}))
    with pytest.warns(UserWarning, match="does not have valid feature names"):
        assert model.predict(pd.DataFrame(ROWS)).tolist() == [0, 1, 2, 3]

    model.fit(frame_of({"id": IDS, "embedding": ROWS.tolist()}))
    assert model.predict(frame_of({"other": ROWS[::-1].tolist(), "embedding": ROWS.tolist()})).tolist() == [0, 1, 2, 3]
    assert not hasattr(model, "feature_names_in_")


WITHOUT_NAMES = {
    "pandas series": pd.Series(list(ROWS)),
    "polars lists": pl.Series(ROWS.tolist()),
    "polars arrays": pl.Series(ROWS.astype(np.float32)),
    "polars objects": pl.Series(list(ROWS), dtype=pl.Object),
    "arrow array": pa.array(ROWS.tolist()),
    "arrow chunks": pa.chunked_array([ROWS[:1].tolist(), [], ROWS[1:].tolist()]),
    "arrow slice": pa.array([[9], *ROWS.tolist()])[1:],
    "arrow tensors": pa.FixedShapeTensorArray.from_numpy_ndarray(ROWS.astype(np.float16)),
    "csr": sparse.csr_array(ROWS),
    "coo": sparse.coo_matrix(ROWS),
}


@pytest.mark.parametrize("kind", WITHOUT_NAMES)
def test_columns_of_vectors_and_sparse_rows(kind):
    points = WITHOUT_NAMES[kind]
    assert mpimst.solve(points, stop_after="tree").weights.sum() == 18
    model = mpimst.AverageLinkage(4).fit(points)
    assert model.predict(points).tolist() == [0, 1, 2, 3]
    assert model.predict(ROWS[::-1]).tolist() == [3, 2, 1, 0]


def test_the_index_that_arrow_keeps_for_pandas_is_no_coordinate():
    table = pa.table(pd.DataFrame(XYZ, index=pd.Index(IDS, name="sku")))
    assert np.array_equal(as_rows(table)[:], ROWS)


def test_the_types_of_polars_that_arrow_lacks():
    hashes = pl.Series([2**100, 1, 2, 3], dtype=pl.Int128)
    assert np.array_equal(as_rows(pl.DataFrame({"id": hashes, "v": ROWS}))[:], ROWS)
    assert np.array_equal(as_rows(pl.DataFrame({"id": IDS, "v": WITHOUT_NAMES["polars objects"]}))[:], ROWS)


def test_any_slice_of_a_table_in_chunks():
    rows = np.arange(60.0).reshape(30, 2)
    table = pa.Table.from_batches(pa.table({"v": rows.tolist()}).to_batches(max_chunksize=4))
    for part in (slice(None), slice(3, 5), slice(5, 29, 11), slice(29, 30), slice(4, 4)):
        assert np.array_equal(as_rows(table)[part], rows[part])


def test_a_stream_that_breaks_is_not_taken_in_part():
    batch = pa.record_batch(XYZ)

    def batches():
        yield batch
        raise OSError("the connection is lost")

    with pytest.raises(mpimst.InputError, match="the connection is lost"):
        mpimst.solve(pa.RecordBatchReader.from_batches(batch.schema, batches()))


def test_a_lazy_frame_is_refused_with_a_recipe():
    with pytest.raises(mpimst.InputError, match=r"collect\(\)"):
        mpimst.solve(pl.LazyFrame(XYZ))
