"""Folding a tree's small branches where they lie, until only the splits of HDBSCAN's condensed tree are left.

A group that has too few points below the weight of its lightest edge can be no cluster, so it joins the group at the
other end, and its points are marked as leaving at that weight or above. That changes no component that is large enough.
"""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Floats, Ints, Records, records, select
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index
from mpimst.mpc.shares import own_range
from mpimst.mpc.table import Reduction, Table, reduce_by_key


class Folded(NamedTuple):
    groups: Ints  # for an even share of the points, each one's group, which is named after one of its points
    levels: Floats  # and the least weight at which the point is joined to that
    splits: Records  # the edges between groups: `ends`, `weight`, and their `place` in the tree's order


def folded(machine: Machine, n: int, edges: Ints, weights: Floats, least: int) -> Folded:
    """Each step at least halves the groups that are too small, in about 25 rounds. Memory: the local points."""
    groups = np.arange(*own_range(machine, n))
    levels, splits = np.zeros(len(groups)), records(ends=edges, weight=weights, place=index(machine, len(edges)))
    while machine.any(len(splits) > 0):
        members = Reduction(machine, groups, np.zeros(len(groups), np.int8), None)
        names, exits = members.keys, _lightest(machine, splits).get(members.keys)
        below = (levels < members.reverse(exits["weight"])).astype(np.int64)
        small = Table(machine, groups, below, np.add).get(names) < least
        if not machine.any(small.any()):
            break
        leaders = _leaders(machine, names, np.where(small, exits["other"], names))
        levels = np.maximum(levels, members.reverse(np.where(small, exits["weight"], 0)))
        groups = members.reverse(leaders)
        del members, exits, below
        splits["ends"] = Table(machine, names, leaders).get(splits["ends"].ravel()).reshape(-1, 2)
        splits = select(splits, splits["ends"][:, 0] != splits["ends"][:, 1])
    return Folded(groups, levels, splits)


def _lightest(machine: Machine, splits: Records) -> Table:
    """For each group, the `other` end and the `weight` of its first edge."""
    ends, places = splits["ends"].ravel(), splits["place"].repeat(2)
    chosen = np.flatnonzero(reduce_by_key(machine, ends, places, np.minimum) == places)
    return Table(machine, ends[chosen], records(other=ends[chosen ^ 1], weight=splits["weight"][chosen // 2]))


def _leaders(machine: Machine, names: Ints, parents: Ints) -> Ints:
    """Where the pointers end. Of two groups that point at each other, the first leads."""
    mutual = Table(machine, names, parents).get(parents) == names
    parents = np.where(mutual, np.minimum(names, parents), parents)
    while machine.any(((above := Table(machine, names, parents).get(parents)) != parents).any()):
        parents = above
    return parents
