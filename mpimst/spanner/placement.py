"""Moving each point, once, to where its neighbours are. From then on its position is its id."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Ints, bounds, records
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import as_positions
from mpimst.geometry.points import Duplicates, Points
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.permutation import permute
from mpimst.mpc.scan import index
from mpimst.mpc.scatter import Scatter
from mpimst.mpc.shares import own_range
from mpimst.mpc.sort import Sorting
from mpimst.spanner.beam_search import Level
from mpimst.spanner.hierarchical_kmeans import ListAssignment, hierarchical_kmeans


class Cells(NamedTuple):
    levels: list[Level]
    spans: Distributed  # for each cell, its first position and its size, which may be 0
    home: Distributed  # the cell of each point that repeats no other


class Placement(NamedTuple):
    points: Points
    duplicates: Duplicates
    cells: Cells


def place(
    machine: Machine, points: Points, first: Ints, rng: Rng, divide: Callable[..., ListAssignment] = hierarchical_kmeans
) -> Placement:
    """The points in the order of their cells, and after them those that repeat their `first` equal row.

    Takes the rows over. The order is the same on any ranks, and each rank keeps as many rows as it had.
    """
    rows = points.ids()
    distinct = first == rows
    levels, cell, count = divide(machine, points, rows[distinct], rng)
    home = np.full(len(rows), count)
    home[distinct] = cell
    del cell
    sorting = Sorting(machine, records(home=home), "home")
    position = sorting.reverse(index(machine, len(sorting.rows)))
    del sorting
    first = Distributed(machine, position).take(first)
    permute(
        points, position, [rows, home, first, points.local, *([points.originals.local] if points.originals else [])]
    )
    placed, home = copy.copy(points), home[home < count]
    placed.input_rows = Distributed(machine, rows)
    return Placement(
        placed,
        Duplicates.of(placed, as_positions(first)),
        Cells(levels, _spans(machine, home, count), Distributed(machine, home)),
    )


def _spans(machine: Machine, home: Ints, count: int) -> Distributed:
    """Four rounds."""
    spans = Distributed(machine, np.zeros((len(range(*own_range(machine, count))), 2), np.int64))
    here = np.stack(np.unique_counts(home), axis=1)
    cells, sizes = Scatter(machine, here, spans.owner(here[:, 0])).rows.T
    np.add.at(spans.local[:, 1], cells - spans.start, sizes)
    ends = bounds(spans.local[:, 1])
    spans.local[:, 0] = machine.each(ends[-1])[: machine.rank].sum() + ends[:-1]
    return spans.replicated()
