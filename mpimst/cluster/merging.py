"""Average linkage on a graph, by steps in which many clusters merge at once.

The gap between two clusters is the product of their volumes over the weight between them. A merge raises modularity
at resolution r if its gap is less than the whole graph's volume over r.
"""

import math
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Bools, Ints
from mpimst.arrays.store import RowStore
from mpimst.cluster.batched import take
from mpimst.cluster.contraction import contracted
from mpimst.cluster.fallbacks import Nearest, TreeEdges, Within
from mpimst.cluster.links import FarEnds, LinkGraph
from mpimst.cluster.links_loops import find_nearest
from mpimst.cluster.naming import numbered
from mpimst.cluster.selection import is_among_least
from mpimst.mpc.distributed import Distributed, reshared
from mpimst.mpc.machine import Machine
from mpimst.mpc.pointers import roots

# The constants were chosen with benchmarks/topics.py, one value for all its sets.
_FOLLOWING = 2  # a cluster joins a merging pair if its own gap is at most so many times theirs
_SLOW = 1 / 16  # after a step that makes less than this part of the merges allowed, all may follow
_FAR = 32  # k is far off while there are over so many times k clusters. See `Goal.is_hasty`
_KEPT = 1 / 3  # a layer is kept for the moves if it has at most this part of the first one's links
_DWARFED = 1 / 10  # a cluster that is too small does not wait for its turn once it has this part of the largest volume
_LAST_STEPS = 4  # nor once there are at most so many times k clusters
_DISTINCT = 1 / 10  # a cluster stands apart if it has less than this part of the usual share of outside links
_ALONE = 1 / 5  # of the least volume, from which a cluster that has no outside link is spared too
_FAMILIES = 1 / 3  # times k: so many small clusters that stand apart show that the data has families


class Goal(NamedTuple):
    """Where merging stops."""

    k: int = 1  # clusters
    widest_gap: float = math.inf  # that is merged
    # A cluster below either of these merges with its nearest, whatever their gap.
    least_volume: float = 0
    least_rows: int = 0
    # Where the data has families, the smaller of two linked clusters is given this part of the usual share of outside
    # links as well. Else a large family, which has next to none, would outlast real topics and take one of k places.
    leak: float = 0
    has_families: bool = False  # from the start, and not only once they have shown
    is_hasty: bool = False  # whether every node merges in every step, for as long as k is far off


class MergeLayer(NamedTuple):
    """The nodes before one step of merging."""

    graph: LinkGraph | None  # if it is kept
    merged_into: RowStore  # for each local node, that of the next layer, in 32 bits


class Dendrogram(NamedTuple):
    layers: list[MergeLayer]
    top: LinkGraph
    last_gap: float  # the widest in the last step along links; infinite if the links ran out


