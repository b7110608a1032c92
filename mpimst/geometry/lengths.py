"""The true lengths of edges between any ranks' points, to float64's precision. Under the cosine a length is a chord."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mpimst.arrays import Array, Floats, Ints, Resident, chunks, order_by, records
from mpimst.arrays.hashing import scramble
from mpimst.arrays.indices import LocalIndices, Positions, as_local_indices, as_positions
from mpimst.arrays.store import MemoryStore
from mpimst.geometry.cosine import Chords
from mpimst.geometry.distances import lengths
from mpimst.geometry.points import Points
from mpimst.mpc.ghosts import RowsOfJobs, ghost_batches
from mpimst.mpc.machine import Machine
from mpimst.mpc.scatter import unpermute
from mpimst.mpc.sort import Sorting

_SHORT_ROW_BYTES = 32  # up to which it is quicker to fetch the rows of an edge than to send the edge to them
_EDGES_IN_A_JOB = 64  # the least that `ghost_batches` puts in a batch
_PAIRS_AT_ONCE = 2**14  # in a temporary array


def edge_lengths(machine: Machine, points: Points, ends: Positions) -> Floats:
    """`ends` is (edges, 2), and may name any rank's points, and duplicates.

    Six rounds, and two for each batch of ghost rows. Memory: linear in the edges, and one batch.
    """
    ends = points.first_equal(ends)
    is_apart = ends[:, 0] != ends[:, 1]
    if not is_apart.all():
        ends = ends[is_apart]
    measured = _by_anchors(machine, points, ends)
    found = np.zeros(len(is_apart))
    found[is_apart] = measured
    return found


def _by_anchors(machine: Machine, points: Points, ends: Positions) -> Floats:
    """Sorted by one end, its *anchor*, an edge lands on or near the rank of that end.

    The other end is mostly there too, so few rows move. A sort keeps the shares even where a point has very many edges.
    """
    is_in_memory = isinstance(points.store, MemoryStore)
    if is_in_memory and (machine.ranks == 1 or points.row_bytes <= _SHORT_ROW_BYTES):
        return _fetch_and_measure(points, ends)

    if is_in_memory:
        is_flipped = scramble(ends[:, 0] + ends[:, 1]) >= 2**63
    else:
        # The ranks go through their files side by side. With the later end as its anchor, no edge needs a row that
        # is still ahead, and one pass serves all: see `arrays/staging.py`.
        is_flipped = _place_in_file(points, ends[:, 0]) < _place_in_file(points, ends[:, 1])
    edges = records(
        anchor=np.where(is_flipped, ends[:, 1], ends[:, 0]), other=np.where(is_flipped, ends[:, 0], ends[:, 1])
    )
    sorting = Sorting(machine, edges, "anchor")
    del edges, is_flipped
    sorted_ends = as_positions(sorting.rows.view(np.int64).reshape(-1, 2))
    del sorting.rows
    if is_in_memory:
        return sorting.reverse(_fetch_and_measure(points, sorted_ends))
    order = order_by(_place_in_file(points, sorted_ends[:, 0]))  # a rank may have some anchors of the one before it
    sorted_ends = sorted_ends.take(order, axis=0)
    return sorting.reverse(unpermute(_fetch_and_measure(points, sorted_ends), order))


def _place_in_file(points: Points, positions: Ints) -> Ints:
    return positions - points.bounds[points.owner(positions)]


def _fetch_and_measure(points: Points, ends: Positions) -> Floats:
    """On the rank that has the edges."""
    found = np.empty(len(ends))
    job_bounds = np.append(np.arange(0, len(ends), _EDGES_IN_A_JOB), len(ends))
    rows_of_jobs = RowsOfJobs(ends.ravel(), 2 * np.diff(job_bounds))
    for jobs, ghosts, _ in ghost_batches(points, [rows_of_jobs], doing="measuring edges"):
        with ghosts.rows() as rows:
            found[job_bounds[jobs.start] : job_bounds[jobs.stop]] = _measure(points, rows)(ghosts.places)
    return found


def distances_to(points: Points, lists: Array) -> Floats:
    """From the first position in each row of `lists` to the others, as the metric's weights.

    One round, and two for each batch. Memory: the result, and one batch.
    """
    count, width = lists.shape
    found = np.empty((count, width - 1))
    rows_of_jobs = RowsOfJobs(lists.ravel(), np.broadcast_to(width, count))
    for jobs, ghosts, _ in ghost_batches(points, [rows_of_jobs], doing="measuring neighbours"):
        places = ghosts.places.reshape(-1, width)
        with ghosts.rows() as rows:
            measure = _measure(points, rows)
            for part in chunks(len(places), _PAIRS_AT_ONCE // width):
                ends = np.stack(np.broadcast_arrays(places[part, :1], places[part, 1:]), axis=2)
                found[jobs][part] = points.costs(measure(as_local_indices(ends.ravel()))).reshape(-1, width - 1)
        del measure, places
    return found


def _measure(points: Points, rows: Resident) -> Callable[[LocalIndices], Floats]:
    return Chords(rows) if points.is_cosine else partial(lengths, rows)


def reachability(points: Points, ends: Positions, lengths: Floats) -> Floats:
    """The mutual reachability of each edge: its length, raised to the core distances of its two `ends`.

    Up to four rounds. If the points have no core distances, it is the length and takes none.
    """
    if points.cores is None:
        return lengths
    cores = points.cores.take(points.first_equal(ends.ravel()))
    return np.maximum(lengths, np.maximum(cores[::2], cores[1::2]))
