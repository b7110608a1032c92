"""AnnData's .h5ad files: which of their matrices has a row for each cell, and reading the sparse ones and the frames.

Its dense matrices are plain HDF5 datasets, which `hdf5.py` reads.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from mpimst.arrays import Array, Ints, chunks
from mpimst.base.errors import InputError
from mpimst.host.budget import Budget
from mpimst.host.hdf5 import open_file
from mpimst.readers.columns import Column, Kind, described, left_out, listed, select
from mpimst.readers.hdf5_selections import DatasetError
from mpimst.readers.hdf5_storage import InternalStorage
from mpimst.readers.source import Batch, Piece, Source

# These describe genes, pairs of cells, or nothing that has a row for each cell.
_NOT_BY_CELL = {"var", "varm", "varp", "obs", "obsp", "uns"}
_BATCH = 2**17  # values
_BYTES_FOR_A_VALUE = 80  # it, its row and its column, and their selected copies. tests/readers/test_memory.py checks
_COLUMN_WINDOW = 2**20  # rows of a CSC matrix that one pass over it fills in


def is_anndata(file: h5py.File, path: Path) -> bool:
    """Or MuData, which holds several."""
    is_marked = _text(file.attrs.get("encoding-type")).lower() in ("anndata", "mudata")
    has_its_frames = all(_is_frame(file.get(name)) for name in ("obs", "var"))  # older versions left no mark
    return is_marked or has_its_frames or path.suffix.lower() == ".h5ad"


def choose_matrix(file: h5py.File, path: Path, dense: list[str]) -> str:
    """The name of the matrix that holds the cells. `dense` are the file's 2-D datasets.

    That is the only one with a row for each cell. Sparse counts give way to a dense matrix, which was made from them.
    """
    dense = [name for name in dense if _is_by_cell(name)]
    sparse = []
    frames = []

    def note(name: str, item: object) -> None:
        if _is_by_cell(name) and _sparse_format(item):
            sparse.append(name)
        elif _is_by_cell(name) and _is_frame(item):
            frames.append(name)

    file.visititems(note)
    found = sorted(dense + frames + sparse)
    if not found:
        raise InputError(f"{path}: holds no matrix with a row for each cell, in X, obsm or layers")
    if len(found) == 1:
        return found[0]
    if len(dense) == 1 and not frames:
        return dense[0]
    raise InputError(f"{path}: choose one of its datasets with --dataset: {listed(found, 40)}")


def open_group(group: object, path: Path, name: str, wanted: str | None, budget: Budget) -> Source | None:
    """None unless it is a sparse matrix or a frame. `wanted` is the option --columns."""
    if _sparse_format(group):
        return _open_sparse(group, path, name, budget)
    if _is_frame(group):
        return _open_frame(group, path, name, wanted, budget)
    return None


@dataclass(kw_only=True)
class SparseMatrix(Source):
    """As SciPy stores it: row (CSR) or column (CSC) i has the entries from `indptr[i]` to `indptr[i + 1]`."""

    name: str
    by_rows: bool

    def read(self, piece: Piece, first: int, last: int) -> Iterator[Batch]:
        with open_file(self.path) as file:
            arrays = _SparseArrays(*(file[self.name][key] for key in _SparseArrays._fields))
            if self.by_rows:
                yield from self._read_rows(arrays, first, last)
            else:
                for start in range(first, last, _COLUMN_WINDOW):
                    yield from self._read_columns(arrays, start, min(start + _COLUMN_WINDOW, last))

    def _read_rows(self, arrays: "_SparseArrays", first: int, last: int) -> Iterator[Batch]:
        for batch in chunks(last - first, _BATCH // self.d):
            start = first + batch.start
            stop = first + batch.stop
            dense = np.zeros((stop - start, self.d), self.dtype)
            for rows, columns, values in self._entries(arrays, start, stop, self.d):
                np.add.at(dense, (rows, columns), values)  # as in SciPy, entries at one position add up
            yield Batch(start, 0, dense)

    def _read_columns(self, arrays: "_SparseArrays", first: int, last: int) -> Iterator[Batch]:
        """Any column may have entries in these rows, so this goes through the whole matrix."""
        for batch in chunks(self.d, _BATCH // (last - first)):
            dense = np.zeros((last - first, batch.stop - batch.start), self.dtype)
            for columns, rows, values in self._entries(arrays, batch.start, batch.stop, self.rows or 0):
                inside = (rows >= first) & (rows < last)
                np.add.at(dense, (rows[inside] - first, columns[inside]), values[inside])
            yield Batch(first, batch.start, dense)

    def _entries(self, arrays: "_SparseArrays", start: int, stop: int, size: int) -> Iterator[tuple[Ints, Ints, Array]]:
        """Batches of the entries of CSR rows or CSC columns: which one from `start`, the index in it, and the value."""
        indptr = arrays.indptr[start : stop + 1].astype(np.int64)
        if indptr[0] < 0 or indptr[-1] > len(arrays.data) or (np.diff(indptr) < 0).any():
            self.refuse(f"the sparse matrix {self.name!r} is damaged: its indptr does not fit its data")
        for low in range(indptr[0], indptr[-1], _BATCH):
            high = min(low + _BATCH, indptr[-1])
            indices = arrays.indices[low:high].astype(np.int64)
            if indices.min() < 0 or indices.max() >= size:
                self.refuse(f"the sparse matrix {self.name!r} is damaged: it has an index outside its shape")
            owners = np.repeat(np.arange(stop - start), np.diff(indptr.clip(low, high)))
            yield owners, indices, arrays.data[low:high]


class _SparseArrays(NamedTuple):
    data: h5py.Dataset
    indices: h5py.Dataset
    indptr: h5py.Dataset


@dataclass(kw_only=True)
class StoredFrame(Source):
    """A group with a dataset for each column. One that may have nulls is a group of `values` and a `mask`."""

    name: str

    def read(self, piece: Piece, first: int, last: int) -> Iterator[Batch]:
        with open_file(self.path) as file:
            for column, column_name in enumerate(self.names):
                stored = file[self.name][column_name]
                for start in range(first, last, _BATCH):
                    rows = slice(start, min(start + _BATCH, last))
                    if isinstance(stored, h5py.Group) and (nulls := stored["mask"][rows]).any():
                        self.refuse(f"{self.location(start + nulls.argmax(), column)} is null")
                    yield Batch(start, column, _numbers_of(stored)[rows][:, None])


def _open_sparse(group: h5py.Group, path: Path, name: str, budget: Budget) -> SparseMatrix:
    rows, d = map(int, group.attrs.get("shape", group.attrs.get("h5sparse_shape")))
    by_rows = _sparse_format(group) == "csr"
    arrays = _SparseArrays(*(group[key] for key in _SparseArrays._fields))
    if arrays.indptr.shape != ((rows if by_rows else d) + 1,) or arrays.indices.shape != arrays.data.shape:
        raise InputError(f"{path}: the sparse matrix {name!r} is damaged: its arrays do not fit its shape")
    buffer = _bytes_to_read(list(arrays), path, budget) + _BYTES_FOR_A_VALUE * d
    if not by_rows:
        buffer += 2 * min(rows, _COLUMN_WINDOW) * arrays.data.dtype.itemsize  # a column, and the one before it
    about = f"AnnData's sparse matrix {name!r}, made dense"
    return SparseMatrix(
        path, about, rows, d, arrays.data.dtype, buffer, option_names=("dataset",), name=name, by_rows=by_rows
    )


def _open_frame(group: h5py.Group, path: Path, name: str, wanted: str | None, budget: Budget) -> StoredFrame:
    names = [_text(column_name) for column_name in group.attrs["column-order"]]
    numbers = [_numbers_of(group[column_name]) for column_name in names]
    kinds = [Kind.TEXT if dataset is None else Kind.NUMBER for dataset in numbers]
    taken = select(path, wanted, [Column((each,), kind) for each, kind in zip(names, kinds, strict=True)])
    for index in taken:
        if numbers[index] is None:
            raise InputError(f"{path}: column {names[index]!r} of {name!r} does not hold real numbers")
    datasets = [numbers[index] for index in taken]
    if len({dataset.shape for dataset in datasets}) > 1:
        raise InputError(f"{path}: the frame {name!r} is damaged: its columns differ in length")
    return StoredFrame(
        path,
        f"AnnData's frame {name!r}; {described(taken, names, range(len(names)))}",
        len(datasets[0]),
        len(taken),
        np.result_type(*{dataset.dtype for dataset in datasets}),
        max(_bytes_to_read([dataset], path, budget) for dataset in datasets),
        names=tuple(names[index] for index in taken),
        option_names=("dataset", "columns"),
        left_out=left_out(taken, names, range(len(names))),
        name=name,
    )


def _bytes_to_read(datasets: list[h5py.Dataset], path: Path, budget: Budget) -> int:
    """Side by side, a batch at a time. This also refuses a dataset whose values HDF5 would make up."""
    size = _BYTES_FOR_A_VALUE * _BATCH
    for dataset in datasets:
        if dataset.is_virtual or dataset.external:
            raise DatasetError("points to other files, which only a dense matrix may do")
        stored = InternalStorage(dataset, path, dataset.name, budget)
        if stored.unwritten:
            raise DatasetError(f"has the array {dataset.name!r}, which {stored.unwritten}")
        size += stored.chunk_bytes
    return size


def _numbers_of(column: h5py.Dataset | h5py.Group) -> h5py.Dataset:
    """The dataset of a frame's column; None for text and for categories, whose codes are no coordinates."""
    if isinstance(column, h5py.Group):
        return _numbers_of(column["values"]) if "values" in column and "mask" in column else None
    is_numbers = column.dtype.kind in "biuf" and column.ndim == 1 and "categories" not in column.attrs
    return column if is_numbers else None


def _is_by_cell(name: str) -> bool:
    """For a name such as `obsm/X_pca`, `raw/varm/PCs` or MuData's `mod/rna/X`."""
    *groups, last = name.split("/")
    return _NOT_BY_CELL.isdisjoint(groups) and (last not in _NOT_BY_CELL or groups[-1:] == ["obsm"])


def _sparse_format(item: object) -> str | None:
    if not isinstance(item, h5py.Group):
        return None
    # The second attribute is that of anndata before 0.7.
    encoding = _text(item.attrs.get("encoding-type", item.attrs.get("h5sparse_format"))).removesuffix("_matrix")
    return encoding if encoding in ("csr", "csc") else None


def _is_frame(item: object) -> bool:
    return isinstance(item, h5py.Group) and _text(item.attrs.get("encoding-type")) == "dataframe"


def _text(attribute: object) -> str:
    return attribute.decode(errors="replace") if isinstance(attribute, bytes) else str(attribute)
