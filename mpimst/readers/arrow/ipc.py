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

_FOOTER_BATCHES, _MESSAGE_HEADER = 3, 2  # the numbers of fields in File.fbs and Message.fbs
_BATCH_LENGTH, _BATCH_BUFFERS, _BATCH_COMPRESSION = 0, 2, 3


class IpcTable:
    _group: int  # the batch that `_current` holds
    _current: Any

    def __init__(self, mapped: mmap.mmap) -> None:
        self._mapped, self._data, self._is_file = mapped, arrow().py_buffer(mapped), mapped[:6] == b"ARROW1"
        self._rewind()
        self.schema, self.group_rows, self.unpacked = self._reader.schema, [], 0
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
            self._current = self._reader.get_batch(group) if self._is_file else self._reader.read_next_batch()
            self._group = group if self._is_file else self._group + 1
            if self._group == group:
                self._current.validate()
            self._release()
        return self._current

    def _rewind(self) -> None:
        ipc = arrow().ipc
        opener = ipc.open_file if self._is_file else ipc.open_stream
        self._reader, self._group = opener(self._data, options=ipc.IpcReadOptions(use_threads=False)), -1
        self._current = None

    def _messages(self) -> Iterator[Any]:
        ipc = arrow().ipc
        if not self._is_file:
            return (each for each in ipc.MessageReader.open_stream(self._data) if each.type == "record batch")
        (length,) = struct.unpack("<i", self._mapped[-10:-6])
        footer = self._mapped[-10 - length : -10]
        blocks = _structs(footer, _field(footer, _follow(footer, 0), _FOOTER_BATCHES), "<qqq")
        return (ipc.read_message(self._data[offset:]) for offset, _, _ in blocks)

    def _release(self) -> None:
        """Mapped pages would count as resident."""
        self._mapped.madvise(mmap.MADV_DONTNEED)


def ipc(path: Path, options: Options, budget: Budget) -> ArrowSource:
    load(path, "Arrow", budget)
    with _open(path) as batches:
        if batches.unpacked:
            check_room(path, budget, batches.unpacked, "to unpack a batch of it")
        return open_table(path, "Arrow", options.columns, batches, partial(_open, path))


@contextmanager
def _open(path: Path) -> Iterator[IpcTable]:
    with reading(path), path.open("rb") as file, decoding(path, "Arrow"):
        yield IpcTable(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))


def _measure(message: Any) -> tuple[int, int]:
    """A batch's rows, and the bytes that it unpacks to if it is compressed."""
    data = message.metadata.to_pybytes()
    batch = _follow(data, _field(data, _follow(data, 0), _MESSAGE_HEADER))
    rows = struct.unpack_from("<q", data, place)[0] if (place := _field(data, batch, _BATCH_LENGTH)) else 0
    if not _field(data, batch, _BATCH_COMPRESSION):
        return rows, 0
    buffers = _structs(data, _field(data, batch, _BATCH_BUFFERS), "<qq")
    return rows, sum(max(struct.unpack_from("<q", message.body, start)[0], 0) for start, size in buffers if size)


def _follow(data: bytes, place: int) -> int:
    return place + struct.unpack_from("<I", data, place)[0]


def _field(data: bytes, table: int, number: int) -> int:
    """Where a field of a flatbuffer's table lies; 0 if it is absent."""
    slots = table - struct.unpack_from("<i", data, table)[0]
    if 4 + 2 * number >= struct.unpack_from("<H", data, slots)[0]:
        return 0
    (offset,) = struct.unpack_from("<H", data, slots + 4 + 2 * number)
    return offset and table + offset


def _structs(data: bytes, field: int, layout: str) -> list[tuple[int, ...]]:
    if not field:
        return []
    start = _follow(data, field)
    size = struct.unpack_from("<I", data, start)[0] * struct.calcsize(layout)
    return list(struct.iter_unpack(layout, data[start + 4 : start + 4 + size]))
