"""The graph of neighbour lists: a link from each node to those in its list, with the two directions added.

Its links take up to four times the room of the lists. So the lists are kept, and the links are made again whenever a
contraction has used them up. Memory: the lists and one copy of the links, or if the machine spills, neither.
"""

from functools import partial

import numpy as np

from mpimst.arrays import Array, Ints, bounds, pieces
from mpimst.arrays.store import RowStore
from mpimst.cluster import links_loops as loops
from mpimst.cluster.batched import reduce_at
from mpimst.cluster.bins import Bins
from mpimst.cluster.links import BYTES_FOR_A_LINK, LinkBlocks, LinkGraph, block_cuts, combined, joined, own_nodes
from mpimst.cluster.links_loops import Links, NodeGroups
from mpimst.mpc.batches import batches
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import share_of

_NEAREST_WEIGHT = 64  # large enough that the weights, rounded to whole numbers, still tell the nearest few apart

# The columns of an entry of a list, on its way to the node that it names.
_TARGET, _SOURCE, _WEIGHT = range(3)
_COLUMNS = 3


def rank_weights(k: int) -> Array:
    """The weights of the links to a point's k nearest. That to the r-th falls as 1 / sqrt(r)."""
    return (_NEAREST_WEIGHT / np.sqrt(np.arange(1, k + 1))).round().astype(np.int32)


def graph_of_lists(machine: Machine, count: int, lists: RowStore, sizes: Array) -> LinkGraph:
    """The graph of `count` nodes that stand for `sizes` rows each. A few rounds for each batch.

    lists: (local nodes, k) int32, nearest first. A negative entry names no node.
    """
    k = lists.shape[1]
    in_degrees = Distributed(machine, np.zeros(len(lists), np.int64))
    for batch in batches(machine, len(lists), k * BYTES_FOR_A_LINK):
        targets = lists.read(batch)
        targets = targets[targets >= 0]
        reduce_at(in_degrees, targets, np.broadcast_to(np.int64(1), targets.shape), np.add)
    make_links = partial(_links, machine, count, lists, *block_cuts(machine, in_degrees.local + k))
    del in_degrees

    weights = np.empty(len(lists), np.int64)
    links = make_links(weights)
    link_count = int(machine.each(sum(links.targets.sizes)).sum())
    # A node without links has a volume of 1, so that it can divide.
    volumes = weights if weights.all() else np.maximum(weights, 1)
    return LinkGraph(machine, count, volumes, weights, sizes, link_count, links, make_links)


def _links(
    machine: Machine, count: int, lists: RowStore, cuts: Ints, capacities: Ints, weights: Ints | None = None
) -> LinkBlocks:
    """In the blocks of `block_cuts`. `weights` gets the weight of each local node's links."""
    ids = own_nodes(machine, count).astype(np.int32)
    first = int(ids[0]) if len(ids) else 0
    share = share_of(count, machine.ranks)

    # Each entry goes to the rank of the node that it names, and there to the bin of that node's block.
    incoming = Bins(machine, _COLUMNS * capacities)
    block_of_node = np.arange(len(capacities), dtype=np.int32).repeat(np.diff(cuts))
    for batch in batches(machine, len(lists), lists.shape[1] * BYTES_FOR_A_LINK):
        out = _out_links(lists.read(batch))
        entries = np.stack([out.targets, ids[batch].repeat(np.diff(out.starts)), out.weights], axis=1)
        entries, counts = _binned(out.targets // share, machine.ranks, entries)
        del out
        entries = machine.exchange(entries, counts).rows
        entries[:, _TARGET] -= first
        entries, counts = _binned(block_of_node[entries[:, _TARGET]], len(capacities), entries)
        for block, piece in enumerate(pieces(entries, counts)):
            incoming.add(block, piece.ravel())
    del block_of_node

    links = LinkBlocks(machine, cuts, capacities)
    for block, nodes in enumerate(links.nodes):
        length = nodes.stop - nodes.start
        entries = incoming.pop(block).reshape(-1, _COLUMNS)
        entries, in_degrees = _binned(entries[:, _TARGET] - nodes.start, length, entries)
        both = joined(
            _out_links(lists.read(nodes)), Links(bounds(in_degrees), entries[:, _SOURCE], entries[:, _WEIGHT])
        )
        del entries

        # Node i has two runs of links: run i goes out, and run length + i comes in. A mutual pair becomes one link.
        runs_of_nodes = np.arange(2 * length).reshape(2, -1).T.ravel()  # 0, length, 1, length + 1, ...
        groups = NodeGroups(ids[nodes].astype(np.int64), 2 * np.arange(length + 1), runs_of_nodes)
        weights_of_block = links.write(block, combined(both, groups, count))
        if weights is not None:
            weights[nodes] = weights_of_block
        del both
    return links


def _out_links(lists: Array) -> Links:
    is_listed = lists >= 0
    weight_of_entry = np.broadcast_to(rank_weights(lists.shape[1]), lists.shape)
    return Links(bounds(is_listed.sum(axis=1)), lists[is_listed], weight_of_entry[is_listed])


def _binned(bins: Array, bin_count: int, rows: Array) -> tuple[Array, Ints]:
    """The rows in stable order of their bins, by a counting sort; and how many each bin has."""
    sizes = np.zeros(bin_count, np.int64)
    loops.count_bins(bins, sizes)
    out = np.empty_like(rows)
    loops.into_bins(bins, bounds(sizes), rows, out)
    return out, sizes
