"""From a result to the graph that average linkage clusters.

Copies of a row become one node (`clumps`), and groups that lie far apart lose the links between them (`islands`).
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mpimst.arrays import Array, Bools, Ints
from mpimst.arrays.store import RowStore
from mpimst.base.errors import InputError
from mpimst.cluster.batched import reduce_at, take
from mpimst.cluster.clumps import NO_NEIGHBOUR, Clumps, RowTree, exact_clumps, near_clumps, row_tree
from mpimst.cluster.datasets import Source
from mpimst.cluster.fallbacks import TreeEdges
from mpimst.cluster.islands import islands
from mpimst.cluster.links import MOST_NODES, LinkGraph, own_nodes
from mpimst.cluster.list_graph import graph_of_lists
from mpimst.cluster.node_lists import keep_within, lists_of_nodes, narrowed
from mpimst.mpc.distributed import Distributed, reshared
from mpimst.mpc.machine import Machine
from mpimst.store.manifest import CLUMP_LINKS, CLUMPS, DISTANCES, EDGES, INDICES, WEIGHTS

# Measured peaks, with a margin. tests/memory/test_commands.py holds `cluster` and `report` to them.
BYTES_WITH_SCRATCH = 140  # for each point. All that grows with its neighbours is then in the files
_BYTES_FOR_A_NEIGHBOUR = 20  # its entry in a list, and a link at each of its ends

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

    def tree_between(self, labels: Array) -> TreeEdges:
        """Of the clusters that have these local nodes."""
        return TreeEdges(self.tree_edges, self.graph.machine.put_away(self.of_rows(labels.astype(np.int32))))

    def tree(self) -> TreeEdges:
        return TreeEdges(self.tree_edges, self.node_of_row)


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
