"""Reading a result folder in even shares, whatever ranks wrote it."""

from collections.abc import Mapping
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from mpimst.arrays import Array, bounds, row_bytes
from mpimst.base.errors import InputError
from mpimst.host.hdf5 import open_file
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import overlaps, own_range
from mpimst.store.manifest import WHOLE, layouts, length_of, manifest_of, require_checksum, require_length
from mpimst.store.result import checksum

READING_BYTES = 120  # for each point of a rank's share
_OPEN_PARTS, _COMPARED = 16, 2**20  # files, and bytes, at once


class Stored:
    """`layouts` names the datasets that the result should hold."""

    def __init__(self, machine: Machine, folder: Path) -> None:
        self.machine, self.folder = machine, folder
        with manifest_of(folder) as manifest:
            self.manifest, self.n, self.layouts = manifest, int(manifest["n"]), layouts(manifest)
            self._parts = list(manifest["parts"])
            self._checksums = {key: manifest["checksums"][key] for key in self.layouts}

    def checked(self, key: str) -> Array:
        rows = self.read(key)
        self.require_checksum(key, rows)
        return rows

    def require_checksum(self, key: str, rows: Array) -> None:
        require_checksum(self.folder, key, checksum(self.machine, rows), self._checksums[key])

    def read(self, key: str) -> Array:
        """This rank's share. It must have the right length and type, and be the same in the virtual file. One round."""
        machine, folder, (length, like) = self.machine, self.folder, self.layouts[key]
        mine = self._parts[slice(*own_range(machine, len(self._parts)))]
        starts = bounds(machine.allgather(np.array([length_of(folder / name, key, like) for name in mine], np.int64)))
        require_length(folder, key, starts[-1], length)
        require_length(folder / WHOLE, key, length_of(folder / WHOLE, key, like), length)
        first, last = own_range(machine, length)
        rows = np.empty((last - first, *like.shape[1:]), like.dtype)
        for part, start, target in overlaps(starts, first, rows):
            with open_file(folder / self._parts[part]) as file:
                file[key].read_direct(target, np.s_[start : start + len(target)])
        step = _COMPARED // row_bytes(like)
        # HDF5 keeps the sources that it has read open until the virtual file is closed.
        for low, high in pairwise(np.unique(np.append(starts[::_OPEN_PARTS], length).clip(first, last)).tolist()):
            with open_file(folder / WHOLE) as file:
                for top in range(low, high, step):
                    shown = file[key][top : min(top + step, high)]
                    if shown.tobytes() != rows[top - first :][: len(shown)].tobytes():
                        raise InputError(f"{folder / WHOLE}: {key} differs from the parts")
        return rows


def is_intact(machine: Machine, folder: Path, manifest: Mapping[str, Any]) -> bool:
    """Whether the virtual file, and so the parts, still match the checksums. Three rounds for each dataset."""
    for key, wanted in manifest["checksums"].items():
        rows = None
        with suppress(InputError), open_file(folder / WHOLE) as file:
            rows = file[key][slice(*own_range(machine, len(file[key])))]
        if machine.any(rows is None) or rows is None or checksum(machine, rows) != wanted:
            return False
    return True
