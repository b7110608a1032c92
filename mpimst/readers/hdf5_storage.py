"""Where an HDF5 dataset's own values lie, and whether they are all there.

HDF5 reads what was never written, or has gone, as a fill value and without an error.
"""

import importlib
import itertools
import math
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np

from mpimst.arrays import Array, Ints, bounds, pieces, run_sizes, run_starts
from mpimst.base.units import MIB
from mpimst.host.budget import Budget
from mpimst.host.files import reading, size_of
from mpimst.host.hdf5 import open_file
from mpimst.mpc.shares import overlaps
from mpimst.readers.hdf5_selections import DatasetError

_FILTERS = {307: "bzip2", 32001: "blosc", 32004: "lz4", 32008: "bitshuffle", 32015: "zstd", 32026: "blosc2"}


class Storage:
    """A dataset of any number of axes. It holds nothing open."""

    chunks: tuple[int, ...] = ()  # the shape of the largest that reading unpacks
    work = 0  # bytes that `take` needs for each value, beside those it returns
    index_size = 0  # bytes that it takes to know where the values lie

    def __init__(self, dataset: h5py.Dataset, shape: tuple[int, ...]) -> None:
        self.dtype, self.shape = dataset.dtype, shape

    @property
    def chunk_bytes(self) -> int:
        """HDF5 holds a chunk as it is stored, and unpacks it into a buffer that grows by doubling."""
        return 4 * math.prod(self.chunks) * self.dtype.itemsize if self.chunks else 0

    def take(self, wanted: Sequence[Ints]) -> Array:
        """The product of ascending indices, some for each axis. Raises DatasetError unless each value was written."""
        raise NotImplementedError

    def _bands(self, wanted: Sequence[Ints], row_size: int) -> list[Ints]:
        """The first axis's indices, in groups whose bounding boxes are small."""
        height = self.chunks[0] if self.chunks else 1
        height *= max(MIB // (height * row_size * self.dtype.itemsize), 1)
        return list(pieces(wanted[0], run_sizes(run_starts(wanted[0] // height))))


class InternalStorage(Storage):
    """In the HDF5 file itself."""

    def __init__(self, dataset: h5py.Dataset, path: Path, name: str, budget: Budget) -> None:
        super().__init__(dataset, dataset.shape)
        self.path, self.name, self.chunks, self.gap = path, name, dataset.chunks or (), _gap(dataset)
        self.work = 3 * self.dtype.itemsize
        _require_filters(dataset, budget)

    def take(self, wanted: Sequence[Ints]) -> Array:
        found, row_size = [], math.prod(int(some[-1] - some[0]) + 1 for some in wanted[1:])
        with open_file(self.path) as file:
            dataset = file[self.name]
            if self.gap and not self._is_written(dataset, wanted):
                raise DatasetError(self.gap)
            for band in self._bands(wanted, row_size):
                box = dataset[tuple(slice(int(some[0]), int(some[-1]) + 1) for some in (band, *wanted[1:]))]
                found.append(box[grid([some - some[0] for some in (band, *wanted[1:])])])
        return np.concatenate(found)

    def _is_written(self, dataset: h5py.Dataset, wanted: Sequence[Ints]) -> bool:
        if not self.chunks:
            return False
        corners = [(np.unique(some // side) * side).tolist() for some, side in zip(wanted, self.chunks, strict=True)]
        return all(dataset.id.get_chunk_info_by_coord(corner).size for corner in itertools.product(*corners))


class ExternalStorage(Storage):
    """In raw files, end to end."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        super().__init__(dataset, dataset.shape)
        if dataset.id.get_type() != h5py.h5t.py_create(self.dtype, logical=True):
            raise DatasetError("lies in raw files, in a type that NumPy does not have")
        self.work, self.files = 3 * self.dtype.itemsize, []
        left, sizes = dataset.size * self.dtype.itemsize, []
        for name, offset, most in dataset.external:
            if size := min(most, left):
                path = locate(name, Path(dataset.file.filename), raw=True)
                if not path or size_of(path) < offset + size:
                    fault = f"is too short: it needs {offset + size:,} bytes" if path else "is missing"
                    raise DatasetError(f"has external storage, and its raw file {name} {fault}")
                self.files.append((path, offset))
                sizes.append(size)
                left -= size
        if left:
            raise DatasetError(f"has external storage that lacks its last {left:,} bytes")
        self.starts = bounds(np.array(sizes, np.int64))

    def take(self, wanted: Sequence[Ints]) -> Array:
        found, row_size = [], math.prod(self.shape[1:])
        for band in self._bands(wanted, row_size):
            box = np.empty((band[-1] + 1 - band[0], *self.shape[1:]), self.dtype)
            self._fill(box.reshape(-1).view(np.uint8), int(band[0]) * row_size * self.dtype.itemsize)
            found.append(box[grid([band - band[0], *wanted[1:]])])
        return np.concatenate(found)

    def _fill(self, data: Array, first: int) -> None:
        for number, start, target in overlaps(self.starts, first, data):
            path, offset = self.files[number]
            with reading(path), path.open("rb") as file:
                file.seek(offset + start)
                if file.readinto(target.data) < len(target):
                    raise DatasetError(f"has external storage, and its raw file {path} is too short")


def grid(indices: Sequence[Ints]) -> tuple[slice | Ints, ...]:
    """An index for the product of ascending indices: slices where they will do, which are far quicker."""
    if all(some[-1] - some[0] + 1 == len(some) for some in indices):
        return tuple(slice(some[0], some[-1] + 1) for some in indices)
    return np.ix_(*indices)


def locate(name: str, holder: Path, raw: bool = False) -> Path | None:
    """The file that `holder` refers to. It may have been moved with it, or `holder` may be a symbolic link."""
    given, homes = Path(name), [holder.parent, holder.resolve().parent]
    if given.is_absolute() and os.path.isfile(given):  # noqa: PTH113 (this never raises)
        return given
    prefixes = os.environ.get("HDF5_EXTFILE_PREFIX" if raw else "HDF5_VDS_PREFIX", "").split(os.pathsep)
    places = [[Path(prefix.replace("${ORIGIN}", str(homes[0])))] for prefix in prefixes if prefix]
    # HDF5 seeks a raw file only in the working directory, so neither place is more likely to be meant.
    places += [[*homes, Path()]] if raw else [homes, [Path()]]
    tails = [Path(*given.parts[cut:]) for cut in range(1, len(given.parts))] if given.is_absolute() else [given]
    for folders, tail in itertools.product(places, tails):
        if found := list(filter(os.path.isfile, (folder / tail for folder in folders))):
            for other in (other for other in found if not other.samefile(found[0])):
                raise DatasetError(f"refers to {name}, which may be {found[0].absolute()} or {other.absolute()}")
            return found[0]
    return None


def _gap(dataset: h5py.Dataset) -> str | None:
    if dataset.chunks:
        wanted = math.prod(-(-size // side) for size, side in zip(dataset.shape, dataset.chunks, strict=True))
        if (written := dataset.id.get_num_chunks()) < wanted:
            return f"claims shape {dataset.shape}, but only {written:,} of its {wanted:,} chunks were written"
    elif dataset.size and not dataset.id.get_storage_size():
        return f"claims shape {dataset.shape}, but was never written"
    return None


def _require_filters(dataset: h5py.Dataset, budget: Budget) -> None:
    layout = dataset.id.get_create_plist()
    for code, _, _, label in map(layout.get_filter, range(layout.get_nfilters())):
        advice = "which hdf5plugin does not have"
        if not h5py.h5z.filter_avail(code):
            advice = "which needs: pip install hdf5plugin"
            with budget.starting_up(), suppress(ImportError):
                importlib.import_module("hdf5plugin")
                advice = "which hdf5plugin does not have"
        if not h5py.h5z.filter_avail(code):
            name = _FILTERS.get(code) or label.decode(errors="replace").split(";")[0] or "unnamed"
            raise DatasetError(f"is compressed with filter {code} ({name}), {advice}")
