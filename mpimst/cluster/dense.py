"""HDBSCAN's clusters, by excess of mass (Campello, Moulavi and Sander, 2013). Edges of equal weight go together.

The points stay where they are. Only the condensed tree, which has a leaf for at most every `least` points, is whole on
each rank.
"""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Floats, Ints, records
from mpimst.base.errors import too_small
from mpimst.base.units import MIB, format_size
from mpimst.cluster.folding import Folded, folded
from mpimst.cluster.linkage import linkage_of
from mpimst.cluster.linkage_loops import Ladder, choose, climb, find_jumps
from mpimst.cluster.naming import by_first_rows, numbered, totals
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index_in_sets
from mpimst.mpc.scatter import Scatter
from mpimst.mpc.sort import sort

FOLDING_BYTES = 380  # for each point
_BYTES_FOR_A_LEAF = 200


class Dense(NamedTuple):
    """For an even share of the points."""

    labels: Ints  # numbered in the order of their first points, or -1
    strengths: Floats  # the density at which the point leaves its cluster, over that at which the cluster ends
    levels: Floats  # the weight at which it leaves
    births: Floats  # the weight below which its cluster stands apart; 0 for noise


def dense_clusters(machine: Machine, n: int, edges: Ints, weights: Floats, least: int) -> Dense:
    tree = folded(machine, n, edges, weights, least)
    leaves, count = numbered(machine, tree.groups)
    if count == 1:  # the root is never a cluster
        return Dense(np.full(len(leaves), -1), np.zeros(len(leaves)), tree.levels, np.zeros(len(leaves)))
    _require_room(machine, count)
    ladder, levels = _condensed(machine, tree, leaves, count, least), tree.levels
    nodes, heaviest = np.empty_like(leaves), ladder.heights[-1]
    climb(ladder, leaves, levels, nodes)
    densities = _density(levels, heaviest)
    chosen = _chosen(machine, n, ladder, nodes, densities)[nodes]
    strengths = np.minimum(densities / _density(ladder.heights[chosen], heaviest), 1) * (chosen >= 0)
    births = ladder.heights[ladder.parents[chosen]] * (chosen >= 0)
    return Dense(by_first_rows(machine, chosen), strengths, levels, births)


def _require_room(machine: Machine, leaves: int) -> None:
    if (need := machine.budget.need(leaves * _BYTES_FOR_A_LEAF)) > machine.budget.limit:
        needs = (
            f"the condensed tree has {leaves:,} leaves at this least size, and takes {format_size(need)} on each rank"
        )
        raise too_small(needs, machine.budget.limit, need + 8 * MIB, divisible=False)


def _condensed(machine: Machine, tree: Folded, leaves: Ints, count: int, least: int) -> Ladder:
    """The leaves are the first nodes, and the root is the last. A leaf ends where it falls below `least` points."""
    splits = tree.splits
    splits["ends"] = Distributed(machine, leaves).take(splits["ends"].ravel()).reshape(-1, 2)
    splits = machine.allgather(Scatter.by_key(machine, splits, splits["place"]).rows)
    splits = splits.take(np.argsort(splits["place"]))
    merges = linkage_of(splits["ends"], splits["weight"])
    del splits
    parents, heights = np.full(2 * count - 1, 2 * count - 2), np.append(np.zeros(count), merges[:, 2])
    parents[merges[:, :2].astype(np.int64)] = count + np.arange(count - 1)[:, None]
    del merges
    members = sort(machine, records(leaf=leaves, level=tree.levels), "leaf", "level")
    last = machine.allgather(members[index_in_sets(machine, members["leaf"]) == least - 1])
    heights[last["leaf"]] = last["level"]
    ladder = Ladder(parents, parents.copy(), heights)
    find_jumps(ladder, np.zeros_like(parents))
    return ladder


def _chosen(machine: Machine, n: int, ladder: Ladder, nodes: Ints, densities: Floats) -> Ints:
    """For each node, the cluster at or above it, or -1. `nodes` has the one that each local point leaves."""
    ends = _density(ladder.heights, ladder.heights[-1])
    lives = ends - ends[ladder.parents]
    # The part of its node's life that a point stays for, in fixed point: no order of summation can change a label.
    unit = 2 ** (62 - n.bit_length())
    with np.errstate(under="ignore"):
        stayed = np.minimum(densities, ends[nodes]) - ends[ladder.parents[nodes]]
        stayed = (stayed / np.where(lives[nodes] > 0, lives[nodes], 1) * unit).round().astype(np.int64)
    del ends
    scores = totals(machine, nodes, stayed, len(lives)) / unit
    sizes, chosen = totals(machine, nodes, np.ones_like(nodes), len(lives)), np.empty(len(lives), np.int64)
    choose(ladder.parents, lives, sizes, scores, np.zeros(len(lives)), chosen)
    return chosen


def _density(weights: Floats, heaviest: float) -> Floats:
    """Equal points are very dense, and not infinitely, so that sums keep a meaning."""
    with np.errstate(under="ignore", over="ignore"):
        return 1 / np.maximum(weights / heaviest, 1e-200)
