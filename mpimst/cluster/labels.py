"""One label for each point, by any of the ways to ask."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from mpimst.arrays import Ints
from mpimst.base.errors import InputError
from mpimst.base.options import LINKAGES, whole_number
from mpimst.cluster import row_graph
from mpimst.cluster.average import node_clusters
from mpimst.cluster.components import components
from mpimst.cluster.datasets import Source
from mpimst.cluster.dense import FOLDING_BYTES, dense_clusters
from mpimst.cluster.flat import CUTTING_BYTES, narrowest_index, pieces_without
from mpimst.cluster.naming import numbered
from mpimst.mpc.distributed import reshared
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index
from mpimst.mpc.shares import own_range
from mpimst.store.manifest import ARCS, EDGES, WEIGHTS, layouts, require_neighbours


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
            return row_graph.bytes_for_a_point(int(manifest["neighbours"]))
        return FOLDING_BYTES if self.min_cluster_size else CUTTING_BYTES

    def bytes_with_scratch(self) -> int | None:
        """For a point; or None if scratch files do not help."""
        return row_graph.BYTES_WITH_SCRATCH if self.linkage == "average" else None


def labels(machine: Machine, manifest: Mapping[str, Any], source: Source, cut: Cut) -> Ints:
    """The label of each input row in this rank's even share. Noise is -1."""
    n = int(manifest["n"])
    k = None if cut.k is None else int(cut.k)
    least_rows = None if cut.min_cluster_size is None else int(cut.min_cluster_size)
    first, last = own_range(machine, n)

    if cut.linkage == "average":
        rows = row_graph.row_graph(machine, manifest, source, k, least_rows)
        found = rows.of_rows(node_clusters(rows, k, least_rows))
        del rows
        return reshared(machine, found, last - first)

    edges = source.checked(EDGES)
    if least_rows is not None:
        return dense_clusters(machine, n, edges, source.checked(WEIGHTS), min(least_rows, n + 1)).labels

    if k is not None:
        is_cut = index(machine, len(edges)) >= n - k  # the k - 1 heaviest
    else:
        distance = float(cut.distance or 0)
        is_cut = source.checked(WEIGHTS) > distance
    if ARCS not in layouts(manifest):  # the run stopped after the tree
        edges = edges[~is_cut]
        return numbered(machine, components(machine, np.arange(first, last), edges))[0]
    narrow = narrowest_index(n)
    edges = edges[is_cut].astype(narrow)
    return pieces_without(machine, n, source.checked(ARCS).astype(narrow), edges)
