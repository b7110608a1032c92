"""Points visit groups of targets and find their nearest: the matrix products that the spanner is made of."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpimst.arrays import Ints, Records, bounds, chunks, pieces, ranges, records, select
from mpimst.arrays.hashing import scramble
from mpimst.geometry.points import Points
from mpimst.geometry.quantized import QuantizedRows
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.route import Route
from mpimst.mpc.table import Table
from mpimst.mpc.waves import Groups, blocks, jobs_in_waves
from mpimst.spanner.lists import KeyPacking

_NO_SPAN = np.array((0, 0), [("start", np.int64), ("size", np.int64)])
_BYTES_TO_SORT_A_VISIT = 96


@dataclass(frozen=True)
class Targets:
    """For each cell a group of rows: the pivots of its children, or its residents."""

    spans: Table  # cell -> the `start` and `size` of its group
    rows: Distributed
    packing: KeyPacking  # for the ids of `rows`
    members: Distributed | None = None  # the ids of the groups' rows, if those do not stand together

    def spans_of(self, cells: Ints) -> Records:
        """A cell without targets has size 0. Two rounds."""
        return self.spans.get(cells, _NO_SPAN)

    def groups(self, spans: Records) -> Groups:
        ids = ranges(spans["start"], spans["size"])
        return Groups(self.rows, ids if self.members is None else self.members.take(ids), spans["size"])


def in_blocks(machine: Machine, points: Points, visits: Records, targets: Targets) -> tuple[Records, list[Groups]]:
    """Sort visits of a `point` to a `cell` and cut them into blocks, so that a crowded cell is shared among ranks.

    Returns this rank's visits, and for each of its blocks the visitors and the targets.
    """
    visits, sizes = blocks(machine, visits, visitors_in_block(points.row_bytes))
    spans = targets.spans_of(visits["cell"][bounds(sizes)[:-1]])
    return visits, [Groups(points, visits["point"], sizes), targets.groups(spans)]


def visitors_in_block(row_bytes: int) -> int:
    return min(max(2**21 // row_bytes, 256), 2048)


def search(
    machine: Machine, points: Points, visits: Records, targets: Targets, count: int
) -> Iterator[tuple[Records, Ints]]:
    """For each visit of a `point` to a `cell`, the packed keys of the `count` nearest targets there.

    Each wave yields its visits with their answers, on the rank that computed them.
    """
    visits, sides = in_blocks(machine, points, visits, targets)
    sizes, ends = sides[0].sizes, bounds(sides[0].sizes)
    for wave, jobs, _ in jobs_in_waves(machine, sides, "searching cells", answer_bytes=16 * count):
        keys = np.empty((sizes[wave].sum(), count), np.int64)
        for ((_, rows), (target_ids, target_rows)), found in zip(jobs, pieces(keys, sizes[wave]), strict=True):
            found[:] = QuantizedRows(target_rows).nearest(rows, target_ids, count, targets.packing.mask)
        yield visits[ends[wave.start] : ends[wave.stop]], keys


def visit(
    machine: Machine, points: Points, ids: Ints, cells: Ints, targets: Targets, count: int
) -> Iterator[tuple[Ints, Ints]]:
    """Send each of this rank's points `ids` to the cells in its row of `cells`, where -1 is none.

    Yields, on the points' own ranks, (index in `ids`, the keys of the `count` nearest targets).
    """
    for visits in sweeps(machine, points, ids, cells):
        for part, keys in search(machine, points, visits, targets, count):
            answers = records(point=part["point"], keys=keys)
            answers = Route(machine, answers, points.owner(part["point"])).rows
            yield np.searchsorted(ids, answers["point"]), answers["keys"]
            del answers, part, keys


def sweeps(machine: Machine, points: Points, ids: Ints, cells: Ints) -> Iterator[Records]:
    """The visits of `ids` to their rows of `cells`, for as many cells at a time as can be sorted at once."""
    most = int(machine.each(np.count_nonzero(cells >= 0)).max())
    count = -(-most * _BYTES_TO_SORT_A_VISIT // (machine.budget.wave + 256 * points.share))
    return (_visits(ids, cells, sweep, count) for sweep in range(count))


def _visits(ids: Ints, cells: Ints, sweep: int, count: int) -> Records:
    found = [records(cell=ids[:0], point=ids[:0])]
    for part in chunks(len(ids), 2**16 // cells.shape[1]):
        visits = records(cell=cells[part].ravel(), point=np.repeat(ids[part], cells.shape[1]))
        now = True if count == 1 else scramble(visits["cell"]) % count == sweep
        found.append(select(visits, (visits["cell"] >= 0) & now))
    return np.concatenate(found)
