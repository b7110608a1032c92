"""A result, in memory."""

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mpimst.api.embedded import embedded
from mpimst.base.errors import MpimstError
from mpimst.readers.rows import is_from_pandas
from mpimst.store.manifest import (
    ARCS,
    CLUMP_LINKS,
    CLUMPS,
    DISTANCES,
    EDGES,
    INDICES,
    KEPT,
    ORDER,
    WEIGHTS,
    read_whole,
    require_neighbours,
)

if TYPE_CHECKING:
    import pandas
    from scipy.sparse import csr_array

    from mpimst.host.world import Communicator


class Result:
    """A tree and its tours, as `solve` and `load` return them. Points are named by their rows in the input.

    From `solve(..., comm=comm)`, each array is this rank's share: joined in rank order, they give the whole.
    `labels` and `linkage` are then collective.

    Attributes
    ----------
    edges : ndarray of int64, shape (n - 1, 2)
        The tree's edges u < v, sorted by (weight, u, v).
    weights : ndarray of float64, shape (n - 1,)
    euler : ndarray of int64, shape (2n - 2, 2), or None
        A closed walk that takes each edge once each way. None if the run stopped before it.
    tour : ndarray of int64, shape (n,), or None
        A short cycle that has each row once. None if the run stopped before it.
    neighbours : (indices, distances), both of shape (n, K), or None
        Each row's nearest other rows, nearest first. None unless the run had `neighbours=K`.
    manifest : dict
        The run's options, its totals such as "mst_weight", and the time and memory of each stage.

    Examples
    --------
    >>> import mpimst
    >>> result = mpimst.solve([[0], [1], [5], [7]], neighbours=1)
    >>> result
    <mpimst.Result: 4 x 1 points, tree weight 7>
    >>> indices, distances = result.neighbours
    >>> indices.tolist()
    [[1], [0], [3], [2]]
    """

    edges: NDArray[np.int64]
    weights: NDArray[np.float64]
    euler: NDArray[np.int64] | None
    tour: NDArray[np.int64] | None
    neighbours: tuple[NDArray[np.int64], NDArray[np.float64]] | None
    manifest: dict[str, Any]

    _clumps: tuple[NDArray[np.int64], NDArray[np.int64]] | None = None  # the two datasets, if the run stored them
    _comm: "Communicator | None"
    _memory: int | str | None
    _own_rows: int | None  # how many this rank passed; None if the points came from files
    _folder: Path | None = None  # which has the kept columns
    _index: Any = None  # of the pandas frame or series that held the points

    def __repr__(self) -> str:
        return "<mpimst.Result: {n:,} x {d:,} points, tree weight {mst_weight:.10g}>".format_map(self.manifest)

    def to_sparse(self) -> "csr_array":
        """The tree as a sparse matrix, for `scipy.sparse.csgraph`. Needs SciPy.

        Returns
        -------
        scipy.sparse.csr_array of shape (n, n)
            One entry for each of `edges`, above the diagonal. Weights of 0 are stored entries too.

        Examples
        --------
        >>> import mpimst
        >>> mpimst.solve([[0], [1], [5]]).to_sparse().toarray()
        array([[0., 1., 0.],
               [0., 0., 4.],
               [0., 0., 0.]])
        """
        try:
            from scipy.sparse import csr_array
        except ImportError as error:
            raise MpimstError("to_sparse needs SciPy. Run: pip install scipy") from error
        n = self.manifest["n"]
        index_type = np.int32 if n < 2**31 else np.int64  # much of csgraph takes only 32 bits
        rows, columns = self.edges.T.astype(index_type)
        return csr_array((self.weights, (rows, columns)), shape=(n, n))

    def linkage(self) -> NDArray[np.float64]:
        """The single-linkage matrix, for `scipy.cluster.hierarchy`.

        Returns
        -------
        ndarray of float64, shape (n - 1, 4)
            For each merge its two clusters, its height and its size. It needs all edges on one rank, so under a
            communicator rank 0 gets it, and the others get no rows.

        Examples
        --------
        >>> import mpimst
        >>> mpimst.solve([[0], [1], [5]]).linkage()
        array([[0., 1., 1., 2.],
               [2., 3., 4., 3.]])
        """
        with embedded(self._comm, self._memory, True, "linkage") as machine, machine.agreed(), machine.stage("linkage"):
            from mpimst.cluster.linkage import linkage

            return linkage(machine, self.edges, self.weights)

    def labels(
        self,
        *,
        k: int | None = None,
        distance: float | None = None,
        min_cluster_size: int | None = None,
        linkage: str = "single",
    ) -> NDArray[np.int64]:
        """A cluster for each row.

        Single linkage takes exactly one of `k`, `distance` and `min_cluster_size`.

        Parameters
        ----------
        k : int, optional
            The number of clusters. Single linkage cuts the tree's k - 1 heaviest edges. Average linkage chooses a
            number itself if none is given.
        distance : float, optional
            Cut every edge of the tree that weighs more.
        min_cluster_size : int, optional
            With single linkage, find HDBSCAN's clusters of at least so many rows, and label noise -1. With
            average linkage, a smaller cluster joins its nearest, even if that leaves fewer than k.
        linkage : {"single", "average"}, default "single"
            Average linkage is the one for topics. It clusters the `neighbours`, so the run must have kept them.

        Returns
        -------
        ndarray of int64, shape (n,)
            The clusters are numbered in the order of their first rows. Under a communicator, a rank gets the labels
            of the rows that it passed, or of an even share of those in the files.

        Warns
        -----
        UserWarning
            If one cluster holds nine tenths of the rows or more.

        Examples
        --------
        >>> import mpimst
        >>> result = mpimst.solve([[0], [1], [5], [7], [30]])
        >>> result.labels(k=2)
        array([0, 0, 0, 0, 1])
        >>> result.labels(distance=3)
        array([0, 0, 1, 1, 2])
        """
        asked = [str(argument) for argument in (k, distance, min_cluster_size, linkage)]  # alike on all ranks
        with embedded(self._comm, self._memory, True, asked) as machine, machine.agreed(), machine.stage("cluster"):
            from mpimst.cluster.datasets import Held
            from mpimst.cluster.labels import Cut, labels
            from mpimst.cluster.sizes import lopsided, sizes_of
            from mpimst.mpc.distributed import reshared

            cut = Cut(k, distance, min_cluster_size, linkage)
            cut.check(self.manifest)
            found = labels(machine, self.manifest, Held(self._dataset), cut)
            warning = lopsided(sizes_of(machine, found, shown=1), k, linkage)
            if self._own_rows is not None:
                found = reshared(machine, found, self._own_rows)
        if warning:  # after the last round, since it may be raised as an error, and on some ranks only
            warnings.warn(warning, stacklevel=2)
        return found

    def layers(self) -> list[NDArray[np.int64]]:
        """Topics at every scale, by average linkage. The run must have kept the `neighbours`.

        Returns
        -------
        list of three to six ndarrays of int64, shape (n,)
            A label for each row, in the finest layer first. Each cluster lies in one cluster of the next layer. They
            are numbered as by `labels`, and under a communicator they are of the same rows.

        Examples
        --------
        >>> import mpimst
        >>> result = mpimst.solve([[0], [1], [2], [50], [51], [52]], neighbours=2)
        >>> result.layers()[-1]
        array([0, 0, 0, 1, 1, 1])
        """
        with embedded(self._comm, self._memory, True, "layers") as machine, machine.agreed(), machine.stage("layers"):
            from mpimst.cluster.datasets import Held
            from mpimst.cluster.layers import topic_layers
            from mpimst.cluster.row_graph import row_graph
            from mpimst.mpc.distributed import reshared
            from mpimst.mpc.shares import own_range

            require_neighbours(self.manifest, "finding topics")
            rows = row_graph(machine, self.manifest, Held(self._dataset))
            layers, _ = topic_layers(rows)
            length = len(range(*own_range(machine, self.manifest["n"]))) if self._own_rows is None else self._own_rows
            finest = reshared(machine, rows.of_rows(layers.of_node), length)
        return [labels[finest] for labels in layers.ancestors.T.astype(np.int64)]

    def to_frame(self, **clustering: Any) -> "pandas.DataFrame":
        """Each row's label beside what tells the rows apart. Needs pandas.

        Parameters
        ----------
        **clustering
            The arguments of `labels`. Without any, the frame has no column "label".

        Returns
        -------
        pandas.DataFrame
            Its index is that of the pandas frame that held the points, or else the rows' numbers. It has the columns
            that the run stored with `keep`, which are read from the result folder now, and then "label".

        Examples
        --------
        >>> import pandas as pd
        >>> import mpimst
        >>> points = pd.DataFrame({"height": [0, 1, 9]}, index=["ash", "elm", "oak"])
        >>> mpimst.solve(points).to_frame(k=2)
             label
        ash      0
        elm      0
        oak      1
        """
        try:
            import pandas
        except ImportError as error:
            raise MpimstError("to_frame needs pandas. Run: pip install pandas") from error
        with embedded(self._comm, self._memory, True, bool(clustering)) as machine, machine.agreed():
            from mpimst.mpc.shares import own_range
            from mpimst.tables.stored import StoredColumns

            first, last = own_range(machine, self.manifest["n"])
            if self._own_rows is not None:
                first = int(machine.each(self._own_rows)[: machine.rank].sum())
                last = first + self._own_rows
            frame = pandas.DataFrame(index=range(last - first))
            if self._folder and KEPT in self.manifest:
                frame = StoredColumns.shared(machine, self._folder, self.manifest).table(first, last).to_pandas()
        frame.index = pandas.RangeIndex(first, last, name="row") if self._index is None else self._index
        if clustering:
            frame["label"] = self.labels(**clustering)
        return frame

    def _dataset(self, key: str) -> NDArray[Any]:
        """By its name in a result folder."""
        held: dict[str, Any] = {EDGES: self.edges, WEIGHTS: self.weights, ARCS: self.euler}
        if self.neighbours is not None:
            held[INDICES], held[DISTANCES] = self.neighbours
        if self._clumps is not None:
            held[CLUMPS], held[CLUMP_LINKS] = self._clumps
        return held[key]


