"""Frames, objects, bfloat16 and sparse matrices, from Python."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from ml_dtypes import bfloat16, float8_e5m2
from scipy import sparse

import mpimst
from mpimst.base.options import Options
from mpimst.host.budget import Budget
from mpimst.host.world import world
from mpimst.readers.memory import share_rows, survey_arrays
from mpimst.readers.rows import as_rows
from tests.support import rejoin, split

ROWS = np.array([[0, 0, 0], [3, 4, 0], [3, 4, 12], [0, 0, 1]])
FRAME, VECTORS = pd.DataFrame(ROWS, columns=[*"xyz"]), pd.Series(list(ROWS))
WORDS = ["a b", "[1] c", "2020-01-02", None]
ARROW_LISTS = pd.Series(ROWS.tolist(), dtype=pd.ArrowDtype(pa.list_(pa.float32())))

PLAIN = {
    "nullable": FRAME.astype({"x": "Float64", "y": "UInt8"}),
    "arrow": FRAME.astype({"x": "double[pyarrow]", "z": "int16[pyarrow]"}),
    "objects in a frame": FRAME.astype({"x": object}).assign(y=list(map(Decimal, "0440"))),
    "sparse frame": FRAME.astype(pd.SparseDtype(float, 0)),
    "objects": ROWS.astype(object),
    "mixed objects": np.array([[0, False, Decimal(0)], [3, 4, 0], [3.0, np.int8(4), 12], [0, 0, True]], object),
    "series of arrays": VECTORS,
    "series of lists of one list": pd.Series(ROWS[:, None].tolist()),
    "series of bfloat16": pd.Series(list(ROWS.astype(bfloat16))),
    "arrow series": ARROW_LISTS,
    "one column of vectors": VECTORS.to_frame(),
    "arrow table": pa.Table.from_batches(pa.table(FRAME).to_batches(max_chunksize=1)),
    "polars frame": pl.DataFrame({"id": [5, 60, 7, 8], "v": ROWS.astype("f4"), "text": WORDS}),
    "bfloat16": ROWS.astype(bfloat16),
    "float8": ROWS.astype(float8_e5m2),
    "csr": sparse.csr_matrix(ROWS),
    "csc": sparse.csc_array(ROWS.astype("f4")),
    "lil": sparse.lil_array(ROWS),
}
TABLES = {
    "'year', 'text'": pd.DataFrame({"year": [1, 9, 20, 23], "v": VECTORS, "text": WORDS}),
    "'year', 'tags'": pd.DataFrame({"year": 1.5, "v": ARROW_LISTS, "tags": [["a"], [], ["b", "c"], None]}),
    "'id', 'text', 'day'": FRAME.assign(id=[5, 60, 7, 8], text=WORDS, day=pd.Timestamp(0)),
}


def shared(machine, points, layout):
    places = split(np.arange(points.shape[0]), layout)
    with machine.agreed():
        own = points.take(places) if isinstance(points, pa.Table) else getattr(points, "iloc", points)[places]
        rows = as_rows(own)
        share = share_rows(machine, rows, survey_arrays(machine, rows, Options()))
    return rejoin(share)


@pytest.mark.mpi
@pytest.mark.parametrize("kind", [*PLAIN, *TABLES])
def test_the_points_come_through(machine, layout, monkeypatch, kind):
    monkeypatch.setattr(Budget, "batch_bytes", 50)
    assert np.array_equal(shared(machine, (PLAIN | TABLES)[kind], layout), ROWS)


@pytest.mark.mpi
def test_truths_and_long_integers(machine):
    frame = FRAME.assign(a=ROWS[:, 0] > 0, b=pd.array(ROWS[:, 2] > 0), c=pd.array(2**60 + ROWS[:, 2]))
    wanted = np.column_stack([ROWS, ROWS[:, [0, 2]] > 0, 2**60 + ROWS[:, 2]])
    assert shared(machine, frame, "even").tolist() == wanted.tolist()


@pytest.mark.mpi
@pytest.mark.parametrize("left", TABLES)
def test_columns_that_are_left_out_are_named(recwarn, left):
    own = TABLES[left].iloc[split(np.arange(4))]
    assert mpimst.solve(own, comm=world(), stop_after="tree").manifest["mst_weight"] == 18
    said = [(str(warning.message).split("left out: ")[-1], warning.filename) for warning in recwarn]
    assert said == [(left, __file__)] * (len(own) > 0)


def test_a_frame_of_numbers_is_taken_whole():
    with pytest.warns(UserWarning, match="coordinates too: 'id'"):
        assert mpimst.solve(FRAME.rename(columns={"z": "id"}), stop_after="tree").weights.sum() == 18


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("points", "words"),
    [
        *[
            (FRAME.assign(v=[cell] * 4), "column 'v' may hold vectors")
            for cell in ("[1. 2.\n ... 3.]", "1,2", "1:0.5 7:2", "array([1])", b"ab", {"values": [1]}, ["1", "2"])
        ],
        (FRAME.assign(v=VECTORS, w=VECTORS), "Pass one: 'v', 'w'"),
        (FRAME.assign(v=[[1], [2], [3], None]), "is None, not a vector|other columns|columns, but"),
        (FRAME.assign(v=[1, 2, 3, "n/a"]), "'n/a'"),
        (FRAME.assign(v=pd.array([1, 2, 3, None])), "missing|NaN"),
        (FRAME.assign(v=1j), "complex"),
        (FRAME.assign(v=0.5, t=pd.array([2**60 + 1] * 4), b=True), "would round"),
        (pd.DataFrame({"text": ["a"] * 4}), "no column of coordinates"),
        (pd.Series([[1, 2]] * 3 + [[1]]), "has 1 numbers, but row 0 has 2"),
        (pd.Series([np.eye(2)] * 4), "not a vector"),
        (np.array([[1, 2]] * 3 + [[1, "2"]], object), "column 1 is '2'"),
        (np.array([[0.5, 1]] + [[1, 2**60 + 1]] * 3, object), "would round"),
        (np.array([[1, 10**400]] * 4, object), "too large"),
        (sparse.csr_array([[1], [0], [0], [np.nan]]), "row 3, column 0 is NaN"),
    ],
)
def test_refusals(machine, points, words):
    with pytest.raises(mpimst.InputError, match=words):
        shared(machine, points, "even" if machine.ranks < 4 else "uneven")  # the odd row has another beside it


@pytest.mark.parametrize("ranks", [None, 3])
def test_a_sparse_matrix_that_cannot_be_made_dense(ranks):
    with pytest.raises(mpimst.BudgetError, match="Use --memory"):
        mpimst.solve(sparse.coo_array(([1.0], ([5], [7])), (10**10, 10**6)), ranks=ranks)


def test_new_processes():
    assert mpimst.solve(sparse.coo_matrix(ROWS), ranks=3, stop_after="tree").weights.sum() == 18
    with pytest.warns(UserWarning, match="left out: 'year'"):
        result = mpimst.solve(pd.DataFrame({"year": 1, "v": PLAIN["series of bfloat16"]}), ranks=1, stop_after="tree")
    assert result.weights.sum() == 18
