"""Connected components of a distributed list of edges, by Borůvka's steps."""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Bools, Ints, records, select
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.lightest import edge_of, lightest_edges
from mpimst.mpc.machine import Machine
from mpimst.mpc.pointers import roots
from mpimst.mpc.scan import index
from mpimst.mpc.scatter import Scatter


class EdgeOfNode(NamedTuple):
    """For each local node."""

    other_end: Ints  # the node itself, if it has no edge
    order: Ints  # the edge's place among all edges, or -1


def lightest_of_local_nodes(nodes: Distributed, ends: Ints, order: Ints) -> EdgeOfNode:
    """`lightest_edges`, sent on to the ranks that hold the nodes. Two rounds.

    nodes: any table that has a row for each node, which says where the nodes live.
    ends: (edges, 2), on any ranks.
    order: (edges,) ascending, and distinct over all ranks.
    """
    chosen = lightest_edges(nodes.machine, order, ends).chosen
    chosen = Scatter(nodes.machine, chosen, nodes.owner(chosen["node"])).rows
    local_nodes = chosen["node"] - nodes.start
    lightest = EdgeOfNode(nodes.ids(), np.full(len(nodes.local), -1))
    lightest.other_end[local_nodes] = chosen["target"]
    lightest.order[local_nodes] = edge_of(chosen["arc"])
    return lightest


def components(machine: Machine, node_ids: Ints, ends: Ints, is_seed: Bools | None = None) -> Ints:
    """For each local node, one node of its component, the same for all of them.

    node_ids: this rank's run of 0, 1, 2, ...
    ends: (edges, 2), lightest first over all ranks.
    is_seed: for each local node. Two seeds are never joined: every other node goes to the seed that single linkage
        would join it to first, and that seed names the component.

    O(log n) steps of about 15 rounds. Memory: the local nodes and edges.
    """
    component = Distributed(machine, node_ids.copy())
    edges = records(ends=ends, order=index(machine, len(ends)))
    while True:
        edges = select(edges, edges["ends"][:, 0] != edges["ends"][:, 1])
        parents = lightest_of_local_nodes(component, edges["ends"], edges["order"]).other_end
        if is_seed is not None:
            parents[is_seed] = node_ids[is_seed]
        if not machine.any((parents != node_ids).any()):
            return component.local

        root_of = Distributed(machine, roots(machine, parents))
        del parents
        component.local = root_of.take(component.local)
        edges["ends"] = root_of.take(edges["ends"])