def result_of(
    manifest: dict[str, Any],
    arrays: dict[str, Any],
    comm: "Communicator | None" = None,
    memory: int | str | None = None,
    own_rows: int | None = None,
) -> Result:
    """A result from a manifest and its datasets. The rest is what `labels` and `linkage` need to run as `solve` did."""
    result = Result()
    result.manifest = manifest
    result.edges = arrays[EDGES]
    result.weights = arrays[WEIGHTS]
    result.euler = arrays.get(ARCS)
    result.tour = arrays.get(ORDER)
    result.neighbours = (arrays[INDICES], arrays[DISTANCES]) if INDICES in arrays else None
    result._clumps = (arrays[CLUMPS], arrays[CLUMP_LINKS]) if CLUMPS in arrays else None
    result._comm = comm
    result._memory = memory
    result._own_rows = own_rows
    return result


def with_origin(result: Result, folder: Path | None, points: object = None) -> Result:
    """The result, which now knows its folder, and the index of the `points` if those came from pandas."""
    result._folder = folder and folder.absolute()
    result._index = getattr(points, "index", None) if is_from_pandas(points) else None
    return result


def load(folder: str | os.PathLike[str]) -> Result:
    """Read a whole result folder into memory. It does not start MPI.

    Parameters
    ----------
    folder : path
        Written by `mpimst run -o` or by `solve(..., out=)`.

    Returns
    -------
    Result

    Raises
    ------
    InputError
        If the folder holds no result, or a dataset's length, type or checksum is not the manifest's.

    Examples
    --------
    >>> import tempfile
    >>> import mpimst
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     written = mpimst.solve([[0, 0], [3, 4]], out=folder)
    ...     mpimst.load(folder).weights
    array([5.])
    """
    manifest, arrays = read_whole(Path(folder))
    return with_origin(result_of(manifest, arrays), Path(folder))
