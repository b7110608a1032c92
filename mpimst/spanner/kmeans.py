"""One split of hierarchical k-means: how many centroids a node gets, and Lloyd's algorithm on its sample."""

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
    order_by,
    records,
    row_bytes,
    run_sizes,
    run_starts,
)
from mpimst.geometry.distances import gather, working_type
from mpimst.geometry.distances_loops import add_rows
from mpimst.geometry.quantized import workspace_need
from mpimst.geometry.sifted import nearest
from mpimst.mpc.machine import Machine
from mpimst.spanner.bisection import bisection_need, bisection_order
from mpimst.spanner.tuning import LIST_SIZE

SAMPLE_PER_CENTROID = 24
LLOYD_STEPS = 4
MAX_FAN_OUT = 512
_MIN_FAN_OUT = 16
_LAST_FAN_OUT = 256  # that the last of several splits aims at
_MAX_COORDINATES = 2**18  # in the centroids of one split
_SIZE_TOLERANCE = 1.25  # IVF lists may be this much over LIST_SIZE, if that saves a depth
_VALUES_AT_ONCE = 2**16  # in a temporary array
_CHUNK_BYTES = 2**21  # of sampled rows that are copied at once


def max_children(d: int) -> int:
    """The bound on a node's fan-out. It is lower for wide rows, since one rank holds all the centroids of a split."""
    return min(max(_MAX_COORDINATES // d, _MIN_FAN_OUT), MAX_FAN_OUT)


def count_depths(size: int, d: int) -> int:
    """How many even splits, one below the other, bring a node of `size` points down to about LIST_SIZE."""
    lists = max(math.ceil(size / LIST_SIZE / _SIZE_TOLERANCE), 1)
    return max(math.ceil(math.log2(lists) / math.log2(max_children(d))), 1)


def count_children(size: Array, d: int, depths_left: int) -> Ints:
    """How many ways to split nodes of each `size`. The last split is wide, since each split quantizes a row anew.

    All nodes of a depth have the same `depths_left`, however uneven they are. The centroid of a large node is far from
    its points, and would lose against those of small nodes in a ranking.
    """
    children = np.ceil(size / LIST_SIZE)
    most = max_children(d)
    if depths_left > 1:
        parents_of_lists = children / min(_LAST_FAN_OUT, most)
        children = np.ceil(parents_of_lists ** (1 / (depths_left - 1)))
    return children.clip(2, most).astype(np.int64)


def k_means(machine: Machine, rows: Selection, priorities: Floats, count: int, steps: int) -> Array:
    """At most `count` centroids of all ranks' `rows`, in bisection order, on every rank.

    priorities: a random number for each row, of which about one falls in each unit from 0 up. The rows with the least
    are the seeds, and a centroid's rows are added in that order, so the result does not depend on the ranks.

    With several ranks, none of the `rows` may be a ghost row.
    Rounds: two, and three for each of Lloyd's `steps`. Memory: the rows that are sent here, and `k_means_need`.
    """
    centroids = _seeds(machine, rows, priorities, count)
    for _ in range(steps):
        members = records(priority=priorities, centroid=_nearest_centroids(rows, centroids))
        centroids = machine.allgather(_means(*_send_to_centroids(machine, rows, members, len(centroids))))
    return centroids[bisection_order(centroids)]


def k_means_need(count: int, d: int, itemsize: int) -> int:
    """Bytes beside the rows: the centroids, and the most that any step adds to those."""
    centroids = count * d * max(itemsize, 4)
    to_assign = workspace_need(count, d, itemsize) + max(_CHUNK_BYTES, centroids)
    return centroids + max(to_assign, bisection_need(count, d))


def _seeds(machine: Machine, rows: Selection, priorities: Floats, count: int) -> Array:
    """The `count` rows of least priority."""
    early = np.flatnonzero(priorities < 1.2 * count + 20)  # a margin of over three standard deviations
    early_priorities = machine.allgather(priorities[early])
    early_rows = machine.allgather(rows.store.take(rows.indices[early]))
    return gather(Selection.of(early_rows, rows.store.unit_type).cut(order_by(early_priorities)[:count]))


def _nearest_centroids(rows: Selection, centroids: Array) -> Ints:
    chosen = np.empty(len(rows.indices), np.int64)
    for part in chunks(len(chosen), max(_CHUNK_BYTES // row_bytes(centroids), len(centroids))):
        chosen[part] = nearest(gather(rows.cut(part)), centroids)
    return chosen


def _send_to_centroids(machine: Machine, rows: Selection, members: Records, count: int) -> tuple[Selection, Records]:
    """The rows of this rank's share of the `count` centroids, and their records. Two rounds, or none."""
    if machine.ranks == 1:
        return rows, members
    order = order_by(members["centroid"])
    counts = np.bincount(members["centroid"] * machine.ranks // count, minlength=machine.ranks)
    arrived = machine.exchange(rows.store.local, counts, rows.indices[order]).rows
    return Selection.of(arrived, rows.store.unit_type), machine.exchange(members, counts, order).rows


def _means(rows: Selection, members: Records) -> Array:
    """The mean of each centroid's rows. A centroid that has none is dropped."""
    order = order_by(members["centroid"], members["priority"])
    return group_means(rows.cut(order), run_sizes(run_starts(members["centroid"][order])))


def group_means(rows: Selection, sizes: Ints) -> Array:
    """The mean of each run of rows, in their working type."""
    d = rows.store.local.shape[1]
    means = np.empty((len(sizes), d), working_type(rows.store))
    ends = bounds(sizes)
    at_once = max(_VALUES_AT_ONCE // d, 1)
    for some in chunks(len(sizes), at_once):
        own_rows = rows.cut(slice(ends[some.start], ends[some.stop]))
        sums = np.zeros((some.stop - some.start, d))
        group = np.arange(len(sums)).repeat(sizes[some])
        for part in chunks(len(group), at_once):
            add_rows(gather(own_rows.cut(part)), group[part], sums)
        means[some] = sums / sizes[some, None]
    return means
