"""What a user passes as an array of points. Nothing here needs MPI."""

import sys
from functools import cache
from typing import Any

import numpy as np

from mpimst.base.errors import InputError
from mpimst.base.options import READING, Options
from mpimst.readers.frames import frame_rows
from mpimst.readers.objects import Rows, object_rows, real_type
from mpimst.readers.source import MOST_COLUMNS


def as_rows(points: Any, options: Options) -> Rows:
    """Local. Neither pandas nor SciPy is imported here: whoever has their objects has done that."""
    pandas, sparse = sys.modules.get("pandas"), sys.modules.get("scipy.sparse")
    for name in (name for name in READING if getattr(options, name) is not None):
        raise InputError(f"{name} is for files, and the points are an array")
    if pandas and isinstance(points, pandas.DataFrame):
        rows = frame_rows(points)
    elif sparse and sparse.issparse(points):
        by_rows = cache(points.tocsr)  # not before the run is admitted
        rows = Rows(points.shape, _type_of(points, points.dtype), lambda part: by_rows()[part].toarray())
    else:
        rows = _array_rows(points)
    if len(rows.shape) != 2 or not (len(rows) > 0) <= rows.shape[1] <= MOST_COLUMNS:
        raise InputError(f"the points have shape {rows.shape}, and must be (n, d), with d from 1 to {MOST_COLUMNS:,}")
    return rows


def _array_rows(points: Any) -> Rows:
    if isinstance(points, np.ndarray) and np.ma.is_masked(points):
        raise InputError("the points have masked values")
    try:
        array = np.asarray(points)
    except (TypeError, ValueError) as error:
        raise InputError(f"the points are not an array: {error}") from error
    if array.shape == (0,):
        array = np.empty((0, 1))
    if array.dtype == object and array.ndim in (1, 2):
        return object_rows(array, "the points")
    return Rows(array.shape, _type_of(points, array.dtype), array.__getitem__)


def _type_of(points: Any, dtype: np.dtype[Any]) -> np.dtype[Any]:
    if (found := real_type(dtype)) is None:
        raise InputError(f"the points ({type(points).__name__}) hold {dtype}, not real numbers")
    return found
