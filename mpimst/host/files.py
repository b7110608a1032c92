"""A file as bytes, gzipped or not, whose failures name it."""

import gzip
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path

from mpimst.base.errors import InputError


def size_of(path: Path) -> int:
    """As stored."""
    with reading(path):
        status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"{path}: not a regular file")  # opening a pipe would wait for ever
    return status.st_size


def unzipped(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def suffix_of(path: Path) -> str:
    """In lower case, and before any .gz."""
    return unzipped(path).suffix.lower()


def is_gzipped(path: Path) -> bool:
    size_of(path)
    with reading(path), path.open("rb") as file:
        return file.read(3) == b"\x1f\x8b\x08" and (path.suffix.lower() == ".gz" or _unpacks(path))


def _unpacks(path: Path) -> bool:
    """A format without a magic number can begin like gzip by chance."""
    try:
        with gzip.open(path) as file:
            return bool(file.read(1))
    except (gzip.BadGzipFile, EOFError, zlib.error):
        return False


@contextmanager
def open_bytes(path: Path) -> Iterator[BufferedIOBase]:
    """In a gzipped file, a seek unpacks all that lies before its target."""
    with reading(path), gzip.open(path) if is_gzipped(path) else path.open("rb") as file:
        yield file


def head_of(path: Path, size: int) -> bytes:
    with open_bytes(path) as file:
        return file.read(size)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except EOFError as error:
        raise InputError(f"{path}: is truncated: its gzip stream ends early") from error
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path}: its gzip stream is damaged ({error})") from error
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from error


def crc32_of(path: Path) -> int:
    checksum = 0
    with reading(path), path.open("rb") as file:
        while data := file.read(2**20):
            checksum = zlib.crc32(data, checksum)
    return checksum
