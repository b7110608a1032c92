"""Arrow IPC files and streams. They are mapped, so only a compressed batch is ever held whole.

pyarrow tells a batch's rows and size only by unpacking it, so those are taken from the format's own flatbuffers.
"""

import mmap
import struct
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from mpimst.base.options import Options
from mpimst.base.units import MIB
from mpimst.host.budget import Budget
from mpimst.host.files import reading
from mpimst.readers.arrow.library import arrow, decoding, load
from mpimst.readers.arrow.table import PEEKED_ROWS, ArrowSource, open_table
from mpimst.readers.source import check_room

# tests/readers/test_memory.py holds these against measured peaks.
_CONVERTING = 4 * MIB
_MAPPED_AHEAD = 4 * MIB  # Linux maps the pages around those that are read, up to 2 MiB at a time

# The numbers of fields in File.fbs and Message.fbs.
_FOOTER_BATCHES = 3
_MESSAGE_HEADER = 2
_BATCH_LENGTH = 0
_BATCH_BUFFERS = 2
_BATCH_COMPRESSION = 3

_MAGIC = b"ARROW1"  # at both ends of a file. A stream has none


class IpcTable:
    """An open file or stream, as a `StoredTable`. Its groups are its record batches."""

    _group: int  # the one that `_current` holds
    _current: Any

    def __init__(self, mapped: mmap.mmap) -> None:
        self._mapped = mapped
        self._data = arrow().py_buffer(mapped)
        self._is_file = mapped[: len(_MAGIC)] == _MAGIC
        self._rewind()
        self.schema = self._reader.schema
        self.group_rows = []
        self.unpacked = 0  # bytes of the largest compressed record batch
        for message in self._messages():
            rows, unpacked = _measure(message)
            self.group_rows.append(rows)
            self.unpacked = max(self.unpacked, unpacked)
            self._release()

    def batches(self, group: int, column: str, batch_rows: int) -> Iterator[Any]:
        values = self._batch(group)[column]
        for start in range(0, len(values), batch_rows):
            part = values[start : start + batch_rows]
            yield arrow().concat_arrays([part]) if self.unpacked else part  # a view would keep its batch alive
            self._release()

    def peeking(self, group: int, column: str) -> AbstractContextManager[int]:
        """`ipc` has checked that there is room for any batch."""
        return nullcontext(PEEKED_ROWS)

    def column_bytes(self, group: int, column: str) -> int:
        return self._batch(group)[column].get_total_buffer_size()

    def declared_width(self, column: str) -> int | None:
        return None

    def buffer(self, columns: list[str]) -> int:
        """A compressed batch is resident both packed and unpacked."""
        return _CONVERTING + min(len(self._mapped), _MAPPED_AHEAD) + 2 * self.unpacked

    def _batch(self, group: int) -> Any:
        if group < self._group:
            self._rewind()
        while self._group < group:
            self._current = None  # before the next one is unpacked
            if self._is_file:
                self._current = self._reader.get_batch(group)
                self._group = group
            else:  # a stream cannot skip
                self._current = self._reader.read_next_batch()
                self._group += 1
            if self._group == group:
                self._current.validate()
            self._release()
        return self._current

    def _rewind(self) -> None:
        ipc = arrow().ipc
        opener = ipc.open_file if self._is_file else ipc.open_stream
        self._reader = opener(self._data, options=ipc.IpcReadOptions(use_threads=False))
        self._group = -1
        self._current = None

    def _messages(self) -> Iterator[Any]:
        ipc = arrow().ipc
        if not self._is_file:
            return (each for each in ipc.MessageReader.open_stream(self._data) if each.type == "record batch")
        # A file ends with its footer, the footer's length, and the magic number.
        footer_end = -struct.calcsize("<i") - len(_MAGIC)
        (length,) = struct.unpack("<i", self._mapped[footer_end : -len(_MAGIC)])
        footer = self._mapped[footer_end - length : footer_end]
        blocks = _structs(footer, _field(footer, _follow(footer, 0), _FOOTER_BATCHES), "<qqq")
        return (ipc.read_message(self._data[offset:]) for offset, _, _ in blocks)

    def _release(self) -> None:
        """Mapped pages would count as resident."""
        self._mapped.madvise(mmap.MADV_DONTNEED)


def ipc(path: Path, options: Options, budget: Budget) -> ArrowSource:
    load(path, "Arrow", budget)
    with open_ipc(path) as table:
        if table.unpacked:
            check_room(path, budget, table.unpacked, "to unpack a batch of it")
        return open_table(path, "Arrow", options.columns, table, partial(open_ipc, path))


@contextmanager
def open_ipc(path: Path) -> Iterator[IpcTable]:
    with reading(path), path.open("rb") as file, decoding(path, "Arrow"):
        yield IpcTable(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))


def _measure(message: Any) -> tuple[int, int]:
    """A batch's rows, and the bytes that it unpacks to if it is compressed."""
    data = message.metadata.to_pybytes()
    batch = _follow(data, _field(data, _follow(data, 0), _MESSAGE_HEADER))
    length_field = _field(data, batch, _BATCH_LENGTH)
    rows = struct.unpack_from("<q", data, length_field)[0] if length_field else 0
    if not _field(data, batch, _BATCH_COMPRESSION):
        return rows, 0
    # A compressed buffer begins with its unpacked size, or with -1 if it was left as it is.
    buffers = _structs(data, _field(data, batch, _BATCH_BUFFERS), "<qq")
    sizes = (struct.unpack_from("<q", message.body, start)[0] for start, stored_size in buffers if stored_size)
    return rows, sum(max(size, 0) for size in sizes)


def _follow(data: bytes, offset: int) -> int:
    """Where the reference at `offset` leads. The one at 0 leads to the root table."""
    return offset + struct.unpack_from("<I", data, offset)[0]


def _field(data: bytes, table: int, number: int) -> int:
    """Where a field of a flatbuffer's table lies; 0 if it is absent."""
    # A table points back to its vtable, which has two sizes and then each field's offset, all as uint16.
    vtable = table - struct.unpack_from("<i", data, table)[0]
    (vtable_size,) = struct.unpack_from("<H", data, vtable)
    entry = 4 + 2 * number
    if entry >= vtable_size:
        return 0
    (offset,) = struct.unpack_from("<H", data, vtable + entry)
    return table + offset if offset else 0


def _structs(data: bytes, field: int, layout: str) -> list[tuple[int, ...]]:
    """A field that is a vector of structs, which is stored as its length and then its items."""
    if not field:
        return []
    start = _follow(data, field)
    size = struct.unpack_from("<I", data, start)[0] * struct.calcsize(layout)
    return list(struct.iter_unpack(layout, data[start + 4 : start + 4 + size]))
