"""One label for each point, by any of the three ways to ask."""

from dataclasses import dataclass
from numbers import Real

from mpimst.arrays import Floats, Ints, records
from mpimst.arrays.hashing import Rng
from mpimst.base.errors import InputError
from mpimst.base.options import whole_number
from mpimst.cluster.flat import pieces_without
from mpimst.cluster.linkage import dense_clusters
from mpimst.euler.tour import euler_tour
from mpimst.mpc.distributed import reshared
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index
from mpimst.mpc.shares import own_range
from mpimst.mst.layers import Tree


@dataclass(frozen=True)
class Cut:
    k: int | None = None
    distance: float | None = None
    min_cluster_size: int | None = None

    def check(self, n: int) -> None:
        if sum(value is not None for value in (self.k, self.distance, self.min_cluster_size)) != 1:
            raise InputError("give one of k, distance and min_cluster_size")
        if self.k is not None:
            whole_number("k", self.k, 1, n)
        elif self.min_cluster_size is not None:
            whole_number("min_cluster_size", self.min_cluster_size, 2)
        elif not (isinstance(self.distance, Real) and float(self.distance) >= 0):
            raise InputError(f"distance is {self.distance!r}, and must be a number of 0 or more")


def labels(machine: Machine, n: int, edges: Ints, weights: Floats, arcs: Ints | None, cut: Cut) -> Ints:
    """For an even share of the points. A result without an Euler tour gets one first, if the cut needs it."""
    if cut.min_cluster_size is not None:
        found = dense_clusters(machine, edges, weights, int(cut.min_cluster_size))
        first, last = own_range(machine, n)
        return reshared(machine, found, last - first)
    if arcs is None:
        arcs = euler_tour(machine, Tree(records(ends=edges)), n, "join", Rng(0))
    heavy = weights > float(cut.distance or 0) if cut.k is None else index(machine, len(edges)) >= n - int(cut.k)
    return pieces_without(machine, n, arcs, edges[heavy])
