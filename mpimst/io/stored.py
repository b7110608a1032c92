"""Reading a result folder."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from mpimst.arrays import Array, bounds, chunks
from mpimst.errors import InputError
from mpimst.io.folder import MANIFEST, WHOLE, is_mid_swap
from mpimst.io.hdf5 import open_file
from mpimst.io.result import FORMAT, checksum
from mpimst.io.shards import overlaps, own_range
from mpimst.mpc.machine import Machine


@contextmanager
def manifest_of(folder: Path) -> Iterator[dict[str, Any]]:
    """The manifest of a result whose files are all there. Inside, a missing or odd entry is an InputError."""
    path = folder / MANIFEST
    try:
        text = path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        if is_mid_swap(folder):
            raise InputError(
                f"{folder}: a job is replacing the result, or was killed in that. The next run there restores it"
            ) from None
        raise InputError(f"{folder}: holds no result (there is no {MANIFEST})") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    try:
        manifest = json.loads(text)
        if manifest["format"] != FORMAT:
            raise InputError(f"{path}: has format {manifest['format']}, and this mpimst reads format {FORMAT}")
        for name in (*manifest["parts"], WHOLE):
            if not (folder / name).is_file():
                raise InputError(f"{folder}: {name} is missing")
        yield manifest
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: is damaged ({error!r})") from error


def is_intact(machine: Machine, folder: Path, manifest: Mapping[str, Any]) -> bool:
    """Whether the virtual file, and so the parts, still match the checksums. Three rounds for each dataset."""
    for key, wanted in manifest["checksums"].items():
        rows = None
        with suppress(InputError), open_file(folder / WHOLE) as file:
            rows = file[key][slice(*own_range(machine, len(file[key])))]
        if machine.any(rows is None) or rows is None or checksum(machine, rows) != wanted:
            return False
    return True


def read_dataset(machine: Machine, folder: Path, parts: list[str], key: str, length: int, like: Array) -> Array:
    """This rank's even share of a dataset, whatever ranks wrote it. One round.

    It must have `length` rows of the type and shape of those of `like`, and read the same in the virtual file.
    """
    mine = parts[slice(*own_range(machine, len(parts)))]
    starts = bounds(machine.allgather(np.array([_length(folder / name, key, like) for name in mine], np.int64)))
    for place, found in ((folder, starts[-1]), (folder / WHOLE, _length(folder / WHOLE, key, like))):
        if found != length:
            raise InputError(f"{place}: {key} has {found:,} rows, and should have {length:,}")
    first, last = own_range(machine, length)
    rows = np.empty((last - first, *like.shape[1:]), like.dtype)
    for part, start, target in overlaps(starts, first, rows):
        with open_file(folder / parts[part]) as file:
            target[:] = file[key][start : start + len(target)]
    with open_file(folder / WHOLE) as file:
        for chunk in chunks(len(rows), 2**16):
            if file[key][first + chunk.start : first + chunk.stop].tobytes() != rows[chunk].tobytes():
                raise InputError(f"{folder / WHOLE}: {key} differs from the parts")
    return rows


def _length(path: Path, key: str, like: Array) -> int:
    with open_file(path) as file:
        if key not in file:
            raise InputError(f"{path}: holds no {key}")
        dataset = file[key]
        if (dataset.dtype.str[1:], dataset.ndim, dataset.shape[1:]) != (like.dtype.str[1:], like.ndim, like.shape[1:]):
            raise InputError(f"{path}: {key} has type {dataset.dtype} and shape {dataset.shape}")
        return len(dataset)
