"""Connected components of a distributed list of edges, by Borůvka's steps."""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Bools, Ints, records, select
from mpimst.cluster.naming import roots
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index
from mpimst.mpc.scatter import Scatter
from mpimst.mpc.table import reduce_by_key


class LightestEdges(NamedTuple):
    """For each local node."""

    other_end: Ints  # the node itself, if it has no edge
    order: Ints  # the edge's place among all edges, or -1


def lightest_edges(nodes: Distributed, ends: Ints, order: Ints) -> LightestEdges:
    """Each node's edge of least `order`. No two edges may share an order. Three rounds.

    nodes: any table that has a row for each node, which says where the nodes live.
    ends: (edges, 2), on any ranks.
    """
    machine = nodes.machine
    # Edge i stands at 2i and 2i + 1, once for each end.
    node_of_end = ends.ravel()
    order_of_end = order.repeat(2)
    least = reduce_by_key(machine, node_of_end, order_of_end, np.minimum)
    winners = np.flatnonzero(least == order_of_end)
    del least
    chosen = records(node=node_of_end[winners], other_end=node_of_end[winners ^ 1], order=order_of_end[winners])
    chosen = Scatter(machine, chosen, nodes.owner(chosen["node"])).rows

    lightest = LightestEdges(nodes.ids(), np.full(len(nodes.local), -1))
    lightest.other_end[chosen["node"] - nodes.start] = chosen["other_end"]
    lightest.order[chosen["node"] - nodes.start] = chosen["order"]
    return lightest


def components(machine: Machine, node_ids: Ints, ends: Ints, is_seed: Bools | None = None) -> Ints:
    """For each local node, one node of its component, the same for all of them.

    node_ids: this rank's run of 0, 1, 2, ...
    ends: (edges, 2), lightest first over all ranks.
    is_seed: for each local node. Two seeds are never joined: every other node goes to the seed that single linkage
        would join it to first, and that seed names the component.

    O(log n) steps of about 20 rounds. Memory: the local nodes and edges.
    """
    component = Distributed(machine, node_ids.copy())
    edges = records(ends=ends, order=index(machine, len(ends)))
    while True:
        edges = select(edges, edges["ends"][:, 0] != edges["ends"][:, 1])
        parents = lightest_edges(component, edges["ends"], edges["order"]).other_end
        if is_seed is not None:
            parents[is_seed] = node_ids[is_seed]
        if not machine.any((parents != node_ids).any()):
            return component.local

        # Of two that chose each other, the first is the root.
        is_mutual = Distributed(machine, parents).take(parents) == node_ids
        parents = np.where(is_mutual, np.minimum(parents, node_ids), parents)
        root_of = Distributed(machine, roots(machine, parents))
        component.local = root_of.take(component.local)
        edges["ends"] = root_of.take(edges["ends"].ravel()).reshape(-1, 2)
