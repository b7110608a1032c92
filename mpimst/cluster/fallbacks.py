"""What a node merges with if no link will serve: its nearest in the tree, or the first node of its own cluster."""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import HIGHEST, Array, Bools, Floats, Ints
from mpimst.arrays.store import RowStore
from mpimst.cluster.batched import take
from mpimst.cluster.components import lightest_of_local_nodes
from mpimst.cluster.links import LinkGraph
from mpimst.cluster.naming import first_rows
from mpimst.mpc.distributed import Distributed, reshared
from mpimst.mpc.scan import index


class Nearest(NamedTuple):
    """For each local node, what it would merge with: itself at an infinite gap, if nothing."""

    nodes: Ints
    gaps: Floats


class TreeEdges:
    """The edges of the tree between different nodes. They are brought up to a layer only if that needs them."""

    labels = None  # unlike with `Within`, any link may serve

    def __init__(self, ends: RowStore, node_of_row: RowStore) -> None:
        """ends: (edges, 2) input rows, lightest first over all ranks. Both are in 32 bits."""
        self._ends = ends
        self._order: RowStore | None = None  # of the edges that are left, among all
        self._renamings = [node_of_row]  # that the ends have still to go through

    def nearest(self, graph: LinkGraph) -> Nearest:
        """By each node's lightest edge, whose number in the tree's order stands for its gap."""
        machine = graph.machine
        ends = self._ends.read()
        order = index(machine, len(ends)).astype(np.int32) if self._order is None else self._order.read()
        while self._renamings:
            ends = take(Distributed(machine, self._renamings.pop(0).read()), ends)
            is_between = ends[:, 0] != ends[:, 1]
            ends = ends[is_between]
            order = order[is_between]
        self._ends = machine.put_away(ends)
        self._order = machine.put_away(order)
        lightest = lightest_of_local_nodes(Distributed(machine, graph.volumes), ends, order)
        gaps = lightest.order.astype(np.float64) + 1
        gaps[lightest.order == HIGHEST] = np.inf
        return Nearest(lightest.other_end, gaps)

    def follow(self, graph: LinkGraph, merged_into: RowStore, is_root: Bools) -> None:
        """Go up one step of merging, to `graph`. The other two are by local node before that."""
        self._renamings.append(merged_into)


class Within:
    """Keeps all merges inside some clusters. `labels` has that of each local node, in 32 bits."""

    def __init__(self, labels: Array) -> None:
        self.labels = labels

    def nearest(self, graph: LinkGraph) -> Nearest:
        """The smaller a node, the less its gap."""
        first = first_rows(graph.machine, self.labels)
        return Nearest(first, np.where(first == graph.ids(), np.inf, graph.volumes))

    def follow(self, graph: LinkGraph, merged_into: RowStore, is_root: Bools) -> None:
        self.labels = reshared(graph.machine, self.labels[is_root], len(graph.volumes))  # roots are numbered in order
