"""A distributed graph with whole weights, in 8 bytes a link, which is read a block of nodes at a time.

The nodes are numbered from 0, and each rank has a run of them: `own_nodes`. Every link is listed at both its ends.
A node's *volume* is the weight of its links. The links lie in `Bins`, so in a scratch file if the machine spills, and
no other array has an entry for each. `list_graph` and `contraction` make graphs.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mpimst.arrays import Array, Ints, bounds, order_by, ranges
from mpimst.cluster import links_loops as loops
from mpimst.cluster.bins import Bins
from mpimst.cluster.links_loops import Links, NodeGroups
from mpimst.mpc.batches import batch_count
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import share_of

_MOST_REPLICATED = 2**17  # nodes, so that what every rank holds whole does not grow with the input
MOST_NODES = 2**31 - 1  # a link names its target in 32 bits
BYTES_FOR_A_LINK = 48  # of a block, while it is worked on: its copies, and the look-up of its far end
_LINKS_FOR_A_NODE = 3  # that take as much room in a block


class LinkBlocks:
    """A rank's links. Block i is those of the local nodes `nodes[i]`, and all ranks have as many blocks. Local."""

    def __init__(self, machine: Machine, cuts: Ints, capacities: Ints) -> None:
        """From the results of `block_cuts`."""
        self.nodes = [slice(start, stop) for start, stop in pairwise(cuts.tolist())]
        self.degrees = Bins(machine, np.diff(cuts))
        self.targets = Bins(machine, capacities)
        self.weights = Bins(machine, capacities)

    def read(self, block: int) -> Links:
        return Links(bounds(self.degrees.read(block)), self.targets.read(block), self.weights.read(block))

    def clear(self, block: int) -> None:
        for column in (self.degrees, self.targets, self.weights):
            column.clear(block)

    def write(self, block: int, links: Links) -> Ints:
        """Replace a block. Returns the weight of each of its nodes' links."""
        self.clear(block)
        self.degrees.add(block, np.diff(links.starts).astype(np.int32))
        self.targets.add(block, links.targets)
        self.weights.add(block, links.weights)
        return np.diff(bounds(links.weights)[links.starts])


def block_cuts(machine: Machine, most_links: Ints) -> tuple[Ints, Ints]:
    """Cut the local nodes, which will have at most so many links each, into blocks that fit a batch. One round.

    Returns where each block begins and the last ends; and the most links of each.
    """
    room_before = bounds(most_links + _LINKS_FOR_A_NODE)
    blocks = max(batch_count(machine, int(machine.each(room_before[-1]).max()), BYTES_FOR_A_LINK), 1)
    cuts = np.searchsorted(room_before, room_before[-1] * np.arange(blocks + 1) // blocks)
    return cuts, np.diff(room_before[cuts]) - _LINKS_FOR_A_NODE * np.diff(cuts)


@dataclass
class LinkGraph:
    machine: Machine
    count: int  # of the nodes on all ranks
    volumes: Ints  # the weight of each local node's links, with those that merging has taken inside it
    outside_weights: Ints  # and without those
    sizes: Array  # how many input rows each local node stands for, in 32 bits
    link_count: int  # on all ranks
    links: LinkBlocks | None  # None once they are used up
    remake_links: Callable[[], LinkBlocks] | None = None  # if they can be made again

    @property
    def first(self) -> int:
        """The number of the first local node."""
        return min(share_of(self.count, self.machine.ranks) * self.machine.rank, self.count)

    def ids(self) -> Ints:
        """The numbers of the local nodes."""
        return own_nodes(self.machine, self.count)

    def volume(self) -> int:
        """Of all nodes. One round."""
        return int(self.machine.each(self.volumes.sum()).sum())

    def degrees(self) -> Array:
        """The number of each local node's links."""
        links = self._links()
        return np.concatenate([links.degrees.read(block) for block in range(len(links.nodes))])

    def blocks(self, use_up: bool = False) -> Iterator[tuple[slice, Links]]:
        """Each block's local nodes and a copy of their links. All ranks take them in step.

        use_up: free each block as it is read.
        """
        links = self._links()
        if use_up:
            self.links = None
        for block, nodes in enumerate(links.nodes):
            yield nodes, links.read(block)
            if use_up:
                links.clear(block)

    def _links(self) -> LinkBlocks:
        if self.links is None:
            assert self.remake_links is not None
            self.links = self.remake_links()
        return self.links


class FarEnds:
    """A 32-bit value for each node of a graph, to be looked up for the links of one block after another."""

    def __init__(self, graph: LinkGraph, values: Array) -> None:
        """Given that of each local node. Two rounds."""
        self._table = Distributed(graph.machine, values.astype(np.int32, copy=False))
        is_less_traffic = graph.count * graph.machine.ranks <= graph.link_count  # a copy, than to ask
        if is_less_traffic and graph.count <= _MOST_REPLICATED:
            self._table = self._table.replicated()

    def of(self, links: Links) -> Array:
        """The value at each link's target. Two rounds, or none if the graph is small."""
        if self._table.machine.ranks > 1:
            return self._table.take(links.targets.astype(np.int64))
        found = np.empty_like(links.targets)
        loops.pick(self._table.local, links.targets, found)
        return found


def own_nodes(machine: Machine, count: int) -> Ints:
    """This rank's run of `count` nodes. Node i is on rank i // share, so the last ranks may have none."""
    share = share_of(count, machine.ranks)
    return np.arange(min(share * machine.rank, count), min(share * (machine.rank + 1), count))


def heaviest_links(graph: LinkGraph, most: int) -> Links:
    """So many of each local node's links, heaviest first. Their order does not depend on the ranks or the blocks."""
    blocks = []
    for _, (starts, targets, weights) in graph.blocks():
        degrees = np.diff(starts)
        order = order_by(np.arange(len(degrees)).repeat(degrees), -weights, targets)
        degrees = degrees.clip(max=most)
        kept = order[ranges(starts[:-1], degrees)]
        blocks.append((degrees, targets[kept], weights[kept]))
    degrees, targets, weights = map(np.concatenate, zip(*blocks, strict=True))
    return Links(bounds(degrees), targets, weights)


def combined(links: Links, groups: NodeGroups, count: int) -> Links:
    """The links of each group, in a graph of `count` nodes: one for each target, and none to itself. Local."""
    most_targets = min(int(degrees_of(links, groups).max(initial=0)), count)
    out = Links(np.zeros(len(groups.starts), np.int64), np.empty_like(links.targets), np.empty_like(links.weights))
    kept = loops.combine(links, groups, np.empty(2 << most_targets.bit_length(), np.int32), out)
    return Links(out.starts, out.targets[:kept], out.weights[:kept])


def picked(links: Links, nodes: Ints) -> Links:
    """The links of some nodes, in that order. Local."""
    count = int(np.diff(links.starts)[nodes].sum())
    out = Links(np.zeros(len(nodes) + 1, np.int64), np.empty(count, np.int32), np.empty(count, np.int32))
    loops.reorder(links, nodes, out)
    return out


def degrees_of(links: Links, groups: NodeGroups) -> Ints:
    """For each group, the number of its members' links."""
    return np.diff(bounds(np.diff(links.starts)[groups.members])[groups.starts])


def joined(first: Links, second: Links) -> Links:
    """The nodes of the first, and then those of the second."""
    starts = np.append(first.starts, first.starts[-1] + second.starts[1:])
    return Links(starts, np.append(first.targets, second.targets), np.append(first.weights, second.weights))
