"""The two clusterings as scikit-learn estimators.

Users keep fitted estimators in pickles, so this module's name and the names of their fitted attributes stay.
"""

from typing import Any, Self

import numpy as np

from mpimst.api.arguments import PointsLike
from mpimst.api.embedded import embedded
from mpimst.api.fitted import ClusterMixin, FittedRows, as_value_errors, rows_of
from mpimst.api.result import Result
from mpimst.arrays import Floats, Ints
from mpimst.base.errors import InputError
from mpimst.base.options import whole_number
from mpimst.readers.objects import Rows

# A new row is a copy of its nearest fitted row if it lies within this part of the distance to the farthest neighbour
# that is consulted. Rounding to float16 moves an embedding by far less, and a different record lies far outside.
_COPY_WITHIN = 0.1
_MOST_SAMPLES = 1000  # the limit of the option `min_samples`


class _Clusterer(ClusterMixin, FittedRows):  # type: ignore[misc]
    """A subclass clusters the rows, and labels a new row from its nearest fitted ones."""

    labels_: Ints
    probabilities_: Floats

    def fit(self, X: PointsLike, y: object = None) -> Self:
        """Cluster the rows of X, and keep a copy of them for `predict`.

        Parameters
        ----------
        X : array, frame, column of vectors or sparse matrix of shape (n, d)
            Taken by the rules of `mpimst.solve`, with the same warnings about a frame's columns.
        y : ignored

        Returns
        -------
        self

        Examples
        --------
        >>> import mpimst
        >>> mpimst.HDBSCAN(min_cluster_size=2).fit([[0], [1], [20], [21]]).labels_
        array([0, 0, 1, 1])
        """
        with as_value_errors():
            rows = rows_of(X)
            if len(rows) < 2:
                raise InputError(f"X has {len(rows)} sample(s), and clustering takes 2 or more")
            self._remember(rows, *self._cluster(rows))  # the run comes first, since it refuses what cannot be held
        return self

    def predict(self, X: PointsLike) -> Ints:
        """The cluster of each row of X, from its nearest fitted rows.

        A copy of a fitted row gets that row's label, even if it was rounded or, under the cosine, scaled.

        Parameters
        ----------
        X : array, frame, column of vectors or sparse matrix of shape (m, d)
            If a frame was fitted, a frame gives the columns of the same names, and its others are ignored.

        Returns
        -------
        ndarray of int64, shape (m,)

        Examples
        --------
        >>> import mpimst
        >>> model = mpimst.HDBSCAN(min_cluster_size=2).fit([[0], [1], [20], [21]])
        >>> model.predict([[0.4], [22], [500]])
        array([ 0,  1, -1])
        """
        labels = []
        for nearest, distances in self._nearest(X):
            # Without this a copy would count its original as one more neighbour, and might be labelled otherwise.
            is_copy = distances[:, 0] <= _COPY_WITHIN * distances[:, -1]
            labels.append(np.where(is_copy, self.labels_[nearest[:, 0]], self._assign(distances, nearest)))
        return np.concatenate(labels)

    def _cluster(self, rows: Rows) -> tuple[int, Result]:
        """Set the fitted attributes, and return how many neighbours `_assign` takes, and the run."""
        raise NotImplementedError

    def _assign(self, distances: Floats, nearest: Ints) -> Ints:
        """A label for each new row, given its `Neighbours`."""
        raise NotImplementedError


