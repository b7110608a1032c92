"""The tree that the probes descend: the k-means tree, with its last depths flattened into one.

A query pays for each node that it visits, however few children that has, and the last depths only split a few large
IVF lists. So here a coarse node's children are all the lists below it. Their centroids are the means of their members,
which tell more than those that k-means found on a sample.
"""

import numpy as np

from mpimst.arrays import Array, Ints, chunks
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import roll
from mpimst.mpc.shares import own_range
from mpimst.spanner.beam_search import KMeansDepth
from mpimst.spanner.kmeans import max_children
from mpimst.spanner.placement import IvfIndex

_MOST_PORTIONS = 4  # of one node's children. Each takes rounds of its own, unless the centroids are replicated


def max_flat_children(d: int) -> int:
    """The most children of a node that one job ranks. A node with more is ranked in several portions."""
    return 3 * max_children(d)


def flatten(ivf: IvfIndex, lists: Ints, means: Array) -> None:
    """In place, which frees the old centroids. About eight rounds, and more for each depth that is not replicated.

    lists, means: the IVF lists that begin on this rank, and the mean of each.
    """
    machine = ivf.assigned.machine
    # An empty list takes the next one's mean. Those at the very end are left out.
    before = roll(machine, lists)
    before[before >= lists] = -1  # the first list of all
    centroids = Distributed(machine, means.repeat(lists - before, axis=0))

    at_once = max_flat_children(means.shape[1])
    # Keep as few depths as leave the nodes few enough lists. Keeping all but the last always does.
    for kept in range(len(ivf.depths)):
        first, stop = np.minimum(_lists_below(machine, ivf.depths[kept:]), centroids.length)
        most, usual = _most_and_usual(machine, stop - first)
        if usual <= at_once and most <= _MOST_PORTIONS * at_once:
            break
    children = Distributed(machine, np.stack([first, stop - first, first], axis=1)).replicated()
    no_links = np.empty((0, 2), np.int64)
    portions = list(chunks(most, at_once))
    ivf.depths[kept:] = [KMeansDepth(children, centroids.replicated(), no_links, ivf.spans.length, portions)]


def _most_and_usual(machine: Machine, counts: Ints) -> tuple[int, int]:
    """Of the lists below each node. The usual count is that which a query meets: a large node has more queries."""
    most, sums, squares = machine.each([counts.max(initial=0), counts.sum(), (counts**2).sum()]).T
    return int(most.max()), int(squares.sum() // sums.sum())


def _lists_below(machine: Machine, depths: list[KMeansDepth]) -> tuple[Ints, Ints]:
    """For this rank's share of the parents of the first depth, where the IVF lists below each begin and end."""
    first = np.arange(*own_range(machine, depths[0].children.length))
    ends = np.stack([first, first], axis=1)  # the first node below it, and the last
    for depth in depths:
        first_child, child_count, _ = depth.children_of(ends.ravel())
        ends = first_child.reshape(-1, 2).copy()
        ends[:, 1] += child_count[1::2] - 1
    return ends[:, 0], ends[:, 1] + 1
