"""Points visit groups of targets and find their nearest: the matrix products that the spanner is made of."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpimst.arrays import Array, Bools, Floats, Ints, Records, bounds, chunks, pieces, ranges, records, select
from mpimst.geometry.distances import nearest
from mpimst.geometry.points import Points
from mpimst.hashing import scramble
from mpimst.mpc.machine import Machine
from mpimst.mpc.route import Route
from mpimst.mpc.spread import Spread
from mpimst.mpc.table import Table
from mpimst.mpc.waves import blocks, waves
from mpimst.spanner.shortlist import Shortlist

NO_SPAN = np.array((0, 0), [("start", np.int64), ("size", np.int64)])


@dataclass(frozen=True)
class Targets:
    """For each cell a group of rows: the pivots of its children, or its residents."""

    spans: Table  # cell -> the start and size of its group
    rows: Spread
    members: Spread | None = None  # the ids of the groups' rows, if those do not stand together

    def fetch(self, spans: Records) -> Iterator[tuple[Ints, Array]]:
        """The ids and the rows of each span. The rounds run now."""
        ids = ranges(spans["start"], spans["size"])
        ids = ids if self.members is None else self.members.take(ids)
        return zip(pieces(ids, spans["size"]), self.rows.take_groups(ids, spans["size"]), strict=True)

    def cost(self, spans: Records) -> Ints:
        return spans["size"] * (self.rows.row_bytes + 64)


def visitors_in_block(d: int) -> int:
    return min(max(2**19 // d, 256), 2048)


def search(
    machine: Machine, points: Points, visits: Records, targets: Targets, count: int
) -> Iterator[tuple[Records, Ints, Floats]]:
    """For each visit of a `point` to a `cell`, the ids and distances of the `count` nearest targets there.

    Visits are sorted by cell and cut into blocks, so a crowded cell is shared among ranks. Each wave of blocks
    fetches its rows, one copy of each, and yields its visits with their answers on the rank that computed them.
    """
    visits, sizes = blocks(machine, visits, visitors_in_block(points.d))
    ends = bounds(sizes)
    spans = targets.spans.get(visits["cell"][ends[:-1]], NO_SPAN)
    costs = sizes * (points.row_bytes + 64 * (count + 1)) + targets.cost(spans)
    for wave in waves(machine, costs, "searching cells"):
        part = visits[ends[wave.start] : ends[wave.stop]]
        ids, distances = np.empty((len(part), count), np.int64), np.empty((len(part), count))
        visitors = points.take_groups(part["point"], sizes[wave])
        jobs = zip(visitors, targets.fetch(spans[wave]), pieces(np.arange(len(part)), sizes[wave]), strict=True)
        for rows, (target_ids, target_rows), places in jobs:
            index, distances[places] = nearest(rows, target_rows, count)
            ids[places] = target_ids[index]
        del visitors, jobs
        yield part, ids, distances


def visit(
    machine: Machine, points: Points, ids: Ints, cells: Ints, targets: Targets, count: int, shortlist: Shortlist
) -> Iterator[tuple[Ints, Ints, Ints]]:
    """Send each of this rank's points `ids` to the cells in its row of `cells`, where -1 is none.

    Yields, on the points' own ranks, (index in `ids`, cell, the `count` nearest targets packed for `shortlist`).
    If the visits are too many to sort at once, the cells are taken in several sweeps.
    """
    most = int(machine.each(np.count_nonzero(cells >= 0)).max())
    sweeps = min(-(-most * 128 // (machine.budget.limit // 4)), cells.shape[1])
    for sweep in range(sweeps):
        visits = np.concatenate(
            [_visits(ids[part], cells[part], sweep, sweeps) for part in chunks(len(ids), 2**14)]
            or [_visits(ids, cells, sweep, sweeps)]
        )
        answers = search(machine, points, visits, targets, count)
        del visits
        for part, found, distances in answers:
            answer = records(point=part["point"], cell=part["cell"], keys=shortlist.pack(found, distances))
            answer = Route(machine, answer, points.owner(part["point"])).rows
            yield np.searchsorted(ids, answer["point"]), answer["cell"], answer["keys"]


def _visits(ids: Ints, cells: Ints, sweep: int, sweeps: int) -> Records:
    visits = records(cell=cells.ravel(), point=np.repeat(ids, cells.shape[1]))
    wanted: Bools = visits["cell"] >= 0
    if sweeps > 1:
        wanted &= scramble(visits["cell"]) % sweeps == sweep
    return select(visits, wanted)
