"""What the estimators share: their own copy of the fitted rows, and the search for a new row's nearest among those.

A pickle holds only arrays and plain values, and no class of this module or of the search.
"""

import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from mpimst.api.arguments import PointsLike
from mpimst.api.result import Result
from mpimst.api.solve import solve
from mpimst.arrays import Array, chunks
from mpimst.base.errors import InputError
from mpimst.base.options import Options
from mpimst.host.cores import usable_cores
from mpimst.readers.objects import BLOCK, Rows, require_measurable
from mpimst.readers.rows import as_rows
from mpimst.readers.source import held_as

try:
    from sklearn.base import BaseEstimator
    from sklearn.base import ClassNamePrefixFeaturesOutMixin as ClassNamePrefixFeaturesOutMixin
    from sklearn.base import ClusterMixin as ClusterMixin
    from sklearn.base import TransformerMixin as TransformerMixin
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.validation import check_is_fitted

    from mpimst.api.ivf import GRAPH_NEIGHBOURS, InvertedFile, inverted_file, wants_an_index
    from mpimst.api.nearest import NearestRows, Neighbours
except ImportError as error:
    raise ImportError("mpimst's estimators need scikit-learn 1.6 or later. Run: pip install scikit-learn") from error


class _BadValue(InputError, ValueError):
    """scikit-learn's users catch the second."""


@contextmanager
def as_value_errors() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise _BadValue(str(error)) from None


class FittedRows(BaseEstimator):  # type: ignore[misc]
    metric: str
    n_jobs: int | None
    random_state: Any

    _rows: Array  # the model's own copy of the fitted rows
    _consulted: int  # how many of them a new row gets
    # The oldest pickles lack these two.
    _columns: tuple[Hashable, ...] | None = None  # those of the fitted frame
    _index: dict[str, Any] | None = None  # the fields of an `InvertedFile`
    _search: NearestRows  # which is not pickled

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_search"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if hasattr(self, "_rows"):
            self._prepare_search()

    def _neighbours_to_index(self, rows: Rows) -> int:
        """How many each row needs for the index; or 0 if there will be none."""
        return GRAPH_NEIGHBOURS if wants_an_index(rows.shape, np.dtype(held_as(rows.dtype))) else 0

    def _remember(self, rows: Rows, consulted: int, result: Result | None) -> None:
        """The last step of a fit, given its run's `result`."""
        self._rows = _dense_copy(rows, self.metric)
        self._consulted = consulted
        index = None
        if result and result.neighbours and self._neighbours_to_index(rows):
            options = Options(metric=self.metric, seed=result.manifest["seed"])
            index = inverted_file(self._rows, result.neighbours[0], min(consulted, len(rows) - 1), options)
        self._index = index._asdict() if index else None
        self._prepare_search()
        self.n_features_in_ = rows.shape[1]
        self._remember_columns(rows)
        if rows.warning:
            warnings.warn(rows.warning, stacklevel=3)

    def _prepare_search(self) -> None:
        index = InvertedFile(**self._index) if self._index else None
        self._search = NearestRows(self._rows, self._consulted, self.metric, self._cores(), index)

    def _nearest(self, points: PointsLike) -> Iterator[Neighbours]:
        """For each batch of the new rows."""
        check_is_fitted(self, "n_features_in_")
        with as_value_errors():
            rows = rows_of(points, self._fitted_columns())
            self._require_fitted_shape(rows)
            for batch in chunks(len(rows), self._search.batch_size):
                queries = rows[batch]
                require_measurable(queries, batch.start, self.metric)
                yield self._search.of(queries)
        if rows.warning:
            warnings.warn(rows.warning, stacklevel=3)
        if hasattr(self, "feature_names_in_") and not _has_feature_names(rows):
            message = f"X does not have valid feature names, but {type(self).__name__} was fitted with feature names"
            warnings.warn(message, stacklevel=3)

    def _solve(self, rows: Rows, **options: Any) -> Result:
        cores = self._cores()
        ranks = cores if cores > 1 else None
        rows = replace(rows, warning="")  # `_remember` gives it
        return solve(rows, ranks=ranks, metric=self.metric, seed=self._seed(), stop_after="tree", **options)

    def _seed(self) -> Any:
        if self.random_state is None:
            return Options.seed
        if isinstance(self.random_state, Integral):
            return self.random_state
        return check_random_state(self.random_state).randint(2**31 - 1)

    def _cores(self) -> int:
        """As in scikit-learn, -1 is all that this process may use, -2 is all but one, and so on."""
        if self.n_jobs is None:
            return 1
        if not isinstance(self.n_jobs, Integral) or isinstance(self.n_jobs, bool) or not self.n_jobs:
            raise InputError(f"n_jobs is {self.n_jobs!r}, and must be None or a whole number other than 0")
        jobs = int(self.n_jobs)
        return jobs if jobs > 0 else max(usable_cores() + 1 + jobs, 1)

    def _remember_columns(self, rows: Rows) -> None:
        if _has_feature_names(rows):
            self.feature_names_in_ = np.array(rows.columns, object)
        elif hasattr(self, "feature_names_in_"):  # from an earlier fit
            del self.feature_names_in_
        # A frame that was taken whole and has only numbered columns is a plain matrix.
        is_named = rows.is_choice or any(isinstance(name, str) for name in rows.columns)
        self._columns = rows.columns if is_named else None

    def _fitted_columns(self) -> tuple[Hashable, ...] | None:
        """The names by which `predict` finds a frame's coordinates, or None if it cannot go by names."""
        names = self._columns or tuple(getattr(self, "feature_names_in_", ()))
        return names if names and len(set(names)) == len(names) else None

    def _require_fitted_shape(self, rows: Rows) -> None:
        if not len(rows):
            raise InputError("X has no rows")
        if rows.shape[1] != self.n_features_in_:
            raise InputError(
                f"X has {rows.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input"
            )


def rows_of(points: PointsLike, columns: tuple[Hashable, ...] | None = None) -> Rows:
    try:
        return as_rows(points, columns)
    except InputError:
        # What is wrong with a plain array is said in scikit-learn's words and types, which its tools look for.
        if isinstance(points, np.ndarray) and (points.dtype != object or points.ndim == 2):
            check_array(points, input_name="X")
        raise


def _has_feature_names(rows: Rows) -> bool:
    """In scikit-learn's sense: a string for each coordinate."""
    return len(rows.columns) == rows.shape[1] and all(isinstance(name, str) for name in rows.columns)


def _dense_copy(rows: Rows, metric: str) -> Array:
    copy = np.empty(rows.shape, held_as(rows.dtype))
    for part in chunks(len(rows), BLOCK // rows.shape[1]):
        copy[part] = rows[part]
        require_measurable(copy[part], part.start, metric)
    return copy
