"""The Euler tours of the trees within each layer, from which the paper's Algorithm 6 starts."""

import numpy as np

from mpimst.arrays import Array, Ints, Records, records, unique
from mpimst.euler.forests_loops import walk_forest
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index_in_sets
from mpimst.mpc.scatter import Scatter
from mpimst.mpc.sort import Sorting
from mpimst.mpc.table import reduce_by_key
from mpimst.mst.layers import Layers

# The most edges of a tree that one rank takes whole, which is a few MiB. It decides the tour, so it must not depend on
# the ranks or the budget.
MOST_WALKED = 2**15


def forest_tours(machine: Machine, ends: Ints, layer: Array, layers: Layers) -> Records:
    """This rank's edges as join.py describes them, each on the Euler tour of its tree within its layer.

    ends: by local edge, the two components below its layer that it connects.

    A tour is named after the component that its tree makes. A tree of more than MOST_WALKED edges must be a star, with
    its centre as each edge's second end. Seven rounds, and four more if there is such a star.
    Memory: linear in the local edges and MOST_WALKED.
    """
    tour = layers.components.lift(ends[:, 1], layer)
    # A component's name can recur from layer to layer, so trees and nodes are told apart by their layer too.
    tree = tour * layers.depth + layer
    position = np.empty_like(ends)
    is_large = reduce_by_key(machine, tree, np.ones(len(tree), np.int64), np.add) > MOST_WALKED

    # Each small tree goes to one rank, which walks round it. The large trees' edges are counted in the same round.
    small = np.flatnonzero(~is_large)
    nodes = ends[small] * layers.depth + layer[small, None]
    scatter = Scatter.by_key(machine, nodes, tree[small], tally=int(is_large.sum()))
    del nodes
    position[small] = scatter.reverse(_walk_locally(scatter.rows))

    # A star's tour goes out from the centre to its leaf k at position 2k, and back at 2k + 1.
    if scatter.tally > 0:
        by_star = Sorting(machine, records(star=tree[is_large]), "star")
        leaf = by_star.reverse(index_in_sets(machine, by_star.rows["star"]))
        position[is_large, 1] = 2 * leaf
        position[is_large, 0] = 2 * leaf + 1
    return records(tour=tour, ends=ends, position=position)


def _walk_locally(ends: Ints) -> Ints:
    """By edge of a forest, the positions of its two arcs on the tour of its tree.

    The tour depends on the order of a tree's edges. They arrive in their global order, which is the same on any ranks.
    """
    nodes, tail_of_arc = unique(ends.ravel())
    position = np.full(len(tail_of_arc), -1)
    walk_forest(tail_of_arc, np.full(len(nodes), -1), np.empty_like(position), position)
    return position.reshape(-1, 2)
