"""Opening an HDF5 file, and finding the points in it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from mpimst.base.errors import InputError
from mpimst.base.options import Options
from mpimst.base.units import MIB
from mpimst.host.budget import Budget
from mpimst.host.files import head_of
from mpimst.host.hdf5 import open_file
from mpimst.readers import anndata
from mpimst.readers.columns import listed
from mpimst.readers.hdf5_selections import DatasetError
from mpimst.readers.hdf5_storage import InternalStorage, Storage
from mpimst.readers.hdf5_virtual import Resolver, declared_shape
from mpimst.readers.source import Batch, Piece, Source

_INDEX_BYTES = 64  # for each row of a batch that is gathered from other files. tests/readers/test_memory.py checks
_MOST_CHUNKS = 256  # in one read, since HDF5 takes memory for each


@dataclass(kw_only=True)
class Hdf5Source(Source):
    name: str
    storage: Storage
    transposed: bool
    batch_rows: int

    def read(self, piece: Piece, first: int, last: int) -> Iterator[Batch]:
        # Batches begin at multiples of their size, and so at the borders of chunks.
        starts = range(first - first % self.batch_rows, last, self.batch_rows)
        batches = (slice(max(start, first), min(start + self.batch_rows, last)) for start in starts)
        if isinstance(self.storage, InternalStorage):
            with open_file(self.path) as file:
                points = file[self.name]
                for rows in batches:
                    yield Batch(rows.start, 0, points[:, rows].T if self.transposed else points[rows])
            return
        columns = np.arange(self.d)
        for batch in batches:
            indices = np.arange(batch.start, batch.stop)
            with _refusing(self.path, self.name):
                if self.transposed:
                    values = self.storage.take([columns, indices]).T
                else:
                    values = self.storage.take([indices, columns])
            yield Batch(batch.start, 0, values)


def hdf5(path: Path, options: Options, budget: Budget) -> Source:
    """The dataset that the options name, else `points`, else ann-benchmarks' `train`, else the only 2-D numeric one."""
    with open_file(path) as file:
        name = _choose(file, path) if options.dataset is None else options.dataset
        with _refusing(path, name):
            if group := anndata.open_group(_follow(file, name), path, name, options.columns, budget):
                return group
            points = _dataset(file, path, name)
            if fault := _fault(points):
                raise DatasetError(fault)
            storage = Resolver(budget).storage_of(points, path, name)
            if isinstance(storage, InternalStorage) and storage.unwritten:
                raise DatasetError(storage.unwritten)
        # MATLAB stores its matrices by columns.
        transposed = "MATLAB_class" in points.attrs or head_of(path, 10) == b"MATLAB 7.3"
        about = f"{'MATLAB variable' if transposed else 'HDF5 dataset'} {name!r}"
        metric = file.attrs.get("distance")
        if isinstance(metric, str) and metric != "euclidean":
            about += f", whose distance the file gives as {metric!r} (see --metric)"

    rows, d = storage.shape[::-1] if transposed else storage.shape
    chunk_shape = storage.chunks[::-1] if transposed else storage.chunks
    itemsize = storage.dtype.itemsize
    batch_rows = _batch_rows(d, itemsize, chunk_shape)
    if isinstance(storage, InternalStorage):
        row_bytes = 2 * d * itemsize  # a batch, and the one before it
    else:
        row_bytes = d * (itemsize + storage.temporary_bytes) + _INDEX_BYTES
    return Hdf5Source(
        path,
        about,
        rows,
        d,
        storage.dtype,
        buffer=min(batch_rows, rows) * row_bytes + storage.chunk_bytes + storage.index_bytes,
        option_names=("dataset",),
        name=name,
        storage=storage,
        transposed=transposed,
        batch_rows=batch_rows,
    )


@contextmanager
def _refusing(path: Path, name: str) -> Iterator[None]:
    try:
        yield
    except DatasetError as error:
        raise InputError(f"{path}: dataset '{name}' {error}") from None


