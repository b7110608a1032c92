"""Choosing the pivots that split a cell, and an order in which near ones stand together."""

import math

import numpy as np

from mpimst.arrays import (
    Array,
    Floats,
    Ints,
    RowStore,
    Selection,
    bounds,
    chunks,
    inverse,
    order_by,
    records,
    run_sizes,
    run_starts,
)
from mpimst.geometry.distances import gather, working_type
from mpimst.geometry.distances_loops import add_rows
from mpimst.geometry.quantized import nearest
from mpimst.mpc.machine import Machine
from mpimst.mpc.route import Route
from mpimst.spanner.tuning import CELL_SIZE

SAMPLE_PER_PIVOT = 24
LLOYD_STEPS = 4
_LAST_FAN_OUT = 256
_AXIS_STEPS, _SMOOTHING_STEPS = 4, 24
_WHOLE = 2**11  # the largest factor in a product
_NEAR, _UNORDERED = 6, 4  # pivots: that count as near to one, and that are not worth bisecting


def max_children(d: int) -> int:
    """The bound on a cell's fan-out. It is lower for wide rows, since a rank holds all the pivots of a cell."""
    return min(max(2**18 // d, 16), 512)


def count_depths(size: int, d: int) -> int:
    """How many even splits, one below the other, bring a cell down to about CELL_SIZE."""
    return max(math.ceil(math.log2(max(math.ceil(size / CELL_SIZE / 1.25), 1)) / math.log2(max_children(d))), 1)


def count_children(size: Array, d: int, depths: int) -> Ints:
    """How many ways to split a cell, with `depths` to go. The last is wide, as a row is coded anew for each split.

    All cells of a level have the same `depths`, however uneven they are. The pivot of a large cell is far from its
    points, and would lose against those of small cells in a ranking.
    """
    cells, most = np.ceil(size / CELL_SIZE), max_children(d)
    if depths > 1:
        cells = np.ceil((cells / min(_LAST_FAN_OUT, most)) ** (1 / (depths - 1)))
    return cells.clip(2, most).astype(np.int64)


def k_means(machine: Machine, rows: Array, lots: Floats, count: int, steps: int) -> Array:
    """At most `count` centres of the ranks' `rows`, on every rank. One round, and two for each of Lloyd's steps.

    They start at the rows with the least `lots`, of which about one falls in each unit. The centres are shared out,
    and a row moves to the rank of its centre, which adds its rows in the order of their lots.
    """
    early = np.flatnonzero(lots < 1.2 * count + 20)
    seeds = machine.allgather(records(lot=lots[early], row=rows.take(early, axis=0)))
    centres = gather(Selection.of(seeds["row"].take(order_by(seeds["lot"])[:count], axis=0)))
    for _ in range(steps):
        chosen = nearest(rows, centres)
        if machine.ranks > 1:
            route = Route(machine, records(lot=lots, centre=chosen), chosen * machine.ranks // len(centres))
            rows, lots, chosen = route.forth(rows), route.rows["lot"], route.rows["centre"]
        order = order_by(chosen, lots)
        centres = machine.allgather(_means(Selection(RowStore.of(rows), order), run_starts(chosen[order])))
    return centres[_by_bisection(centres)]


def _means(rows: Selection, starts: Array) -> Array:
    sizes, group, like = run_sizes(starts), np.cumsum(starts) - 1, rows.store.local
    sums = np.zeros((len(sizes), like.shape[1]))
    for part in chunks(len(group), 2**16 // like.shape[1]):
        add_rows(gather(rows.cut(part)), group[part], sums)
    return (sums / sizes[:, None]).astype(working_type(like))


def _by_bisection(rows: Array) -> Ints:
    """Halve the rows, then each half, and so on: across their principal axis, and then so that few near ones part.

    Every rank does this for the root. So products are of whole numbers, which every BLAS and processor adds alike.
    """
    order, starts = np.arange(len(rows)), np.arange(len(rows)) == 0
    if len(rows) <= _UNORDERED:
        return order
    offsets = rows - rows.mean(axis=0, dtype=np.float64)
    offsets = np.rint(offsets / (np.abs(offsets).max() or 1) * _WHOLE)
    gram = offsets @ offsets.T
    squares = gram.diagonal() - 2 * gram
    near = squares <= np.partition(squares, few := min(_NEAR, len(rows) // 4), axis=1)[:, few, None]
    near = near.astype(np.float32) + near.T
    while (sizes := run_sizes(starts)).max() > _UNORDERED:
        firsts, part = bounds(sizes)[:-1], np.cumsum(starts) - 1
        is_sibling = np.equal.outer(*[part[inverse(order)].astype(np.int16)] * 2)
        along = _dominant(gram * is_sibling, 1, starts * float(_WHOLE), order, sizes, _AXIS_STEPS)
        walk = near * is_sibling
        along = _dominant(walk, walk.sum(axis=1).clip(1), along, order, sizes, _SMOOTHING_STEPS)
        order = order[np.lexsort((along, part))]
        starts[firsts + sizes // 2] = True
    return order


def _dominant(matrix: Array, divisors: Array | int, along: Array, order: Ints, sizes: Ints, steps: int) -> Array:
    """Steps of the power method on `along`, which is in that `order`, about its mean in each part."""
    places, firsts = inverse(order), bounds(sizes)[:-1]
    for _ in range(steps):
        centred = (along - (np.add.reduceat(along, firsts) // sizes).repeat(sizes)).astype(matrix.dtype)
        along = (matrix @ centred[places] / divisors)[order]
        along = np.rint(along * (_WHOLE / (np.maximum.reduceat(np.abs(along), firsts) + 1e-30)).repeat(sizes))
    return along
