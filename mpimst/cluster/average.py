"""Average linkage on the neighbour graph: a label for every row.

1. Copies of a row become one node (`clumps`), and groups that lie far apart lose the links between them (`islands`).
2. Nodes merge into clusters (`merging`), and groups of them move where they fit better (`moves`).
3. The clusters are taken apart into new groups, which move once more.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mpimst.arrays import Array, Bools, Floats, Ints
from mpimst.arrays.store import RowStore
from mpimst.base.errors import InputError
from mpimst.cluster.batched import reduce_at, take
from mpimst.cluster.clumps import NO_NEIGHBOUR, Clumps, RowTree, exact_clumps, near_clumps, row_tree
from mpimst.cluster.contraction import contracted
from mpimst.cluster.datasets import Source
from mpimst.cluster.islands import islands
from mpimst.cluster.links import MOST_NODES, FarEnds, LinkGraph, own_nodes
from mpimst.cluster.links_loops import weigh_links
from mpimst.cluster.list_graph import graph_of_lists
from mpimst.cluster.merging import Goal, TreeEdges, merged, merged_within
from mpimst.cluster.moves import MoveRules, refined
from mpimst.cluster.naming import MOST_CLUSTERS, by_first_rows, totals
from mpimst.cluster.node_lists import keep_within, lists_of_nodes, narrowed
from mpimst.mpc.distributed import Distributed, reshared
from mpimst.mpc.machine import Machine
from mpimst.store.manifest import CLUMP_LINKS, CLUMPS, DISTANCES, EDGES, INDICES, WEIGHTS

# Measured peaks, with a margin. tests/memory/test_commands.py holds `cluster` and `report` to them.
BYTES_WITH_SCRATCH = 140  # for each point. All that grows with its neighbours is then in the files
_BYTES_FOR_A_NEIGHBOUR = 20  # its entry in a list, and a link at each of its ends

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
    node_of_row: RowStore  # in 32 bits
    is_first: Bools  # for each local row, whether it is its node's first
    tree_edges: RowStore  # (edges, 2) input rows in 32 bits, without those between islands
    neighbours: int

    def of_rows(self, values: Array) -> Array:
        """Given a value for each local node, that of each local row. Four rounds, or more in several batches."""
        return take(Distributed(self.graph.machine, values), self.node_of_row.read())

    def tree(self, node_of_row: RowStore | None = None) -> TreeEdges:
        return TreeEdges(self.tree_edges, self.node_of_row if node_of_row is None else node_of_row)


def bytes_for_a_point(neighbours: int) -> int:
    """Without scratch files."""
    return BYTES_WITH_SCRATCH + _BYTES_FOR_A_NEIGHBOUR * neighbours


def _tree(machine: Machine, n: int, metric: str, source: Source) -> RowTree:
    lengths = source.checked(WEIGHTS)
    if metric == "cosine":
        lengths = np.sqrt(2 * lengths)
    # Both have rows of one size, so their blocks match. Being strict, `zip` also runs both to their checksums.
    neighbours = zip(source.checked_blocks(INDICES), source.checked_blocks(DISTANCES), strict=True)
    return row_tree(machine, len(own_nodes(machine, n)), source.checked(EDGES), lengths, neighbours)


def row_graph(
    machine: Machine, manifest: Mapping[str, Any], source: Source, k: int | None = None, least_rows: int | None = None
) -> RowGraph:
    """The graph of a result that has neighbours, for k clusters of at least so many rows."""
    n = int(manifest["n"])
    width = int(manifest["neighbours"])
    if n > MOST_NODES:
        raise InputError(f"average linkage takes at most {MOST_NODES:,} points")
    tree = _tree(machine, n, manifest["metric"], source)
    distinct = int(machine.each(tree.is_distinct.sum()).sum())
    if k and k > distinct:
        raise InputError(f"k is {k}, and there are only {distinct:,} distinct rows")

    # A run stores its clumps, with neighbour lists of their own, if they crowd those of the rows.
    has_own_lists = bool(manifest.get("clumps"))
    if has_own_lists:
        clumps = Clumps.of(machine, reshared(machine, source.checked(CLUMPS), len(tree.first_equal.local)))
    else:
        clumps = near_clumps(machine, tree)
    island_of_row = islands(machine, tree, clumps, k, least_rows or 0)
    if not _suit(machine, clumps, distinct, k, island_of_row):
        del clumps
        clumps = exact_clumps(machine, tree)
        has_own_lists = False

    edges = tree.edges.astype(np.int32)
    del tree
    if island_of_row is not None:
        ends = take(Distributed(machine, island_of_row), edges)
        edges = edges[ends[:, 0] == ends[:, 1]]
        del ends
    tree_edges = machine.put_away(edges)
    del edges

    key, allowed = (CLUMP_LINKS, range(NO_NEIGHBOUR, clumps.total)) if has_own_lists else (INDICES, range(n))
    lists = narrowed(machine, source.checked_blocks(key), (source.share_length(key), width), allowed)
    lists = lists_of_nodes(machine, lists, clumps.total, None if has_own_lists or clumps.total == n else clumps)
    if island_of_row is not None:
        keep_within(machine, lists, reshared(machine, island_of_row[clumps.is_first], len(lists)))

    sizes = Distributed(machine, np.zeros(len(lists), np.int32))
    reduce_at(sizes, clumps.of_row.local, np.ones(len(clumps.is_first), np.int32), np.add)
    node_of_row = machine.put_away(clumps.of_row.local.astype(np.int32))
    is_first = clumps.is_first
    count = clumps.total
    del clumps, island_of_row
    return RowGraph(graph_of_lists(machine, count, lists, sizes.local), node_of_row, is_first, tree_edges, width)


def _suit(machine: Machine, clumps: Clumps, distinct: int, k: int | None, island_of_row: Ints | None) -> bool:
    """Whether the clumps leave room for the clusters that are asked for."""
    if k and clumps.total < k:
        return False
    if k and clumps.total < _NODES_FOR_A_CLUSTER * k and 2 * clumps.total < distinct:
        return False
    if island_of_row is None:
        return True
    island_of_clump = Distributed(machine, island_of_row[clumps.is_first])
    first_island = take(island_of_clump, clumps.of_row.local)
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
    labels = top.ids()
    del top
    labels = refined(machine, layers, labels, rules)
    labels = refined(machine, *merged_within(graph, labels), rules)
    labels = by_first_rows(machine, labels)
    return labels if k else _without_remnants(rows, labels, goal)


def _without_remnants(rows: RowGraph, labels: Ints, goal: Goal) -> Ints:
    """The clusters, of which those that the moves have left too small have joined others."""
    machine = rows.graph.machine
    count = int(machine.each(labels.max(initial=0)).max()) + 1
    tree = rows.tree(machine.put_away(rows.of_rows(labels.astype(np.int32))))
    layers, top, _ = merged(contracted(rows.graph, labels, count, use_up=True), tree, goal._replace(widest_gap=0))
    merged_into = Distributed(machine, refined(machine, layers, top.ids(), None))
    return by_first_rows(machine, take(merged_into, labels))


def inside_weights(graph: LinkGraph, labels: Array) -> Ints:
    """For each local node, the weight of its links into its own cluster."""
    labels = labels.astype(np.int32)
    far_labels = FarEnds(graph, labels)
    inside = np.zeros(len(labels), np.int64)
    for nodes, links in graph.blocks():
        weigh_links(links._replace(targets=far_labels.of(links)), labels[nodes], inside[nodes])
    return inside


def strengths(graph: LinkGraph, labels: Ints) -> Floats:
    """The part of each local node's volume that lies in its own cluster."""
    return 1 - (graph.outside_weights - inside_weights(graph, labels)) / graph.volumes
