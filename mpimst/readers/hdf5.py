"""Opening an HDF5 file, and finding the points in it."""

import importlib
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import h5py

from mpimst.base.errors import InputError
from mpimst.base.units import MIB
from mpimst.host.budget import Budget
from mpimst.host.files import head_of
from mpimst.host.hdf5 import open_file
from mpimst.readers.columns import listed
from mpimst.readers.source import Patch, Piece, Source

_FILTERS = {307: "bzip2", 32001: "blosc", 32004: "lz4", 32008: "bitshuffle", 32015: "zstd", 32026: "blosc2"}


@dataclass
class Dataset(Source):
    name: str = ""
    transposed: bool = False
    band: int = 1  # rows to read at once

    def read(self, piece: Piece, first: int, last: int) -> Iterator[Patch]:
        with open_file(self.path) as file:
            points = file[self.name]
            for top in range(first - first % self.band, last, self.band):
                rows = slice(max(top, first), min(top + self.band, last))
                yield Patch(rows.start, 0, points[:, rows].T if self.transposed else points[rows])


def hdf5(path: Path, name: str | None, budget: Budget) -> Dataset:
    """The dataset `name`, else `points`, else ann-benchmarks' `train`, else the only 2-D numeric one."""
    with open_file(path) as file:
        name = _choose(file, path) if name is None else name
        points = file.get(name) if name else None
        if not isinstance(points, h5py.Dataset):
            sparse = isinstance(points, h5py.Group) and "data" in points and ("indptr" in points or "jc" in points)
            fault = f"'{name}' is a sparse matrix, which cannot be read" if sparse else f"has no dataset '{name}'"
            raise InputError(f"{path}: {fault} (its 2-D numeric datasets: {listed(_candidates(file)) or 'none'})")
        if flaw := _flaw(points) or _gap(points) or _missing_filter(points, budget):
            raise InputError(f"{path}: dataset '{name}' {flaw}")
        transposed = "MATLAB_class" in points.attrs or head_of(path, 10) == b"MATLAB 7.3"
        order, size = -1 if transposed else 1, points.dtype.itemsize
        (rows, d), chunk = points.shape[::order], (points.chunks or ())[::order]
        band = _band(d, size, chunk)
        # HDF5 holds a chunk as stored, and grows another as it unpacks.
        buffer = 2 * min(band, rows) * d * size + 4 * math.prod(chunk or [0]) * size
        about = f"{'MATLAB variable' if transposed else 'HDF5 dataset'} {name!r}"
        if isinstance(metric := file.attrs.get("distance"), str) and metric != "euclidean":
            about += f", whose distance the file gives as {metric!r} (see --metric)"
        return Dataset(
            path, about, rows, d, points.dtype, buffer, takes=("dataset",), name=name, transposed=transposed, band=band
        )


def _choose(file: h5py.File, path: Path) -> str:
    if isinstance(file.get("points"), h5py.Dataset):
        return "points"
    if all(isinstance(file.get(name), h5py.Dataset) for name in ("train", "test", "neighbors")):
        return "train"
    found = _candidates(file)
    if not found:
        raise InputError(f"{path}: holds no 2-D numeric dataset")
    if len(found) > 1:
        raise InputError(f"{path}: choose one of its datasets with --dataset: {listed(found, 40)}")
    return found[0]


def _candidates(file: h5py.File) -> list[str]:
    found: list[str] = []

    def visit(name: str | bytes, item: object) -> None:
        # MATLAB keeps the contents of its cell arrays under #refs#.
        if isinstance(item, h5py.Dataset) and isinstance(name, str) and name[0] != "#" and not _flaw(item):
            found.append(name)

    file.visititems(visit)
    return found


def _flaw(dataset: h5py.Dataset) -> str | None:
    if dataset.dtype.kind not in "biuf":
        return f"holds {dataset.dtype}, not real numbers"
    if dataset.ndim != 2 or dataset.shape[1] == 0:
        return f"has shape {dataset.shape}, not (points, coordinates)"
    if dataset.attrs.get("MATLAB_class") in ("char", b"char"):
        return "holds text, not real numbers"
    return None


def _gap(dataset: h5py.Dataset) -> str | None:
    """HDF5 reads what was never written, or has gone, as a fill value and without an error."""
    if dataset.is_virtual:
        layout, folder = dataset.id.get_create_plist(), Path(dataset.file.filename).parent
        for name in {layout.get_virtual_filename(place) for place in range(layout.get_virtual_count())}:
            if "%b" not in name and not any((base / name.replace("%%", "%")).exists() for base in (folder, Path())):
                return f"is virtual, and its source {name} is missing"
    elif dataset.chunks:
        wanted = math.prod(-(-size // side) for size, side in zip(dataset.shape, dataset.chunks, strict=True))
        if (written := dataset.id.get_num_chunks()) < wanted:
            return f"claims shape {dataset.shape}, but only {written:,} of its {wanted:,} chunks were written"
    elif dataset.size and not dataset.id.get_storage_size():
        return f"claims shape {dataset.shape}, but was never written"
    return None


def _missing_filter(dataset: h5py.Dataset, budget: Budget) -> str | None:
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
            return f"is compressed with filter {code} ({name}), {advice}"
    return None


def _band(d: int, itemsize: int, chunk: tuple[int, ...]) -> int:
    """Whole chunks, so that none is unpacked twice, and not many, since each costs memory."""
    rows = max(MIB // max(d * itemsize, 1), 1)
    if not chunk or not d:
        return rows
    height, width = chunk
    return height * max(min(rows // height, 256 * width // d), 1)
