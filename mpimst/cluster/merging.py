"""Average linkage on a graph, by steps in which many clusters merge at once.

The gap between two clusters is the product of their volumes over the weight between them. A merge raises modularity
at resolution r if its gap is less than the whole graph's volume over r.
"""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Bools, Floats, Ints, records
from mpimst.cluster.links import Contraction, Crossing, Graph
from mpimst.cluster.links_loops import find_nearest
from mpimst.cluster.naming import numbered, roots
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.route import Route
from mpimst.mpc.scan import index
from mpimst.mpc.sort import Sorting
from mpimst.mpc.table import reduce_by_key

# If no number is asked for, merging stops early, at this resolution, and the moves dissolve what is no cluster at that.
_MERGING_RESOLUTION, _MOVING_RESOLUTION = 3, 1.5
_FOLLOWING = 2  # a cluster joins a merging pair if its own gap is at most so many times theirs
_SLOW = 1 / 16  # after a step that makes less than this part of the merges allowed, all may follow
_SMALL = 1 / 20  # a piece below this part of the average cluster is no cluster
_KEPT = 1 / 3  # a level is kept for the moves if it has at most this part of the first one's links


class Level(NamedTuple):
    graph: Graph | None  # if it is kept
    merged_into: Distributed  # for each node, that of the next level


class Hierarchy(NamedTuple):
    levels: list[Level]
    top: Graph
    resolution: float  # for the moves, over the graph's volume. Given k, the inverse of the last merges' widest gap


class _Wishes(NamedTuple):
    """For each local node, what it would merge with: itself at an infinite gap, if nothing."""

    nearest: Ints
    gaps: Floats


class TreeEdges:
    """The edges of the tree between different nodes. They are brought up to a level only if that needs them."""

    def __init__(self, machine: Machine, ends: Ints, node_of_row: Distributed) -> None:
        self._machine, self._ends, self._places = machine, ends, index(machine, len(ends))
        self.renamings = [node_of_row]

    def lightest(self, graph: Graph) -> _Wishes:
        """Each node's lightest edge, with its place in the tree's order as its gap."""
        while self.renamings:
            ends = self.renamings.pop(0).take(self._ends.ravel()).reshape(-1, 2)
            apart = ends[:, 0] != ends[:, 1]
            self._ends, self._places = ends[apart], self._places[apart]
        nodes, places = self._ends.ravel(), self._places.repeat(2)
        chosen = np.flatnonzero(reduce_by_key(self._machine, nodes, places, np.minimum) == places)
        told = records(node=nodes[chosen], other=nodes[chosen ^ 1], place=places[chosen])
        told = Route(self._machine, told, told["node"] // graph.share).rows
        told = told.take(np.argsort(told["node"]))
        return _Wishes(told["other"], told["place"] + 1.0)


def merged(graph: Graph, tree: TreeEdges, k: int | None) -> Hierarchy:
    """Merge down to k nodes, or for as long as that raises modularity. About 35 rounds a step, and 10 to 40 steps.

    Memory: the first graph, one more as it is built, and the levels that are kept.
    """
    machine, levels, resolution, is_slow = graph.machine, list[Level](), 0.0, False
    volume, points, first_links = _sums(machine, graph.volumes.sum(), graph.sizes.sum(), len(graph.links.targets))
    kept = graph
    while graph.count > (k or 1):
        machine.ledger.note(f"merging {graph.count:,} clusters")
        (links,), crossing = _sums(machine, len(graph.links.targets)), Crossing(graph)
        wishes = _nearest(graph, crossing)
        if k:
            wishes = _with_pieces(graph, wishes, tree, _SMALL * points / k, links > 0)
        else:
            wishes.gaps[wishes.gaps * _MERGING_RESOLUTION >= volume] = np.inf
        allowed = max((graph.count - (k or 1)) // 2, 1)
        joins = _joining(graph, wishes, allowed, is_slow or not links)
        renamed, count = numbered(machine, roots(machine, np.where(joins, wishes.nearest, graph.ids())))
        if count == graph.count:
            break
        widest = machine.each(wishes.gaps[joins].max(initial=0)).max()
        resolution = 0 if not links else 1 / widest if widest else resolution
        is_slow = graph.count - count < _SLOW * allowed
        kept = graph if links <= _KEPT * first_links and 2 * graph.count <= kept.count else kept
        levels.append(Level(graph if graph is kept else None, Distributed(machine, renamed)))
        tree.renamings.append(levels[-1].merged_into)
        far = crossing.fetch(renamed)
        del crossing, wishes
        contraction = Contraction.of(graph, renamed, far, count)
        del graph, far
        graph = contraction.finish()
    return Hierarchy(levels, graph, resolution if k else _MOVING_RESOLUTION / volume)


def _sums(machine: Machine, *values: int) -> list[int]:
    return machine.allgather(np.array([values], np.int64)).sum(axis=0).tolist()


def _nearest(graph: Graph, crossing: Crossing) -> _Wishes:
    shift = max(int(graph.machine.each(graph.volumes.max(initial=0)).max()).bit_length() - 31, 0)
    volumes = np.maximum(graph.volumes >> shift, 1).astype(np.int32)
    wishes = _Wishes(graph.ids(), np.full(len(volumes), np.inf))
    find_nearest(graph.links, graph.share * graph.machine.rank, volumes, crossing.fetch(volumes), *wishes)
    return _Wishes(wishes.nearest, wishes.gaps * 4.0**shift)


def _with_pieces(graph: Graph, wishes: _Wishes, tree: TreeEdges, least: float, has_links: bool) -> _Wishes:
    """The tree joins nodes that have no link: the small ones at once, and the rest when no link is left."""
    small = np.isinf(wishes.gaps) & (graph.sizes < least)
    if graph.machine.any(small.any()):
        return _Wishes(np.where(small, tree.lightest(graph).nearest, wishes.nearest), np.where(small, 0, wishes.gaps))
    return wishes if has_links else tree.lightest(graph)


def _joining(graph: Graph, wishes: _Wishes, allowed: int, all_follow: bool) -> Bools:
    """Which nodes join their nearest: one of each two that wish for each other, and those that follow such a pair.

    Only the `allowed` least gaps may, so that no merge comes before its turn.
    """
    machine, ids, (nearest, gaps) = graph.machine, graph.ids(), wishes
    theirs = Distributed(machine, records(nearest=nearest, gap=gaps)).take(nearest)
    paired = theirs["nearest"] == ids
    stays = np.isinf(gaps) | (paired & ((gaps > theirs["gap"]) | ((gaps == theirs["gap"]) & (ids < nearest))))
    follows = Distributed(machine, paired).take(nearest) & (gaps <= _FOLLOWING * theirs["gap"])
    ready = ~stays & (paired | follows | (gaps == 0) | all_follow)
    queue = Sorting(machine, records(gap=np.where(stays, np.inf, gaps), waits=~ready), "gap", "waits")
    return ready & queue.back(index(machine, len(queue.rows)) < allowed)
