"""Opening an HDF5 file, and finding the points in it."""

import math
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

_INDEX_BYTES = 64  # for each row of a band that is gathered from other files


@dataclass(kw_only=True)
class Dataset(Source):
    name: str
    values: Storage
    transposed: bool
    band: int  # rows to read at once

    def read(self, piece: Piece, first: int, last: int) -> Iterator[Batch]:
        tops = range(first - first % self.band, last, self.band)
        bands = (slice(max(top, first), min(top + self.band, last)) for top in tops)
        if isinstance(self.values, InternalStorage):
            with open_file(self.path) as file:
                points = file[self.name]
                for rows in bands:
                    yield Batch(rows.start, 0, points[:, rows].T if self.transposed else points[rows])
            return
        for rows in bands:
            wanted = np.arange(rows.start, rows.stop), np.arange(self.d)
            with _refusing(self.path, self.name):
                values = self.values.take(wanted[::-1]).T if self.transposed else self.values.take(wanted)
            yield Batch(rows.start, 0, values)


def hdf5(path: Path, options: Options, budget: Budget) -> Source:
    """The dataset that the options name, else `points`, else ann-benchmarks' `train`, else the only 2-D numeric one."""
    with open_file(path) as file:
        name = _choose(file, path) if options.dataset is None else options.dataset
        with _refusing(path, name):
            if group := anndata.open_group(_follow(file, name), path, name, options.columns, budget):
                return group
        points = _dataset(file, path, name)
        with _refusing(path, name):
            if flaw := _flaw(points):
                raise DatasetError(flaw)
            values = Resolver(budget).values(points, path, name)
            if isinstance(values, InternalStorage) and values.gap:
                raise DatasetError(values.gap)
        transposed = "MATLAB_class" in points.attrs or head_of(path, 10) == b"MATLAB 7.3"
        about = f"{'MATLAB variable' if transposed else 'HDF5 dataset'} {name!r}"
        if isinstance(metric := file.attrs.get("distance"), str) and metric != "euclidean":
            about += f", whose distance the file gives as {metric!r} (see --metric)"
    order, size = -1 if transposed else 1, values.dtype.itemsize
    (rows, d), chunk = values.shape[::order], values.chunks[::order]
    band = _band(d, size, chunk if len(chunk) == 2 else ())
    row_bytes = 2 * d * size if isinstance(values, InternalStorage) else d * (size + values.work) + _INDEX_BYTES
    # HDF5 holds a chunk as stored, and grows another as it unpacks.
    buffer = min(band, rows) * row_bytes + 4 * math.prod(chunk or [0]) * size + values.index_size
    common = path, about, rows, d, values.dtype, buffer
    return Dataset(*common, option_names=("dataset",), name=name, values=values, transposed=transposed, band=band)


@contextmanager
def _refusing(path: Path, name: str) -> Iterator[None]:
    try:
        yield
    except DatasetError as flaw:
        raise InputError(f"{path}: dataset '{name}' {flaw}") from None


def _dataset(file: h5py.File, path: Path, name: str) -> h5py.Dataset:
    if isinstance(item := _follow(file, name), h5py.Dataset):
        return item
    fault = f"has no dataset '{name}'"
    if isinstance(item, h5py.Group) and "data" in item and ("indptr" in item or "jc" in item):
        fault = f"'{name}' is a sparse matrix, which cannot be read"
    elif isinstance(item, h5py.HardLink):
        raise InputError(f"{path}: cannot be read: '{name}' is damaged")
    elif isinstance(item, h5py.ExternalLink | h5py.SoftLink):
        place = f" in {item.filename}" if isinstance(item, h5py.ExternalLink) else ""
        raise InputError(f"{path}: '{name}' is a link to '{item.path}'{place}, which is missing or does not open")
    raise InputError(f"{path}: {fault} (its 2-D numeric datasets: {listed(_candidates(file)) or 'none'})")


def _follow(group: h5py.Group, name: str) -> object:
    """What a name leads to, or the link itself if that is broken, or None."""
    for as_link in (False, True) if name else ():
        with suppress(RuntimeError):  # links in a ring
            if (item := group.get(name, getlink=as_link)) is not None:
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
    found, seen, waiting = [], set(), ["/"]
    while waiting:
        item = _follow(file, name := waiting.pop())
        if isinstance(item, h5py.ExternalLink | h5py.HardLink):  # the second leads to a damaged object
            found.append(name[1:])
        elif isinstance(item, h5py.Dataset | h5py.Group) and (identity := _identity(item)) not in seen:
            seen.add(identity)
            if isinstance(item, h5py.Group):  # MATLAB keeps the contents of its cell arrays under #refs#
                inside = (f"{name.rstrip('/')}/{key}" for key in item if isinstance(key, str))
                waiting += sorted((key for key in inside if not key.startswith("/#")), reverse=True)
            elif not _flaw(item):
                found.append(name[1:])
    return found


def _identity(item: h5py.Dataset | h5py.Group) -> tuple[str, object]:
    return os.path.realpath(item.file.filename), h5py.h5g.get_objinfo(item.id).objno


def _flaw(dataset: h5py.Dataset) -> str | None:
    if dataset.dtype.kind not in "biuf":
        return f"holds {dataset.dtype}, not real numbers"
    if len(shape := declared_shape(dataset)) != 2 or (shape[1] == 0 and not dataset.is_virtual):
        return f"has shape {shape}, not (points, coordinates)"
    if dataset.attrs.get("MATLAB_class") in ("char", b"char"):
        return "holds text, not real numbers"
    return None


def _band(d: int, itemsize: int, chunk: tuple[int, ...]) -> int:
    """Whole chunks, so that none is unpacked twice, and not many, since each costs memory."""
    rows = max(MIB // max(d * itemsize, 1), 1)
    if not chunk or not d:
        return rows
    height, width = chunk
    return height * max(min(rows // height, 256 * width // d), 1)
