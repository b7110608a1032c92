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
from mpimst.base.units import MIB
from mpimst.host.files import reading
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import overlaps, own_range
from mpimst.store.folder import CHECKPOINTS, writing

FORMAT = 2
_READABLE = (1, FORMAT)  # they differ only in what pipeline/states.py puts in them

Restored = TypeVar("Restored")


class State(NamedTuple):
    arrays: dict[str, Array]  # distributed, and of plain numbers
    values: dict[str, Any]  # the same on every rank


class Checkpoints:
    """Those of one `job`, which is all that they depend on. Without `out`, none is saved or found."""

    def __init__(
        self, machine: Machine, out: Path | None = None, job: Mapping[str, Any] | None = None, resume: bool = False
    ) -> None:
        self.machine, self._job = machine, dict(job or {})
        self._folder = out / CHECKPOINTS if out else None
        self._resume = resume

    def jobs(self) -> list[dict[str, Any]]:
        """That the checkpoints in the folder belong to. Local."""
        paths = sorted(self._folder.glob("*.json")) if self._folder else []
        return [index["job"] for index in map(_read_index, paths) if index]

    def clear(self) -> None:
        """Local."""
        if self._folder and self.machine.rank == 0 and self._folder.exists():
            with writing(self._folder):
                shutil.rmtree(self._folder)

    def save(self, name: str, state: State) -> None:
        """A stage of two rounds, which a signal does not stop."""
        if self.are_kept:
            with self.machine.unstoppable(), self.machine.stage("checkpoint"):
                self.write(name, state)

    def load(self, name: str, restore: Callable[[Machine, State], Restored]) -> Restored | None:
        """What `restore` makes of an even share of each array; None if absent or damaged. A stage, unless absent."""
        if not self.has(name):
            return None
        with self.machine.stage("resume"):
            state = self.read(name)
            fate = (
                "going on from the checkpoint '{}'"
                if state
                else "the checkpoint '{}' is damaged, so its stage is redone"
            )
            self.machine.ledger.note(fate.format(name), routine=False)
            return state and restore(self.machine, state)

    @property
    def are_kept(self) -> bool:
        return self._folder is not None

    def has(self, name: str) -> bool:
        """One round, or none."""
        return self._folder is not None and self._resume and self.machine.any((self._folder / f"{name}.json").exists())

    def write(self, name: str, state: State) -> None:
        """One round."""
        machine, folder, (arrays, values), checksum = self.machine, self._folder, state, 0
        assert folder is not None
        with writing(folder):
            folder.mkdir(exist_ok=True)
            with _part(folder, name, machine.rank).open("wb") as file:
                for data in map(np.ascontiguousarray, arrays.values()):
                    file.write(data.data)
                    checksum = zlib.crc32(data.data, checksum)
        parts = machine.allgather(np.array([[checksum, *map(len, arrays.values())]]))
        if machine.rank == 0:
            kinds = {key: [array.dtype.str, *array.shape[1:]] for key, array in arrays.items()}
            index = {"format": FORMAT, "job": self._job, "values": values, "arrays": kinds, "parts": parts.tolist()}
            _write_index(folder / f"{name}.json", index)

    def read(self, name: str) -> State | None:
        """None if it is damaged. One round."""
        machine, folder = self.machine, self._folder
        assert folder is not None
        index = _read_index(folder / f"{name}.json")
        mine = range(*own_range(machine, len(index["parts"]))) if index else ()
        whole = index and all(_checksum(_part(folder, name, part)) == index["parts"][part][0] for part in mine)
        return None if machine.any(not whole) else State(_read_arrays(machine, folder, name, index), index["values"])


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


def _checksum(path: Path) -> int | None:
    with suppress(OSError), path.open("rb") as file:
        checksum = 0
        while data := file.read(MIB):
            checksum = zlib.crc32(data, checksum)
        return checksum
    return None


def _read_arrays(machine: Machine, folder: Path, name: str, index: Mapping[str, Any]) -> dict[str, Array]:
    arrays, lengths = {}, np.array(index["parts"], np.int64)[:, 1:]
    offsets = np.zeros(len(lengths), np.int64)  # of the next array in each part
    for (key, (kind, *tail)), rows in zip(index["arrays"].items(), lengths.T, strict=True):
        first, last = own_range(machine, int(rows.sum()))
        arrays[key], size = np.empty((last - first, *tail), kind), np.dtype(kind).itemsize * math.prod(tail)
        for part, start, target in overlaps(bounds(rows), first, arrays[key]):
            with reading(path := _part(folder, name, part)), path.open("rb") as file:
                file.seek(offsets[part] + start * size)
                file.readinto(target.data)
        offsets += rows * size
    return arrays
