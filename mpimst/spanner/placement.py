"""Placement: sort the points by their IVF list, so that each lies on the rank where most of its neighbours do.

A point moves once. Before that it is named by its input row, and afterwards by its position. An IVF list is then a run
of positions, which may go on from one rank to the next, and so also a run of a scratch file.

Only the distinct points are placed. So every rank has an even share of the search, however many duplicates there are.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from mpimst.arrays import Ints, bounds, records
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import Positions, as_positions, narrowest_index
from mpimst.arrays.store import MemoryStore
from mpimst.geometry.points import Duplicates, Numbering, Points
from mpimst.mpc.distributed import Distributed, reshared
from mpimst.mpc.machine import Machine
from mpimst.mpc.permutation import DROPPED, fetched, permuted
from mpimst.mpc.scatter import Scatter, in_order
from mpimst.mpc.shares import own_range
from mpimst.mpc.sort import Sorting
from mpimst.spanner.beam_search import KMeansDepth
from mpimst.spanner.hierarchical_kmeans import ListAssignment, hierarchical_kmeans

Assign: TypeAlias = Callable[[Machine, Points, Positions, Rng], ListAssignment]


class IvfIndex(NamedTuple):
    depths: list[KMeansDepth]  # the k-means tree, whose last depth has a node for each IVF list
    spans: Distributed  # (IVF lists, 2): each one's first position and its size, which may be 0
    assigned: Distributed  # by position, each point's IVF list


class Placement(NamedTuple):
    points: Points
    duplicates: Duplicates
    ivf: IvfIndex


class Moved(NamedTuple):
    points: Points
    ivf: IvfIndex
    destinations: Ints  # for each point that was local, its new position, or DROPPED
    sources: Positions  # for each point that is local now, its old position


def place(
    machine: Machine, points: Points, first: Positions, rng: Rng, assign: Assign = hierarchical_kmeans
) -> Placement:
    """The distinct points in the order of the IVF lists that `assign` gives them. The rows of `points` are used up.

    first: for each local row, the first row that equals it.

    The duplicates get the positions after those, in the input's order, which is all the same on any number of ranks.
    Rounds: those of `move`, and up to six more.
    """
    input_rows = points.positions()  # as long as no point has moved
    is_repeat = first != input_rows
    placed, ivf, positions, _ = move(machine, points, input_rows[~is_repeat], rng, assign)

    index_type = narrowest_index(points.total)
    point_of_row = points.alike(positions).take(first) if placed.length < points.length else positions
    first_of_duplicate = Distributed(machine, point_of_row[is_repeat], first=placed.length)
    positions[is_repeat] = first_of_duplicate.ids()
    placed.numbering = Numbering(
        input_rows=Distributed(machine, in_order(machine, input_rows, positions, points.total)),
        first_of_duplicate=first_of_duplicate,
        point_of_row=point_of_row.astype(index_type),
    )
    repeats = as_positions(first_of_duplicate.ids())
    return Placement(placed, Duplicates.of(machine, placed.positions(), repeats, first_of_duplicate.local), ivf)


def move(machine: Machine, points: Points, chosen: Positions, rng: Rng, assign: Assign, copy: bool = False) -> Moved:
    """The `chosen` local points of all ranks in the order of their IVF lists, and no others.

    The rows of `points` are used up, unless this is to be a `copy`.

    Rounds: those of `assign`, about a dozen more, and a few for each batch of rows.
    """
    points.forget_fingerprints()
    depths, assigned, list_count = assign(machine, points, chosen, rng)
    sorting = Sorting(machine, records(assigned=assigned, source=chosen), "assigned")
    del assigned
    sorted_points = Distributed(machine, sorting.rows)
    destinations = np.full(len(points), DROPPED)
    destinations[points.local_indices_of(chosen)] = sorting.reverse(sorted_points.ids())
    del sorting

    # Every rank's share shrinks alike, so none gets more rows than it has room for.
    new_bounds = np.array([bound * sorted_points.length // points.length for bound in points.bounds.tolist()])
    own = reshared(machine, sorted_points.local, int(np.diff(new_bounds)[machine.rank]))
    del sorted_points
    assigned_lists = Distributed(machine, own["assigned"].copy(), known_bounds=new_bounds)
    sources = assigned_lists.alike(own["source"].copy())
    del own

    store = fetched(points, sources.local) if copy else permuted(points, destinations, sources)
    placed = points.with_rows(store, new_bounds)
    if not copy and isinstance(store, MemoryStore) and machine.each(store.held_rows.flags.owndata).all():
        # The rows that were dropped leave room for larger batches.
        freed = min(np.diff(points.bounds) - np.diff(new_bounds)) * points.row_bytes
        machine.budget.committed = max(machine.budget.committed - int(freed), 0)
    ivf = IvfIndex(depths, list_spans(machine, assigned_lists.local, list_count), assigned_lists)
    return Moved(placed, ivf, destinations, as_positions(sources.local))


def list_spans(machine: Machine, assigned: Ints, list_count: int) -> Distributed:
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
