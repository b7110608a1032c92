"""The tree of pivots, and finding a row's nearest cells in it. The pivots come to the rows."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Ints, RowStore, Selection, bounds, chunks, pieces, ranges, row_bytes
from mpimst.arrays.indices import as_local_indices
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.quantized import Members, rank
from mpimst.mpc.batches import RowsOfJobs, batches, ghost_batches
from mpimst.mpc.distributed import Distributed
from mpimst.spanner import beam_search_loops as loops
from mpimst.spanner.neighbour_lists import KeyPacking

_CHUNK = 2**13  # rows, whose lists stay in the cache
_BYTES_FOR_A_NODE = 32  # in a row's beam


class Level(NamedTuple):
    """All the cells at one depth, numbered so that near ones are mostly adjacent, and siblings always."""

    children: Distributed  # for each cell above: its first child, their count, and the row of the first's pivot
    pivots: Distributed  # a cell that was not split has one child, and that has none
    links: Ints  # pairs of siblings: a spanning tree over the pivots of each split
    length: int


class Visits:
    """Rows of `keys`, turned into the distinct `nodes` that they name and the rows that name each.

    Each column is one of the `tiers`, but that the last takes all the rest.
    """

    def __init__(self, keys: Ints, mask: int, most_nodes: int, tiers: int = 1) -> None:
        most = min(keys.size, most_nodes)
        slots, self.places = np.full(2 << most.bit_length(), -1, np.int32), np.empty(keys.shape, np.int32)
        nodes, sizes = np.empty(most, np.int64), np.empty((most, tiers), np.int64)
        count = loops.tally(keys, mask, slots, nodes, sizes, self.places)
        self.nodes, self._sizes = nodes[:count], sizes[:count]

    def of(self, chosen: Ints) -> list[RowsOfJobs]:
        """For each tier, the rows that name each of these places of `nodes` in it."""
        sizes, starts = self._sizes[chosen].T, np.full(self._sizes.shape, -1)
        ends = bounds(sizes.ravel())
        starts[chosen], members = ends[:-1].reshape(sizes.shape).T, np.empty(ends[-1], np.int64)
        loops.list_members(self.places, starts, members)
        return list(map(RowsOfJobs, pieces(members, sizes.sum(axis=1)), sizes))


def node_packing(points: Distributed) -> KeyPacking:
    """A split makes at most a child for every few of its points, and at least every third divides."""
    return KeyPacking(4 * points.length)


def coarse_levels(levels: Sequence[Level]) -> list[Level]:
    """Those whose cells are mostly split again. They come first."""
    return [level for level in levels if 2 * level.length < levels[-1].length]


def nearest_cells(levels: Sequence[Level], rows: Array, places: Ints, count: int, width: int, mask: int) -> Ints:
    """For each of `rows[places]`, the keys of the `count` nearest cells within its `width` nearest coarse ones."""
    coarse = len(coarse_levels(levels))
    steps = [(level, min(width if depth < coarse else count, level.length)) for depth, level in enumerate(levels)]
    return descend(steps, rows, places, np.zeros((len(places), 1), np.int64), mask)


def descend(steps: Sequence[tuple[Level, int]], rows: Array, places: Ints, beam: Ints, mask: int) -> Ints:
    """For each of `rows[places]`, its `beam` of cells after each step to so many nearest children in a level.

    No round for a level that is replicated, and else six for each batch.
    """
    levels, widths = zip(*steps, strict=True)
    found = np.empty((len(beam), widths[-1]), np.int64)
    for part in _parts(levels, len(beam), row_bytes(rows) + _BYTES_FOR_A_NODE * max(beam.shape[1], *widths)):
        some, keys = RowStore.of(rows.take(places[part], 0)), beam[part]
        for level, width in steps:
            keys = _nearest_children(level, some, keys, width, mask)
        found[part] = keys
    return found


def _nearest_children(level: Level, rows: RowStore, beam: Ints, width: int, mask: int) -> Ints:
    """Those of the nearest cell are ranked first, so that few enter a list later."""
    found, visits = np.full((len(beam), width), NONE), Visits(beam, mask, level.children.length, 1 + (width > 1))
    first, count, row = level.children.take(visits.nodes).T
    loops.inherit(beam, visits.places, np.where(count == 1, first, -1), mask, found)
    split = np.flatnonzero(count > 1)
    tiers, children = visits.of(split), RowsOfJobs(ranges(first[split], count[split]), count[split])
    for jobs, ghosts, _ in ghost_batches(
        level.pivots, [RowsOfJobs(ranges(row[split], children.sizes), children.sizes)]
    ):
        with ghosts.rows() as store:
            targets = Members(Selection(store, ghosts.places), *children.cut(jobs))
            for members, sizes in (tier.cut(jobs) for tier in tiers):
                rank(
                    Members(Selection(rows, as_local_indices(members)), members, sizes, RowStore.of(found)),
                    targets,
                    mask,
                )
    return found


def _parts(levels: Sequence[Level], length: int, cost: int) -> Iterator[slice]:
    machines = (table.machine for level in levels for table in (level.children, level.pivots))
    machine = max(machines, key=lambda machine: machine.ranks)
    if machine.ranks == 1:
        return chunks(length, min(machine.budget.batch_bytes // cost, _CHUNK))
    return batches(machine, length, cost, "finding cells")
