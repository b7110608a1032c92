"""Folding a tree's small branches where they lie, until only the splits of HDBSCAN's condensed tree are left.

A group that has too few points below the weight of its lightest edge can be no cluster, so it joins the group at the
other end, and its points are marked as leaving at that weight or above. That changes no component that is large enough.
"""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Floats, Ints, Records, records, select
from mpimst.mpc.lightest import lightest_edges
from mpimst.mpc.machine import Machine
from mpimst.mpc.pointers import roots
from mpimst.mpc.scan import index
from mpimst.mpc.shares import own_range
from mpimst.mpc.table import Reduction, Table


class Folded(NamedTuple):
    groups: Ints  # for an even share of the input rows, each one's group, which is named after one of its rows
    levels: Floats  # and the least weight at which the row is joined to that
    splits: Records  # the edges between groups: `ends`, `weight`, and their `place` in the tree's order


def folded(machine: Machine, n: int, edges: Ints, weights: Floats, least: int) -> Folded:
    """Fold every group that has fewer than `least` points below its lightest edge.

    edges: (edges, 2) of a spanning tree of the `n` input rows, lightest first over all ranks.

    Each step at least halves the groups that are too small, in about 20 rounds. Memory: the local points.
    """
    groups = np.arange(*own_range(machine, n))
    joined_at = np.zeros(len(groups))
    splits = records(ends=edges, weight=weights, place=index(machine, len(edges)))
    while machine.any(len(splits) > 0):
        # `members` leads from each point to its group's owner and back. `names`, and all that is by group, lie there.
        members = Reduction(machine, groups, np.zeros(len(groups), np.int8), None)
        names = members.keys
        exits = lightest_edges(machine, splits["place"], splits["ends"], weight=splits["weight"]).of(names)
        exits = records(target=exits["target"], weight=exits["weight"])
        is_below_exit = (joined_at < members.reverse(exits["weight"])).astype(np.int64)
        is_small = Table(machine, groups, is_below_exit, np.add).get_local(names) < least
        if not machine.any(is_small.any()):
            break

        leaders = roots(machine, np.where(is_small, exits["target"], names), names)
        joined_at = np.maximum(joined_at, members.reverse(np.where(is_small, exits["weight"], 0)))
        groups = members.reverse(leaders)
        del members, exits, is_below_exit
        splits["ends"] = Table(machine, names, leaders).get(splits["ends"])
        splits = select(splits, splits["ends"][:, 0] != splits["ends"][:, 1])
    return Folded(groups, joined_at, splits)
