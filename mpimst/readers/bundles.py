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
_TENSOR_TYPES = {"BOOL": "u1", "BF16": "f4"} | {
    f"{kind}{8 * size}": f"<{kind.lower()}{size}" for kind in "FIU" for size in (1, 2, 4, 8) if (kind, size) != ("F", 1)
}


@dataclass(kw_only=True)
class Member(Matrix):
    """An array in a zip archive. Each rank reads it up to its share, and the last one checks its checksum."""

    name: str
    size: int

    def _check_size(self) -> None:
        self._check_end(self.size)

    def read(self, piece: Piece, first: int, last: int) -> Iterator[Batch]:
        with _archive(self.path) as archive, archive.open(self.name) as member:
            cast(Any, member).MAX_SEEK_READ = MIB  # a seek would hold 16 MiB at a time
            yield from (self._columns if self.by_columns else self._rows)(cast(io.BufferedIOBase, member), first, last)


@dataclass(kw_only=True)
class Tensor(Matrix):
    end: int
    bfloat16: bool  # the upper half of a float32, and held as one

    def __post_init__(self) -> None:
        super().__post_init__()
        self.buffer *= 2

    @property
    def _stride(self) -> int:
        return self.d * (2 if self.bfloat16 else self.dtype.itemsize)

    def _check_size(self) -> None:
        self._check_end(self.end if is_gzipped(self.path) else min(self.end, size_of(self.path)))

    def _values(self, raw: Any) -> Any:
        return (raw.view("<u2").astype(np.uint32) << 16).view(np.float32) if self.bfloat16 else raw.view(self.dtype)

    def read(self, piece: Piece, first: int, last: int) -> Iterator[Batch]:
        with open_bytes(self.path) as file:
            yield from self._rows(file, first, last)
            if last == self.rows:
                file.seek(0, io.SEEK_END)  # which checks a gzip stream's checksum


def npz(path: Path, options: Options, *_: object) -> Member:
    with _archive(path) as archive:
        members = {info.filename[:-4]: info for info in archive.infolist() if info.filename.endswith(".npy")}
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
    shapes = {name: shape for name, (shape, _, dtype, _) in headers.items() if dtype.kind not in "SU"}
    name = _choose(path, options.dataset, shapes)
    (rows, d), by_columns, dtype, offset = headers[name]
    place: dict[str, Any] = {"name": members[name].filename, "size": members[name].file_size, "offset": offset}
    return Member(
        path, f".npz array {name!r}", rows, d, dtype, 0, option_names=("dataset",), by_columns=by_columns, **place
    )


def safetensors(path: Path, options: Options, *_: object) -> Tensor:
    """The length of a header in JSON, that header, and the values."""
    try:
        (length,) = struct.unpack("<Q", head_of(path, 8))
        if length > _LONGEST_HEADER:
            raise InputError(f"{path}: is not safetensors, or its header is over {format_size(_LONGEST_HEADER)}")
        tensors = json.loads(head_of(path, 8 + length)[8:])
        shapes = {name: tuple(map(int, tensors[name]["shape"])) for name in tensors if name != "__metadata__"}
        name = _choose(path, options.dataset, shapes)
        code, (start, end) = str(tensors[name]["dtype"]), (8 + length + int(at) for at in tensors[name]["data_offsets"])
        if start < 8 + length:
            raise ValueError(start)
    except (struct.error, ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(f"{path}: its safetensors header is damaged or truncated") from error
    if code not in _TENSOR_TYPES:
        raise InputError(f"{path}: array {name!r} holds {code}, which cannot be read. Save it as F16, BF16 or F32")
    (rows, d), dtype = shapes[name], np.dtype(_TENSOR_TYPES[code])
    about = f"safetensors array {name!r} of {code}"
    return Tensor(
        path, about, rows, d, dtype, 0, option_names=("dataset",), offset=start, end=end, bfloat16=code == "BF16"
    )


def _choose(path: Path, wanted: str | None, shapes: dict[str, tuple[int, ...]]) -> str:
    """The array `wanted`, else `points`, else the only one with more than one axis."""
    found = [name for name, shape in shapes.items() if len(shape) > 1]
    if wanted is None and "points" not in shapes and len(found) != 1:
        fault = "choose one of its arrays with --dataset" if found else "holds no 2-D numeric array, only"
        raise InputError(f"{path}: {fault}: {listed(found or list(shapes), 40) or 'text'}")
    name = wanted if wanted is not None else "points" if "points" in shapes else found[0]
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
