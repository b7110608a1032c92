"""The two clusterings as scikit-learn estimators. Only this module needs scikit-learn."""

import os
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpimst.api.embedded import embedded
from mpimst.api.result import Result
from mpimst.api.solve import solve
from mpimst.base.errors import InputError
from mpimst.base.options import Options, whole_number

try:
    from sklearn.base import BaseEstimator, ClusterMixin
    from sklearn.neighbors import NearestNeighbors
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("mpimst's estimators need scikit-learn 1.6 or later. Run: pip install scikit-learn") from error

_TYPES = [np.float64, np.float32]
_PREDICTED_AT_ONCE = 2**20  # pairs of neighbours
_Labels = NDArray[np.int64]


class _BadValue(InputError, ValueError):
    """scikit-learn's users catch the second."""


class _Clusterer(ClusterMixin, BaseEstimator):  # type: ignore[misc]
    metric: str
    n_jobs: int | None
    random_state: Any
    labels_: _Labels
    probabilities_: NDArray[np.float64]

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Cluster the rows of X, which are kept for `predict`."""
        rows = validate_data(self, X, dtype=_TYPES, ensure_min_samples=2)
        try:
            self._consulted = self._cluster(rows)
        except InputError as error:
            raise _BadValue(str(error)) from None
        self._rows = rows
        return self

    def predict(self, X: ArrayLike) -> _Labels:
        """The cluster of each row, from its nearest fitted rows. A row that equals a fitted one gets its label."""
        check_is_fitted(self, "labels_")
        rows = validate_data(self, X, dtype=_TYPES, reset=False)
        search = NearestNeighbors(n_neighbors=self._consulted, metric=self.metric, n_jobs=self.n_jobs).fit(self._rows)
        labels, step = np.empty(len(rows), np.int64), _PREDICTED_AT_ONCE // self._consulted
        for start in range(0, len(rows), step):
            some = rows[start : start + step]
            distances, nearest = search.kneighbors(some)
            known = (some == self._rows[nearest[:, 0]]).all(axis=1)
            labels[start : start + step] = np.where(
                known, self.labels_[nearest[:, 0]], self._assign(distances, nearest)
            )
        return labels

    def _cluster(self, rows: NDArray[Any]) -> int:
        """Set the fitted attributes, and return how many neighbours `_assign` takes."""
        raise NotImplementedError

    def _assign(self, distances: NDArray[Any], nearest: _Labels) -> _Labels:
        raise NotImplementedError

    def _solve(self, rows: NDArray[Any], **options: Any) -> Result:
        seed, jobs = self.random_state, 1 if self.n_jobs is None else self.n_jobs
        if not isinstance(seed, Integral):
            seed = Options.seed if seed is None else check_random_state(seed).randint(2**31 - 1)
        if isinstance(jobs, Integral) and int(jobs) < 0:
            jobs = max((os.cpu_count() or 1) + 1 + int(jobs), 1)
        ranks = jobs if whole_number("n_jobs", jobs, 1) > 1 else None
        return solve(rows, ranks=ranks, metric=self.metric, seed=seed, stop_after="tree", **options)


class AverageLinkage(_Clusterer):
    """Average linkage on the graph of each row's `n_neighbors` nearest. Every row gets a label.

    Without `n_clusters` it chooses their number. `metric` is "euclidean" or "cosine", and `n_jobs` counts ranks.
    `probabilities_` is the part of each row's links, by weight, that stay in its cluster.
    """

    def __init__(
        self,
        n_clusters: int | None = None,
        n_neighbors: int = 15,
        metric: str = "euclidean",
        *,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_clusters, self.n_neighbors, self.metric = n_clusters, n_neighbors, metric
        self.n_jobs, self.random_state = n_jobs, random_state

    def _cluster(self, rows: NDArray[Any]) -> int:
        k = None if self.n_clusters is None else whole_number("n_clusters", self.n_clusters, 1, len(rows))
        width = min(whole_number("n_neighbors", self.n_neighbors, 1), len(rows) - 1)
        result = self._solve(rows, neighbours=width)
        assert result.neighbours is not None
        with embedded(None, None, True) as machine, machine.agreed(), machine.stage("cluster"):
            from mpimst.cluster import average

            graph = average.row_graph(machine, average.nearest_of(machine, len(rows), *result.neighbours))
            labels = average.node_clusters(graph, result.edges, k)
            self.probabilities_ = graph.of_rows(average.strengths(graph.graph, labels))
            self.labels_ = graph.of_rows(labels)
        self.n_clusters_ = int(self.labels_.max()) + 1
        return width

    def _assign(self, distances: NDArray[Any], nearest: _Labels) -> _Labels:
        """The label that the links favour, each of weight 1 / sqrt(rank)."""
        labels = self.labels_[nearest]
        votes = sum((labels == column[:, None]) / np.sqrt(rank) for rank, column in enumerate(labels.T, 1))
        return labels[np.arange(len(labels)), np.argmax(votes, axis=1)]


class HDBSCAN(_Clusterer):
    """HDBSCAN by excess of mass, with scikit-learn's parameters and meanings. Noise has the label -1.

    `metric` is "euclidean" or "cosine", and `n_jobs` counts ranks.
    """

    def __init__(
        self,
        min_cluster_size: int = 5,
        min_samples: int | None = None,
        metric: str = "euclidean",
        *,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.min_cluster_size, self.min_samples, self.metric = min_cluster_size, min_samples, metric
        self.n_jobs, self.random_state = n_jobs, random_state

    def _cluster(self, rows: NDArray[Any]) -> int:
        least = whole_number("min_cluster_size", self.min_cluster_size, 2)
        self._samples = least if self.min_samples is None else self.min_samples
        result = self._solve(rows, min_samples=self._samples)
        with embedded(None, None, True) as machine, machine.agreed(), machine.stage("cluster"):
            from mpimst.cluster.dense import dense_clusters

            found = dense_clusters(machine, len(rows), result.edges, result.weights, min(least, len(rows) + 1))
        self.labels_, self.probabilities_, self._levels, self._births = found
        return min(2 * self._samples, len(rows))

    def _assign(self, distances: NDArray[Any], nearest: _Labels) -> _Labels:
        """A row joins the neighbour that it reaches first, of those reached below their cluster's birth."""
        cores = distances[:, [self._samples - 2]] if self._samples > 1 else 0  # a row counts itself
        reach = np.maximum(np.maximum(distances, cores), self._levels[nearest])
        reach[reach >= self._births[nearest]] = np.inf
        joined = nearest[np.arange(len(nearest)), reach.argmin(axis=1)]
        return np.where(np.isfinite(reach.min(axis=1)), self.labels_[joined], -1)
