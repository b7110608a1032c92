"""One array as one file of the user's, in the format that its suffix names. Rank 0 writes it, a piece at a time."""

import io
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import h5py
import numpy as np

from mpimst.arrays import Array, chunks, row_bytes
from mpimst.base.errors import InputError
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.store.folder import DATA_NAME, sync, writing
from mpimst.store.manifest import MANIFEST

TABLES = (".npy", ".csv", ".h5", ".parquet")  # the last is for `tables/output.py`


class Layout(NamedTuple):
    length: int
    like: Array  # no rows, but of their type and shape


@contextmanager
def new_file(machine: Machine, path: Path, suffixes: Sequence[str]) -> Iterator[BinaryIO]:
    """On rank 0 a draft, made before any work, which replaces `path` once it is whole. The others write nowhere."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: its suffix must be one of {', '.join(suffixes)}")
    draft = path.with_name(f".mpimst-{os.urandom(6).hex()}") if machine.rank == 0 else Path(os.devnull)
    try:
        with writing(path):
            if path.is_dir():
                raise InputError(f"{path}: is a folder")
            if DATA_NAME.fullmatch(path.name) and path.with_name(MANIFEST).exists():
                raise InputError(f"{path}: has the name of one of a result's own files. Choose another")
            with draft.open("wb") as file:
                yield file
            if machine.rank == 0:
                sync(draft)
                draft.replace(path)
    finally:
        if machine.rank == 0:
            with suppress(OSError):
                draft.unlink()


def write_table(machine: Machine, file: BinaryIO, suffix: str, name: str, rows: Array, columns: Sequence[str]) -> None:
    """Write the distributed `rows`. HDF5 calls them `name`, and CSV its columns `columns`. Two rounds a batch."""
    table = Distributed(machine, rows)

    def blocks() -> Iterator[Array]:
        for batch in chunks(table.length, _rows_at_once(machine, rows)):
            # All ranks answer the look-up, and only rank 0 asks for anything.
            yield table.take(np.arange(batch.start, batch.stop) if machine.rank == 0 else np.arange(0))

    write_blocks(machine, file, suffix, name, Layout(table.length, rows[:0]), blocks(), columns)


def write_blocks(
    machine: Machine,
    file: BinaryIO,
    suffix: str,
    name: str,
    layout: Layout,
    blocks: Iterable[Array],
    columns: Sequence[str],
) -> None:
    """`write_table`, for rows that come block by block to the rank that writes them. Local."""
    suffix = suffix.lower()
    length, like = layout
    shape = (length, *like.shape[1:])
    if suffix == ".npy":
        np.lib.format.write_array_header_1_0(file, {"descr": like.dtype.str, "fortran_order": False, "shape": shape})
    elif suffix == ".h5":
        _begin_hdf5(file, name, shape, like.dtype)
    elif suffix == ".csv":
        file.write(f"{','.join(columns)}\n".encode())
    else:
        file.write(f"NAME : {name}\nTYPE : TOUR\nDIMENSION : {length}\nTOUR_SECTION\n".encode())

    line = ",".join("%r" if column in ("weight", "distance") else "%d" for column in columns) + "\n"
    for block in blocks:
        for part in chunks(len(block), _rows_at_once(machine, like)):
            piece = block[part]
            if suffix in (".npy", ".h5"):
                file.write(piece.tobytes())
            else:
                lines = line * len(piece)
                file.write((lines % tuple(piece.ravel().tolist())).encode())
    if suffix == ".tour":
        file.write(b"-1\nEOF\n")


def _rows_at_once(machine: Machine, like: Array) -> int:
    bytes_as_text = 16 * row_bytes(like) + 64  # a row as Python's numbers, and then as a line
    return machine.budget.batch_bytes // bytes_as_text


def _begin_hdf5(file: BinaryIO, name: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    """Write all of an HDF5 file but its one dataset's values, and seek to those."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)  # so that the values have an offset before they are written
    recorder = _Recorder()
    with h5py.File(recorder, "w") as image:
        values_offset = image.create_dataset(name, shape, dtype, dcpl=properties, fill_time="never").id.get_offset()
    last_byte = (recorder.size - 1, b"\0")  # gives the file its full length
    for offset, data in [last_byte, *recorder.writes]:
        file.seek(offset)
        file.write(data)
    file.seek(values_offset or 0)  # an empty dataset has no offset


class _Recorder(io.BytesIO):
    """Takes HDF5's writes, since HDF5 does not recover from one that fails."""

    def __init__(self) -> None:
        super().__init__()
        self.writes: list[tuple[int, bytes]] = []
        self.size = 0

    def write(self, data: Any) -> int:
        self.writes.append((self.tell(), bytes(data)))
        self.size = max(self.size, self.tell() + len(data))
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        self.size = size or 0
        return self.size
