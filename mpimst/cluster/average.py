"""Average linkage on the neighbour graph: a label for every row."""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Floats, Ints
from mpimst.base.errors import InputError
from mpimst.cluster.links import MOST_NODES, Crossing, Graph, contracted, graph_of_neighbours, own_nodes
from mpimst.cluster.links_loops import weigh_links
from mpimst.cluster.merging import TreeEdges, merged
from mpimst.cluster.moves import refined
from mpimst.cluster.naming import by_first_rows, numbered, roots
from mpimst.mpc.distributed import Distributed, reshared
from mpimst.mpc.machine import Machine

_BYTES_FOR_A_POINT, _BYTES_FOR_A_NEIGHBOUR = 240, 36


class Nearest(NamedTuple):
    """All that the clustering takes from a result's neighbours, spread like a graph's nodes."""

    n: int
    indices: Array  # in 32 bits
    equal: Ints  # an earlier row at no distance, or else the row itself


class RowGraph(NamedTuple):
    graph: Graph  # in which equal rows are one node
    node_of_row: Distributed

    def of_rows(self, values: Array) -> Array:
        """Given a value for each local node, that of each local row. Three rounds."""
        return Distributed(self.graph.machine, values).take(self.node_of_row.local)


def bytes_for_a_point(neighbours: int) -> int:
    return _BYTES_FOR_A_POINT + _BYTES_FOR_A_NEIGHBOUR * neighbours


def nearest_of(machine: Machine, n: int, indices: Ints, distances: Floats) -> Nearest:
    """From any shares of the two datasets. Five rounds."""
    if n > MOST_NODES:
        raise InputError(f"average linkage takes at most {MOST_NODES:,} points")
    if indices.min(initial=0) < 0 or indices.max(initial=0) >= n:
        raise InputError("the result's neighbours are not rows of its input")
    ids = own_nodes(machine, n)
    equal = reshared(machine, indices.min(axis=1, where=distances == 0, initial=n), len(ids))
    return Nearest(n, reshared(machine, indices.astype(np.int32), len(ids)), np.minimum(equal, ids))


def row_graph(machine: Machine, nearest: Nearest) -> RowGraph:
    n, indices, equal = nearest
    graph = graph_of_neighbours(machine, n, indices, equal == own_nodes(machine, n))
    nodes, count = numbered(machine, roots(machine, equal))
    return RowGraph(graph if count == n else contracted(graph, nodes, count), Distributed(machine, nodes))


def node_clusters(rows: RowGraph, edges: Ints, k: int | None) -> Ints:
    """The cluster of each local node, numbered in the order of their first rows. `edges` are the tree's."""
    graph, machine = rows.graph, rows.graph.machine
    if k and k > graph.count:
        raise InputError(f"k is {k}, and there are only {graph.count:,} distinct rows")
    hierarchy = merged(graph, TreeEdges(machine, edges, rows.node_of_row), k)
    return by_first_rows(machine, refined(hierarchy, keep_all=k is not None))


def link_weights(graph: Graph, labels: Ints) -> tuple[Ints, Ints]:
    """For each local node, the weight of its links into its own cluster, and of all its links. Two rounds."""
    inside, whole = np.zeros((2, len(labels)), np.int64)
    weigh_links(graph.links._replace(targets=Crossing(graph).fetch(labels)), labels.astype(np.int32), inside, whole)
    return inside, whole


def strengths(graph: Graph, labels: Ints) -> Floats:
    """The part of each local node's volume that lies in its own cluster."""
    inside, whole = link_weights(graph, labels)
    return 1 - (whole - inside) / graph.volumes