def _dataset(file: h5py.File, path: Path, name: str) -> h5py.Dataset:
    item = _follow(file, name)
    if isinstance(item, h5py.Dataset):
        return item
    if isinstance(item, h5py.HardLink):
        raise InputError(f"{path}: cannot be read: '{name}' is damaged")
    if isinstance(item, h5py.ExternalLink | h5py.SoftLink):
        other_file = f" in {item.filename}" if isinstance(item, h5py.ExternalLink) else ""
        raise InputError(f"{path}: '{name}' is a link to '{item.path}'{other_file}, which is missing or does not open")
    is_sparse = isinstance(item, h5py.Group) and "data" in item and ("indptr" in item or "jc" in item)  # jc is MATLAB's
    fault = f"'{name}' is a sparse matrix, which cannot be read" if is_sparse else f"has no dataset '{name}'"
    raise InputError(f"{path}: {fault} (its 2-D numeric datasets: {listed(_candidates(file)) or 'none'})")


def _follow(group: h5py.Group, name: str) -> object:
    """What a name leads to, or the link itself if that is broken, or None."""
    if not name:
        return None
    for as_link in (False, True):
        with suppress(RuntimeError):  # links in a ring
            item = group.get(name, getlink=as_link)
            if item is not None:
                return item
    return None


def _choose(file: h5py.File, path: Path) -> str:
    def holds(name: str) -> bool:
        return isinstance(_follow(file, name), h5py.Dataset | h5py.ExternalLink | h5py.SoftLink | h5py.HardLink)

    if holds("points"):
        return "points"
    if all(map(holds, ("train", "test", "neighbors"))):
        return "train"
    found = _candidates(file)
    if anndata.is_anndata(file, path):
        return anndata.choose_matrix(file, path, found)
    if not found:
        raise InputError(f"{path}: holds no 2-D numeric dataset")
    if len(found) > 1:
        raise InputError(f"{path}: choose one of its datasets with --dataset: {listed(found, 40)}")
    return found[0]


def _candidates(file: h5py.File) -> list[str]:
    """Each dataset once, however many links lead to it. A broken link into another file may have been the points."""
    found = []
    seen = set()
    stack = ["/"]
    while stack:
        name = stack.pop()
        item = _follow(file, name)
        if isinstance(item, h5py.ExternalLink | h5py.HardLink):  # the second leads to a damaged object
            found.append(name[1:])
            continue
        if not isinstance(item, h5py.Dataset | h5py.Group) or _identity(item) in seen:
            continue
        seen.add(_identity(item))
        if isinstance(item, h5py.Group):
            members = (f"{name.rstrip('/')}/{key}" for key in item if isinstance(key, str))
            # MATLAB keeps the contents of its cell arrays under #refs#.
            stack += sorted((member for member in members if not member.startswith("/#")), reverse=True)
        elif not _fault(item):
            found.append(name[1:])
    return found


def _identity(item: h5py.Dataset | h5py.Group) -> tuple[str, object]:
    return os.path.realpath(item.file.filename), h5py.h5g.get_objinfo(item.id).objno


def _fault(dataset: h5py.Dataset) -> str | None:
    """Why it cannot be the points."""
    if dataset.dtype.kind not in "biuf":
        return f"holds {dataset.dtype}, not real numbers"
    shape = declared_shape(dataset)
    if len(shape) != 2 or (shape[1] == 0 and not dataset.is_virtual):  # a virtual one may grow with its sources
        return f"has shape {shape}, not (points, coordinates)"
    if dataset.attrs.get("MATLAB_class") in ("char", b"char"):
        return "holds text, not real numbers"
    return None


def _batch_rows(d: int, itemsize: int, chunk_shape: tuple[int, ...]) -> int:
    """About 1 MiB, in whole chunks, so that none is unpacked twice."""
    rows = max(MIB // max(d * itemsize, 1), 1)
    if len(chunk_shape) != 2 or not d:
        return rows
    height, width = chunk_shape
    chunks_down = min(rows // height, _MOST_CHUNKS * width // d)
    return height * max(chunks_down, 1)
