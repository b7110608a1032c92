"""Placement: sort the points by their IVF list, so that each lies on the rank where most of its neighbours do.

A point moves once. Before that it is named by its input row, and afterwards by its position. An IVF list is then a run
of positions, which may go on from one rank to the next.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Ints, bounds, records
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import Positions, as_positions
from mpimst.geometry.points import Duplicates, Points
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.permutation import permute
from mpimst.mpc.scan import index
from mpimst.mpc.scatter import Scatter
from mpimst.mpc.shares import own_range
from mpimst.mpc.sort import Sorting
from mpimst.spanner.beam_search import KMeansDepth
from mpimst.spanner.hierarchical_kmeans import ListAssignment, hierarchical_kmeans


class IvfIndex(NamedTuple):
    depths: list[KMeansDepth]  # the k-means tree, whose last depth has a node for each IVF list
    spans: Distributed  # (IVF lists, 2): each one's first position and its size, which may be 0
    assigned: Distributed  # by position, each distinct point's IVF list. Those points have the first positions

    def members(self) -> Positions:
        """This rank's distinct points."""
        return as_positions(self.assigned.ids())


class Placement(NamedTuple):
    points: Points
    duplicates: Duplicates
    ivf: IvfIndex


def place(
    machine: Machine,
    points: Points,
    first: Positions,
    rng: Rng,
    assign: Callable[[Machine, Points, Positions, Rng], ListAssignment] = hierarchical_kmeans,
) -> Placement:
    """The distinct points in the order of the IVF lists that `assign` gives them, and after them the duplicates.

    first: for each local row, the first row that equals it.

    The rows of `points` are permuted in place, and each rank keeps as many as it had. The order is the same on any
    number of ranks. Rounds: those of `assign`, about a dozen more, and a few for each batch of rows.
    """
    input_rows = points.positions()  # which are the input rows, as long as no point has moved
    is_distinct = first == input_rows
    depths, list_of_distinct, list_count = assign(machine, points, input_rows[is_distinct], rng)
    assigned = np.full(len(input_rows), list_count)  # duplicates sort after every IVF list
    assigned[is_distinct] = list_of_distinct
    del list_of_distinct

    sorting = Sorting(machine, records(assigned=assigned), "assigned")
    positions = sorting.reverse(index(machine, len(sorting.rows)))
    del sorting
    first = as_positions(Distributed(machine, positions).take(first))
    moved: list[Array] = [input_rows, assigned, first, points.local]
    if points.originals:
        moved.append(points.originals.local)
    permute(points, positions, moved)
    del moved

    assigned = assigned[assigned < list_count]
    placed = copy.copy(points)
    placed.input_rows = Distributed(machine, input_rows)
    duplicates = Duplicates.of(placed, first)
    ivf = IvfIndex(depths, _spans(machine, assigned, list_count), Distributed(machine, assigned))
    return Placement(placed, duplicates, ivf)


def _spans(machine: Machine, assigned: Ints, list_count: int) -> Distributed:
    """Each IVF list's first position and size. Four rounds."""
    start, stop = own_range(machine, list_count)
    spans = Distributed(machine, np.zeros((stop - start, 2), np.int64))
    first_position, size = spans.local.T  # views

    lists, counts = np.unique_counts(assigned)
    arrived = Scatter(machine, records(list=lists, count=counts), spans.owner(lists)).rows
    np.add.at(size, arrived["list"] - spans.start, arrived["count"])
    ends = bounds(size)
    first_position[:] = machine.each(ends[-1])[: machine.rank].sum() + ends[:-1]
    return spans.replicated()