class AverageLinkage(_Clusterer):
    """Average linkage on the graph of each row's nearest neighbours. Every row gets a label.

    Parameters
    ----------
    n_clusters : int, optional
        How many clusters to find. By default it chooses their number.
    n_neighbors : int, default 15
        The neighbours of each row in the graph, and the fitted rows that vote in `predict`. At most 1,000.
    metric : {"euclidean", "cosine"}, default "euclidean"
    n_jobs : int, optional
        The ranks that find the neighbours. -1 is one for each core that this process may use, and -2 is one fewer.
    random_state : int or RandomState, optional
        None is the seed 0, so a fit can always be repeated.

    Attributes
    ----------
    labels_ : ndarray of int64, shape (n,)
        The clusters are numbered in the order of their first rows.
    n_clusters_ : int
    cluster_layers_ : list of ndarrays of int64, shape (n,)
        Nested topics, finest first, as from `Result.layers`. They do not depend on `n_clusters`.
    probabilities_ : ndarray of float64, shape (n,)
        The part of each row's links, by weight, that stay in its cluster.
    n_features_in_ : int
    feature_names_in_ : ndarray of str, shape (d,)
        Only if the coordinates were a frame's columns of numbers, with strings for names.

    Examples
    --------
    >>> import mpimst
    >>> rows = [[0, 0], [0, 1], [1, 0], [9, 9], [9, 8], [8, 9]]
    >>> model = mpimst.AverageLinkage(n_clusters=2, n_neighbors=2).fit(rows)
    >>> model.labels_
    array([0, 0, 0, 1, 1, 1])
    >>> model.predict([[7, 7]])
    array([1])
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
        self.n_clusters = n_clusters
        self.n_neighbors = n_neighbors
        self.metric = metric
        self.n_jobs = n_jobs
        self.random_state = random_state

    def _cluster(self, rows: Rows) -> tuple[int, Result]:
        k = None if self.n_clusters is None else whole_number("n_clusters", self.n_clusters, 1, len(rows))
        width = min(whole_number("n_neighbors", self.n_neighbors, 1), len(rows) - 1)
        result = self._solve(rows, neighbours=width)
        with embedded(None, None, True) as machine, machine.agreed(), machine.stage("cluster"):
            from mpimst.cluster import average
            from mpimst.cluster.datasets import Held
            from mpimst.cluster.row_graph import row_graph

            graph = row_graph(machine, result.manifest, Held(result._dataset), k)
            labels = average.node_clusters(graph, k)
            self.probabilities_ = graph.of_rows(average.strengths(graph.graph, labels))
            self.labels_ = graph.of_rows(labels)
        self.cluster_layers_ = result.layers()
        self.n_clusters_ = int(self.labels_.max()) + 1
        return width, result

    def _assign(self, distances: Floats, nearest: Ints) -> Ints:
        """The neighbours vote, the r-th nearest with a weight of 1 / sqrt(r). The nearer wins a tie."""
        labels = self.labels_[nearest]
        votes = np.zeros(labels.shape)  # for the label of each neighbour
        for position in range(labels.shape[1]):
            votes += (labels == labels[:, [position]]) / np.sqrt(position + 1)
        return labels[np.arange(len(labels)), votes.argmax(axis=1)]


class HDBSCAN(_Clusterer):
    """HDBSCAN by excess of mass, with scikit-learn's parameters and meanings.

    Parameters
    ----------
    min_cluster_size : int, default 5
        The fewest rows that make a cluster.
    min_samples : int, optional
        A row's core distance is that to its `min_samples`-th nearest row, counting itself. At most 1,000. The default
        is `min_cluster_size`, or 1,000 if that is larger. Time and memory grow with it, so with a large
        `min_cluster_size` it pays to set it, to 10 or 20 say.
    metric : {"euclidean", "cosine"}, default "euclidean"
    n_jobs : int, optional
        The ranks that find the tree. -1 is one for each core that this process may use, and -2 is one fewer.
    random_state : int or RandomState, optional
        None is the seed 0, so a fit can always be repeated.

    Attributes
    ----------
    labels_ : ndarray of int64, shape (n,)
        The clusters are numbered in the order of their first rows, and noise is -1.
    probabilities_ : ndarray of float64, shape (n,)
        How firmly each row belongs to its cluster, from 0 to 1, as in scikit-learn.
    n_features_in_ : int
    feature_names_in_ : ndarray of str, shape (d,)
        Only if the coordinates were a frame's columns of numbers, with strings for names.

    Examples
    --------
    >>> import mpimst
    >>> rows = [[0, 0], [0, 1], [1, 0], [9, 9], [9, 8], [8, 9], [50, -50]]
    >>> mpimst.HDBSCAN(min_cluster_size=3).fit_predict(rows)
    array([ 0,  0,  0,  1,  1,  1, -1])
    """

    _samples: int  # `min_samples`, with its default filled in
    _levels: Floats  # for each fitted row, the weight at which it leaves its cluster
    _births: Floats  # and the weight below which that cluster stands apart; 0 for noise

    def __init__(
        self,
        min_cluster_size: int = 5,
        min_samples: int | None = None,
        metric: str = "euclidean",
        *,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.min_cluster_size = min_cluster_size
        self.min_samples = min_samples
        self.metric = metric
        self.n_jobs = n_jobs
        self.random_state = random_state

    def _cluster(self, rows: Rows) -> tuple[int, Result]:
        least_size = whole_number("min_cluster_size", self.min_cluster_size, 2)
        if self.min_samples is None:
            samples = min(least_size, _MOST_SAMPLES)
        else:
            samples = whole_number("min_samples", self.min_samples, 1, _MOST_SAMPLES)
        result = self._solve(rows, min_samples=samples, neighbours=self._neighbours_to_index(rows))
        with embedded(None, None, True) as machine, machine.agreed(), machine.stage("cluster"):
            from mpimst.cluster.dense import dense_clusters

            found = dense_clusters(machine, len(rows), result.edges, result.weights, min(least_size, len(rows) + 1))
        self.labels_ = found.labels
        self.probabilities_ = found.strengths
        self._samples = samples
        self._levels = found.exit_weights
        self._births = found.births
        return min(2 * samples, len(rows)), result

    def _assign(self, distances: Floats, nearest: Ints) -> Ints:
        """A row joins the neighbour of least mutual reachability, among those whose cluster stands apart by then."""
        weights = distances * distances / 2 if self.metric == "cosine" else distances  # 1 - cos, from the chord
        reachability = np.maximum(weights, self._levels[nearest])
        if self._samples > 1:
            core_distances = weights[:, [self._samples - 2]]  # the row itself is the first of its samples
            reachability = np.maximum(reachability, core_distances)
        reachability[reachability >= self._births[nearest]] = np.inf
        joined = nearest[np.arange(len(nearest)), reachability.argmin(axis=1)]
        return np.where(np.isfinite(reachability.min(axis=1)), self.labels_[joined], -1)
