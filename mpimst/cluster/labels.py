"""One label for each point, by any of the ways to ask."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from mpimst.arrays import Ints, records
from mpimst.arrays.hashing import Rng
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
    k: int | None = None
    distance: float | None = None
    min_cluster_size: int | None = None
    linkage: str = "single"

    def check(self, manifest: Mapping[str, Any]) -> None:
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
    """For an even share of the points. A result without an Euler tour gets one first, if the cut needs it."""
    n = int(manifest["n"])
    if cut.linkage == "average":
        k = None if cut.k is None else int(cut.k)
        least_rows = None if cut.min_cluster_size is None else int(cut.min_cluster_size)
        rows = average.row_graph(machine, manifest, read, k, least_rows)
        found = rows.of_rows(average.node_clusters(rows, k, least_rows))
        return reshared(machine, found, len(range(*own_range(machine, n))))
    edges = read(EDGES)
    if cut.min_cluster_size is not None:
        return dense_clusters(machine, n, edges, read(WEIGHTS), min(int(cut.min_cluster_size), n + 1)).labels
    arcs = (
        read(ARCS) if ARCS in layouts(manifest) else euler_tour(machine, Tree(records(ends=edges)), n, "join", Rng(0))
    )
    if cut.k is None:
        return pieces_without(machine, n, arcs, edges[read(WEIGHTS) > float(cut.distance or 0)])
    return pieces_without(machine, n, arcs, edges[index(machine, len(edges)) >= n - int(cut.k)])
