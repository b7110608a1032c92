"""Reading a result folder in even shares, whatever ranks wrote it."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mpimst.arrays import Array, Ints, bounds, chunks, row_bytes
from mpimst.arrays.store import RowStore
from mpimst.base.errors import InputError
from mpimst.base.units import MIB
from mpimst.host.hdf5 import open_file
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import overlaps, own_range
from mpimst.store.manifest import WHOLE, layouts, length_of, manifest_of, require_checksum, require_length
from mpimst.store.result import RunningChecksum, checksum

READING_BYTES = 120  # for each point of a rank's share
_OPEN_PARTS = 16  # files at once
_COMPARED_BYTES = 2**20  # at once
_MOST_BLOCK_BYTES = 8 * MIB  # beyond this, opening the files for each block costs nothing to speak of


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

    def require_checksum(self, key: str, rows: Array | RowStore) -> None:
        require_checksum(self.folder, key, checksum(self.machine, rows), self._checksums[key])

    def read(self, key: str) -> Array:
        """This rank's share. It must have the right length and type, and be the same in the virtual file. One round."""
        part_starts = self._part_starts(key)
        return self._rows(key, part_starts, *self._own_range(key))

    def store(self, key: str, dtype: DTypeLike | None = None, checked: bool = False) -> RowStore:
        """`read`, block by block into a new store. One round.

        dtype: a narrower type to keep the rows in. Integers must fit it.
        checked: the dataset must match its checksum too, in one more round. `require_checksum` can see to that later,
            but only for rows in their stored type.
        """
        first, last = self._own_range(key)
        like = self.layouts[key][1]
        store = self.machine.new_store((last - first, *like.shape[1:]), like.dtype if dtype is None else dtype)
        start = 0
        fits = True
        for block in self.checked_blocks(key) if checked else self._blocks(key):
            narrow = block.astype(store.dtype, copy=False)
            if narrow is not block and store.dtype.kind in "iu":
                fits &= np.array_equal(narrow, block)
            store.write(start, narrow)
            start += len(block)
        if not fits:  # said last, since a checksum that differs is the plainer cause
            raise InputError(f"{self.folder}: {key} holds a number that is out of range")
        return store

    def checked_blocks(self, key: str) -> Iterator[Array]:
        """`checked`, a block at a time. One round at once, and one after the last block.

        Only then is the checksum known. The ranks' blocks are not in step, so the caller must not communicate between.
        """
        blocks = self._blocks(key)  # at once, so that a rank without rows keeps in step if two datasets are zipped

        def checked() -> Iterator[Array]:
            running = RunningChecksum(self._own_range(key)[0])
            for block in blocks:
                running.add(block)
                yield block
            require_checksum(self.folder, key, running.total(self.machine), self._checksums[key])

        return checked()

    def share_length(self, key: str) -> int:
        """Local."""
        return len(range(*self._own_range(key)))

    def _own_range(self, key: str) -> tuple[int, int]:
        return own_range(self.machine, self.layouts[key][0])

    def _blocks(self, key: str) -> Iterator[Array]:
        part_starts = self._part_starts(key)
        first, last = self._own_range(key)
        blocks = chunks(last - first, _block_bytes(self.machine) // row_bytes(self.layouts[key][1]))
        return (self._rows(key, part_starts, first + block.start, first + block.stop) for block in blocks)

    def _part_starts(self, key: str) -> Ints:
        """Where each part begins in the dataset, and then its end. The ranks share out the parts. One round."""
        folder = self.folder
        length, like = self.layouts[key]
        own_parts = self._parts[slice(*own_range(self.machine, len(self._parts)))]
        own_lengths = np.array([length_of(folder / name, key, like) for name in own_parts], np.int64)
        part_starts = bounds(self.machine.allgather(own_lengths))
        require_length(folder, key, part_starts[-1], length)
        require_length(folder / WHOLE, key, length_of(folder / WHOLE, key, like), length)
        return part_starts

    def _rows(self, key: str, part_starts: Ints, first: int, last: int) -> Array:
        """A range of the dataset, from the parts. Local."""
        like = self.layouts[key][1]
        rows = np.empty((last - first, *like.shape[1:]), like.dtype)
        for part, start, target in overlaps(part_starts, first, rows):
            with open_file(self.folder / self._parts[part]) as file:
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
    """Whether the virtual file, and so the parts, still match the checksums. Two rounds for each dataset."""
    for key, wanted in manifest["checksums"].items():
        running = None
        with suppress(InputError):
            running = _checksum_of_share(machine, folder / WHOLE, key)
        if machine.any(running is None):
            return False
        assert running is not None
        if running.total(machine) != wanted:
            return False
    return True


def _checksum_of_share(machine: Machine, path: Path, key: str) -> RunningChecksum:
    with open_file(path) as file:
        dataset = file[key]
        first, last = own_range(machine, len(dataset))
        running = RunningChecksum(first)
        for block in chunks(last - first, _block_bytes(machine) // max(row_bytes(dataset[:0]), 1)):
            running.add(dataset[first + block.start : first + block.stop])
    return running


def _block_bytes(machine: Machine) -> int:
    """A small part of a batch, which leaves room for what a caller makes of the block."""
    return min(machine.budget.batch_bytes // 8, _MOST_BLOCK_BYTES)
