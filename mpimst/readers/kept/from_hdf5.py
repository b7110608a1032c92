"""Kept columns from an HDF5 file: datasets that have a value for each row, and the columns of AnnData's frames."""

import posixpath
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from mpimst.arrays import Array, chunks
from mpimst.host.budget import Budget
from mpimst.host.hdf5 import open_file
from mpimst.readers.anndata import SparseMatrix, StoredFrame
from mpimst.readers.arrow.library import arrow
from mpimst.readers.hdf5 import Hdf5Source
from mpimst.readers.hdf5_selections import DatasetError
from mpimst.readers.hdf5_storage import InternalStorage
from mpimst.readers.hdf5_virtual import Resolver
from mpimst.readers.kept import BATCH_BYTES, BATCH_ROWS
from mpimst.readers.text.lines import shown

HDF5_SOURCES = Hdf5Source | SparseMatrix | StoredFrame
_BYTES_FOR_A_TEXT = 2**10  # a guess, for strings of no fixed length


def hdf5_columns(source: HDF5_SOURCES, budget: Budget, names: list[str], first: int, last: int) -> Iterator[list[Any]]:
    with open_file(source.path) as file:
        columns = [_Column(source, file, name, budget) for name in names]
        batch_rows = min(BATCH_BYTES // sum(column.row_bytes for column in columns), BATCH_ROWS)
        for part in chunks(last - first, batch_rows):
            yield [column.read(slice(first + part.start, first + part.stop)) for column in columns]


class _Column:
    """A dataset; or as in AnnData a group, of `codes` and `categories` or of `values` and a `mask` for the nulls."""

    def __init__(self, source: HDF5_SOURCES, file: h5py.File, name: str, budget: Budget) -> None:
        self._source = source
        self._name = name
        places = [posixpath.join(posixpath.dirname(source.name), name), name, f"obs/{name}"]
        item = next((item for item in map(file.get, places) if item is not None), None)
        self._group = dict(item) if isinstance(item, h5py.Group) else {}
        self._values: Any = self._group.get("codes", self._group.get("values", item))
        if not isinstance(self._values, h5py.Dataset):
            source.refuse(f"has no dataset {name!r} to keep")
        if not self._values.shape or len(self._values) != source.rows:
            source.refuse(
                f"the dataset {name!r} has shape {self._values.shape}, and the points have {source.rows:,} rows"
            )
        resolver = Resolver(budget, takes_any_type=True)
        try:
            self._storage = resolver.storage_of(self._values, source.path, self._values.name)
            if isinstance(self._storage, InternalStorage) and self._storage.unwritten:
                raise DatasetError(self._storage.unwritten)
        except DatasetError as error:
            source.refuse(f"dataset {name!r} {error}")
        value_bytes = _BYTES_FOR_A_TEXT if self._values.dtype.hasobject else self._values.dtype.itemsize
        self.row_bytes = max(value_bytes * self._values.size // len(self._values), 1)
        categories = self._group.get("categories")
        self._categories = self._as_arrow(categories[:]) if isinstance(categories, h5py.Dataset) else None

    def read(self, rows: slice) -> Any:
        values = self._stored(rows)
        if self._categories is not None:
            is_ordered = bool(self._values.parent.attrs.get("ordered", False))
            return arrow().DictionaryArray.from_arrays(values, self._categories, mask=values < 0, ordered=is_ordered)
        array = self._as_arrow(values)
        if "mask" in self._group:
            return arrow().compute.if_else(self._group["mask"][rows], None, array)
        return array

    def _stored(self, rows: slice) -> Array:
        if isinstance(self._storage, InternalStorage):
            return self._values[rows]
        try:  # HDF5 itself would make up the values of a file that is missing
            return self._storage.take([np.arange(rows.start, rows.stop), *map(np.arange, self._values.shape[1:])])
        except DatasetError as error:
            self._source.refuse(f"dataset {self._name!r} {error}")

    def _as_arrow(self, values: Array) -> Any:
        pyarrow = arrow()
        if values.ndim > 1:
            return pyarrow.FixedSizeListArray.from_arrays(self._as_arrow(np.concatenate(values)), values.shape[1])
        if values.dtype.names:
            members = [self._as_arrow(values[name]) for name in values.dtype.names]
            return pyarrow.StructArray.from_arrays(members, values.dtype.names)
        if values.dtype.kind == "S" or h5py.check_string_dtype(values.dtype):
            return pyarrow.array(map(shown, values.tolist()), pyarrow.string())
        try:
            return pyarrow.array(values.astype(values.dtype.newbyteorder("=")))
        except (pyarrow.ArrowInvalid, pyarrow.ArrowNotImplementedError, pyarrow.ArrowTypeError):
            self._source.refuse(f"the dataset {self._name!r} holds {values.dtype}, for which Arrow has no type")
