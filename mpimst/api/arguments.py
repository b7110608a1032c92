"""The arguments that `solve` and `deduplicate` share."""

import os
from numbers import Integral
from pathlib import Path
from typing import Any, Protocol, TypeAlias

from numpy.typing import ArrayLike

from mpimst.base.errors import InputError
from mpimst.base.options import READING, Options
from mpimst.host.cores import usable_cores
from mpimst.readers.objects import Rows
from mpimst.readers.rows import as_rows


class _Sparse(Protocol):
    def tocsr(self) -> Any: ...


class _ArrowStream(Protocol):
    def __arrow_c_stream__(self) -> Any: ...


Pathname: TypeAlias = str | os.PathLike[str]
PointsLike: TypeAlias = ArrayLike | _Sparse | _ArrowStream | Rows


def count_of_ranks(ranks: object) -> int:
    if isinstance(ranks, Integral) and not isinstance(ranks, bool):
        if int(ranks) == -1:
            return usable_cores()
        if int(ranks) >= 1:
            return int(ranks)
    raise InputError(f"ranks is {ranks!r}, and must be a whole number of 1 or more, or -1 for all usable cores")


def scratch_path(scratch: object) -> Path | None:
    if scratch is None:
        return None
    if not isinstance(scratch, str | os.PathLike):
        raise InputError(f"scratch is {scratch!r}, and must be the path of a folder")
    return Path(scratch).absolute()


def source_of(points: Any, options: Options) -> list[Path] | Rows:
    items = points if isinstance(points, list | tuple) else [points]
    if items and all(isinstance(item, str | os.PathLike) for item in items):
        return [Path(item) for item in items]
    for name in READING:
        if getattr(options, name) is not None:
            raise InputError(f"{name} is for files, and the points are an array")
    return as_rows(points)
