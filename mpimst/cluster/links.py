"""A distributed graph with whole weights, in 8 bytes a link, and its contraction.

The nodes are numbered from 0, and each rank has a run of them: `own_nodes`. Every link is listed at both its ends.
A node's *volume* is the weight of its links.
Memory: the local links, and one copy while a graph is built or contracted.
"""

from dataclasses import dataclass, replace

import numpy as np

from mpimst.arrays import Array, Bools, Ints, Records, bounds, order_by, records, run_starts
from mpimst.cluster import links_loops as loops
from mpimst.cluster.links_loops import Links, NodeGroups
from mpimst.mpc.machine import Machine
from mpimst.mpc.scatter import Scatter
from mpimst.mpc.shares import share_of

MOST_NODES = 2**31 - 1  # a link names its target in 32 bits
_NEAREST_WEIGHT = 64  # large enough that the weights, rounded to whole numbers, still tell the nearest few apart


@dataclass
class LinkGraph:
    machine: Machine
    count: int  # of the nodes on all ranks
    links: Links
    volumes: Ints  # the weight of each local node's links, with those that merging has taken inside it
    sizes: Ints  # how many input rows each local node stands for

    @property
    def share(self) -> int:
        return share_of(self.count, self.machine.ranks)

    def ids(self) -> Ints:
        """The numbers of the local nodes."""
        return own_nodes(self.machine, self.count)

    def outside_weights(self) -> Ints:
        """For each local node, the weight of its links to other nodes. Local."""
        weights = np.zeros(len(self.sizes), np.int64)
        loops.weigh_links(self.links, self.ids().astype(np.int32), np.zeros_like(weights), weights)
        return weights

    def count_links(self) -> int:
        """Of all ranks. One round."""
        return int(self.machine.each(len(self.links.targets)).sum())


def own_nodes(machine: Machine, count: int) -> Ints:
    """This rank's run of `count` nodes. Node i is on rank i // share, so the last ranks may have none."""
    share = share_of(count, machine.ranks)
    return np.arange(min(share * machine.rank, count), min(share * (machine.rank + 1), count))


def rank_weights(k: int) -> Array:
    """The weights of the links to a point's k nearest. That to the r-th falls as 1 / sqrt(r)."""
    return (_NEAREST_WEIGHT / np.sqrt(np.arange(1, k + 1))).round().astype(np.int32)


class Crossing:
    """The way to the far end of each link and back. One round to make it, and one for each use."""

    def __init__(self, graph: LinkGraph) -> None:
        machine = graph.machine
        self._machine = machine
        self._starts = graph.links.starts
        self._targets = graph.links.targets
        self._share = graph.share
        # Unlike a `Scatter`, this keeps no 64-bit order for each link: it bins them by their target's rank every time.
        self._sent = _bin_sizes(self._targets, self._share, machine.ranks)  # links to each rank
        outbox = _binned(self._targets, self._share, self._sent, self._targets)
        # `reached` has the local node at which each arriving link ends, and `_arrived` their count from each rank.
        self.reached, self._arrived, *_ = machine.exchange(outbox, self._sent)
        self.reached -= min(self._share * machine.rank, graph.count)

    def fetch(self, values: Array) -> Array:
        """Given a 32-bit value for each local node, that of each link's target."""
        answers = np.empty(len(self.reached), np.int32)
        loops.pick(values.astype(np.int32), self.reached, answers)
        answers = self._machine.exchange(answers, self._arrived).rows
        found = np.empty_like(answers)
        loops.out_of_bins(self._targets, self._share, bounds(self._sent), answers, found)
        return found

    def is_inside(self, labels: Array) -> Bools:
        """Given a 32-bit label for each local node, whether each link's ends share theirs."""
        return self.fetch(labels) == labels.astype(np.int32).repeat(np.diff(self._starts))

    def send(self, values: Array) -> Array:
        """Given a 32-bit value for each link, that of each link in `reached`."""
        return self._machine.exchange(_binned(self._targets, self._share, self._sent, values), self._sent).rows


def graph_of_lists(machine: Machine, count: int, lists: Array, sizes: Ints) -> LinkGraph:
    """Links from each local node to those in its neighbour list, with the two directions added. Three rounds.

    lists: (local nodes, k) int32, nearest first. A list that is short ends in negative numbers.
    """
    ids = own_nodes(machine, count)
    is_listed = lists >= 0
    degrees = is_listed.sum(axis=1)
    weight_of_entry = np.broadcast_to(rank_weights(lists.shape[1]), lists.shape)
    out = Links(bounds(degrees), lists[is_listed], weight_of_entry[is_listed])
    del is_listed
    graph = LinkGraph(machine, count, out, np.zeros(len(ids), np.int64), sizes)

    crossing = Crossing(graph)
    in_degrees = _bin_sizes(crossing.reached, 1, len(ids))
    sources = _binned(crossing.reached, 1, in_degrees, crossing.send(ids.astype(np.int32).repeat(degrees)))
    weights = _binned(crossing.reached, 1, in_degrees, crossing.send(out.weights))
    # Local node i now has two runs of links: run i goes out, and run len(ids) + i comes in.
    starts = bounds(np.append(degrees, in_degrees))
    graph.links = Links(starts, np.append(out.targets, sources), np.append(out.weights, weights))
    del crossing, out, sources, weights

    # Combining the two makes one link of a mutual pair.
    runs_of_nodes = np.arange(2 * len(ids)).reshape(2, -1).T.ravel()  # 0, len(ids), 1, len(ids) + 1, ...
    graph.links = _combined(graph.links, NodeGroups(ids, 2 * np.arange(len(ids) + 1), runs_of_nodes), count)
    return _with_volumes(graph)


