"""HDBSCAN's clusters, by excess of mass (Campello, Moulavi and Sander, 2013). Edges of equal weight go together.

Imagine the tree's edges cut from the heaviest down. The *density* is one over the weight that has been reached. The
*condensed tree* has a node for each component of `least` points or more, from the split that makes it to that which
ends it. A point *leaves* a node when it falls off in a smaller piece, and a node's *stability* is the density that
all its points stay for. The clusters are the nodes, none above another, that have the most stability together.

Rounds: those of folding.py, and a constant number. Memory: the points stay where they are. Only the condensed tree,
which has at most one leaf for every `least` points, is whole on each rank.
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

# Measured peaks, with a margin.
FOLDING_BYTES = 240  # for each point
_BYTES_FOR_A_LEAF = 200


class Dense(NamedTuple):
    """For an even share of the points."""

    labels: Ints  # numbered in the order of their first points, or -1
    strengths: Floats  # the density at which the point leaves its cluster, over that at which the cluster ends
    exit_weights: Floats  # the weight at which it leaves
    births: Floats  # the weight below which its cluster stands apart; 0 for noise


def dense_clusters(machine: Machine, n: int, edges: Ints, weights: Floats, least: int) -> Dense:
    """The clusters of at least `least` points, from this rank's share of the tree's edges, lightest first."""
    tree = folded(machine, n, edges, weights, least)
    exit_weights = tree.levels
    leaf_of_point, leaf_count = numbered(machine, tree.groups)
    local_count = len(leaf_of_point)
    if leaf_count == 1:  # the root is never a cluster
        return Dense(np.full(local_count, -1), np.zeros(local_count), exit_weights, np.zeros(local_count))

    _require_room(machine, leaf_count)
    ladder = _condensed(machine, tree, leaf_of_point, leaf_count, least)
    node_of_point = np.empty_like(leaf_of_point)  # the one that it leaves
    climb(ladder, leaf_of_point, exit_weights, node_of_point)

    heaviest = ladder.heights[-1]
    densities = _density(exit_weights, heaviest)
    cluster_of_point = _chosen(machine, n, ladder, node_of_point, densities)[node_of_point]
    strengths = np.minimum(densities / _density(ladder.heights[cluster_of_point], heaviest), 1)
    births = ladder.heights[ladder.parents[cluster_of_point]]
    is_noise = cluster_of_point < 0
    strengths[is_noise] = 0
    births[is_noise] = 0
    return Dense(by_first_rows(machine, cluster_of_point), strengths, exit_weights, births)


def _require_room(machine: Machine, leaves: int) -> None:
    need = machine.budget.need(leaves * _BYTES_FOR_A_LEAF)
    if need > machine.budget.limit:
        cause = f"the condensed tree has {leaves:,} leaves at this least size"
        needs = f"{cause}, and takes {format_size(need)} on each rank"
        raise too_small(needs, machine.budget.limit, need + 8 * MIB, divisible=False)


def _condensed(machine: Machine, tree: Folded, leaf_of_point: Ints, leaf_count: int, least: int) -> Ladder:
    """The condensed tree, on every rank. The leaves are its first nodes, and the root is the last."""
    # The edges between leaves, on every rank and lightest first. They are spread evenly before they are gathered.
    splits = tree.splits
    splits["ends"] = Distributed(machine, leaf_of_point).take(splits["ends"].ravel()).reshape(-1, 2)
    splits = machine.allgather(Scatter.by_key(machine, splits, splits["place"]).rows)
    splits = splits.take(np.argsort(splits["place"]))
    merges = linkage_of(splits["ends"], splits["weight"])
    del splits

    node_count = 2 * leaf_count - 1
    parents = np.full(node_count, node_count - 1)
    parents[merges[:, :2].astype(np.int64)] = np.arange(leaf_count, node_count)[:, None]
    heights = np.append(np.zeros(leaf_count), merges[:, 2])
    del merges

    # A leaf ends where it falls below `least` points: at the `least`-th lowest of its points' exit weights.
    members = sort(machine, records(leaf=leaf_of_point, exit_weight=tree.levels), "leaf", "exit_weight")
    last = machine.allgather(members[index_in_sets(machine, members["leaf"]) == least - 1])
    heights[last["leaf"]] = last["exit_weight"]
    ladder = Ladder(parents, parents.copy(), heights)
    find_jumps(ladder, np.zeros_like(parents))
    return ladder


def _chosen(machine: Machine, n: int, ladder: Ladder, nodes: Ints, densities: Floats) -> Ints:
    """For each node, the cluster at or above it, or -1. `nodes` has the one that each local point leaves."""
    ends = _density(ladder.heights, ladder.heights[-1])  # for each node, the density at which it ends
    lives = ends - ends[ladder.parents]  # it begins where its parent ends

    # The part of its node's life that a point stays for, in fixed point: no order of summation can change a label.
    unit = 2 ** (62 - n.bit_length())  # so that the sum of n fits int64
    with np.errstate(under="ignore"):
        stayed = np.minimum(densities, ends[nodes]) - ends[ladder.parents[nodes]]
        stayed = (stayed / np.where(lives[nodes] > 0, lives[nodes], 1) * unit).round().astype(np.int64)
    del ends
    scores = totals(machine, nodes, stayed, len(lives)) / unit
    sizes = totals(machine, nodes, np.ones_like(nodes), len(lives))
    chosen = np.empty(len(lives), np.int64)
    choose(ladder.parents, lives, sizes, scores, np.zeros(len(lives)), chosen)
    return chosen


def _density(weights: Floats, heaviest: float) -> Floats:
    """In units of the density at `heaviest`. That of equal points is finite, so that sums keep a meaning."""
    with np.errstate(under="ignore", over="ignore"):
        return 1 / np.maximum(weights / heaviest, 1e-200)
