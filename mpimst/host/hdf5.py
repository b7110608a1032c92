"""Opening an HDF5 file, so that every failure names it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from mpimst.base.errors import InputError
from mpimst.host.files import size_of


@contextmanager
def open_file(path: Path) -> Iterator[h5py.File]:
    """A failure to open the file, or to read from it inside, is an InputError."""
    size_of(path)
    try:
        with _opened(path) as file:
            yield file
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:  # h5py maps damage to all of these
        if isinstance(error, BlockingIOError):
            raise InputError(f"{path}: another program has it open for writing") from error
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"{path}: {os.strerror(error.errno)}") from error
        cause = f"cannot be read: {error}" if h5py.is_hdf5(path) else "not an HDF5 file"
        raise InputError(f"{path}: {cause}") from error


def _opened(path: Path) -> h5py.File:
    """With HDF5's lock, which shows a writer, or without on a file system that has none."""
    try:
        return h5py.File(path, "r")
    except BlockingIOError:
        raise
    except OSError:
        return h5py.File(path, "r", locking=False)
