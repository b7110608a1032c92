"""The state after each costly stage, saved so that any number of ranks can go on from it.

A checkpoint NAME is a file NAME-RANK.bin for each rank that wrote it, and NAME.json, which comes last and atomically.
Nothing is synced: what a crash damages fails its checksum, and is computed again.
"""

import json
import math
import shutil
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mpimst.arrays import Array, bounds
from mpimst.base.errors import InputError
from mpimst.host.files import crc32_of, reading
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import overlaps, own_range
from mpimst.store.folder import CHECKPOINTS, writing

FORMAT = 4
_READABLE = (1, 2, 3, FORMAT)  # they differ only in what pipeline/states.py and the stages put in them

Restored = TypeVar("Restored")


class State(NamedTuple):
    """What one checkpoint holds."""

    arrays: dict[str, Array]  # this rank's share of each distributed array, of plain numbers
    values: dict[str, Any]  # the same on every rank, and fit for JSON


class Checkpoints:
    """The checkpoints in the result folder `out`. Without `out`, none is saved or found.

    job: all that they depend on, which is stored with each. jobs/resume.py compares it.
    resume: whether those that are there may be used.
    """

    def __init__(
        self, machine: Machine, out: Path | None = None, job: Mapping[str, Any] | None = None, resume: bool = False
    ) -> None:
        self.machine = machine
        self._job = dict(job or {})
        self._folder = out / CHECKPOINTS if out else None
        self._resume = resume

    def jobs(self) -> list[dict[str, Any]]:
        """The job of each checkpoint in the folder. Local."""
        paths = sorted(self._folder.glob("*.json")) if self._folder else []
        return [index["job"] for index in map(_read_index, paths) if index]

    def clear(self) -> None:
        """Remove them all. Local."""
        if self._folder and self.machine.rank == 0 and self._folder.exists():
            with writing(self._folder):
                shutil.rmtree(self._folder)

    def save(self, name: str, state: State) -> None:
        """`write`, as a stage of two rounds, which a signal does not stop."""
        if self.are_kept:
            with self.machine.unstoppable(), self.machine.stage("checkpoint"):
                self.write(name, state)

    def load(self, name: str, restore: Callable[[Machine, State], Restored]) -> Restored | None:
        """What `restore` makes of an even share of each array; None if absent or damaged. A stage, unless absent."""
        if not self.has(name):
            return None
        with self.machine.stage("resume"):
            state = self.read(name)
            if state is None:
                self.machine.ledger.note(f"the checkpoint '{name}' is damaged, so its stage is redone", routine=False)
                return None
            self.machine.ledger.note(f"going on from the checkpoint '{name}'", routine=False)
            return restore(self.machine, state)

    @property
    def are_kept(self) -> bool:
        return self._folder is not None

    def has(self, name: str) -> bool:
        """Whether there is such a checkpoint to resume from, whole or not. One round, or none."""
        if self._folder is None or not self._resume:
            return False
        return self.machine.any((self._folder / f"{name}.json").exists())

    def write(self, name: str, state: State) -> None:
        """Each rank writes its arrays end to end, and then rank 0 writes the index. One round."""
        machine = self.machine
        folder = self._folder
        assert folder is not None
        checksum = 0
        with writing(folder):
            folder.mkdir(exist_ok=True)
            with _part(folder, name, machine.rank).open("wb") as file:
                for data in map(np.ascontiguousarray, state.arrays.values()):
                    file.write(data.data)
                    checksum = zlib.crc32(data.data, checksum)
        parts = machine.allgather(np.array([[checksum, *map(len, state.arrays.values())]]))
        if machine.rank == 0:
            index = {
                "format": FORMAT,
                "job": self._job,
                "values": state.values,
                "arrays": {key: [array.dtype.str, *array.shape[1:]] for key, array in state.arrays.items()},
                "parts": parts.tolist(),  # for each rank's file: its CRC-32, and then its length of each array
            }
            _write_index(folder / f"{name}.json", index)

    def read(self, name: str) -> State | None:
        """An even share of each array, or None if the checkpoint is damaged. One round."""
        machine = self.machine
        folder = self._folder
        assert folder is not None
        index = _read_index(folder / f"{name}.json")
        is_whole = bool(index) and _own_parts_are_whole(machine, folder, name, index)
        if machine.any(not is_whole):
            return None
        return State(_read_arrays(machine, folder, name, index), index["values"])


def _part(folder: Path, name: str, rank: int) -> Path:
    return folder / f"{name}-{rank:05d}.bin"


def _write_index(path: Path, index: Mapping[str, Any]) -> None:
    with writing(path):
        draft = path.with_suffix(".draft")
        draft.write_text(json.dumps({**index, "checksum": zlib.crc32(json.dumps(index).encode())}))
        draft.replace(path)


def _read_index(path: Path) -> dict[str, Any]:
    """Empty if it is damaged."""
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        index = json.loads(path.read_bytes())
        if index.pop("checksum") == zlib.crc32(json.dumps(index).encode()):
            if index["format"] not in _READABLE:
                raise InputError(f"{path}: has format {index['format']}, and this mpimst reads up to {FORMAT}")
            return index
    return {}


def _own_parts_are_whole(machine: Machine, folder: Path, name: str, index: Mapping[str, Any]) -> bool:
    """The ranks share out the files to check."""
    wanted = [checksum for checksum, *_ in index["parts"]]
    own_parts = range(*own_range(machine, len(wanted)))
    return all(_checksum(_part(folder, name, part)) == wanted[part] for part in own_parts)


def _checksum(path: Path) -> int | None:
    """A file's CRC-32, or None if it cannot be read."""
    with suppress(InputError):
        return crc32_of(path)
    return None


def _read_arrays(machine: Machine, folder: Path, name: str, index: Mapping[str, Any]) -> dict[str, Array]:
    """This rank's even share of each array, from whichever parts hold it. Local."""
    lengths = np.array(index["parts"], np.int64)[:, 1:]  # (parts, arrays)
    offsets = np.zeros(len(lengths), np.int64)  # for each part, the byte at which the next array starts
    arrays = {}
    for (key, (dtype, *row_shape)), rows_in_part in zip(index["arrays"].items(), lengths.T, strict=True):
        first, last = own_range(machine, int(rows_in_part.sum()))
        arrays[key] = np.empty((last - first, *row_shape), dtype)
        row_bytes = np.dtype(dtype).itemsize * math.prod(row_shape)
        for part, start, target in overlaps(bounds(rows_in_part), first, arrays[key]):
            path = _part(folder, name, part)
            with reading(path), path.open("rb") as file:
                file.seek(offsets[part] + start * row_bytes)
                file.readinto(target.data)
        offsets += rows_in_part * row_bytes
    return arrays
