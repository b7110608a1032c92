"""From a result's neighbour lists, a block at a time, to a list in 32 bits for each node of the graph."""

from collections.abc import Iterable

import numpy as np

from mpimst.arrays import Array, Ints, pieces
from mpimst.arrays.store import RowStore
from mpimst.base.errors import InputError
from mpimst.cluster.batched import take
from mpimst.cluster.clumps import NO_NEIGHBOUR, Clumps, clump_lists
from mpimst.cluster.links import BYTES_FOR_A_LINK, own_nodes
from mpimst.mpc.batches import batches
from mpimst.mpc.distributed import Distributed, reshared
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index
from mpimst.mpc.shares import share_of


def narrowed(machine: Machine, blocks: Iterable[Array], shape: tuple[int, int], allowed: range) -> RowStore:
    """The lists that come in `blocks`, in a store of int32 of that shape. Their entries must be `allowed`."""
    lists = machine.new_store(shape, np.int32)
    start = 0
    are_allowed = True
    for block in blocks:
        are_allowed &= block.min(initial=0) >= allowed.start and block.max(initial=0) < allowed.stop
        lists.write(start, block.astype(np.int32))
        start += len(block)
    if not are_allowed:  # said last, since a checksum that differs is the plainer cause
        raise InputError("the result's neighbours are not rows of its input")
    return lists


def lists_of_nodes(machine: Machine, lists: RowStore, count: int, clumps: Clumps | None = None) -> RowStore:
    """A list for each local node, of `count` in all, from any shares of `lists`. A few rounds for each batch.

    clumps: with these, the lists are of rows and name rows, and a clump gets the other clumps in that of its first row.
    """
    node_of_list: Ints
    if clumps is None:
        node_of_list = index(machine, len(lists))
    else:
        node_of_list = reshared(machine, np.where(clumps.is_first, clumps.of_row.local, -1), len(lists))
    share = share_of(count, machine.ranks)
    own = machine.new_store((len(own_nodes(machine, count)), lists.shape[1]), np.int32)
    for batch in batches(machine, len(lists), lists.shape[1] * BYTES_FOR_A_LINK):
        nodes = node_of_list[batch]
        sent = lists.read(batch)
        if clumps is not None:
            sent = clump_lists(clumps.of_row, nodes[nodes >= 0], sent[nodes >= 0])
            nodes = nodes[nodes >= 0]

        # The nodes rise one by one, so what comes from each rank is a range, and needs only its start.
        first_for_rank = np.searchsorted(nodes, share * np.arange(machine.ranks + 1))
        counts = np.diff(first_for_rank)
        starts = machine.exchange(nodes[first_for_rank[:-1][counts > 0]] % share, np.sign(counts)).rows
        arrived, counts, *_ = machine.exchange(sent, counts)
        for start, piece in zip(starts.tolist(), pieces(arrived, counts[counts > 0]), strict=True):
            own.write(start, piece)
    return own


def keep_within(machine: Machine, lists: RowStore, labels: Ints) -> None:
    """Blank the entries that name a node of another label than the list's own. The others keep their places."""
    label_of_node = Distributed(machine, labels)
    for batch in batches(machine, len(lists), lists.shape[1] * BYTES_FOR_A_LINK):
        entries = lists.read(batch)
        is_kept = take(label_of_node, entries.clip(0)) == labels[batch, None]
        lists.write(batch.start, np.where(is_kept, entries, NO_NEIGHBOUR))
