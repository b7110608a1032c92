"""What a user passes as an array of points. Nothing here needs MPI."""

from typing import Any

import numpy as np

from mpimst.arrays import Array
from mpimst.base.errors import InputError
from mpimst.base.options import READING, Options
from mpimst.readers.source import MOST_COLUMNS


def as_rows(points: Any, options: Options) -> Array:
    """As a 2-D array of real numbers, copied only if it is none. Local."""
    for name in (name for name in READING if getattr(options, name) is not None):
        raise InputError(f"{name} is for files, and the points are an array")
    if np.ma.is_masked(points):
        raise InputError("the points have masked values")
    try:
        rows = np.asarray(points)
    except (TypeError, ValueError) as error:
        raise InputError(f"the points are not an array: {error}") from error
    if rows.dtype.kind not in "biuf":
        raise InputError(f"the points ({type(points).__name__}) hold {rows.dtype}, not real numbers")
    if rows.shape == (0,):
        return rows.reshape(0, 1)
    if rows.ndim != 2 or not (len(rows) > 0) <= rows.shape[1] <= MOST_COLUMNS:
        raise InputError(f"the points have shape {rows.shape}, and must be (n, d), with d from 1 to {MOST_COLUMNS:,}")
    return rows
