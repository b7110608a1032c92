"""Merging groups of a graph's nodes into one node each.

It is a distribution sort. The old graph is read block by block, and each group's *part* of a block goes to the bin of
the new block that will hold the group. Then each bin is combined. An old block can be freed as soon as it has been
sent, and a new one takes the place of its bin, so there is never more than one copy of the links.
"""

from itertools import pairwise

import numpy as np

from mpimst.arrays import Array, Ints, bounds, order_by, run_starts
from mpimst.cluster.batched import reduce_at
from mpimst.cluster.bins import Bins
from mpimst.cluster.links import (
    BYTES_FOR_A_LINK,
    FarEnds,
    LinkBlocks,
    LinkGraph,
    block_cuts,
    combined,
    degrees_of,
    joined,
    own_nodes,
    picked,
)
from mpimst.cluster.links_loops import Links, NodeGroups
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import share_of

# A block's links are combined before they are sent if its groups average so many members. Else that saves little.
_MEMBERS_TO_COMBINE = 1.5


def contracted(graph: LinkGraph, renamed: Array, count: int, use_up: bool = False) -> LinkGraph:
    """The graph of `count` groups, where `renamed` is that of each local node.

    use_up: free the links of `graph` on the way.

    About ten rounds, and from three to five for each block.
    """
    machine = graph.machine
    ids = own_nodes(machine, count)

    def sums(values: Array, dtype: type[np.integer]) -> Array:
        of_group = Distributed(machine, np.zeros(len(ids), dtype))
        reduce_at(of_group, renamed, values, np.add)
        return of_group.local

    most_links = sums(graph.degrees(), np.int64)
    cuts, capacities = block_cuts(machine, most_links)
    del most_links
    links = LinkBlocks(machine, cuts, capacities)  # until it is combined, a block has parts in the place of nodes
    parts_in_block = Bins(machine, 2 * capacities)  # the local node and the degree of each, none of which is 0

    far = FarEnds(graph, renamed)
    for nodes, block in graph.blocks(use_up):
        names, parts = _parts(block._replace(targets=far.of(block)), renamed[nodes], count)
        del block
        names, parts = _sent_to_owners(machine, count, names, parts)
        names -= ids[:1].sum()
        for which, (low, high) in enumerate(pairwise(np.searchsorted(names, cuts).tolist())):
            if low < high:
                starts = parts.starts[low : high + 1]
                parts_in_block.add(which, np.stack([names[low:high], np.diff(starts)], axis=1).astype(np.int32).ravel())
                links.targets.add(which, parts.targets[starts[0] : starts[-1]])
                links.weights.add(which, parts.weights[starts[0] : starts[-1]])
        del names, parts
    del far

    outside_weights = np.empty(len(ids), np.int64)
    for which, nodes in enumerate(links.nodes):
        local_nodes, degrees = parts_in_block.pop(which).reshape(-1, 2).T
        block = _combined_bin(machine, links, which, ids[nodes], local_nodes - nodes.start, degrees, count)
        outside_weights[nodes] = links.write(which, block)
        del block
    link_count = int(machine.each(sum(links.targets.sizes)).sum())
    volumes = sums(graph.volumes, np.int64)
    return LinkGraph(machine, count, volumes, outside_weights, sums(graph.sizes, np.int32), link_count, links)


def _parts(links: Links, names: Array, count: int) -> tuple[Array, Links]:
    """The distinct `names` of some nodes, in order, and the links of each. Those without any are left out. Local."""
    order = order_by(names)
    starts = np.flatnonzero(run_starts(names[order]))
    groups = NodeGroups(names[order[starts]].astype(np.int64), np.append(starts, len(names)), order)
    if len(names) >= _MEMBERS_TO_COMBINE * len(starts):
        parts = combined(links, groups, count)
    else:
        parts = picked(links, order)._replace(starts=bounds(degrees_of(links, groups)))
    has_links = np.diff(parts.starts) > 0
    return groups.names[has_links], parts._replace(starts=parts.starts[np.append(True, has_links)])


def _sent_to_owners(machine: Machine, count: int, names: Ints, parts: Links) -> tuple[Ints, Links]:
    """The parts of this rank's new nodes, in order of their names, as those that are given must be. Three rounds."""
    if machine.ranks == 1:
        return names, parts
    first_for_rank = np.searchsorted(names, share_of(count, machine.ranks) * np.arange(machine.ranks + 1))
    links_for_rank = np.diff(parts.starts[first_for_rank])
    names, degrees = machine.exchange(np.stack([names, np.diff(parts.starts)], axis=1), np.diff(first_for_rank)).rows.T
    targets = machine.exchange(parts.targets, links_for_rank).rows
    weights = machine.exchange(parts.weights, links_for_rank).rows
    order = order_by(names)
    return names[order], picked(Links(bounds(degrees), targets, weights), order)


def _combined_bin(
    machine: Machine, bins: LinkBlocks, which: int, names: Ints, node_of_part: Array, degrees: Array, count: int
) -> Links:
    """The links of the nodes `names`, from the parts in their bin. `node_of_part` counts among those nodes. Local."""
    starts = bounds(degrees)
    # As a rule a bin is taken at once. But a large group may have parts of every old block, which repeat each other.
    most_at_once = 3 * machine.budget.batch_bytes // (2 * BYTES_FOR_A_LINK) + 1
    cuts = np.searchsorted(starts, np.arange(0, max(starts[-1], 1), most_at_once))
    block = None
    for low, high in pairwise([*cuts.tolist(), len(degrees)]):
        part = slice(starts[low], starts[high])
        links = Links(
            starts[low : high + 1] - starts[low], bins.targets.read(which, part), bins.weights.read(which, part)
        )
        nodes = node_of_part[low:high]
        if block is not None:
            links = joined(block, links)
            nodes = np.append(np.arange(len(names)), nodes)
        groups = NodeGroups(names, bounds(np.bincount(nodes, minlength=len(names))), order_by(nodes))
        block = combined(links, groups, count)
    assert block is not None
    return block
