"""A file in memory that keeps only what was written to it, so that HDF5 can lay out a file larger than the budget."""

import io
from typing import Any, BinaryIO


class SparseImage(io.RawIOBase):
    """Bytes that were never written read as zeros."""

    def __init__(self) -> None:
        self._writes: list[tuple[int, bytes]] = []  # where and what, in the order in which they came
        self._position = 0
        self._size = 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        return self._size

    def write(self, data: Any) -> int:
        written = bytes(data)
        self._writes.append((self._position, written))
        self._position += len(written)
        self._size = max(self._size, self._position)
        return len(written)

    def readinto(self, buffer: Any) -> int:
        start = self._position
        found = bytearray(max(min(len(buffer), self._size - start), 0))
        for offset, data in self._writes:
            low = max(offset, start)
            high = min(offset + len(data), start + len(found))
            if low < high:
                found[low - start : high - start] = data[low - offset : high - offset]
        buffer[: len(found)] = found
        self._position += len(found)
        return len(found)

    def copy_to(self, file: BinaryIO) -> None:
        for offset, data in self._writes:
            file.seek(offset)
            file.write(data)
        file.truncate(self._size)
