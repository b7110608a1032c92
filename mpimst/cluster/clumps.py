"""Clumps: rows that are copies of each other, exactly or nearly. Average linkage takes a clump as one node.

A row with more copies than neighbours lists nothing but its copies, so the neighbour graph would fall to pieces there.
The tree still shows where a clump ends: its edges are far shorter than the *usual gap* between distinct things. That
gap is read from the tree too, so the user chooses no threshold.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mpimst.arrays import HIGHEST, Array, Bools, Floats, Ints, select
from mpimst.arrays.indices import InputRows
from mpimst.cluster.batched import reduce_at, take
from mpimst.cluster.components import components
from mpimst.cluster.naming import first_rows, numbered
from mpimst.mpc.batches import batches
from mpimst.mpc.distributed import Distributed, reshared
from mpimst.mpc.machine import Machine
from mpimst.mpc.pointers import roots

# An edge within this part of the usual gap joins two copies. Copies may lie at a tenth of the usual weight. Under the
# cosine a weight is half a squared length, so that is sqrt(0.1) = 0.32 of the usual length, and this leaves a margin.
_NEAR = 0.4
# A component of more than sqrt(n) rows may be a dense cluster. It is a clump only if its edges are within this part of
# the usual gap, and the edge that leaves it is so many times as long as they are.
_VERY_NEAR = 1 / 6
_APART = 2
# The usual gap is first sought among so many of the longest edges. If under half of those are far longer than the rest,
# they join a few clusters that lie far apart, and not rows that have copies.
_FEWEST_GAPS = 128
# If the rows in large components are more than so many times the number of all components, lone rows included, then the
# large ones are the data and the rest is noise around it.
_MOST_IN_LARGE = 5

NO_NEIGHBOUR = -1
_BYTES_TO_RELABEL = 96  # for each entry of a batch of neighbour lists: its look-up, and the sorts that find repeats


class RowTree(NamedTuple):
    """A result's tree, as the clustering reads it."""

    edges: InputRows  # (edges, 2): this rank's share, lightest first over all ranks
    lengths: Distributed  # of those; under the cosine, chords between unit rows
    first_equal: Distributed  # for each row, an earlier row at no distance, or else the row itself

    def edges_within(self, length: float) -> InputRows:
        """The local edges of at most that length: a view, since they come first."""
        return self.edges[: np.searchsorted(self.lengths.local, length, side="right")]

    @property
    def is_distinct(self) -> Bools:
        """For each local row, whether it equals no earlier one. Of several equal rows, the first counts."""
        return self.first_equal.local == self.first_equal.ids()


class Clumps(NamedTuple):
    """A row that has no copy is a clump of one."""

    of_row: Distributed  # each row's clump. They are numbered in the order of their first rows
    is_first: Bools  # for each local row, whether it is its clump's first
    total: int

    @classmethod
    def of(cls, machine: Machine, numbers: Ints) -> "Clumps":
        """From each local row's clump. About ten rounds."""
        of_row = Distributed(machine, numbers)
        is_first = first_rows(machine, numbers) == of_row.ids()
        return cls(of_row, is_first, int(machine.each(is_first.sum()).sum()))

    @classmethod
    def led_by(cls, machine: Machine, first_of_row: Ints) -> "Clumps":
        """From the first row of each local row's clump. Eight rounds."""
        numbers, total = numbered(machine, first_of_row)
        of_row = Distributed(machine, numbers)
        return cls(of_row, first_of_row == of_row.ids(), total)


def row_tree(
    machine: Machine, rows: int, edges: InputRows, lengths: Floats, neighbours: Iterable[tuple[InputRows, Floats]]
) -> RowTree:
    """From any shares of a result's tree and neighbours, for a rank that is to have `rows` of the rows.

    neighbours: their indices and distances, block by block.
    """
    least_equal = [indices.min(axis=1, where=distances == 0, initial=HIGHEST) for indices, distances in neighbours]
    first_equal = Distributed(machine, reshared(machine, np.concatenate([np.empty(0, np.int64), *least_equal]), rows))
    np.minimum(first_equal.local, first_equal.ids(), out=first_equal.local)
    return RowTree(edges, Distributed(machine, lengths), first_equal)


def exact_clumps(machine: Machine, tree: RowTree) -> Clumps:
    """Equal rows alone."""
    return Clumps.led_by(machine, _components_within(machine, tree, 0.0))


def near_clumps(machine: Machine, tree: RowTree) -> Clumps:
    """Equal rows and near copies. As a rule one search for components; memory: the local rows and edges."""
    distinct = int(machine.each(tree.is_distinct.sum()).sum())
    largest_small = math.isqrt(distinct)

    # The widest scale comes first, since copies may well outnumber the rows that they copy.
    radius = math.inf
    while True:
        gap = _usual_gap(tree.lengths, radius)
        radius = _NEAR * gap
        component = _components_within(machine, tree, radius)
        is_large = _distinct_sizes(machine, tree, component) > largest_small
        is_root = component == tree.first_equal.ids()
        in_large, count = machine.each([(is_large & tree.is_distinct).sum(), is_root.sum()]).sum(axis=0)
        if in_large <= _MOST_IN_LARGE * count or radius == 0:
            break
        del component

    # A large component that is no clump may hold some, so it is looked at again within a smaller radius.
    clump = component
    is_open = is_large
    while machine.any(is_open.any()):
        longest, leaving = _longest_and_leaving(machine, tree, component, radius)
        is_open &= (longest > _VERY_NEAR * gap) | (leaving < _APART * longest)
        radius = float(machine.each(longest[is_open].max(initial=0)).max()) / _APART
        del longest, leaving, component
        if not machine.any(is_open.any()):
            break
        component = _components_within(machine, tree, radius)
        clump = np.where(is_open, component, clump)
        is_open &= _distinct_sizes(machine, tree, component) > largest_small
    return Clumps.led_by(machine, clump)


