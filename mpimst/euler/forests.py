"""The tours of each layer's trees, from which Algorithm 6 starts."""

import numpy as np

from mpimst.arrays import Array, Ints, Records, records, unique
from mpimst.euler.forests_loops import walk
from mpimst.mpc.machine import Machine
from mpimst.mpc.route import Route
from mpimst.mpc.scan import index_in_sets
from mpimst.mpc.sort import Sorting
from mpimst.mpc.table import reduce_by_key
from mpimst.mst.layers import Layers

MOST_WALKED = 2**15  # edges of a tree that one rank takes whole. It must not depend on the ranks or the budget


def forest_tours(machine: Machine, ends: Ints, layer: Array, layers: Layers) -> Records:
    """Edges as `join` takes them. A small tree is walked on one rank, and a large one must be a star. Seven rounds."""
    tour = layers.components.lift(ends[:, 1], layer)
    tree, at = tour * layers.depth + layer, np.empty_like(ends)
    is_large = reduce_by_key(machine, tree, np.ones(len(tree), np.int64), np.add) > MOST_WALKED
    small = np.flatnonzero(~is_large)
    route = Route.by_key(machine, ends[small] * layers.depth + layer[small, None], tree[small], int(is_large.sum()))
    at[small] = route.back(_walked(route.rows))
    if route.tally:  # out from the centre to each leaf, and back
        leaves = Sorting(machine, records(star=tree[is_large]), "star")
        at[is_large] = 2 * leaves.back(index_in_sets(machine, leaves.rows["star"]))[:, None] + [1, 0]
    return records(tour=tour, ends=ends, at=at)


def _walked(ends: Ints) -> Ints:
    """A tree's edges arrive in the order in which the ranks hold them, which is the same on any."""
    nodes, tails = unique(ends.ravel())
    at = np.full(len(tails), -1)
    walk(tails, np.full(len(nodes), -1), np.empty_like(at), at)
    return at.reshape(-1, 2)
