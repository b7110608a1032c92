"""From what a user passes in Python to rows. `solve`, `fit` and `predict` all come through here. No MPI is needed."""

import sys
from collections.abc import Hashable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from mpimst.base.errors import InputError
from mpimst.readers.arrow.library import arrow
from mpimst.readers.frames.choice import frame_rows
from mpimst.readers.frames.frame import Frame
from mpimst.readers.frames.from_arrow import exports_arrow, from_arrow
from mpimst.readers.frames.from_numpy import numpy_frame
from mpimst.readers.frames.from_pandas import pandas_frame
from mpimst.readers.objects import Rows, object_rows, real_type
from mpimst.readers.source import MOST_COLUMNS


def as_rows(points: Any, columns: Sequence[Hashable] | None = None) -> Rows:
    """The (n, d) rows of an array, a frame, a column of vectors or a sparse matrix.

    Of a frame, they come from the named `columns` if those are given. A stream is read only once, so a caller that
    needs the points again passes on the result.
    """
    found = _recognised(points)
    rows = frame_rows(found, columns) if isinstance(found, Frame) else found
    fewest_columns = 1 if rows.shape and len(rows) else 0  # a rank may have no rows, and then need not know d
    if len(rows.shape) != 2 or not fewest_columns <= rows.shape[1] <= MOST_COLUMNS:
        raise InputError(f"the points have shape {rows.shape}, and must be (n, d), with d from 1 to {MOST_COLUMNS:,}")
    return rows


def load_libraries(points: object) -> None:
    """Import what `as_rows` will need for these points, so that a caller can keep that out of its memory budget."""
    if exports_arrow(points) and not is_from_pandas(points):
        with suppress(ImportError):
            arrow()


def is_from_pandas(points: object) -> bool:
    pandas = sys.modules.get("pandas")  # whoever has its objects has imported it
    return pandas is not None and isinstance(points, pandas.DataFrame | pandas.Series)


def _recognised(points: Any) -> Frame | Rows:
    if isinstance(points, Rows):
        return points
    if is_from_pandas(points):
        return pandas_frame(points) if points.ndim == 2 else _array_rows(points)
    sparse = sys.modules.get("scipy.sparse")
    if sparse and sparse.issparse(points):
        return _sparse_rows(points)
    polars = sys.modules.get("polars")
    is_polars_frame = polars is not None and isinstance(points, polars.DataFrame)
    if is_polars_frame and "Object" in map(str, points.dtypes):  # Arrow would get only the objects' addresses
        return numpy_frame(points)
    if exports_arrow(points):
        found = from_arrow(points)
        if found is not None:
            return found
        if is_polars_frame:
            return numpy_frame(points)
        if not hasattr(points, "__array__"):
            raise InputError(
                f"the points ({type(points).__name__}) are no table or column of vectors that pyarrow can read. "
                "If it is not installed, run: pip install pyarrow"
            )
    elif hasattr(type(points), "collect"):
        raise InputError(f"the points ({type(points).__name__}) are a query that has not been run. Pass its collect()")
    return _array_rows(points)


def _sparse_rows(matrix: Any) -> Rows:
    as_csr = cache(matrix.tocsr)  # this may copy, so it waits until the run has been admitted
    return Rows(matrix.shape, _required_real_type(matrix, matrix.dtype), lambda part: as_csr()[part].toarray())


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
    return Rows(array.shape, _required_real_type(points, array.dtype), array.__getitem__)


def _required_real_type(points: Any, dtype: np.dtype[Any]) -> np.dtype[Any]:
    real = real_type(dtype)
    if real is None:
        raise InputError(f"the points ({type(points).__name__}) hold {dtype}, not real numbers")
    return real
