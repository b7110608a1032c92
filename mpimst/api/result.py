"""A result, in memory."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mpimst.api.embedded import embedded
from mpimst.base.errors import MpimstError
from mpimst.store.manifest import ARCS, DISTANCES, EDGES, INDICES, ORDER, WEIGHTS, read_whole

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from mpimst.host.world import Communicator


class Result:
    """What `solve` and `load` return. Ids are row numbers of the input.

    From `solve(..., comm=comm)`, each array is this rank's share: joined in rank order, they give the whole.
    `labels` and `linkage` are then collective.
    """

    edges: NDArray[np.int64]
    """(n - 1, 2): the tree's edges u < v, sorted by (weight, u, v)."""
    weights: NDArray[np.float64]
    euler: NDArray[np.int64] | None
    """(2n - 2, 2): a closed walk that takes each edge once each way. None if the run stopped before it."""
    tour: NDArray[np.int64] | None
    """(n,): each row once. None if the run stopped before it."""
    neighbours: tuple[NDArray[np.int64], NDArray[np.float64]] | None
    """Two of (n, K): each row's nearest other rows, nearest first, and their distances. None unless asked for."""
    manifest: dict[str, Any]

    _comm: "Communicator | None"
    _memory: int | str | None
    _own_rows: int | None  # that this rank passed

    def __repr__(self) -> str:
        return "<mpimst.Result: {n:,} x {d:,} points, tree weight {mst_weight:.10g}>".format_map(self.manifest)

    def to_sparse(self) -> "csr_array":
        """An n x n SciPy array with one entry for each of `edges`, above the diagonal. Zero weights are entries too."""
        try:
            from scipy.sparse import csr_array
        except ImportError as error:
            raise MpimstError("to_sparse needs SciPy. Run: pip install scipy") from error
        n = self.manifest["n"]
        return csr_array((self.weights, tuple(self.edges.T.astype(np.int32 if n < 2**31 else np.int64))), (n, n))

    def linkage(self) -> NDArray[np.float64]:
        """SciPy's single-linkage matrix. It needs all edges on one rank: rank 0 gets it, and the others no rows."""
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
        """A cluster for each row, or under a communicator for each that this rank passed. Numbered as their rows come.

        `linkage="average"` clusters the `neighbours`, into `k` clusters or a number that it chooses. Otherwise give one
        of three: `k` cuts the tree's k - 1 heaviest edges, `distance` cuts all that weigh more, and `min_cluster_size`
        gives HDBSCAN's clusters, with -1 for noise.
        """
        asked = list(map(str, (k, distance, min_cluster_size, linkage)))
        with embedded(self._comm, self._memory, True, asked) as machine, machine.agreed(), machine.stage("cluster"):
            from mpimst.cluster.labels import Cut, labels
            from mpimst.mpc.distributed import reshared

            cut = Cut(k, distance, min_cluster_size, linkage)
            cut.check(self.manifest)
            held: dict[str, Any] = {EDGES: self.edges, WEIGHTS: self.weights, ARCS: self.euler}
            held |= zip((INDICES, DISTANCES), self.neighbours or (), strict=False)
            found = labels(machine, self.manifest, held.__getitem__, cut)
            return found if self._own_rows is None else reshared(machine, found, self._own_rows)


def result_of(
    manifest: dict[str, Any],
    arrays: dict[str, Any],
    comm: "Communicator | None" = None,
    memory: int | str | None = None,
    own_rows: int | None = None,
) -> Result:
    result = Result()
    result.edges, result.weights, result.manifest = arrays[EDGES], arrays[WEIGHTS], manifest
    result.euler, result.tour = arrays.get(ARCS), arrays.get(ORDER)
    result.neighbours = (arrays[INDICES], arrays[DISTANCES]) if INDICES in arrays else None
    result._comm, result._memory, result._own_rows = comm, memory, own_rows
    return result


def load(folder: str | os.PathLike[str]) -> Result:
    """The whole result in a folder. Raises InputError unless its parts match its manifest."""
    return result_of(*read_whole(Path(folder)))
