"""Reading a result folder in even shares, whatever ranks wrote it."""

from collections.abc import Mapping
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from mpimst.arrays import Array, Ints, bounds, row_bytes
from mpimst.base.errors import InputError
from mpimst.host.hdf5 import open_file
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import overlaps, own_range
from mpimst.store.manifest import WHOLE, layouts, length_of, manifest_of, require_checksum, require_length
from mpimst.store.result import checksum

READING_BYTES = 120  # for each point of a rank's share
_OPEN_PARTS = 16  # files at once
_COMPARED_BYTES = 2**20  # at once


class Stored:
    """A result folder, of which each rank reads its even share. `layouts` names the datasets that it should hold."""

    def __init__(self, machine: Machine, folder: Path) -> None:
        self.machine = machine
        self.folder = folder
        with manifest_of(folder) as manifest:
            self.manifest = manifest
            self.n = int(manifest["n"])
            self.layouts = layouts(manifest)
            self._parts = list(manifest["parts"])
            self._checksums = {key: manifest["checksums"][key] for key in self.layouts}

    def checked(self, key: str) -> Array:
        """`read`, and the dataset must match its checksum. Three rounds."""
        rows = self.read(key)
        self.require_checksum(key, rows)
        return rows

    def require_checksum(self, key: str, rows: Array) -> None:
        require_checksum(self.folder, key, checksum(self.machine, rows), self._checksums[key])

    def read(self, key: str) -> Array:
        """This rank's share. It must have the right length and type, and be the same in the virtual file. One round."""
        machine = self.machine
        folder = self.folder
        length, like = self.layouts[key]

        # The ranks share out the parts to learn their lengths.
        own_parts = self._parts[slice(*own_range(machine, len(self._parts)))]
        own_lengths = np.array([length_of(folder / name, key, like) for name in own_parts], np.int64)
        part_starts = bounds(machine.allgather(own_lengths))
        require_length(folder, key, part_starts[-1], length)
        require_length(folder / WHOLE, key, length_of(folder / WHOLE, key, like), length)

        first, last = own_range(machine, length)
        rows = np.empty((last - first, *like.shape[1:]), like.dtype)
        for part, start, target in overlaps(part_starts, first, rows):
            with open_file(folder / self._parts[part]) as file:
                file[key].read_direct(target, np.s_[start : start + len(target)])
        self._require_same_in_whole(key, rows, first, part_starts)
        return rows

    def _require_same_in_whole(self, key: str, rows: Array, first: int, part_starts: Ints) -> None:
        """The virtual file must show `rows` from its row `first` on. Local."""
        path = self.folder / WHOLE
        step = _COMPARED_BYTES // row_bytes(rows)
        # HDF5 keeps the parts that it has read open until the virtual file is closed, so that is reopened.
        reopenings = np.append(part_starts[::_OPEN_PARTS], part_starts[-1]).clip(first, first + len(rows))
        for low, high in pairwise(np.unique(reopenings).tolist()):
            with open_file(path) as file:
                for start in range(low, high, step):
                    stop = min(start + step, high)
                    if file[key][start:stop].tobytes() != rows[start - first : stop - first].tobytes():
                        raise InputError(f"{path}: {key} differs from the parts")


def is_intact(machine: Machine, folder: Path, manifest: Mapping[str, Any]) -> bool:
    """Whether the virtual file, and so the parts, still match the checksums. Three rounds for each dataset."""
    for key, wanted in manifest["checksums"].items():
        rows = None
        with suppress(InputError), open_file(folder / WHOLE) as file:
            rows = file[key][slice(*own_range(machine, len(file[key])))]
        if machine.any(rows is None):
            return False
        assert rows is not None
        if checksum(machine, rows) != wanted:
            return False
    return True
