"""Opening an HDF5 file, and finding the points in it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from mpimst.errors import InputError

SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5")


@contextmanager
def open_points(path: Path, name: str | None) -> Iterator[h5py.Dataset]:
    """The dataset `name`, else `points`, else the only 2-D numeric one."""
    with open_file(path) as file:
        yield _choose(file, path, name)


@contextmanager
def open_file(path: Path) -> Iterator[h5py.File]:
    """A failure to open the file, or to read from it inside, is an InputError."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: not a regular file")  # opening a pipe would wait for ever
        with h5py.File(path, "r") as file:
            yield file
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:  # h5py maps damage to all of these
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"{path}: {os.strerror(error.errno)}") from error
        cause = f"cannot be read: {error}" if h5py.is_hdf5(path) else "not an HDF5 file"
        raise InputError(f"{path}: {cause}") from error


def _choose(file: h5py.File, path: Path, name: str | None) -> h5py.Dataset:
    if name is None and not isinstance(file.get("points"), h5py.Dataset):
        found = _candidates(file)
        if not found:
            raise InputError(f"{path}: holds no 2-D numeric dataset")
        if len(found) > 1:
            raise InputError(f"{path}: choose one of its datasets with --dataset: {', '.join(found)}")
        name = found[0]
    name = "points" if name is None else name
    dataset = file.get(name) if name else None
    if not isinstance(dataset, h5py.Dataset):
        others = ", ".join(_candidates(file)) or "none"
        raise InputError(f"{path}: has no dataset '{name}' (its 2-D numeric datasets: {others})")
    if flaw := _flaw(dataset):
        raise InputError(f"{path}: dataset '{name}' {flaw}")
    return dataset


def _flaw(dataset: h5py.Dataset) -> str | None:
    if dataset.dtype.kind not in "biuf":
        return f"holds {dataset.dtype}, not real numbers"
    if dataset.ndim != 2 or dataset.shape[1] == 0:
        return f"has shape {dataset.shape}, not (points, coordinates)"
    return None


def _candidates(file: h5py.File) -> list[str]:
    found: list[str] = []

    def visit(name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset) and not _flaw(item):
            found.append(name)

    file.visititems(visit)
    return found
