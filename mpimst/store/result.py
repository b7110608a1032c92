"""Writing a result's datasets: one part for each rank, and a virtual file over the parts."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import BinaryIO, TypeAlias

import h5py
import numpy as np

from mpimst.arrays import Array, Ints, bounds, row_bytes
from mpimst.arrays.store import MemoryStore, RowStore
from mpimst.base.options import Options
from mpimst.mpc.machine import Machine
from mpimst.store.folder import Output, part_names, sync, writing
from mpimst.store.image import SparseImage
from mpimst.store.manifest import NODES, STEPS, VIEW, WHOLE, layouts, sum_of_hashes, words_of

# This rank's part of one of a result's datasets. Its indices may have 32 bits, and are stored with 64.
Dataset: TypeAlias = Array | RowStore


def as_store(dataset: Dataset) -> RowStore:
    return dataset if isinstance(dataset, RowStore) else MemoryStore(dataset)


def as_stored(rows: Array) -> Array:
    """In the type that the result has."""
    return rows.astype(np.int64) if rows.dtype == np.int32 else rows


def result_size(n: int, options: Options, has_nodes: bool = False) -> int:
    """The most bytes that the datasets of a run take, without the files' headers.

    Whether there will be clumps is not known before the work. If so, there are at most n.
    """
    optional = {VIEW: True, NODES: has_nodes, STEPS: options.reaches("tour")}
    manifest = {
        "n": n,
        "stop_after": options.stop_after,
        "neighbours": options.neighbours,
        "clumps": n if options.neighbours else 0,
        "parts": [WHOLE],
        "checksums": [key for key, is_held in optional.items() if is_held],
    }
    return sum(length * row_bytes(empty) for length, empty in layouts(manifest).values())


def write_aside(machine: Machine, output: Output, datasets: Mapping[str, Dataset]) -> dict[str, str]:
    """Write the parts and the virtual file, and return each dataset's `checksum`. An earlier result stays whole.

    A round, and one for each dataset. Memory: a block of rows.
    """
    names = part_names(machine.ranks)
    stores = {key: as_store(dataset) for key, dataset in datasets.items()}
    lengths = machine.allgather(np.array([[len(store) for store in stores.values()]]))
    first_rows = lengths[: machine.rank].sum(axis=0).tolist()
    checksums = dict(zip(stores, map(RunningChecksum, first_rows), strict=True))
    _write_part(output, names[machine.rank], stores, checksums)
    if machine.rank == 0:
        image = SparseImage()
        with h5py.File(image, "w") as file:
            for (key, store), rows_in_part in zip(stores.items(), lengths.T, strict=True):
                _link_parts(file, key, as_stored(store.empty()), names, rows_in_part)
        with _new_file(output, WHOLE, image):
            pass
    return {key: running.total(machine) for key, running in checksums.items()}


def _write_part(
    output: Output, name: str, stores: Mapping[str, RowStore], checksums: Mapping[str, "RunningChecksum"]
) -> None:
    """HDF5 lays the file out, with room for each dataset in one piece. The rows are then written there."""
    image = SparseImage()
    offsets = {}
    with h5py.File(image, "w") as layout:
        for key, store in stores.items():
            at_once = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            at_once.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            dtype = as_stored(store.empty()).dtype
            dataset = layout.create_dataset(key, store.shape, dtype, dcpl=at_once, fill_time="never")
            offsets[key] = dataset.id.get_offset()
    with _new_file(output, name, image) as file:
        for key, store in stores.items():
            file.seek(offsets[key] or 0)  # an empty dataset has no place
            for _, rows in store.blocks():
                block = np.ascontiguousarray(as_stored(rows))
                file.write(block.data)
                checksums[key].add(block)


def checksum(machine: Machine, rows: Dataset) -> str:
    """A 64-bit hash of a distributed array whose rows are whole 8-byte words, however it is split. Two rounds."""
    store = as_store(rows)
    running = RunningChecksum(int(machine.each(len(store))[: machine.rank].sum()))
    for _, block in store.blocks():
        running.add(as_stored(block))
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
def _new_file(output: Output, name: str, image: SparseImage) -> Iterator[BinaryIO]:
    """A file that holds the `image`, for more to be written to. HDF5 would not recover from a write that failed."""
    with writing(output.folder / name):
        with (output.aside / name).open("wb") as file:
            image.copy_to(file)
            yield file
        sync(output.aside / name)
