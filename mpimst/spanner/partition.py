"""A tree of pivots, grown a depth at a time, that gives each point a home cell and the nearest other cells."""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import HIGHEST, Bools, Floats, Ints, Records, records, select
from mpimst.arrays.hashing import Rng
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.points import Points
from mpimst.mpc.machine import Machine
from mpimst.mpc.route import Route
from mpimst.mpc.table import reduce_by_key
from mpimst.spanner.lists import NeighbourLists
from mpimst.spanner.pivots import LLOYD_STEPS, MAX_CELL_SIZE, Split, child_packing, choose_pivots
from mpimst.spanner.search import search, visit


class Partition(NamedTuple):
    home: Ints  # for each point
    gap: Floats  # from each point to its home's pivot
    near: NeighbourLists  # for each point the other cells with the nearest pivots
    bridges: Ints  # pairs of cells that form a spanning tree over all cells


def partition(machine: Machine, points: Points, ids: Ints, fan: int, rng: Rng) -> Partition:
    """Cells of at most MAX_CELL_SIZE of the points `ids`, and for each point the `fan` - 1 next nearest cells.

    A split that leaves most of a cell in one child is a strike. After one strike the pivots are not moved, since
    means drift towards outliers. After two the points are dealt out at random, since no pivots can split points
    that are all equally far apart. So the depth is logarithmic on any input.
    """
    home, size = np.zeros(len(ids), np.int64), np.full(len(ids), HIGHEST)
    gap, strikes = np.zeros(len(ids)), np.zeros(len(ids), np.int8)  # `gap` is the distance to the home's pivot
    near = NeighbourLists(len(ids), fan - 1, child_packing(points))
    bridges = _bridges(np.empty((0, 2), np.int64), np.empty((0, 2), np.int64))
    cells = 1
    while True:
        open_ = np.flatnonzero(size > MAX_CELL_SIZE)
        counted = reduce_by_key(machine, home[open_], np.ones(len(open_), np.int64), np.add)
        strikes[open_] = np.where(counted > 0.75 * size[open_], strikes[open_] + 1, 0)
        size[open_] = counted
        large = size > MAX_CELL_SIZE
        if not machine.any(large.any()):
            return Partition(home, gap, near, np.stack([bridges["cell"], bridges["other"]], axis=1))
        residents = records(cell=home, point=ids, size=size, lloyd=np.where(strikes, 0, LLOYD_STEPS).astype(np.int8))
        split = choose_pivots(machine, points, select(residents, large), cells, rng.derive("pivots", cells))
        del residents, open_, counted
        settled = _settle(machine, points, ids, home, strikes >= 2, split, rng.derive("deal", cells))
        _descend(machine, points, ids, home, settled, gap, near, split)
        home = settled
        for _ in range(2):
            bridges = _descend_bridges(machine, points, bridges, split)
        bridges = np.concatenate([bridges, _bridges(split.siblings, split.anchors.take(split.siblings))])
        cells += split.anchors.length


def _settle(machine: Machine, points: Points, ids: Ints, home: Ints, dealt: Bools, split: Split, rng: Rng) -> Ints:
    """Each point's next home where the nearest pivot does not decide it, and -1 where it does."""
    spans = split.pivots.spans_of(home)
    settled = np.where(spans["size"] > 0, -1, home)
    dealt = dealt & (settled < 0)
    settled[dealt] = spans["start"][dealt] + (rng.uniform(ids[dealt]) * spans["size"][dealt]).astype(np.int64)
    anchors = records(point=split.anchors.local, cell=split.anchors.ids())
    anchors = Route(machine, anchors, points.owner(anchors["point"])).rows
    settled[np.searchsorted(ids, anchors["point"])] = anchors["cell"]
    return settled


def _descend(
    machine: Machine,
    points: Points,
    ids: Ints,
    home: Ints,
    settled: Ints,
    gap: Floats,
    near: NeighbourLists,
    split: Split,
) -> None:
    """Fill in `settled` and `gap` with the nearest child of each split home, and put children in `near` for parents.

    The home's children come first, and then those of the nearer half of the other cells. Those lie beyond the plane
    halfway between the two pivots, so a cell is skipped if the home's children have filled the list with nearer ones.
    """
    packing, fan = near.packing, near.keys.shape[1] + 1
    filled = int(machine.each(np.count_nonzero((near.keys != NONE).any(axis=0))).max())
    parents, home_gap = np.full((len(ids), filled), NONE), gap.copy()
    for column in range(filled):
        splits = split.pivots.spans_of(packing.ids(near.keys[:, column]))["size"] > 0
        parents[splits, column], near.keys[splits, column] = near.keys[splits, column], NONE
    near.keys.sort(axis=1)
    for who, keys in visit(machine, points, ids, np.where(settled == home, -1, home)[:, None], split.pivots, fan):
        settled[who] = np.where(settled[who] < 0, packing.ids(keys[:, 0]), settled[who])
        gap[who] = packing.distances(keys[:, 0])
        near.offer(who, keys, barred=settled)
        del who, keys
    if not filled:
        return
    reach = packing.distances(near.keys[:, -1])
    parents.sort(axis=1)
    parents = parents[:, : (fan + 1) // 2]
    for column in parents.T:
        column[:] = np.where(packing.distances(column) <= home_gap + 2 * reach, packing.ids(column), -1)
    for who, keys in visit(machine, points, ids, parents, split.pivots, fan // 2):
        near.offer(who, keys, barred=settled)
        del who, keys


def _bridges(cells: Ints, anchors: Ints) -> Records:
    """A bridge is a visit to one `cell` by the `point` that anchors the `other`."""
    return records(cell=cells[:, 0], point=anchors[:, 1], other=cells[:, 1], anchor=anchors[:, 0])


def _descend_bridges(machine: Machine, points: Points, bridges: Records, split: Split) -> Records:
    """Where a bridge's first cell is split, move that end to the child nearest the other end. Then turn it round."""
    moves = split.pivots.spans_of(bridges["cell"])["size"] > 0
    parts = [select(bridges, ~moves)]
    if machine.any(moves.any()):
        for part, keys in search(machine, points, select(bridges, moves), split.pivots, 1):
            part["cell"] = split.pivots.packing.ids(keys[:, 0])
            part["anchor"] = split.anchors.take(part["cell"])
            parts.append(part)
    bridges = np.concatenate(parts)
    return records(cell=bridges["other"], point=bridges["anchor"], other=bridges["cell"], anchor=bridges["point"])
