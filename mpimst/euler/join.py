"""The Euler tour join (Algorithm 5)."""

import numpy as np

from mpimst.arrays import Ints, Records
from mpimst.euler.tours import first_appearances, order_children, reroot, subtree_sizes
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import predecessor, set_starts
from mpimst.mpc.sort import insert
from mpimst.mpc.table import Table


def join(machine: Machine, outer: Records, terminals: Ints, inner: Records) -> Records:
    """Tours over nodes, from `outer` tours over clusters and the `inner` tours over the nodes of each cluster.

    `terminals` holds the two nodes that each outer arc really joins. An inner tour is named after its cluster, and a
    cluster of one node has none. A joined tour takes the outer tour's name; a cluster on no outer tour keeps its own.
    A constant number of rounds. Memory: linear in the local arcs.
    """
    shape = subtree_sizes(machine, outer)
    down, opens = shape.down, shape.opens
    leaves, enters = terminals.T

    # Start each cluster's tour where the walk first enters it, and the root's where the walk begins.
    clusters = np.concatenate([outer["head"][down], outer["tail"][opens]])
    inner = reroot(machine, inner, clusters, np.concatenate([enters[down], leaves[opens]]))

    # Take a cluster's children in the order in which its own tour meets their terminals.
    first, inner_position = first_appearances(machine, inner)
    position = order_children(machine, outer, shape, first.get(leaves[down]))

    # Cut the inner tours where a terminal first appears. Each piece goes after the last arc into its terminal.
    is_first = first.get(inner["tail"]) == inner_position
    after = np.full(len(inner), -1)
    after[is_first] = Table(machine, enters, position, np.maximum).get(inner["tail"][is_first])
    after = predecessor(machine, (after >= 0) | set_starts(machine, inner["tour"]), after)

    joined_tour = Table(machine, clusters, np.concatenate([outer["tour"][down], outer["tour"][opens]])).get(
        inner["tour"]
    )
    inner["tour"] = np.where(joined_tour >= 0, joined_tour, inner["tour"])
    outer = outer.copy()
    outer["tail"], outer["head"] = leaves, enters
    del shape, first, inner_position, is_first, joined_tour, clusters
    return insert(machine, outer, position, inner, after)
