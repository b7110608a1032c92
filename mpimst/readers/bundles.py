"""Files of several named arrays, of which one holds the points: .npz and safetensors."""

import io
import json
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np

from mpimst.base.errors import InputError
from mpimst.base.options import Options
from mpimst.base.units import MIB, format_size
from mpimst.host.files import head_of, is_gzipped, open_bytes, reading, size_of
from mpimst.readers.columns import listed
from mpimst.readers.matrices import NPY_HEAD, Matrix, npy_header
from mpimst.readers.source import Batch, Piece

_LONGEST_HEADER = 4 * MIB
_TENSOR_TYPES = {
    "BOOL": "u1",
    "BF16": "f4",
    **{f"F{8 * size}": f"<f{size}" for size in (2, 4, 8)},
    **{f"I{8 * size}": f"<i{size}" for size in (1, 2, 4, 8)},
    **{f"U{8 * size}": f"<u{size}" for size in (1, 2, 4, 8)},
}


@dataclass(kw_only=True)
class Member(Matrix):
    """An array in a zip archive. Each rank reads it up to its share, and the last one checks its checksum."""

    name: str
    size: int  # unpacked, with its header

    def _check_size(self) -> None:
        self._check_end(self.size)

    def read(self, piece: Piece, first: int, last: int) -> Iterator[Batch]:
        with _archive(self.path) as archive, archive.open(self.name) as member:
            cast(Any, member).MAX_SEEK_READ = MIB  # a seek would hold 16 MiB at a time
            yield from self._batches(cast(io.BufferedIOBase, member), first, last)


@dataclass(kw_only=True)
class Tensor(Matrix):
    end: int  # the offset past its values
    bfloat16: bool  # the upper half of a float32, and held as one

    def __post_init__(self) -> None:
        super().__post_init__()
        self.buffer *= 2  # bfloat16 is widened

    @property
    def _row_bytes(self) -> int:
        return self.d * (2 if self.bfloat16 else self.dtype.itemsize)

    def _check_size(self) -> None:
        self._check_end(self.end if is_gzipped(self.path) else min(self.end, size_of(self.path)))

    def _values(self, raw: Any) -> Any:
        if self.bfloat16:
            return (raw.view("<u2").astype(np.uint32) << 16).view(np.float32)
        return raw.view(self.dtype)

    def read(self, piece: Piece, first: int, last: int) -> Iterator[Batch]:
        with open_bytes(self.path) as file:
            yield from self._rows(file, first, last)
            if last == self.rows:
                file.seek(0, io.SEEK_END)  # which checks a gzip stream's checksum


def npz(path: Path, options: Options, *_: object) -> Member:
    with _archive(path) as archive:
        arrays = [info for info in archive.infolist() if info.filename.endswith(".npy")]
        members = {info.filename.removesuffix(".npy"): info for info in arrays}
        if not members:
            raise InputError(
                f"{path}: is a zip archive without NumPy arrays, as .xlsx and PyTorch's .pt files are. "
                "Unpack it, or save it as CSV, .npy or safetensors"
            )
        if {"format", "shape", "data"} <= members.keys():
            raise InputError(f"{path}: holds a SciPy sparse matrix. Pass it to mpimst.solve, or save it as LIBSVM")
        headers = {}
        for name, info in members.items():
            with archive.open(info) as member:
                headers[name] = npy_header(path, member.read(NPY_HEAD))
    shapes = {name: header.shape for name, header in headers.items() if header.dtype.kind not in "SU"}
    name = _choose(path, options.dataset, shapes)
    header = headers[name]
    rows, d = header.shape
    return Member(
        path,
        f".npz array {name!r}",
        rows,
        d,
        header.dtype,
        buffer=0,
        option_names=("dataset",),
        offset=header.offset,
        by_columns=header.by_columns,
        name=members[name].filename,
        size=members[name].file_size,
    )


def safetensors(path: Path, options: Options, *_: object) -> Tensor:
    """Eight bytes with the length of a header in JSON, that header, and the values."""
    try:
        (length,) = struct.unpack("<Q", head_of(path, 8))
        if length > _LONGEST_HEADER:
            raise InputError(f"{path}: is not safetensors, or its header is over {format_size(_LONGEST_HEADER)}")
        header_end = 8 + length
        tensors = json.loads(head_of(path, header_end)[8:])
        shapes = {name: tuple(map(int, tensors[name]["shape"])) for name in tensors if name != "__metadata__"}
        name = _choose(path, options.dataset, shapes)
        code = str(tensors[name]["dtype"])
        start, end = map(int, tensors[name]["data_offsets"])
        if start < 0:
            raise ValueError(start)
    except (struct.error, ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(f"{path}: its safetensors header is damaged or truncated") from error
    if code not in _TENSOR_TYPES:
        raise InputError(f"{path}: array {name!r} holds {code}, which cannot be read. Save it as F16, BF16 or F32")
    rows, d = shapes[name]
    return Tensor(
        path,
        f"safetensors array {name!r} of {code}",
        rows,
        d,
        np.dtype(_TENSOR_TYPES[code]),
        buffer=0,
        option_names=("dataset",),
        offset=header_end + start,
        end=header_end + end,
        bfloat16=code == "BF16",
    )


def _choose(path: Path, wanted: str | None, shapes: dict[str, tuple[int, ...]]) -> str:
    """The array `wanted`, else `points`, else the only one with more than one axis."""
    found = [name for name, shape in shapes.items() if len(shape) > 1]
    if wanted is not None:
        name = wanted
    elif "points" in shapes:
        name = "points"
    elif len(found) == 1:
        name = found[0]
    else:
        fault = "choose one of its arrays with --dataset" if found else "holds no 2-D numeric array, only"
        raise InputError(f"{path}: {fault}: {listed(found or list(shapes), 40) or 'text'}")
    if name not in shapes:
        raise InputError(f"{path}: has no numeric array {name!r} (its 2-D arrays: {listed(found) or 'none'})")
    if len(shapes[name]) != 2:
        raise InputError(f"{path}: array {name!r} has shape {shapes[name]}, not (points, coordinates)")
    return name


@contextmanager
def _archive(path: Path) -> Iterator[zipfile.ZipFile]:
    with reading(path):
        try:
            with zipfile.ZipFile(path) as archive:
                yield archive
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
            raise InputError(f"{path}: is not a whole zip archive, as .npz files are: {error}") from error
