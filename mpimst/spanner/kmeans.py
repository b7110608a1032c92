"""Choosing the pivots that split a cell, and an order in which near ones stand together."""

import math

import numpy as np

from mpimst.arrays import (
    Array,
    Floats,
    Ints,
    Records,
    Selection,
    bounds,
    chunks,
    inverse,
    order_by,
    records,
    row_bytes,
    run_sizes,
    run_starts,
)
from mpimst.geometry.distances import gather, working_type
from mpimst.geometry.distances_loops import add_rows
from mpimst.geometry.quantized import nearest, workspace_need
from mpimst.mpc.machine import Machine
from mpimst.spanner.tuning import LIST_SIZE

SAMPLE_PER_PIVOT = 24
LLOYD_STEPS = 4
_LAST_FAN_OUT = 256
_CHUNK_BYTES = 2**21  # of sampled rows that are copied at once
_AXIS_STEPS = 4
_SMOOTHING_STEPS = 24
_WHOLE = 2**11  # the largest factor in a product
_NEAR = 6  # pivots that count as near to one
_UNORDERED = 4  # pivots that are not worth bisecting


def max_children(d: int) -> int:
    """The bound on a cell's fan-out. It is lower for wide rows, since a rank holds all the pivots of a cell."""
    return min(max(2**18 // d, 16), 512)


def count_depths(size: int, d: int) -> int:
    """How many even splits, one below the other, bring a cell down to about LIST_SIZE."""
    return max(math.ceil(math.log2(max(math.ceil(size / LIST_SIZE / 1.25), 1)) / math.log2(max_children(d))), 1)


def count_children(size: Array, d: int, depths: int) -> Ints:
    """How many ways to split a cell, with `depths` to go. The last is wide, as a row is coded anew for each split.

    All cells of a level have the same `depths`, however uneven they are. The pivot of a large cell is far from its
    points, and would lose against those of small cells in a ranking.
    """
    cells = np.ceil(size / LIST_SIZE)
    most = max_children(d)
    if depths > 1:
        cells = np.ceil((cells / min(_LAST_FAN_OUT, most)) ** (1 / (depths - 1)))
    return cells.clip(2, most).astype(np.int64)


def k_means(machine: Machine, rows: Selection, lots: Floats, count: int, steps: int) -> Array:
    """At most `count` centres of the ranks' `rows`, on every rank. Two rounds, and three for each of Lloyd's steps.

    They start at the rows with the least `lots`, of which about one falls in each unit. The centres are shared out,
    and a row is sent to the rank of its centre, which adds its rows in the order of their lots. With several ranks,
    none of the `rows` may be borrowed. Memory: the rows that are sent here, and `k_means_need`.
    """
    centres = _seeds(machine, rows, lots, count)
    for _ in range(steps):
        members = records(lot=lots, centre=_nearest_centres(rows, centres))
        centres = machine.allgather(_means(*_sent_to_centres(machine, rows, members, len(centres))))
    return centres[bisection_order(centres)]


def k_means_need(count: int, d: int, itemsize: int) -> int:
    """Bytes beside the rows: the centres, and the most that any step adds to those."""
    centres = count * d * max(itemsize, 4)
    to_assign = workspace_need(count, d, itemsize) + max(_CHUNK_BYTES, centres)
    to_order = count * (16 * d + 26 * count)  # two arrays of float64 like the rows, and three and a bit over all pairs
    return centres + max(to_assign, to_order)


def _seeds(machine: Machine, rows: Selection, lots: Floats, count: int) -> Array:
    early = np.flatnonzero(lots < 1.2 * count + 20)
    early_lots = machine.allgather(lots[early])
    early_rows = machine.allgather(rows.store.take(rows.indices[early]))
    return gather(Selection.of(early_rows).cut(order_by(early_lots)[:count]))


def _nearest_centres(rows: Selection, centres: Array) -> Ints:
    chosen = np.empty(len(rows.indices), np.int64)
    for part in chunks(len(chosen), max(_CHUNK_BYTES // row_bytes(centres), len(centres))):
        chosen[part] = nearest(gather(rows.cut(part)), centres)
    return chosen


def _sent_to_centres(machine: Machine, rows: Selection, members: Records, count: int) -> tuple[Selection, Records]:
    """The rows of this rank's share of the `count` centres, with their `lot` and `centre`. Two rounds, or none."""
    if machine.ranks == 1:
        return rows, members
    order = order_by(members["centre"])
    counts = np.bincount(members["centre"] * machine.ranks // count, minlength=machine.ranks)
    arrived = machine.exchange(rows.store.local, counts, rows.indices[order]).rows
    return Selection.of(arrived), machine.exchange(members, counts, order).rows


def _means(rows: Selection, members: Records) -> Array:
    """Of each centre that has any of the `rows`."""
    order = order_by(members["centre"], members["lot"])
    starts = run_starts(members["centre"][order])
    sizes = run_sizes(starts)
    group = np.cumsum(starts) - 1
    like = rows.store.local
    sums = np.zeros((len(sizes), like.shape[1]))
    for part in chunks(len(group), 2**16 // like.shape[1]):
        add_rows(gather(rows.cut(order[part])), group[part], sums)
    sums /= sizes[:, None]
    return sums.astype(working_type(like), copy=False)


def bisection_order(rows: Array) -> Ints:
    """Halve the rows, then each half, and so on: across their principal axis, and then so that few near ones part.

    Every rank does this for the root. So products are of whole numbers, which every BLAS and processor adds alike.
    """
    order = np.arange(len(rows))
    starts = order == 0
    if len(rows) <= _UNORDERED:
        return order
    offsets = rows - rows.mean(axis=0, dtype=np.float64)
    offsets /= np.abs(offsets).max() or 1
    offsets *= _WHOLE
    np.rint(offsets, out=offsets)
    gram = offsets @ offsets.T
    del offsets
    squares = gram.diagonal() - 2 * gram
    few = min(_NEAR, len(rows) // 4)
    near = squares <= np.partition(squares, few, axis=1)[:, few, None]
    del squares
    near = near.astype(np.float32) + near.T
    while (sizes := run_sizes(starts)).max() > _UNORDERED:
        firsts = bounds(sizes)[:-1]
        part = np.cumsum(starts) - 1
        is_sibling = np.equal.outer(*[part[inverse(order)].astype(np.int16)] * 2)
        along = _dominant(gram * is_sibling, 1, starts * float(_WHOLE), order, sizes, _AXIS_STEPS)
        walk = near * is_sibling
        along = _dominant(walk, walk.sum(axis=1).clip(1), along, order, sizes, _SMOOTHING_STEPS)
        order = order[np.lexsort((along, part))]
        starts[firsts + sizes // 2] = True
    return order


def _dominant(matrix: Array, divisors: Array | int, along: Array, order: Ints, sizes: Ints, steps: int) -> Array:
    """Steps of the power method on `along`, which is in that `order`, about its mean in each part."""
    places = inverse(order)
    firsts = bounds(sizes)[:-1]
    for _ in range(steps):
        centred = (along - (np.add.reduceat(along, firsts) // sizes).repeat(sizes)).astype(matrix.dtype)
        along = (matrix @ centred[places] / divisors)[order]
        along = np.rint(along * (_WHOLE / (np.maximum.reduceat(np.abs(along), firsts) + 1e-30)).repeat(sizes))
    return along
