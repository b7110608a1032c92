"""One rank's files in the folder of `--scratch`.

They have no names, so the operating system frees them when they are closed or the process ends, even if it is killed.
They are read and written with plain calls, and never mapped: mapped pages would count to the rank's resident size.
"""

import errno
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpimst.base.errors import InputError
from mpimst.base.units import format_size

# Where a file system cannot make a file without a name, as on NFS, it has this one for a moment.
_PREFIX = "mpimst-scratch-"


@dataclass
class Transfers:
    """Between one rank and its scratch files."""

    bytes_written: int = 0
    bytes_read: int = 0
    reads: int = 0


class Scratch:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.transfers = Transfers()

    def check(self) -> None:
        """Raise InputError unless files can be made in the folder, and clear away what a killed job has left there."""
        with self.failing_clearly():
            if not self.folder.is_dir():
                cause = "is not a folder" if self.folder.exists() else "there is no such folder"
                raise InputError(f"--scratch {self.folder}: {cause}")
            for left in self.folder.glob(f"{_PREFIX}*"):
                with suppress(OSError):  # it is another user's
                    left.unlink()
        ScratchFile(self).write(0, np.zeros(1))
        self.transfers = Transfers()

    def require_room(self, size: int) -> None:
        """Raise InputError unless the disk has `size` free bytes."""
        with self.failing_clearly():
            free = shutil.disk_usage(self.folder).free
        if free < size:
            need = f"this job needs at least {format_size(size)} there"
            raise InputError(f"--scratch {self.folder}: has {format_size(free)} free, and {need}")

    @contextmanager
    def failing_clearly(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            message = f"--scratch {self.folder}: {error.strerror or error}"
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                message += ". Make room or choose another folder. A run then goes on with --resume"
            raise InputError(message) from error


class ScratchFile:
    """Bytes on disk, which are freed with this object."""

    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch
        with scratch.failing_clearly():
            self._descriptor = _open_unnamed(scratch.folder)
        weakref.finalize(self, os.close, self._descriptor)

    def write(self, offset: int, array: NDArray[Any]) -> None:
        data = _bytes_of(np.ascontiguousarray(array))
        self._scratch.transfers.bytes_written += len(data)
        with self._scratch.failing_clearly():
            while data:  # a call may do only a part
                done = os.pwrite(self._descriptor, data, offset)
                data = data[done:]
                offset += done

    def read(self, offset: int, out: NDArray[Any]) -> None:
        """Fill `out`, which must be contiguous."""
        data = _bytes_of(out)
        transfers = self._scratch.transfers
        transfers.bytes_read += len(data)
        with self._scratch.failing_clearly():
            while data:
                done = os.preadv(self._descriptor, [data], offset)
                if not done:
                    raise OSError("a file has lost data that was written to it")
                transfers.reads += 1
                data = data[done:]
                offset += done

    def will_read(self, offset: int, size: int) -> None:
        """Have the operating system begin to read these bytes, while the caller computes."""
        if size and hasattr(os, "posix_fadvise"):
            with suppress(OSError):
                os.posix_fadvise(self._descriptor, offset, size, os.POSIX_FADV_WILLNEED)


def _open_unnamed(folder: Path) -> int:
    with suppress(AttributeError, OSError):  # only Linux has this, and not on every file system
        return os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o600)
    descriptor, path = tempfile.mkstemp(prefix=_PREFIX, dir=folder)
    Path(path).unlink(missing_ok=True)  # another rank's `check` may have been quicker
    return descriptor


def _bytes_of(array: NDArray[Any]) -> memoryview:
    return array.reshape(-1).view(np.uint8).data