def split_by(graph: LinkGraph, labels: Ints) -> LinkGraph:
    """The graph without the links between nodes of different labels. Two rounds."""
    is_kept = Crossing(graph).is_inside(labels)
    starts, targets, weights = graph.links
    kept_before = np.append(0, is_kept.cumsum(dtype=np.int32))
    return _with_volumes(replace(graph, links=Links(kept_before[starts], targets[is_kept], weights[is_kept])))


def _with_volumes(graph: LinkGraph) -> LinkGraph:
    """With volumes taken from the links. A node without links has a volume of 1, so that it can divide."""
    return replace(graph, volumes=np.maximum(graph.outside_weights(), 1))


@dataclass
class Contraction:
    """Merging nodes, in two halves so that the caller can free the old graph between them."""

    _machine: Machine
    _count: int  # of the new nodes
    _nodes: Records  # this rank's part of some new nodes, in order: name, degree, volume and size
    _links: Links  # of those parts

    @classmethod
    def of(cls, graph: LinkGraph, renamed: Ints, far: Array, count: int) -> "Contraction":
        """`renamed` is the new node of each local node, and `far` that of each link's target. Local."""
        groups = _grouped(renamed)
        links = _combined(graph.links._replace(targets=far), groups, count)
        nodes = records(
            name=groups.names,
            degree=np.diff(links.starts),
            volume=_sums(groups, graph.volumes),
            size=_sums(groups, graph.sizes),
        )
        return cls(graph.machine, count, nodes, links)

    def finish(self) -> LinkGraph:
        """Send each part to its new node's rank, and combine the parts there. Three rounds."""
        machine = self._machine
        targets = self._links.targets
        weights = self._links.weights
        # The parts are in order of their names, so their links lie in order of their ranks already.
        owners = self._nodes["name"] // share_of(self._count, machine.ranks)
        first_part_for_rank = np.searchsorted(owners, np.arange(machine.ranks + 1))
        links_for_rank = np.diff(self._links.starts[first_part_for_rank])
        nodes = Scatter(machine, self._nodes, owners).rows
        del self._links, self._nodes  # so that each array is freed as soon as it has been sent
        targets = machine.exchange(targets, links_for_rank).rows
        weights = machine.exchange(weights, links_for_rank).rows

        groups = _grouped(nodes["name"])
        links = Links(bounds(nodes["degree"]), targets, weights)
        if machine.ranks > 1:  # on one rank, each node has one part
            links = _combined(links, groups, self._count)
        return LinkGraph(machine, self._count, links, _sums(groups, nodes["volume"]), _sums(groups, nodes["size"]))


def contracted(graph: LinkGraph, renamed: Ints, count: int) -> LinkGraph:
    """The graph of `count` groups, none empty, where `renamed` is that of each local node. Five rounds."""
    return Contraction.of(graph, renamed, Crossing(graph).fetch(renamed), count).finish()


def _grouped(names: Ints) -> NodeGroups:
    """A group for each distinct name, in order."""
    order = order_by(names)
    starts = np.flatnonzero(run_starts(names[order]))
    return NodeGroups(names[order[starts]], np.append(starts, len(names)), order)


def _sums(groups: NodeGroups, values: Ints) -> Ints:
    """For each group, the sum of its members' values."""
    return np.diff(bounds(values[groups.members])[groups.starts])


def _combined(links: Links, groups: NodeGroups, count: int) -> Links:
    """The links of each group, in a graph of `count` nodes: one for each target, and none to itself."""
    most_targets = min(int(_sums(groups, np.diff(links.starts)).max(initial=0)), count)
    out = Links(np.zeros(len(groups.starts), np.int64), np.empty_like(links.targets), np.empty_like(links.weights))
    kept = loops.combine(links, groups, np.empty(2 << most_targets.bit_length(), np.int32), out)
    # Shrinking in place gives the memory back without a copy.
    out.targets.resize(kept, refcheck=False)
    out.weights.resize(kept, refcheck=False)
    return out


def _bin_sizes(keys: Array, width: int, bins: int) -> Ints:
    """How many keys have each value of key // width."""
    sizes = np.zeros(bins, np.int64)
    loops.count_bins(keys, width, sizes)
    return sizes


def _binned(keys: Array, width: int, sizes: Ints, values: Array) -> Array:
    """The values in stable order of key // width: a counting sort, given the `_bin_sizes`."""
    out = np.empty_like(values)
    loops.into_bins(keys, width, bounds(sizes), values, out)
    return out
