"""AnnData gives its cells, however they are stored, and never its genes."""

import io

import h5py
import numpy as np
import pytest
from scipy.sparse import csc_matrix, csr_matrix

from mpimst.base.errors import InputError
from mpimst.readers import anndata
from tests.readers.files import h5ad, read
from tests.support import ROOT

pytestmark = pytest.mark.mpi

CELLS = np.random.default_rng(0).poisson(0.7, size=(23, 5)).astype(np.float32)
OTHER = CELLS + 1
FRAME = dict(zip("edcba", CELLS.T, strict=True))
BESIDE = {
    "varm/PCs": np.ones((5, 2)),
    "raw/varm/PCs": np.ones((5, 2)),
    "var": {"mean": np.ones(5)},
    "obs": {"counts": CELLS.sum(axis=1)},
    "obsp/distances": csr_matrix(np.eye(23)),
    "uns/pca/covariance": np.ones((5, 5)),
}
MIXED = {"kind": ["b", "t"] * 11 + ["b"], "batch": {"codes": np.arange(23)}, "id": np.arange(23)}


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(anndata, "_BATCH", 11)
    monkeypatch.setattr(anndata, "_COLUMN_WINDOW", 5)


def nullable(values, nulls=()):
    return {"values": values, "mask": np.isin(range(len(values)), nulls)}


@pytest.mark.parametrize(
    ("contents", "options"),
    [
        ({"X": CELLS}, {}),
        ({"X": csr_matrix(CELLS)}, {}),
        ({"X": csc_matrix(CELLS)}, {}),
        ({"X": csr_matrix(OTHER), "obsm/X_pca": CELLS}, {}),
        ({"obsm/f": FRAME}, {}),
        ({"X": OTHER, "obsm/f": MIXED | FRAME | {"a": nullable(FRAME["a"])}}, {"dataset": "obsm/f"}),
        ({"X": OTHER, "obsm/f": FRAME | {"more": OTHER[:, 0]}}, {"dataset": "obsm/f", "columns": "0-4"}),
        ({"X": OTHER, "obsm/s": csr_matrix(CELLS)}, {"dataset": "obsm/s"}),
        ({"X": csr_matrix(CELLS), "obsm/X_pca": OTHER}, {"dataset": "X"}),
        ({"varm/mine": CELLS}, {"dataset": "varm/mine"}),
    ],
)
def test_the_cells_are_read(machine, folder, contents, options):
    assert np.array_equal(read(machine, folder, {"a.h5ad": h5ad(BESIDE | contents)}, **options), CELLS)


def test_the_sample_gives_its_four_cells(machine):
    path = ROOT / "tests/samples/faults/cells.h5ad"
    with h5py.File(path) as file:
        wanted = csr_matrix(tuple(file["X"][key][:] for key in ("data", "indices", "indptr")), shape=(4, 6))
    assert np.array_equal(read(machine, path.parent, {}, path.name), wanted.toarray())


def damaged(key, value):
    image = io.BytesIO(h5ad({"X": csr_matrix(CELLS)}))
    with h5py.File(image, "a") as file:
        file["X"][key][-1] = value
    return image.getvalue()


BAD = {
    "no matrix with a row for each cell": h5ad(BESIDE),
    "--dataset: X, obsm/f$": h5ad(BESIDE | {"X": CELLS, "obsm/f": FRAME}),
    "--dataset: X, raw/X$": h5ad(BESIDE | {"X": csr_matrix(CELLS), "raw/X": csr_matrix(OTHER)}),
    "row 20, column 'a' is null": h5ad({"obsm/f": {"a": nullable(FRAME["a"], [20])}}),
    "has an index outside its shape": damaged("indices", 5),
    "its indptr does not fit its data": damaged("indptr", 1000),
}


@pytest.mark.parametrize("message", BAD)
def test_what_does_not_show_its_cells_is_refused(machine, folder, message):
    with pytest.raises(InputError, match=message):
        read(machine, folder, {"a.h5ad": BAD[message]})
