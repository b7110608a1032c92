"""Average linkage on the neighbour graph: a label for every node.

1. Nodes merge into clusters (`merging`), and groups of them move where they fit better (`moves`). Without k, merging
   stops at the atoms, and their `consensus` gives the clusters.
2. The clusters are taken apart into new groups, which move once more.
"""

import math

import numpy as np

from mpimst.arrays import Array, Floats, Ints
from mpimst.cluster.batched import take
from mpimst.cluster.consensus import SmallGraph, consensus
from mpimst.cluster.contraction import contracted
from mpimst.cluster.links import FarEnds, LinkGraph
from mpimst.cluster.links_loops import weigh_links
from mpimst.cluster.merging import Dendrogram, Goal, merged, merged_within
from mpimst.cluster.moves import MoveRules, refined
from mpimst.cluster.naming import MOST_CLUSTERS, by_first_rows, totals
from mpimst.cluster.row_graph import RowGraph
from mpimst.mpc.distributed import Distributed

MOST_ATOMS = 2**14

# These were chosen with benchmarks/topics.py, one value for all its sets.
RESOLUTION = 1.0  # of the modularity that chooses the number of clusters
_NODES_IN_AN_ATOM = 8  # on average, or more
_LEAST_ATOM_RESOLUTION = 3  # so that the atoms of a small graph are still no more than its clusters
_LEAST_NODES = 8  # in a cluster without k; or half of a neighbour list, if that is less
_LEAST_SHARE = 1 / 10  # of the average cluster's volume, in a cluster with k
_LEAST_LEFT = 1 / 10  # of a cluster's volume after the moves, with k
_LEAK = 0.02  # see `Goal`


def node_clusters(rows: RowGraph, k: int | None = None, least_rows: int | None = None) -> Ints:
    """The cluster of each local node, numbered in the order of their first rows."""
    return _given_k(rows, k, least_rows) if k else _without_k(rows, least_rows)


def goal_of(graph: LinkGraph, k: int, widest_gap: float = math.inf) -> Goal:
    """For k clusters, none of which is a speck."""
    return Goal(k, widest_gap, least_volume=_LEAST_SHARE * graph.volume() / k, leak=_LEAK)


def keeping_rules(dendrogram: Dendrogram, least_rows: int = 0) -> MoveRules:
    """For moves that keep every cluster at the top, at the resolution of its last merges."""
    top = dendrogram.top
    volumes = totals(top.machine, top.ids(), top.volumes, top.count).astype(np.float64)
    return MoveRules.flat(1 / dendrogram.last_gap, _LEAST_LEFT * volumes, least_rows)


def _moved_anew(graph: LinkGraph, labels: Array, rules: MoveRules) -> Array:
    """Step 2."""
    return refined(graph.machine, *merged_within(graph, labels), rules)


def _given_k(rows: RowGraph, k: int, least_rows: int | None) -> Ints:
    machine = rows.graph.machine
    goal = _with_least_rows(goal_of(rows.graph, k), least_rows)
    dendrogram = merged(rows.graph, rows.tree(), goal)
    rules = keeping_rules(dendrogram, goal.least_rows) if dendrogram.top.count <= MOST_CLUSTERS else None
    layers = dendrogram.layers
    labels = dendrogram.top.ids()
    del dendrogram
    labels = refined(machine, layers, labels, rules)
    return by_first_rows(machine, _moved_anew(rows.graph, labels, rules) if rules else labels)


def _without_k(rows: RowGraph, least_rows: int | None) -> Ints:
    labels, rules = natural_clusters(rows)
    if rules:
        labels = _moved_anew(rows.graph, labels, rules)
    labels = by_first_rows(rows.graph.machine, labels)
    return merged_on(rows, labels, _with_least_rows(goal_without_specks(rows), least_rows))


def natural_clusters(rows: RowGraph) -> tuple[Array, MoveRules | None]:
    """Step 1 without k. Returns each local node's cluster, of which some may be empty; and the rules of the moves.

    *Atoms* are small clusters, of which these are made. Only a graph in many pieces has over MOST_ATOMS.
    """
    graph = rows.graph
    machine = graph.machine
    volume = graph.volume()
    goal = goal_of(graph, min(graph.count // _NODES_IN_AN_ATOM + 1, MOST_ATOMS), volume / _LEAST_ATOM_RESOLUTION)
    layers, atoms, _ = merged(graph, rows.tree(), goal._replace(is_hasty=True))
    labels = atoms.ids()
    count = atoms.count
    if count <= MOST_ATOMS:
        cluster_of_atom = consensus(machine, SmallGraph.of(atoms), RESOLUTION)
        labels = cluster_of_atom[labels]
        count = int(cluster_of_atom.max()) + 1
    del atoms
    rules = MoveRules.flat(RESOLUTION / volume, np.zeros(count)) if count <= MOST_CLUSTERS else None
    return refined(machine, layers, labels, rules), rules


def merged_on(rows: RowGraph, labels: Array, goal: Goal) -> Ints:
    """The clusters after more merges. Both are numbered in the order of their first rows."""
    machine = rows.graph.machine
    count = int(machine.each(labels.max(initial=0)).max()) + 1
    tree = rows.tree_between(labels)
    layers, top, _ = merged(contracted(rows.graph, labels, count, use_up=True), tree, goal)
    merged_into = Distributed(machine, refined(machine, layers, top.ids(), None))
    return by_first_rows(machine, take(merged_into, labels))


def goal_without_specks(rows: RowGraph) -> Goal:
    """To merge nothing but the clusters that have only a few nodes."""
    least_nodes = min(_LEAST_NODES, rows.neighbours / 2)
    return Goal(widest_gap=0, least_volume=least_nodes * rows.graph.volume() / rows.graph.count)


def _with_least_rows(goal: Goal, least_rows: int | None) -> Goal:
    return goal._replace(least_volume=0, least_rows=least_rows) if least_rows else goal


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
