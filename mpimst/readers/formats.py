"""Which files an input names, and which reader each takes."""

import re
from pathlib import Path

import h5py

from mpimst.base.errors import InputError
from mpimst.base.options import Options
from mpimst.host.budget import Budget
from mpimst.host.files import head_of, is_gzipped, reading
from mpimst.readers import matrices
from mpimst.readers.hdf5 import hdf5
from mpimst.readers.source import Source

_HDF5 = (".h5", ".hdf5", ".hdf", ".hd5", ".he5", ".h5ad", ".mat")
_PARQUET = (".parquet", ".parq", ".pq")
_TEXT = (".csv", ".tsv", ".tab", ".txt", ".dat", ".xyz", ".vec", ".tsp")
_SUFFIXES = (*_HDF5, ".npy", *matrices.VECS, *matrices.BINS, *_PARQUET, ".idx", *_TEXT)
_IDX_NAME = re.compile(r"idx[2-9]-\w+(\.gz)?$")
_PAPERS = re.compile(r"(readme|licen[cs]e|copying|notice|notes|\w*sums)\b|_\w+$", re.IGNORECASE)  # and markers
_OTHERS = {
    b"PK\x03\x04": "a zip archive, as .npz and .xlsx files are. Unpack it, or save the sheet as CSV",
    b"BZh9": "compressed with bzip2. Unpack it, or use gzip",
    b"\xfd7zXZ": "compressed with xz. Unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it, or use gzip",
    b"MATLAB 5": "in an older MATLAB format. Save it with -v7.3",
    b"\x0e\x03\x13\x01": "HDF4, not HDF5",
    b"ARROW1": "an Arrow or Feather file. Save it as Parquet",
    b"version https://git-lfs": "a Git LFS pointer, not the data. Run: git lfs pull",
}


def files_in(given: Path) -> tuple[list[Path], list[str]]:
    """The files of one input, in order; and what else a folder holds that could be mistaken for data."""
    with reading(given):
        if not given.is_dir():
            return [given], []
        entries = sorted((path for path in given.iterdir() if path.name[0] != "."), key=_natural_order)
        found = [path for path in entries if _is_data(path)]
    if not found:
        raise InputError(f"{given}: holds no file of points ({', '.join(_SUFFIXES)})")
    stems: dict[str, Path] = {}
    for path in found:
        if (twin := stems.setdefault(_unzipped(path).stem, path)) != path:
            raise InputError(f"{twin} and {path} may hold the same points. Name the files to read")
    taken = set(found)
    return found, [path.name for path in entries if path not in taken and not _PAPERS.match(path.name)]


def open_source(path: Path, options: Options, budget: Budget) -> Source:
    """By the file's first bytes, or for a format without a magic number by its name."""
    head, suffix = head_of(path, 4096), _unzipped(path).suffix.lower()
    if suffix in matrices.VECS:
        return matrices.vecs(path, suffix)
    if suffix in matrices.BINS:
        return matrices.bins(path, suffix)
    for magic, kind in _OTHERS.items():
        if head.startswith(magic):
            raise InputError(f"{path}: is {kind}")
    if head.startswith(b"\x93NUMPY"):
        return matrices.npy(path)
    if head.startswith((b"\x89HDF", b"PAR1\x15")) and is_gzipped(path):
        raise InputError(f"{path}: HDF5 and Parquet cannot be read through gzip. Unpack it")
    if head.startswith(b"PAR1\x15") or suffix in _PARQUET:
        from mpimst.readers.parquet import parquet

        return parquet(path, options.columns, budget)
    if suffix in _HDF5 or h5py.is_hdf5(path):
        return hdf5(path, options.dataset, budget)
    if matrices.is_idx(head):
        return matrices.idx(path)
    if suffix in (".npy", ".idx") or _IDX_NAME.search(path.name):
        raise InputError(f"{path}: not {'a NumPy' if suffix == '.npy' else 'an IDX'} file")
    from mpimst.readers.text import text  # each rank would pay for its patterns, whatever the format

    return text(path, suffix, options)


def _is_data(path: Path) -> bool:
    named = _unzipped(path).suffix.lower() in _SUFFIXES or _IDX_NAME.search(path.name)
    return bool(named) and path.name[0] not in "_~" and not _is_paper(path) and not path.is_dir()


def _is_paper(path: Path) -> bool:
    return path.suffix.lower() == ".txt" and bool(_PAPERS.fullmatch(path.stem))


def _unzipped(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def _natural_order(path: Path) -> tuple[list[int | str], str]:
    words = re.split(r"(\d+)", path.name)
    return [int(word) if place % 2 else word for place, word in enumerate(words)], path.name
