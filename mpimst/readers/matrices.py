"""Plain binary matrices: .npy, .fvecs and its kin, .fbin and its kin, and IDX."""

import io
import math
import re
import struct
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError
from typing import Any, NamedTuple

import numpy as np

from mpimst.arrays import Array, chunks
from mpimst.base.errors import InputError
from mpimst.base.units import MIB
from mpimst.host.files import head_of, is_gzipped, open_bytes, size_of, suffix_of, unzipped
from mpimst.readers.source import Batch, Piece, Source, check_shape

VECS = {".fvecs": "<f4", ".bvecs": "u1"}
BINS = {".fbin": "<f4", ".f16bin": "<f2", ".u8bin": "u1", ".i8bin": "i1"}
IDX_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
NPY_MAGIC = b"\x93NUMPY"
NPY_HEAD = 2**16  # bytes, so that a header cannot claim more

_MOST_DEFLATED = 1032  # bytes that one byte of gzip can stand for
_CROP = re.compile(r"\.crop_nb_([0-9]{1,18})")  # big-ann's downloader adds this suffix to the first rows of a file


class NpyHeader(NamedTuple):
    shape: tuple[int, ...]
    by_columns: bool
    dtype: np.dtype[Any]
    offset: int  # of the values


@dataclass
class Matrix(Source):
    rows: int
    offset: int = 0  # of the values in the file
    prefix: int = 0  # bytes before each row, which repeat the dimension
    by_columns: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self.buffer = 4 * max(MIB, self._row_bytes)  # a batch as it is unpacked and as it is read, and the one before
        self._check_size()

    def _check_size(self) -> None:
        size = size_of(self.path)
        if not is_gzipped(self.path):
            self._check_end(size)
        elif self._end > size * _MOST_DEFLATED:
            self.refuse(f"is truncated: {self._claim}, more than its {size:,} can unpack to")

    def _check_end(self, end: int) -> None:
        if end != self._end:
            fault = "is truncated" if end < self._end else "is longer than its header says"
            self.refuse(f"{fault}: {self._claim}, and it has {end:,}")

    @property
    def _claim(self) -> str:
        return f"{self.rows:,} x {self.d:,} of {self.dtype.name} takes {self._end:,} bytes"

    @property
    def _row_bytes(self) -> int:
        return self.prefix + self.d * self.dtype.itemsize

    @property
    def _end(self) -> int:
        return self.offset + self.rows * self._row_bytes

    def read(self, piece: Piece, first: int, last: int) -> Iterator[Batch]:
        with open_bytes(self.path) as file:
            yield from self._batches(file, first, last)
            if last == self.rows and file.read(1):  # which also checks a gzip stream's checksum
                self.refuse("is longer than its header says")

    def _batches(self, file: io.BufferedIOBase, first: int, last: int) -> Iterator[Batch]:
        return self._columns(file, first, last) if self.by_columns else self._rows(file, first, last)

    def _rows(self, file: io.BufferedIOBase, first: int, last: int) -> Iterator[Batch]:
        for part in chunks(last - first, MIB // self._row_bytes):
            row = first + part.start
            raw = self._bytes(file, row * self._row_bytes, (part.stop - part.start) * self._row_bytes)
            raw = raw.reshape(-1, self._row_bytes)
            if self.prefix:
                claimed = raw[:, : self.prefix].view("<i4").ravel()
                if (claimed != self.d).any():
                    odd = np.argmax(claimed != self.d)
                    self.refuse(f"row {row + odd} claims {claimed[odd]} coordinates, but row 0 has {self.d}")
            yield Batch(row, 0, self._values(raw[:, self.prefix :]))

    def _values(self, raw: Array) -> Array:
        return raw.view(self.dtype)

    def _columns(self, file: io.BufferedIOBase, first: int, last: int) -> Iterator[Batch]:
        size = self.dtype.itemsize
        for column in range(self.d):
            for part in chunks(last - first, MIB // size):
                row = first + part.start
                raw = self._bytes(file, (column * self.rows + row) * size, (part.stop - part.start) * size)
                yield Batch(row, column, raw.view(self.dtype)[:, None])

    def _bytes(self, file: io.BufferedIOBase, start: int, size: int) -> Array:
        file.seek(self.offset + start)
        data = file.read(size)
        if len(data) < size:
            self.refuse(f"is truncated: it should hold {self.rows:,} rows")
        return np.frombuffer(data, np.uint8)


def npy(path: Path, *_: object) -> Matrix:
    if head_of(path, len(NPY_MAGIC)) != NPY_MAGIC:
        raise InputError(f"{path}: not a NumPy file")
    shape, by_columns, dtype, offset = npy_header(path, head_of(path, NPY_HEAD))
    if len(shape) != 2:
        raise InputError(f"{path}: has shape {shape}, not (points, coordinates)")
    return Matrix(path, "NumPy", shape[0], shape[1], dtype, 0, offset=offset, by_columns=by_columns)


def npy_header(path: Path, first_bytes: bytes) -> NpyHeader:
    head = io.BytesIO(first_bytes)
    try:
        with warnings.catch_warnings(action="ignore"):  # about headers from Python 2
            version = np.lib.format.read_magic(head)
            parse = np.lib.format.read_array_header_1_0 if version[0] == 1 else np.lib.format.read_array_header_2_0
            shape, by_columns, dtype = parse(head)
    except (ValueError, TypeError, SyntaxError, TokenError) as error:
        raise InputError(f"{path}: its .npy header is damaged or truncated") from error
    return NpyHeader(shape, by_columns, dtype, head.tell())


def uncropped(path: Path) -> Path:
    """The name without `.gz`, and without big-ann's `.crop_nb_N`."""
    path = unzipped(path)
    return path.with_suffix("") if _CROP.fullmatch(path.suffix) else path


def vector_suffix(path: Path) -> str:
    """The suffix that names the format, in lower case."""
    return uncropped(path).suffix.lower()


def vecs(path: Path, *_: object) -> Matrix:
    """Each row is its dimension and its values."""
    suffix = vector_suffix(path)
    dtype = np.dtype(VECS[suffix])
    d = 0  # of an empty file
    if head_of(path, 1):
        (d,) = _unpack_header(path, "<i")
        check_shape(path, 1, d)
    size = size_of(path)
    if is_gzipped(path):
        with open_bytes(path) as file:
            size = file.seek(0, io.SEEK_END)
    prefix = struct.calcsize("<i")
    row_bytes = prefix + d * dtype.itemsize
    rows = (size + row_bytes - 1) // row_bytes  # rounded up, so that a part of a row shows as truncation
    return Matrix(path, suffix, rows, d, dtype, 0, prefix=prefix)


def bins(path: Path, *_: object) -> Matrix:
    """The rows and the dimension, and then the values."""
    suffix = vector_suffix(path)
    rows, d = _unpack_header(path, "<II")
    if crop := _CROP.fullmatch(suffix_of(path)):
        rows = min(rows, int(crop[1]))  # the header may still be that of the whole file
    return Matrix(path, suffix, rows, d, np.dtype(BINS[suffix]), 0, offset=8)


def is_idx(path: Path, head: bytes) -> bool:
    """It begins with two zero bytes, the code of its type, and the number of its axes."""
    return len(head) >= 4 and head[:2] == b"\0\0" and head[2] in IDX_TYPES and head[3] > 0


def idx(path: Path, *_: object) -> Matrix:
    """Each item along the first axis is a point."""
    if not is_idx(path, head_of(path, 4)):
        raise InputError(f"{path}: not an IDX file")
    code, axes = _unpack_header(path, ">xxBB")
    if axes == 1:
        raise InputError(f"{path}: is an IDX file of labels, not of points")
    rows, *item = _unpack_header(path, f">4x{axes}I")
    return Matrix(path, "IDX", rows, math.prod(item), np.dtype(IDX_TYPES[code]), 0, offset=4 + 4 * axes)


def _unpack_header(path: Path, layout: str) -> tuple[int, ...]:
    try:
        return struct.unpack(layout, head_of(path, struct.calcsize(layout)))
    except struct.error:
        raise InputError(f"{path}: is truncated within its header") from None
