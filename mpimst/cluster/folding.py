"""Folding a tree's small branches where they lie, until only the splits of HDBSCAN's condensed tree are left.

A group that has too few points below the weight of its lightest edge can be no cluster, so it joins the group at the
other end, and its points are marked as leaving at that weight or above. That changes no component that is large enough.
"""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import HIGHEST, Floats, Ints, Records, records, select
from mpimst.cluster.batched import reduce_at, take
from mpimst.cluster.components import lightest_of_local_nodes
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.pointers import roots
from mpimst.mpc.shares import own_range


class Folded(NamedTuple):
    groups: Ints  # for an even share of the input rows, each one's group, which is named after one of its rows
    levels: Floats  # and the least weight at which the row is joined to that
    splits: Records  # the edges between groups: `ends`, `weight`, and their `place` in the tree's order


def folded(machine: Machine, n: int, edges: Ints, weights: Floats, least: int) -> Folded:
    """Fold every group that has fewer than `least` points below its lightest edge.

    edges: (edges, 2) of a spanning tree of the `n` input rows, lightest first over all ranks.

    Each step at least halves the groups that are too small, in about 35 rounds. Memory: the local points.
    """
    # What is known of a group lies with the row that it is named after.
    groups = Distributed(machine, np.arange(*own_range(machine, n)))
    joined_at = np.zeros(len(groups.local))
    weight_of_edge = Distributed(machine, weights)
    places = weight_of_edge.ids()
    ends = edges
    while machine.any(len(ends) > 0):
        parents, exits = lightest_of_local_nodes(groups, ends, places)
        is_group = exits != HIGHEST
        exit_weights = np.zeros(len(parents))
        exit_weights[is_group] = take(weight_of_edge, exits[is_group])
        del exits
        exit_weights = take(Distributed(machine, exit_weights), groups.local)  # now for each point

        below_exit = Distributed(machine, np.zeros(len(parents), np.int64))
        reduce_at(below_exit, groups.local, joined_at < exit_weights, np.add)
        is_small = is_group & (below_exit.local < least)
        del below_exit
        if not machine.any(is_small.any()):
            break

        np.maximum(joined_at, exit_weights, out=joined_at, where=take(Distributed(machine, is_small), groups.local))
        del exit_weights
        parents[~is_small] = groups.ids()[~is_small]
        leaders = Distributed(machine, roots(machine, parents))
        groups.local = take(leaders, groups.local)
        ends = take(leaders, ends)
        del parents, leaders
        is_between = ends[:, 0] != ends[:, 1]
        ends = select(ends, is_between)
        places = places[is_between]
    return Folded(
        groups.local, joined_at, records(ends=ends, weight=weights[places - weight_of_edge.start], place=places)
    )