def merged(graph: LinkGraph, fallback: TreeEdges | Within, goal: Goal) -> Dendrogram:
    """Merge until the goal is met. About 60 rounds a step if the graph is one block, and 10 to 40 steps.

    The first graph's links are used up, unless nothing merges. Memory: one graph, and the layers that are kept.
    """
    machine = graph.machine
    layers = _MergeLayers(graph)
    last_gap = math.inf
    is_slow = False
    has_families = goal.has_families
    while graph.count > 1:
        machine.ledger.note(f"merging {graph.count:,} clusters")
        nearest = _nearest_by_links(graph, goal.leak if has_families else 0, fallback.labels)
        is_unlinked = np.isinf(nearest.gaps)
        has_links = machine.any(not is_unlinked.all())
        nearest.gaps[nearest.gaps >= goal.widest_gap] = np.inf
        is_done = graph.count <= goal.k
        if is_done:
            nearest.gaps[:] = np.inf

        # A small cluster that stands apart may be a real one, and then waits for its turn like any other. But once
        # there have been many of those, they are tight families of rows, and none is spared.
        is_spared = np.zeros(len(graph.volumes), bool)
        if goal.least_volume and not has_families:
            is_apart = (graph.volumes < goal.least_volume) & _stands_apart(graph)
            has_families = machine.each(is_apart.sum()).sum() >= max(_FAMILIES * goal.k, 2)
            if not has_families:
                # One without any link never gets a turn, so it is sure of one of the k places. An outlier must not be.
                may_stay_alone = (graph.volumes >= _ALONE * goal.least_volume) & (goal.k > 1)
                is_spared = is_apart & (~is_unlinked | may_stay_alone)
        is_urgent = _is_urgent(graph, goal, nearest, is_unlinked, is_spared)
        if not has_links and not is_done and math.isinf(goal.widest_gap):
            nearest = fallback.nearest(graph)  # the graph is in more than k pieces
        elif machine.any((is_urgent & is_unlinked).any()):
            nearest.nodes[is_urgent & is_unlinked] = fallback.nearest(graph).nodes[is_urgent & is_unlinked]
        is_urgent &= nearest.nodes != graph.ids()
        nearest.gaps[is_urgent] = 0

        # Half of the merges that are left, so that none comes long before its turn.
        allowed = max((graph.count - goal.k) // 2, 1)
        is_hasty = goal.is_hasty and graph.count > _FAR * goal.k
        if is_hasty:
            allowed = graph.count
        joins = _joining(graph, nearest, allowed, all_follow=is_hasty or is_slow or not has_links)
        widest = float(machine.each(nearest.gaps.max(initial=0, where=joins)).max())
        parents = np.where(joins, nearest.nodes, graph.ids())
        del nearest
        renamed, count = _groups(machine, parents)
        del parents
        if count == graph.count:
            break
        if widest:
            last_gap = widest if has_links else math.inf
        is_slow = graph.count - count < _SLOW * allowed

        graph = layers.contract(graph, renamed, count)
        fallback.follow(graph, layers.layers[-1].merged_into, ~joins)
        del renamed
    return Dendrogram(layers.layers, graph, last_gap)


def merged_within(graph: LinkGraph, labels: Array) -> tuple[list[MergeLayer], Array]:
    """Merge anew, but only inside the clusters `labels`. Returns the layers, and the cluster of each top node."""
    machine = graph.machine
    layers = _MergeLayers(graph)
    while True:
        machine.ledger.note(f"regrouping {graph.count:,} groups")
        nearest = _nearest_by_links(graph, leak=0, labels=labels)
        joins = _joining(graph, nearest, graph.count, all_follow=True)
        parents = np.where(joins, nearest.nodes, graph.ids())
        del nearest
        renamed, count = _groups(machine, parents)
        del parents
        if count == graph.count:
            return layers.layers, labels

        graph = layers.contract(graph, renamed, count)
        del renamed
        labels = reshared(machine, labels[~joins], len(graph.volumes))  # the roots, which are numbered in order


def _groups(machine: Machine, parents: Ints) -> tuple[Array, int]:
    """The number of each local node's tree, in 32 bits; and their count."""
    numbers, count = numbered(machine, roots(machine, parents))
    return numbers.astype(np.int32), count


class _MergeLayers:
    """The layers so far. Only some keep their graph, so that together they take about as much room as the first did."""

    def __init__(self, first: LinkGraph) -> None:
        self.layers: list[MergeLayer] = []
        self._most_links = _KEPT * first.link_count
        self._most_nodes = first.count

    def contract(self, graph: LinkGraph, renamed: Array, count: int) -> LinkGraph:
        """Add a layer, and return the graph of the next."""
        is_kept = not self.layers or (graph.count <= self._most_nodes and graph.link_count <= self._most_links)
        if is_kept:
            self._most_nodes = graph.count // 2
        self.layers.append(MergeLayer(graph if is_kept else None, graph.machine.put_away(renamed)))
        return contracted(graph, renamed, count, use_up=not is_kept or graph.remake_links is not None)


def _nearest_by_links(graph: LinkGraph, leak: float, labels: Array | None = None) -> Nearest:
    """Along all links, or those whose ends have the same of the 32-bit `labels`.

    This is not `lightest_edges`: a node's links are all local, and their gaps are worked out as they are read.
    """
    machine = graph.machine
    if leak:
        leak *= _outside_share(graph)
    # Volumes travel in 32 bits, so they are scaled down if need be.
    scale = 2 ** max(int(machine.each(graph.volumes.max(initial=0)).max()).bit_length() - 31, 0)
    volumes = np.maximum(graph.volumes // scale, 1).astype(np.int32)
    far_volumes = FarEnds(graph, volumes)
    far_labels = None if labels is None else FarEnds(graph, labels)
    nearest = Nearest(graph.ids(), np.full(len(volumes), np.inf))
    for nodes, links in graph.blocks():
        of_targets = far_volumes.of(links)
        if labels is not None and far_labels is not None:
            of_targets *= far_labels.of(links) == labels[nodes].repeat(np.diff(links.starts))
        first = graph.first + nodes.start
        found = (nearest.nodes[nodes], nearest.gaps[nodes])
        find_nearest(links, first, volumes[nodes], of_targets, float(leak * scale), *found)
    nearest.gaps[:] *= float(scale) ** 2
    return nearest


def _outside_share(graph: LinkGraph) -> float:
    """The part of all volume that lies in links between nodes. One round."""
    outside, whole = graph.machine.each([graph.outside_weights.sum(), graph.volumes.sum()]).sum(axis=0)
    return float(outside / whole)


def _stands_apart(graph: LinkGraph) -> Bools:
    """Which local nodes have far less of their volume in outside links than is usual."""
    return graph.outside_weights <= _DISTINCT * _outside_share(graph) * graph.volumes


def _is_urgent(graph: LinkGraph, goal: Goal, nearest: Nearest, is_unlinked: Bools, is_spared: Bools) -> Bools:
    """Which local nodes are too small to be clusters, and should merge now."""
    machine = graph.machine
    if graph.count <= goal.k:  # only a least size that the user gave may leave fewer than k
        return graph.sizes < goal.least_rows
    is_small = ((graph.volumes < goal.least_volume) & ~is_spared) | (graph.sizes < goal.least_rows)
    is_stalled = not machine.any(np.isfinite(nearest.gaps).any())
    if is_stalled or graph.count <= _LAST_STEPS * goal.k:
        return is_small
    largest = machine.each(graph.volumes.max(initial=0)).max()
    return is_small & (is_unlinked | (graph.volumes < _DWARFED * largest))


def _joining(graph: LinkGraph, nearest: Nearest, allowed: int, all_follow: bool) -> Bools:
    """Which nodes join their nearest: one of each two that are each other's, and those that follow such a pair.

    Only the `allowed` least gaps may. A gap of 0 marks a node that joins whatever its nearest does.
    """
    machine = graph.machine
    targets, gaps = nearest
    is_paired = take(Distributed(machine, targets), targets) == graph.ids()
    their_gaps = take(Distributed(machine, gaps), targets)
    leads_pair = is_paired & ((gaps > their_gaps) | ((gaps == their_gaps) & (graph.ids() < targets)))
    stays = np.isinf(gaps) | leads_pair
    follows_pair = take(Distributed(machine, is_paired), targets) & (gaps <= _FOLLOWING * their_gaps)
    del their_gaps
    is_ready = ~stays & (is_paired | follows_pair | (gaps == 0) | all_follow)
    if allowed >= graph.count:
        return is_ready

    # Among the urgent, the smallest go first.
    priorities = (np.where(stays, np.inf, gaps), ~is_ready, np.where(gaps == 0, graph.sizes, 0))
    return is_ready & is_among_least(machine, allowed, *priorities)
