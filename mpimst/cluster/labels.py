"""One label for each point, by any of the ways to ask."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from mpimst.arrays import Ints, records
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import as_input_rows
from mpimst.base.errors import InputError
from mpimst.base.options import LINKAGES, whole_number
from mpimst.cluster import average
from mpimst.cluster.dense import FOLDING_BYTES, dense_clusters
from mpimst.cluster.flat import CUTTING_BYTES, pieces_without
from mpimst.euler.tour import euler_tour
from mpimst.mpc.distributed import reshared
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index
from mpimst.mpc.shares import own_range
from mpimst.mst.layers import Tree
from mpimst.store.manifest import ARCS, EDGES, WEIGHTS, Datasets, layouts, require_neighbours


@dataclass(frozen=True)
class Cut:
    """What the user asks for. Single linkage takes exactly one of the first three."""

    k: int | None = None  # so many clusters
    distance: float | None = None  # cut the edges that weigh more
    min_cluster_size: int | None = None  # under single linkage, HDBSCAN's clusters
    linkage: str = "single"

    def check(self, manifest: Mapping[str, Any]) -> None:
        """Raise InputError unless this can be asked of the result."""
        given = sum(value is not None for value in (self.k, self.distance, self.min_cluster_size))
        if not isinstance(self.linkage, str) or self.linkage not in LINKAGES:
            raise InputError(f"linkage is {self.linkage!r}, and must be {' or '.join(map(repr, LINKAGES))}")
        if self.linkage == "average":
            if self.distance is not None:
                raise InputError("average linkage takes k, min_cluster_size, both or nothing; distance cuts the tree")
            require_neighbours(manifest, "average linkage")
        elif given != 1:
            raise InputError("give one of k, distance and min_cluster_size, or ask for average linkage")
        if self.k is not None:
            whole_number("k", self.k, 1, int(manifest["n"]))
        if self.min_cluster_size is not None:
            whole_number("min_cluster_size", self.min_cluster_size, 2)
        if self.linkage == "average" and (self.k or 1) * (self.min_cluster_size or 1) > int(manifest["n"]):
            asked = f"{self.k:,} clusters" if self.k else "a cluster"
            raise InputError(f"{manifest['n']:,} rows are too few for {asked} of {self.min_cluster_size:,} or more")
        if self.distance is not None and not (isinstance(self.distance, Real) and float(self.distance) >= 0):
            raise InputError(f"distance is {self.distance!r}, and must be a number of 0 or more")

    def bytes_for_a_point(self, manifest: Mapping[str, Any]) -> int:
        if self.linkage == "average":
            return average.bytes_for_a_point(int(manifest["neighbours"]))
        return FOLDING_BYTES if self.min_cluster_size else CUTTING_BYTES


def labels(machine: Machine, manifest: Mapping[str, Any], read: Datasets, cut: Cut) -> Ints:
    """The label of each input row in this rank's even share. Noise is -1."""
    n = int(manifest["n"])
    k = None if cut.k is None else int(cut.k)
    least_rows = None if cut.min_cluster_size is None else int(cut.min_cluster_size)

    if cut.linkage == "average":
        rows = average.row_graph(machine, manifest, read, k, least_rows)
        found = rows.of_rows(average.node_clusters(rows, k, least_rows))
        first, last = own_range(machine, n)
        return reshared(machine, found, last - first)

    edges = as_input_rows(read(EDGES))
    if least_rows is not None:
        return dense_clusters(machine, n, edges, read(WEIGHTS), min(least_rows, n + 1)).labels

    if ARCS in layouts(manifest):
        arcs = as_input_rows(read(ARCS))
    else:  # the run stopped after the tree
        arcs = as_input_rows(euler_tour(machine, Tree(records(ends=edges)), n, "join", Rng(0)))
    if k is None:
        cut_edges = edges[read(WEIGHTS) > float(cut.distance or 0)]
    else:
        cut_edges = edges[index(machine, len(edges)) >= n - k]  # the k - 1 heaviest
    return pieces_without(machine, n, arcs, cut_edges)
