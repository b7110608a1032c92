"""Writing a result's datasets: one part for each rank, and a virtual file over the parts."""

import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import h5py
import numpy as np

from mpimst.arrays import Array, Ints, bounds, row_bytes
from mpimst.arrays.store import MemoryStore, RowStore
from mpimst.base.options import Options
from mpimst.mpc.machine import Machine
from mpimst.store.folder import Output, part_names, sync, writing
from mpimst.store.manifest import NODES, VIEW, WHOLE, layouts, sum_of_hashes, words_of


def result_size(n: int, options: Options, has_nodes: bool = False) -> int:
    """The most bytes that the datasets of a run take, without the files' headers.

    Whether there will be clumps is not known before the work. If so, there are at most n.
    """
    manifest = {
        "n": n,
        "stop_after": options.stop_after,
        "neighbours": options.neighbours,
        "clumps": n if options.neighbours else 0,
        "parts": [WHOLE],
        "checksums": {VIEW: "", NODES: ""} if has_nodes else {VIEW: ""},
    }
    return sum(length * row_bytes(empty) for length, empty in layouts(manifest).values())


def write_aside(machine: Machine, output: Output, arrays: Mapping[str, Array]) -> None:
    """Write the parts and the virtual file. An earlier result stays whole. One round."""
    names = part_names(machine.ranks)
    with _new_file(output, names[machine.rank]) as file:
        for key, array in arrays.items():
            file[key] = array
    lengths = machine.allgather(np.array([[len(array) for array in arrays.values()]]))
    if machine.rank == 0:
        with _new_file(output, WHOLE) as file:
            for (key, array), rows_in_part in zip(arrays.items(), lengths.T, strict=True):
                _link_parts(file, key, array, names, rows_in_part)


def checksum(machine: Machine, rows: Array | RowStore) -> str:
    """A 64-bit hash of a distributed array whose rows are whole 8-byte words, however it is split. Two rounds."""
    store = rows if isinstance(rows, RowStore) else MemoryStore(rows)
    running = RunningChecksum(int(machine.each(len(store))[: machine.rank].sum()))
    for _, block in store.blocks():
        running.add(block)
    return running.total(machine)


class RunningChecksum:
    """`checksum`, of a rank's share that comes block by block, and begins at the row `first` of the whole."""

    def __init__(self, first: int) -> None:
        self._next_row = first
        self._sum = 0

    def add(self, block: Array) -> None:
        first_word = self._next_row * row_bytes(block) // 8
        self._sum = (self._sum + int(sum_of_hashes(words_of(block), first_word))) % 2**64
        self._next_row += len(block)

    def total(self, machine: Machine) -> str:
        """One round."""
        return f"{machine.each(np.uint64(self._sum)).sum():016x}"


def _link_parts(file: h5py.File, key: str, like: Array, names: list[str], lengths: Ints) -> None:
    """Make `key` a virtual dataset over the parts `names`, which hold `lengths` of its rows."""
    starts = bounds(lengths).tolist()
    row_shape = like.shape[1:]
    if not starts[-1]:
        file[key] = like
        return
    layout = h5py.VirtualLayout((starts[-1], *row_shape), like.dtype)
    for rank in np.flatnonzero(lengths):
        layout[starts[rank] : starts[rank + 1]] = h5py.VirtualSource(names[rank], key, (int(lengths[rank]), *row_shape))
    # A missing part reads as the fill value without an error, so it is one that no result holds.
    file.create_virtual_dataset(key, layout, fillvalue=-1)


@contextmanager
def _new_file(output: Output, name: str) -> Iterator[h5py.File]:
    """Made in memory, since HDF5 does not recover from a write that fails."""
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        yield file
    with writing(output.folder / name):
        (output.aside / name).write_bytes(image.getbuffer())
        sync(output.aside / name)
