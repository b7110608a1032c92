"""Growing the tree of pivots, a level at a time, until every point has a home of bounded size."""

from itertools import count
from typing import NamedTuple

import numpy as np

from mpimst.arrays import (
    Array,
    Ints,
    Records,
    RowStore,
    Selection,
    bounds,
    order_by,
    pieces,
    records,
    run_sizes,
    run_starts,
    select,
)
from mpimst.arrays.hashing import Rng
from mpimst.geometry.distances import gather
from mpimst.geometry.points import Points
from mpimst.geometry.quantized import Members, spanning_trees
from mpimst.mpc.batches import RowsOfJobs, ghost_batches
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.scatter import Scatter
from mpimst.mpc.shares import own_range
from mpimst.mpc.table import reduce_by_key
from mpimst.spanner.beam_search import Level, descend, node_packing
from mpimst.spanner.kmeans import LLOYD_STEPS, SAMPLE_PER_PIVOT, count_children, count_depths, k_means
from mpimst.spanner.tuning import MAX_LIST_SIZE

HOME_BEAM = 2  # coarse cells in which a point looks for its home


class ListAssignment(NamedTuple):
    levels: list[Level]  # of pivots, if the cells have such
    cell: Ints  # of each point; near cells have near numbers
    cells: int


def hierarchical_kmeans(machine: Machine, points: Points, ids: Ints, rng: Rng) -> ListAssignment:
    """Of the points `ids`, into cells of at most MAX_LIST_SIZE.

    Down to the depth that even splits would need, a point may cross into a neighbour's child. Below that, a split
    that leaves most of a cell in one child is a strike. After one strike the pivots are not moved, since means drift
    towards outliers. After two the points are dealt out at random, since no pivots can split points that are all
    equally far apart. So the depth is logarithmic on any input.
    """
    levels: list[Level] = []
    beam = np.zeros((len(ids), 1), np.int64)
    strikes = np.zeros(len(ids), np.int8)
    mask = node_packing(points).mask
    total = int(machine.each(len(ids)).sum())
    size = np.full(len(ids), total)
    planned = count_depths(total, points.d)
    for depth in count():
        home = beam[:, 0] & mask
        if depth:
            before = size
            size = reduce_by_key(machine, home, np.ones(len(ids), np.int64), np.add)
            strikes = np.where((size > 0.75 * before) & (depth > planned or depth == 1), strikes + 1, 0)
        if not machine.any((size > MAX_LIST_SIZE).any()):
            break
        sample = _sample(points, ids, home, size, strikes, planned - depth, rng.derive("sample", depth))
        levels.append(
            _split(machine, points, sample, levels[-1].length) if depth else _split_root(points, sample, total)
        )
        step = levels[-1], HOME_BEAM if depth + 1 < planned else 1
        beam = descend([step], points.local, ids - points.start, beam, mask)
        if depth > 1:
            dealt = np.flatnonzero(strikes >= 2)
            first, children, _ = levels[-1].children.take(home[dealt]).T
            beam[dealt, 0] = first + (rng.derive("deal", depth).uniform(ids[dealt]) * children).astype(np.int64)
    return ListAssignment(levels, home, levels[-1].length if levels else 1)


def _sample(points: Points, ids: Ints, home: Ints, size: Ints, strikes: Array, depths: int, rng: Rng) -> Records:
    """Of each large cell, some points for each of its `children`, with the lots that `k_means` takes."""
    large = np.flatnonzero(size > MAX_LIST_SIZE)
    lot = rng.uniform(ids[large]) * size[large]
    chosen = np.flatnonzero(lot < SAMPLE_PER_PIVOT * np.minimum(size[large] // 100, 512))  # which spares the powers
    large = large[chosen]
    lot = lot[chosen]
    children = count_children(size[large], points.d, depths)
    steps = np.where(strikes[large], 0, LLOYD_STEPS)
    sample = records(cell=home[large], point=ids[large], lot=lot, children=children, steps=steps)
    return select(sample, lot < SAMPLE_PER_PIVOT * children)


def _split_root(points: Points, sample: Records, size: int) -> Level:
    """All ranks move its pivots together."""
    machine = points.machine
    alone = machine.alone()
    rows = Selection(RowStore.of(points.local), sample["point"] - points.start)
    children = int(count_children(np.array(size), points.d, count_depths(size, points.d)))
    pivots = k_means(machine, rows, sample["lot"], children, LLOYD_STEPS)
    links = spanning_trees(Members.of(pivots))[0][slice(*own_range(machine, len(pivots) - 1))]
    return Level(Distributed(alone, np.array([[0, len(pivots), 0]])), Distributed(alone, pivots), links, len(pivots))


def _split(machine: Machine, points: Points, sample: Records, cells: int) -> Level:
    """The level below one of so many `cells`. Each large one's sample goes to a rank, which moves its pivots."""
    sample = Scatter(machine, sample, sample["cell"] % machine.ranks).rows  # a hash would deal so few unevenly
    sample = sample.take(order_by(sample["cell"]))
    sizes = run_sizes(run_starts(sample["cell"]))
    found = [gather(Selection.of(points.local[:0]))]
    samples = pieces(sample, sizes)
    for jobs, ghosts, _ in ghost_batches(points, [RowsOfJobs(sample["point"], sizes)]):
        with ghosts.rows() as store:
            for places, some in zip(pieces(ghosts.places, sizes[jobs]), samples, strict=False):
                count, steps = some[["children", "steps"]][0].item()
                found.append(k_means(machine.alone(), Selection(store, places), some["lot"], count, steps))
    counts = np.array(list(map(len, found[1:])), np.int64)
    pivots = Distributed(machine, np.concatenate(found))
    children, first, length = _numbered(machine, cells, sample["cell"][bounds(sizes)[:-1]], counts, pivots.start)
    links = spanning_trees(Members(Selection.of(pivots.local), pivots.ids(), counts))[0]
    links += np.repeat(first - bounds(counts)[:-1], counts - 1)[:, None]
    return Level(children.replicated(), pivots.replicated(), links, length)


def _numbered(machine: Machine, cells: int, split: Ints, counts: Ints, first_row: int) -> tuple[Distributed, Ints, int]:
    """A level's `children`, the first child of each of this rank's `split` cells, and their number. Four rounds."""
    children = Distributed(machine, np.ones((len(range(*own_range(machine, cells))), 3), np.int64))
    route = Scatter(machine, np.stack([split, counts, first_row + bounds(counts)[:-1]], axis=1), children.owner(split))
    places = route.rows[:, 0] - children.start
    children.local[places] = route.rows
    ends = bounds(children.local[:, 1])
    totals = machine.each(ends[-1])
    children.local[:, 0] = totals[: machine.rank].sum() + ends[:-1]
    return children, route.reverse(children.local[places, 0]), int(totals.sum())
