"""Connected components of a distributed list of edges, and each node's lightest edge."""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import HIGHEST, Array, Bools, Ints, select
from mpimst.cluster.batched import reduce_at, take
from mpimst.mpc.batches import batches
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.lightest import edge_of, lightest_edges
from mpimst.mpc.machine import Machine
from mpimst.mpc.pointers import roots
from mpimst.mpc.scatter import Scatter

_BYTES_TO_PROPOSE = 200  # for each edge of a batch: a proposal for each end, as it is made, sent and chosen


class EdgeOfNode(NamedTuple):
    """For each local node."""

    other_end: Ints  # the node itself, if it has no edge
    order: Ints  # the edge's place among all edges, or HIGHEST


def lightest_of_local_nodes(nodes: Distributed, ends: Array, order: Array) -> EdgeOfNode:
    """`lightest_edges`, sent on to the ranks that hold the nodes. One round, and two for each batch.

    nodes: any table that has a row for each node, which says where the nodes live.
    ends: (edges, 2), on any ranks.
    order: (edges,) ascending, and distinct over all ranks.
    """
    machine = nodes.machine
    lightest = EdgeOfNode(nodes.ids(), np.full(len(nodes.local), HIGHEST))
    for batch in batches(machine, len(ends), _BYTES_TO_PROPOSE):
        chosen = lightest_edges(machine, order[batch].astype(np.int64), ends[batch].astype(np.int64)).chosen
        chosen = Scatter(machine, chosen, nodes.owner(chosen["node"])).rows
        chosen = select(chosen, edge_of(chosen["arc"]) < lightest.order[chosen["node"] - nodes.start])
        local_nodes = chosen["node"] - nodes.start
        lightest.other_end[local_nodes] = chosen["target"]
        lightest.order[local_nodes] = edge_of(chosen["arc"])
    return lightest


def components(machine: Machine, node_ids: Ints, ends: Array) -> Ints:
    """For each local node, the least node of its component.

    node_ids: this rank's run of 0, 1, 2, ...
    ends: (edges, 2), on any ranks.

    In each step every group hooks on to its least neighbour, if that is less than itself. A group that neither hooks
    nor is hooked on to has only lesser neighbours in the next step, so two steps at least halve the groups.
    O(log n) steps of about 20 rounds. Memory: the local nodes and edges.
    """
    component = node_ids
    while True:
        ends = select(ends, ends[:, 0] != ends[:, 1])
        if not machine.any(len(ends) > 0):
            return component
        parents = Distributed(machine, node_ids.copy())
        reduce_at(parents, np.maximum(ends[:, 0], ends[:, 1]), np.minimum(ends[:, 0], ends[:, 1]), np.minimum)
        parents.local = roots(machine, parents.local)
        component = take(parents, component)
        ends = take(parents, ends)
        del parents


def nearest_seeds(machine: Machine, ends: Ints, is_seed: Bools) -> Ints:
    """For each node of a small tree, the seed that single linkage would join it to first. By Borůvka's steps. Local.

    ends: (edges, 2) all of them, lightest first.
    """
    alone = machine.alone()
    nodes = Distributed(alone, np.arange(len(is_seed)))
    seed_of_node = nodes.local
    order = np.arange(len(ends))
    while True:
        is_between = ends[:, 0] != ends[:, 1]
        ends = ends[is_between]
        order = order[is_between]
        parents = np.where(is_seed, nodes.local, lightest_of_local_nodes(nodes, ends, order).other_end)
        if np.array_equal(parents, nodes.local):
            return seed_of_node
        root_of = roots(alone, parents)
        seed_of_node = root_of[seed_of_node]
        ends = root_of[ends]
