"""Average linkage on the neighbour graph: a label for every row.

1. Copies of a row become one node (`clumps`), and groups that lie far apart lose the links between them (`islands`).
2. Nodes merge into clusters (`merging`), and groups of them move where they fit better (`moves`).
3. The clusters are taken apart into new groups, which move once more.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mpimst.arrays import Array, Bools, Floats, Ints
from mpimst.arrays.indices import InputRows
from mpimst.base.errors import InputError
from mpimst.cluster.clumps import NO_NEIGHBOUR, Clumps, RowTree, clump_lists, exact_clumps, near_clumps, row_tree
from mpimst.cluster.islands import islands
from mpimst.cluster.links import MOST_NODES, Crossing, LinkGraph, contracted, graph_of_lists, own_nodes, split_by
from mpimst.cluster.links_loops import weigh_links
from mpimst.cluster.merging import Goal, TreeEdges, merged, merged_within
from mpimst.cluster.moves import MoveRules, refined
from mpimst.cluster.naming import MOST_CLUSTERS, by_first_rows, totals
from mpimst.mpc.distributed import Distributed, reshared
from mpimst.mpc.machine import Machine
from mpimst.mpc.table import reduce_by_key
from mpimst.store.manifest import CLUMP_LINKS, CLUMPS, DISTANCES, EDGES, INDICES, WEIGHTS, Datasets

# Measured peaks, with a margin. tests/cluster/test_copies.py holds `cluster` to them.
_BYTES_FOR_A_POINT = 240
_BYTES_FOR_A_NEIGHBOUR = 36

# These were chosen with benchmarks/topics.py, one value for all its sets.
# Without k, merging stops early, at the first resolution, and the moves dissolve what is no cluster at the second.
_MERGING_RESOLUTION = 3
_MOVING_RESOLUTION = 1.5
_LEAST_NODES = 8  # in a cluster without k; or half of a neighbour list, if that is less
_LEAST_SHARE = 1 / 10  # of the average cluster's volume, in a cluster with k
_LEAST_LEFT = 1 / 10  # of a cluster's volume after the moves, with k
_LEAK = 0.02  # see `Goal`
_NODES_FOR_A_CLUSTER = 4  # if k leaves fewer, the clumps are what the user wants clustered, and no copies


class RowGraph(NamedTuple):
    """The graph that is clustered, and the way from its nodes to the rows. Rows are spread like a graph's nodes."""

    graph: LinkGraph
    node_of_row: Distributed
    is_first: Bools  # for each local row, whether it is its node's first
    tree_edges: InputRows  # (edges, 2), without those between islands
    neighbours: int

    def of_rows(self, values: Array) -> Array:
        """Given a value for each local node, that of each local row. Three rounds."""
        return Distributed(self.graph.machine, values).take(self.node_of_row.local)

    def tree(self, node_of_row: Distributed | None = None) -> TreeEdges:
        return TreeEdges(self.graph.machine, self.tree_edges, node_of_row or self.node_of_row)


def bytes_for_a_point(neighbours: int) -> int:
    return _BYTES_FOR_A_POINT + _BYTES_FOR_A_NEIGHBOUR * neighbours


def tree_of(machine: Machine, n: int, metric: str, read: Datasets) -> RowTree:
    weights = read(WEIGHTS)
    lengths = np.sqrt(2 * weights) if metric == "cosine" else weights
    return row_tree(machine, len(own_nodes(machine, n)), read(EDGES), lengths, read(INDICES), read(DISTANCES))


def row_graph(
    machine: Machine, manifest: Mapping[str, Any], read: Datasets, k: int | None = None, least_rows: int | None = None
) -> RowGraph:
    """The graph of a result that has neighbours, for k clusters of at least so many rows."""
    n = int(manifest["n"])
    if n > MOST_NODES:
        raise InputError(f"average linkage takes at most {MOST_NODES:,} points")
    tree = tree_of(machine, n, manifest["metric"], read)
    distinct = int(machine.each(tree.is_distinct.sum()).sum())
    if k and k > distinct:
        raise InputError(f"k is {k}, and there are only {distinct:,} distinct rows")

    # A run stores its clumps, with neighbour lists of their own, if they crowd those of the rows.
    has_own_lists = bool(manifest.get("clumps"))
    if has_own_lists:
        clumps = Clumps.of(machine, reshared(machine, read(CLUMPS), len(tree.first_equal.local)))
    else:
        clumps = near_clumps(machine, tree)
    island_of_row = islands(machine, tree, clumps, k, least_rows or 0)
    if not _suit(machine, clumps, distinct, k, island_of_row):
        clumps = exact_clumps(machine, tree)
        has_own_lists = False

    if has_own_lists:
        lists = _checked(read(CLUMP_LINKS), NO_NEIGHBOUR, clumps.total)
    else:
        lists = lists_of_first_rows(machine, clumps, _checked(read(INDICES), 0, n))
    node_count = len(own_nodes(machine, clumps.total))

    def of_nodes(values: Ints) -> Ints:
        return reshared(machine, values[clumps.is_first], node_count)

    sizes = of_nodes(reduce_by_key(machine, clumps.of_row.local, np.ones_like(clumps.of_row.local), np.add))
    lists = reshared(machine, lists, node_count)
    graph = graph_of_lists(machine, clumps.total, lists, sizes)
    del lists

    edges = tree.edges
    if island_of_row is not None:
        graph = split_by(graph, of_nodes(island_of_row))
        ends = Distributed(machine, island_of_row).take(edges.ravel()).reshape(-1, 2)
        edges = edges[ends[:, 0] == ends[:, 1]]
    return RowGraph(graph, clumps.of_row, clumps.is_first, edges, int(manifest["neighbours"]))