def _usual_gap(lengths: Distributed, longest: float) -> float:
    """The median length of the edges that join no copies, among those up to `longest`; 0 if there are none.

    It starts as the median of the longest few. Then all edges above `_NEAR` times the median are taken in, again and
    again, until that brings no more.
    """
    machine = lengths.machine

    def count_within(length: float) -> int:
        return int(machine.each(np.searchsorted(lengths.local, length, side="right")).sum())

    def median(start: int, stop: int) -> float:
        return float(lengths.take(np.array([(start + stop) // 2]))[0])

    zeros = count_within(0.0)
    stop = count_within(longest)
    if stop == zeros:
        return 0.0
    start = max(stop - max(_FEWEST_GAPS, math.isqrt(stop - zeros)), zeros)
    gap = median(start, stop)
    while True:
        lower = count_within(_NEAR * gap)
        if lower >= start:
            return gap
        start = lower
        gap = median(start, stop)


def _components_within(machine: Machine, tree: RowTree, radius: float) -> Ints:
    """For each local row, the first row of its component under the edges of at most that length."""
    # Under mutual reachability the tree's edge between equal rows has a length, so those are joined beforehand.
    first_equal = Distributed(machine, roots(machine, tree.first_equal.local.astype(np.int64, copy=False)))
    component = components(machine, first_equal.ids(), take(first_equal, tree.edges_within(radius)))
    return take(Distributed(machine, component), first_equal.local)


def _distinct_sizes(machine: Machine, tree: RowTree, component: Ints) -> Ints:
    """For each local row, the distinct rows in its component."""
    sizes = Distributed(machine, np.zeros(len(component), np.int64))
    reduce_at(sizes, component, tree.is_distinct, np.add)
    return take(sizes, component)


def _longest_and_leaving(machine: Machine, tree: RowTree, component: Ints, radius: float) -> tuple[Floats, Floats]:
    """For each local row, the longest edge that made its component, and the shortest that leaves it."""
    ends = take(Distributed(machine, component), tree.edges)
    lengths = tree.lengths.local

    # A longer edge can lie inside too, between equal rows. If it counted, the caller's radius would never shrink.
    short = len(tree.edges_within(radius))
    longest = Distributed(machine, np.zeros(len(component)))
    reduce_at(longest, ends[:short, 0], lengths[:short], np.maximum)

    is_leaving = ends[:, 0] != ends[:, 1]
    ends = select(ends, is_leaving)
    leaving = Distributed(machine, np.full(len(component), np.inf))
    for end in ends.T:
        reduce_at(leaving, end, lengths[is_leaving], np.minimum)
    return take(longest, component), take(leaving, component)


def clump_lists(clump_of: Distributed, owners: Ints, lists: Array) -> Array:
    """Neighbour lists as lists of other clumps, each once, nearest first, and filled up with NO_NEIGHBOUR.

    clump_of: the clump of each input row, or each position, that `lists` may hold.
    owners: the clump whose list each is.
    lists: (owners, k). One that is short ends in NO_NEIGHBOUR.
    """
    relabelled = np.empty(lists.shape, np.int32)
    for batch in batches(clump_of.machine, len(lists), lists.shape[1] * _BYTES_TO_RELABEL, "linking clumps"):
        entries = lists[batch].astype(np.int64)
        clumps = clump_of.take(entries.clip(0)).astype(np.int32)
        clumps[(entries == NO_NEIGHBOUR) | (clumps == owners[batch, None])] = NO_NEIGHBOUR
        relabelled[batch] = clumps

        # Most lists lose nothing, which a plain sort shows far sooner than the stable ones below.
        in_order = np.sort(clumps, axis=1)
        loses = (in_order[:, 0] == NO_NEIGHBOUR) | (in_order[:, 1:] == in_order[:, :-1]).any(axis=1)
        clumps = clumps[loses]
        clumps[_is_repeat(clumps)] = NO_NEIGHBOUR
        kept_first = np.argsort(clumps == NO_NEIGHBOUR, axis=1, kind="stable")
        relabelled[batch][loses] = np.take_along_axis(clumps, kept_first, axis=1)
    return relabelled


def _is_repeat(lists: Array) -> Bools:
    """Whether each entry stands earlier in its list too."""
    order = np.argsort(lists, axis=1, kind="stable")
    in_order = np.take_along_axis(lists, order, axis=1)
    is_repeat = np.zeros(lists.shape, bool)
    np.put_along_axis(is_repeat, order[:, 1:], in_order[:, 1:] == in_order[:, :-1], axis=1)
    return is_repeat
