"""The Euler tours of the trees within each layer, from which the paper's Algorithm 6 starts."""

import numpy as np

from mpimst.arrays import Array, Ints, Records, bounds, records, unique
from mpimst.euler.forests_loops import walk_forest
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index_in_sets
from mpimst.mpc.scatter import Scatter
from mpimst.mpc.shares import share_of
from mpimst.mpc.sort import Sorting
from mpimst.mpc.table import Reduction
from mpimst.mst.layers import Layers

# The most edges of a tree that one rank takes whole, which is a few MiB. It decides the tour, so it must not depend on
# the ranks or the budget.
MOST_WALKED = 2**15
_TOO_LARGE = -1


def forest_tours(machine: Machine, ends: Ints, layer: Array, layers: Layers) -> Records:
    """This rank's edges as join.py describes them, each on the Euler tour of its tree within its layer.

    ends: by local edge, the two components below its layer that it connects.

    A tour is named after the component that its tree makes. A tree of more than MOST_WALKED edges must be a star, with
    its centre as each edge's second end. Eight rounds, and four more if there is such a star.
    Memory: linear in the local edges and MOST_WALKED.
    """
    tour = layers.components.lift(ends[:, 1], layer)
    # A component's name can recur from layer to layer, so trees and nodes are told apart by their layer too.
    tree = tour * layers.depth + layer
    position = np.empty_like(ends)
    walker, any_is_large = walkers(machine, tree)
    is_large = walker == _TOO_LARGE
    small = np.flatnonzero(~is_large)
    position[small] = walked_positions(machine, ends[small] * layers.depth + layer[small, None], walker[small])
    if any_is_large:
        position[is_large] = star_positions(machine, tree[is_large])
    return records(tour=tour, ends=ends, position=position)


def walkers(machine: Machine, tree: Ints) -> tuple[Ints, bool]:
    """By edge, the rank that is to walk round its `tree`, or _TOO_LARGE; and whether any tree is that. Three rounds.

    The trees are laid end to end and cut into even shares. So no rank gets more than a share and one tree.
    """
    sizes = Reduction(machine, tree, np.ones(len(tree), np.int64), np.add)
    is_large = sizes.values > MOST_WALKED
    starts = bounds(np.where(is_large, 0, sizes.values))
    edges_of_rank, large_trees_of_rank = machine.each([starts[-1], is_large.sum()]).T
    share = max(share_of(edges_of_rank.sum(), machine.ranks), 1)
    walker = (edges_of_rank[: machine.rank].sum() + starts[:-1]) // share
    return sizes.reverse(np.where(is_large, _TOO_LARGE, walker)), bool(large_trees_of_rank.any())


def walked_positions(machine: Machine, ends: Ints, walker: Ints) -> Ints:
    """By edge, the positions of its two arcs on the tour of its tree, all of which has one `walker`. Two rounds."""
    scatter = Scatter(machine, ends, walker)
    del ends
    position = _walk_locally(scatter.rows)
    del scatter.rows
    return scatter.reverse(position)


def star_positions(machine: Machine, star: Ints) -> Ints:
    """By edge, the positions on the tour of its `star` of the arcs that leave its leaf and its centre. Four rounds."""
    # The tour goes out from the centre to its leaf k at position 2k, and back at 2k + 1.
    by_star = Sorting(machine, records(star=star), "star")
    leaf = by_star.reverse(index_in_sets(machine, by_star.rows["star"]))
    return np.stack([2 * leaf + 1, 2 * leaf], axis=1)


def _walk_locally(ends: Ints) -> Ints:
    """By edge of a forest, the positions of its two arcs on the tour of its tree.

    The tour depends on the order of a tree's edges. They arrive in their global order, which is the same on any ranks.
    """
    nodes, tail_of_arc = unique(ends.ravel())
    position = np.full(len(tail_of_arc), -1)
    walk_forest(tail_of_arc, np.full(len(nodes), -1), np.empty_like(position), position)
    return position.reshape(-1, 2)