def lists_of_first_rows(machine: Machine, clumps: Clumps, indices: Array) -> Array:
    """For each clump whose first row is local, the other clumps among that row's neighbours."""
    indices = reshared(machine, indices, len(clumps.is_first))
    if clumps.total == clumps.of_row.length:
        return indices
    return clump_lists(clumps.of_row, clumps.of_row.local[clumps.is_first], indices[clumps.is_first])


def _checked(lists: Ints, low: int, count: int) -> Array:
    if lists.min(initial=0) < low or lists.max(initial=0) >= count:
        raise InputError("the result's neighbours are not rows of its input")
    return lists.astype(np.int32)


def _suit(machine: Machine, clumps: Clumps, distinct: int, k: int | None, island_of_row: Ints | None) -> bool:
    """Whether the clumps leave room for the clusters that are asked for."""
    if k and clumps.total < k:
        return False
    if k and clumps.total < _NODES_FOR_A_CLUSTER * k and 2 * clumps.total < distinct:
        return False
    if island_of_row is None:
        return True
    first_island = reduce_by_key(machine, clumps.of_row.local, island_of_row, np.minimum)
    return not machine.any((first_island != island_of_row).any())


def node_clusters(rows: RowGraph, k: int | None = None, least_rows: int | None = None) -> Ints:
    """The cluster of each local node, numbered in the order of their first rows."""
    graph = rows.graph
    machine = graph.machine
    volume = int(machine.each(graph.volumes.sum()).sum())
    if k:
        goal = Goal(k, least_volume=_LEAST_SHARE * volume / k, leak=_LEAK)
    else:
        least_nodes = min(_LEAST_NODES, rows.neighbours / 2)
        goal = Goal(widest_gap=volume / _MERGING_RESOLUTION, least_volume=least_nodes * volume / graph.count)
    if least_rows:
        goal = goal._replace(least_volume=0, least_rows=least_rows)

    layers, top, last_gap = merged(graph, rows.tree(), goal)
    if top.count > MOST_CLUSTERS:
        return by_first_rows(machine, refined(machine, layers, top.ids(), None))

    if k:
        volumes = totals(machine, top.ids(), top.volumes, top.count).astype(np.float64)
        rules = MoveRules(1 / last_gap, _LEAST_LEFT * volumes, goal.least_rows)
    else:
        rules = MoveRules(_MOVING_RESOLUTION / volume, np.zeros(top.count), 0)
    labels = refined(machine, layers, top.ids(), rules)
    labels = refined(machine, *merged_within(graph, labels), rules)
    labels = by_first_rows(machine, labels)
    return labels if k else _without_remnants(rows, labels, goal)


def _without_remnants(rows: RowGraph, labels: Ints, goal: Goal) -> Ints:
    """The clusters, of which those that the moves have left too small have joined others."""
    machine = rows.graph.machine
    count = int(machine.each(labels.max(initial=0)).max()) + 1
    tree = rows.tree(Distributed(machine, rows.of_rows(labels)))
    layers, top, _ = merged(contracted(rows.graph, labels, count), tree, goal._replace(widest_gap=0))
    merged_into = Distributed(machine, refined(machine, layers, top.ids(), None))
    return by_first_rows(machine, merged_into.take(labels))


def link_weights(graph: LinkGraph, labels: Ints) -> tuple[Ints, Ints]:
    """For each local node, the weight of its links into its own cluster, and of all its links. Two rounds."""
    inside = np.zeros(len(labels), np.int64)
    whole = np.zeros(len(labels), np.int64)
    weigh_links(graph.links._replace(targets=Crossing(graph).fetch(labels)), labels.astype(np.int32), inside, whole)
    return inside, whole


def strengths(graph: LinkGraph, labels: Ints) -> Floats:
    """The part of each local node's volume that lies in its own cluster."""
    inside, whole = link_weights(graph, labels)
    return 1 - (whole - inside) / graph.volumes
