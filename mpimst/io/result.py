"""Writing the result folder: one part for each rank, a virtual file over the parts, and the manifest."""

import json
import os
import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpimst.arrays import Array, Ints, bounds
from mpimst.errors import InputError
from mpimst.hashing import scramble
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index

FORMAT = 1
MANIFEST, WHOLE = "manifest.json", "result.h5"

_OURS = re.compile(r"(part-\d{5,}\.h5|result\.h5|manifest\.json)(\.new)?")


def part_names(ranks: int) -> list[str]:
    return [f"part-{rank:05d}.h5" for rank in range(ranks)]


def prepare(machine: Machine, folder: Path, overwrite: bool) -> None:
    """Make sure, before any work, that every rank can write a result to `folder`. Two rounds."""
    if machine.rank == 0:
        with _writing(folder):
            if folder.exists() and not folder.is_dir():
                raise InputError(f"{folder}: is a file, and the result is a folder")
            folder.mkdir(parents=True, exist_ok=True)
            if not overwrite and any(folder.iterdir()):
                raise InputError(f"{folder}: is not empty. Choose another folder, or use --overwrite")
    machine.barrier()
    with _writing(folder), tempfile.TemporaryFile(dir=folder):
        pass
    machine.barrier()


def write_aside(machine: Machine, folder: Path, arrays: Mapping[str, Array]) -> None:
    """Write the parts and the virtual file under temporary names. An earlier result stays whole. One round."""
    names = part_names(machine.ranks)
    with _new_file(folder / names[machine.rank]) as file:
        for key, array in arrays.items():
            file[key] = array
    lengths = machine.allgather(np.array([[len(array) for array in arrays.values()]]))
    if machine.rank == 0:
        with _new_file(folder / WHOLE) as file:
            for (key, array), column in zip(arrays.items(), lengths.T, strict=True):
                _link_parts(file, key, array, names, column)


def publish(folder: Path, manifest: Mapping[str, Any]) -> None:
    """Swap in what was written aside. The old manifest goes first and the new one comes last. For one rank."""
    names = [*manifest["parts"], WHOLE, MANIFEST]
    with _writing(folder):
        _aside(folder / MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n")
        _sync(_aside(folder / MANIFEST))
        (folder / MANIFEST).unlink(missing_ok=True)
        fresh = {_aside(folder / name) for name in names}
        for path in folder.iterdir():
            if _OURS.fullmatch(path.name) and path not in fresh:
                path.unlink()
        for name in names:
            _aside(folder / name).replace(folder / name)


def discard(machine: Machine, folder: Path) -> None:
    """Remove what this rank wrote aside for a run that failed. Other ranks may still be writing theirs. Local."""
    for name in (part_names(machine.ranks)[machine.rank], *(() if machine.rank else (WHOLE, MANIFEST))):
        with suppress(OSError):
            _aside(folder / name).unlink()


def checksum(machine: Machine, rows: Array) -> str:
    """A 64-bit hash of a distributed array of 8-byte values, however it is split. Two rounds."""
    words = rows.ravel().view(np.uint64)
    hashes = scramble(words ^ scramble(index(machine, len(words))))
    return f"{machine.each(hashes.sum()).sum():016x}"


def _link_parts(file: h5py.File, key: str, like: Array, names: list[str], lengths: Ints) -> None:
    starts, tail = bounds(lengths).tolist(), like.shape[1:]
    if not starts[-1]:
        file[key] = like
        return
    layout = h5py.VirtualLayout((starts[-1], *tail), like.dtype)
    for rank in np.flatnonzero(lengths):
        layout[starts[rank] : starts[rank + 1]] = h5py.VirtualSource(names[rank], key, (int(lengths[rank]), *tail))
    # A missing part reads as the fill value without an error, so it is one that no result holds.
    file.create_virtual_dataset(key, layout, fillvalue=-1)


def _aside(path: Path) -> Path:
    return path.with_name(path.name + ".new")


def _sync(path: Path) -> None:
    with path.open("rb") as file:
        os.fsync(file.fileno())


@contextmanager
def _new_file(path: Path) -> Iterator[h5py.File]:
    with _writing(path):
        with h5py.File(_aside(path), "w") as file:
            yield file
        _sync(_aside(path))


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:  # h5py raises RuntimeError when closing a file fails
        cause = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else error
        raise InputError(f"{path}: cannot be written: {cause}") from error
