"""The one list of formats: how each is known, and what reads it."""

import importlib
import re
from collections.abc import Callable
from dataclasses import replace
from enum import IntEnum, auto
from pathlib import Path
from typing import Any, NamedTuple

import h5py

from mpimst.base.errors import InputError
from mpimst.base.kept import kept_names
from mpimst.base.options import Options
from mpimst.base.units import KIB
from mpimst.host.budget import Budget
from mpimst.host.files import head_of, is_gzipped
from mpimst.readers import matrices
from mpimst.readers.hdf5 import hdf5
from mpimst.readers.source import Source

_HEAD = 64 * KIB


class Priority(IntEnum):
    """A folder's points are its files of the best priority, since the others so often hold ids, texts or settings."""

    FIRST = auto()
    SECOND = auto()
    THIRD = auto()
    LAST = auto()


class Format(NamedTuple):
    name: str
    suffixes: tuple[str, ...]
    read: Callable[[Path, Options, Budget], Source]
    recognises: Callable[[Path, bytes], bool] | None = None  # by its first bytes; without this, the suffix decides
    priority: Priority = Priority.FIRST
    gzip: bool = True  # whether it can be read through gzip


def _lazy(module: str, function: str) -> Callable[..., Any]:
    """So that a rank pays only for the readers that it uses."""

    def call(*arguments: Any) -> Any:
        return getattr(importlib.import_module(f"mpimst.readers.{module}"), function)(*arguments)

    return call


def _magic(pattern: bytes) -> Callable[[Path, bytes], bool]:
    return lambda _, head: bool(re.match(pattern, head, re.DOTALL))


TEXT = Format("text", (".csv", ".tsv", ".tab", ".txt", ".dat", ".xyz", ".vec", ".tsp"), _lazy("text", "text"))
FORMATS = (
    Format("TEXMEX", tuple(matrices.VECS), matrices.vecs),
    Format("big-ann", tuple(matrices.BINS), matrices.bins),
    Format("NumPy", (".npy",), matrices.npy, _magic(matrices.NPY_MAGIC)),
    Format("Parquet", (".parquet", ".parq", ".pq"), _lazy("arrow.parquet", "parquet"), _magic(b"PAR1\x15"), gzip=False),
    Format(
        "HDF5",
        (".h5", ".hdf5", ".hdf", ".hd5", ".he5", ".h5ad", ".mat"),
        hdf5,
        lambda path, head: head.startswith(b"\x89HDF") or h5py.is_hdf5(path),
        gzip=False,
    ),
    Format("IDX", (".idx",), matrices.idx, matrices.is_idx),
    Format(
        "Arrow",
        (".arrow", ".arrows", ".feather", ".ipc"),
        _lazy("arrow.ipc", "ipc"),
        _magic(b"ARROW1|\xff{4}...\0"),
        Priority.SECOND,
        gzip=False,
    ),
    Format(".npz", (".npz",), _lazy("bundles", "npz"), _magic(b"PK\x03\x04"), Priority.SECOND, gzip=False),
    Format("safetensors", (".safetensors",), _lazy("bundles", "safetensors"), _magic(b'.{4}\0{4}{"'), Priority.SECOND),
    Format(
        "JSON Lines",
        (".jsonl", ".ndjson"),
        _lazy("json.lines", "json_lines"),
        _lazy("json.lines", "is_json_lines"),
        Priority.THIRD,
    ),
    Format("JSON", (".json",), _lazy("json.document", "document"), _lazy("json.document", "is_json"), Priority.LAST),
    Format(
        "LIBSVM",
        (".libsvm", ".svm", ".svmlight"),
        _lazy("text.libsvm", "libsvm"),
        _lazy("text.libsvm", "is_libsvm"),
        Priority.SECOND,
    ),
)
SUFFIXES = {suffix: each for each in (*FORMATS, TEXT) for suffix in each.suffixes}

_IDX_NAME = re.compile(r"idx[2-9]-\w+(\.gz)?$")  # as MNIST's train-images-idx3-ubyte; idx1 holds labels
_REFUSED = {
    b"BZh9": "compressed with bzip2. Unpack it, or use gzip",
    b"\xfd7zXZ": "compressed with xz. Unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it, or use gzip",
    b"MATLAB 5": "in an older MATLAB format. Save it with -v7.3",
    b"\x0e\x03\x13\x01": "HDF4, not HDF5",
    b"FEA1": "in Feather's first version. Save it with version=2",
    b"\x80\x04\x95": "a pickle, which could run any code. Save it as .npy or Parquet",
    b"\x80\x05\x95": "a pickle, which could run any code. Save it as .npy or Parquet",
    b"version https://git-lfs": "a Git LFS pointer, not the data. Run: git lfs pull",
}


def named_format(path: Path) -> Format | None:
    """By the file's name alone."""
    return SUFFIXES.get(".idx" if _IDX_NAME.search(path.name) else matrices.vector_suffix(path))


def open_source(path: Path, options: Options, budget: Budget) -> Source:
    """By the file's first bytes, else by its name, else as text."""
    head = head_of(path, _HEAD)
    found = named_format(path) or TEXT
    # A format without a magic number could begin with any bytes, so its suffix is believed.
    if found is TEXT or found.recognises:
        for magic, kind in _REFUSED.items():
            if head.startswith(magic):
                raise InputError(f"{path}: is {kind}")
        found = next((each for each in FORMATS if each.recognises and each.recognises(path, head)), found)
    if not found.gzip and is_gzipped(path):
        raise InputError(f"{path}: {found.name} cannot be read through gzip. Unpack it")
    source = found.read(path, options, budget)
    # A column of numbers that is kept tells about the rows, unless there is no other to be a coordinate.
    kept = {source_name for _, source_name in kept_names(options.keep)}
    others = [name for name in source.names if name not in kept]
    if options.columns is None and 0 < len(others) < len(source.names):
        return found.read(path, replace(options, columns=",".join(others)), budget)
    return source
