"""The search for nearest neighbours, as a scikit-learn transformer. Users' pickles name this module."""

from typing import Any, Self

import numpy as np

from mpimst.api.arguments import PointsLike
from mpimst.api.fitted import ClassNamePrefixFeaturesOutMixin, FittedRows, TransformerMixin, as_value_errors, rows_of
from mpimst.arrays import Floats, Ints
from mpimst.base.errors import InputError
from mpimst.base.options import Options, whole_number

_MOST_NEIGHBOURS = 1000  # the limit of the option `neighbours`


class KNeighborsTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, FittedRows):  # type: ignore[misc]
    """Turn rows into the graph of their nearest fitted rows, as scikit-learn's class does in `mode="distance"`.

    The search is approximate among 16,384 fitted rows or more, in over 15 dimensions.

    Parameters
    ----------
    n_neighbors : int, default 15
        A row of the graph has one more entry than this, since a fitted row finds itself too. At most 1,000.
    metric : {"euclidean", "cosine"}, default "euclidean"
    n_jobs : int, optional
        The ranks that `fit` takes. -1 is one for each core that this process may use, and -2 is one fewer.
    random_state : int or RandomState, optional
        None is the seed 0, so a fit can always be repeated.

    Attributes
    ----------
    n_samples_fit_ : int
    n_features_in_ : int
    feature_names_in_ : ndarray of str, shape (d,)
        Only if the coordinates were a frame's columns of numbers, with strings for names.

    Examples
    --------
    >>> import mpimst
    >>> model = mpimst.KNeighborsTransformer(n_neighbors=1).fit([[0], [3], [10]])
    >>> model.transform([[4]]).toarray()
    array([[4., 1., 0.]])
    """

    def __init__(
        self, n_neighbors: int = 15, metric: str = "euclidean", n_jobs: int | None = None, random_state: Any = None
    ) -> None:
        self.n_neighbors = n_neighbors
        self.metric = metric
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: PointsLike, y: object = None) -> Self:
        """Keep a copy of the rows of X, and their index.

        Parameters
        ----------
        X : array, frame, column of vectors or sparse matrix of shape (n, d)
            Taken by the rules of `mpimst.solve`.
        y : ignored

        Returns
        -------
        self

        Examples
        --------
        >>> import mpimst
        >>> mpimst.KNeighborsTransformer().fit([[0], [3], [10]]).n_samples_fit_
        3
        """
        self._fit(X)
        return self

    def transform(self, X: PointsLike) -> Any:
        """The distances from each row of X to its nearest fitted rows.

        Parameters
        ----------
        X : array, frame, column of vectors or sparse matrix of shape (m, d)

        Returns
        -------
        scipy.sparse.csr_matrix of float64, shape (m, n)
            Each row has `n_neighbors` + 1 entries, or n if that is less, nearest first. A distance of 0 is stored.

        Examples
        --------
        >>> import mpimst
        >>> mpimst.KNeighborsTransformer(1).fit([[0], [3], [10]]).transform([[9]]).indices
        array([2, 1], dtype=int32)
        """
        return self._graph(*self._searched(X))

    def fit_transform(self, X: PointsLike, y: object = None) -> Any:
        """Fit, and return the graph of the rows themselves. On a large set the fit has found that already.

        Parameters
        ----------
        X : array, frame, column of vectors or sparse matrix of shape (n, d)
        y : ignored

        Returns
        -------
        scipy.sparse.csr_matrix of float64, shape (n, n)
            As from `transform`. Each row's first entry is the row itself, also if it has copies.

        Examples
        --------
        >>> import mpimst
        >>> mpimst.KNeighborsTransformer(1).fit_transform([[0], [3], [10]]).indices
        array([0, 1, 1, 0, 2, 1], dtype=int32)
        """
        neighbours = self._fit(X)
        own = np.arange(self.n_samples_fit_)[:, None]
        if neighbours:
            others, distances = (values[:, : self._consulted - 1] for values in neighbours)
        else:
            nearest, distances = self._searched(X)
            # The row itself makes way, or the last if copies have crowded it out.
            is_other = nearest != own
            is_other[is_other.all(axis=1), -1] = False
            others = nearest[is_other].reshape(len(own), -1)
            distances = distances[is_other].reshape(len(own), -1)
        return self._graph(np.hstack([own, others]), np.hstack([np.zeros(own.shape), distances]))

    def _fit(self, points: PointsLike) -> tuple[Ints, Floats] | None:
        """Returns the rows' own neighbours, if the index has needed those."""
        with as_value_errors():
            Options(metric=self.metric)  # which refuses an unknown one
            k = whole_number("n_neighbors", self.n_neighbors, 1, _MOST_NEIGHBOURS)
            rows = rows_of(points)
            if not len(rows):
                raise InputError("X has 0 sample(s)")
            for_index = self._neighbours_to_index(rows)
            result = self._solve(rows, neighbours=max(k, for_index)) if for_index else None
            self._remember(rows, min(k + 1, len(rows)), result)
        self.n_samples_fit_ = len(rows)
        self._n_features_out = len(rows)
        return result.neighbours if result else None

    def _searched(self, points: PointsLike) -> tuple[Ints, Floats]:
        nearest, lengths = map(np.concatenate, zip(*self._nearest(points), strict=True))
        return nearest, lengths * lengths / 2 if self.metric == "cosine" else lengths

    def _graph(self, nearest: Ints, distances: Floats) -> Any:
        from scipy.sparse import csr_matrix  # which scikit-learn requires

        starts = np.arange(len(nearest) + 1) * nearest.shape[1]
        return csr_matrix((distances.ravel(), nearest.ravel(), starts), shape=(len(nearest), self.n_samples_fit_))
