"""Where an HDF5 dataset's own values lie, and whether they are all there.

HDF5 reads what was never written, or has gone, as a fill value and without an error.
"""

import importlib
import itertools
import math
import os
from collections.abc import Sequence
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
_COPIES = 3  # of a value while it is taken: in its bounding box, picked from that, and joined with the others


class Storage:
    """A dataset of any number of axes. It holds nothing open."""

    chunks: tuple[int, ...] = ()  # the shape of the largest that reading unpacks
    temporary_bytes = 0  # that `take` needs for each value, beside those it returns
    index_bytes = 0  # that it takes to know where the values lie

    def __init__(self, dataset: h5py.Dataset, shape: tuple[int, ...]) -> None:
        self.dtype = dataset.dtype
        self.shape = shape

    @property
    def chunk_bytes(self) -> int:
        """HDF5 holds a chunk as it is stored, and unpacks it into a buffer that grows by doubling."""
        return 4 * math.prod(self.chunks) * self.dtype.itemsize if self.chunks else 0

    def take(self, wanted: Sequence[Ints]) -> Array:
        """The product of ascending indices, along for each axis. Raises unless each value was written."""
        raise NotImplementedError

    def _batches(self, wanted: Sequence[Ints], row_size: int) -> list[Ints]:
        """The first axis's indices, in groups whose bounding boxes take about 1 MiB, and split no chunk."""
        chunk_height = self.chunks[0] if self.chunks else 1
        height = chunk_height * max(MIB // (chunk_height * row_size * self.dtype.itemsize), 1)
        return list(pieces(wanted[0], run_sizes(run_starts(wanted[0] // height))))


class InternalStorage(Storage):
    """In the HDF5 file itself."""

    def __init__(self, dataset: h5py.Dataset, path: Path, name: str, budget: Budget) -> None:
        super().__init__(dataset, dataset.shape)
        self.path = path
        self.name = name
        self.chunks = dataset.chunks or ()
        self.unwritten = _unwritten(dataset)  # a fault only if those values are wanted
        self.temporary_bytes = _COPIES * self.dtype.itemsize
        _require_filters(dataset, budget)

    def take(self, wanted: Sequence[Ints]) -> Array:
        row_size = math.prod(int(indices[-1] - indices[0]) + 1 for indices in wanted[1:])
        parts = []
        with open_file(self.path) as file:
            dataset = file[self.name]
            if self.unwritten and not self._is_written(dataset, wanted):
                raise DatasetError(self.unwritten)
            for rows in self._batches(wanted, row_size):
                # HDF5 is slow at lists of indices, so it reads their bounding box.
                batch = [rows, *wanted[1:]]
                box = dataset[tuple(slice(int(indices[0]), int(indices[-1]) + 1) for indices in batch)]
                parts.append(box[grid([indices - indices[0] for indices in batch])])
        return np.concatenate(parts)

    def _is_written(self, dataset: h5py.Dataset, wanted: Sequence[Ints]) -> bool:
        if not self.chunks:
            return False
        with_sides = zip(wanted, self.chunks, strict=True)
        chunk_starts = [(np.unique(indices // side) * side).tolist() for indices, side in with_sides]
        return all(dataset.id.get_chunk_info_by_coord(corner).size for corner in itertools.product(*chunk_starts))


class ExternalStorage(Storage):
    """In raw files, end to end."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        super().__init__(dataset, dataset.shape)
        if dataset.id.get_type() != h5py.h5t.py_create(self.dtype, logical=True):
            raise DatasetError("lies in raw files, in a type that NumPy does not have")
        self.temporary_bytes = _COPIES * self.dtype.itemsize
        self._files = []  # each with the offset of the values in it
        sizes = []
        remaining = dataset.size * self.dtype.itemsize
        for name, offset, reserved in dataset.external:
            size = min(reserved, remaining)
            if not size:
                continue
            path = locate(name, Path(dataset.file.filename), raw=True)
            if not path or size_of(path) < offset + size:
                fault = f"is too short: it needs {offset + size:,} bytes" if path else "is missing"
                raise DatasetError(f"has external storage, and its raw file {name} {fault}")
            self._files.append((path, offset))
            sizes.append(size)
            remaining -= size
        if remaining:
            raise DatasetError(f"has external storage that lacks its last {remaining:,} bytes")
        self._file_starts = bounds(np.array(sizes, np.int64))  # among the dataset's bytes

    def take(self, wanted: Sequence[Ints]) -> Array:
        row_size = math.prod(self.shape[1:])
        parts = []
        for rows in self._batches(wanted, row_size):
            box = np.empty((rows[-1] + 1 - rows[0], *self.shape[1:]), self.dtype)
            self._fill(box.reshape(-1).view(np.uint8), int(rows[0]) * row_size * self.dtype.itemsize)
            parts.append(box[grid([rows - rows[0], *wanted[1:]])])
        return np.concatenate(parts)

    def _fill(self, data: Array, first_byte: int) -> None:
        for number, start, target in overlaps(self._file_starts, first_byte, data):
            path, offset = self._files[number]
            with reading(path), path.open("rb") as file:
                file.seek(offset + start)
                if file.readinto(target.data) < len(target):
                    raise DatasetError(f"has external storage, and its raw file {path} is too short")


def grid(indices: Sequence[Ints]) -> tuple[slice | Ints, ...]:
    """An index for the product of ascending indices: slices where they will do, which are far quicker."""
    if all(along[-1] - along[0] + 1 == len(along) for along in indices):
        return tuple(slice(along[0], along[-1] + 1) for along in indices)
    return np.ix_(*indices)


def locate(name: str, holder: Path, raw: bool = False) -> Path | None:
    """The file that `holder` refers to. It may have been moved with it, or `holder` may be a symbolic link."""
    given = Path(name)
    if given.is_absolute() and os.path.isfile(given):  # noqa: PTH113 (this never raises)
        return given

    # Groups of folders, in the order in which HDF5 searches. Within a group, none is more likely to be meant.
    beside_holder = [holder.parent, holder.resolve().parent]
    prefixes = os.environ.get("HDF5_EXTFILE_PREFIX" if raw else "HDF5_VDS_PREFIX", "").split(os.pathsep)
    groups = [[Path(prefix.replace("${ORIGIN}", str(holder.parent)))] for prefix in prefixes if prefix]
    if raw:  # which HDF5 seeks only in the working directory
        groups.append([*beside_holder, Path()])
    else:
        groups += [beside_holder, [Path()]]

    # /old/parts/a.h5 may now be old/parts/a.h5, parts/a.h5 or a.h5.
    tails = [Path(*given.parts[cut:]) for cut in range(1, len(given.parts))] if given.is_absolute() else [given]
    for folders, tail in itertools.product(groups, tails):
        found = list(filter(os.path.isfile, (folder / tail for folder in folders)))
        for other in found[1:]:
            if not other.samefile(found[0]):
                raise DatasetError(f"refers to {name}, which may be {found[0].absolute()} or {other.absolute()}")
        if found:
            return found[0]
    return None


def _unwritten(dataset: h5py.Dataset) -> str | None:
    """What of it was never written, in words."""
    if dataset.chunks:
        needed = math.prod((size + side - 1) // side for size, side in zip(dataset.shape, dataset.chunks, strict=True))
        written = dataset.id.get_num_chunks()
        if written < needed:
            return f"claims shape {dataset.shape}, but only {written:,} of its {needed:,} chunks were written"
    elif dataset.size and not dataset.id.get_storage_size():
        return f"claims shape {dataset.shape}, but was never written"
    return None


def _require_filters(dataset: h5py.Dataset, budget: Budget) -> None:
    properties = dataset.id.get_create_plist()
    for code, _, _, label in map(properties.get_filter, range(properties.get_nfilters())):
        if h5py.h5z.filter_avail(code):
            continue
        has_plugins = _load_plugins(budget)
        if not h5py.h5z.filter_avail(code):
            name = _FILTERS.get(code) or label.decode(errors="replace").split(";")[0] or "unnamed"
            advice = "which hdf5plugin does not have" if has_plugins else "which needs: pip install hdf5plugin"
            raise DatasetError(f"is compressed with filter {code} ({name}), {advice}")


def _load_plugins(budget: Budget) -> bool:
    """Importing hdf5plugin registers its filters. False if it is not installed."""
    try:
        with budget.starting_up():
            importlib.import_module("hdf5plugin")
    except ImportError:
        return False
    return True
