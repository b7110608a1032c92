"""The probes of a search within a known radius, and the one-sided search that they serve.

Unlike the spanner's, such a query probes its assigned list too, and needs no autotuning to prune.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from mpimst.arrays import Bools, Ints, Selection
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import LocalIndices, Positions, as_local_indices, as_positions
from mpimst.arrays.store import MemoryStore
from mpimst.geometry.groups import Members
from mpimst.geometry.points import Points
from mpimst.geometry.quantized import compare
from mpimst.mpc.ghosts import RowsOfJobs
from mpimst.mpc.machine import Machine
from mpimst.spanner import probe_pruning_loops
from mpimst.spanner.beam_search import nearest_lists, node_packing
from mpimst.spanner.hierarchical_kmeans import ListAssignment, hierarchical_kmeans
from mpimst.spanner.neighbour_lists import KeyPacking, NeighbourLists
from mpimst.spanner.placement import IvfIndex, list_spans, move
from mpimst.spanner.probes import count_batches, job_batches, jobs_of_probes, search_room
from mpimst.spanner.tuning import Tuning

# A point of a list is nearer to that centroid than to the query's. So by the triangle inequality, a list that holds
# one within r of the query has a centroid at most 2 r farther than the nearest, and a gap of at most 4 r.
_WIDEST_GAP = 4.0
_PROBES_FOR_A_NODE = 2  # of the beam


def jobs_within(
    points: Points, ivf: IvfIndex, is_query: Bools, radius: float, nprobe: int
) -> Iterator[tuple[RowsOfJobs, RowsOfJobs]]:
    """For each batch of queries, the queries and the members of this rank's jobs. `is_query` is by local index."""
    row_bytes = 0 if isinstance(points.store, MemoryStore) else points.row_bytes
    most_queries = int(np.diff(points.bounds).max())
    room = search_room(points, Tuning(neighbours_only=True))
    batch_count = count_batches(most_queries, points.d, nprobe + 1, room, row_bytes)
    for batch in range(batch_count):
        points.machine.ledger.advance(f"probing up to {nprobe} IVF lists", batch, batch_count)
        part = slice(len(points) * batch // batch_count, len(points) * (batch + 1) // batch_count)
        queries = as_local_indices(part.start + np.flatnonzero(is_query[part]))
        with points.store.holding(part):
            yield jobs_of_probes(points, ivf, queries, partial(_probes_within, points, ivf, radius, nprobe))


def _probes_within(points: Points, ivf: IvfIndex, radius: float, nprobe: int, queries: LocalIndices) -> Ints:
    assigned = ivf.assigned.local[queries]
    if not ivf.depths:  # there is only one IVF list
        return assigned[:, None]
    mask = node_packing(points).mask
    nearest = nearest_lists(ivf.depths, points.local_rows, queries, nprobe, _beam_width(nprobe), mask)
    gaps = np.full(nearest.shape[1], _WIDEST_GAP)
    probe_pruning_loops.prune(nearest, assigned, np.full(len(queries), radius), gaps, mask)
    return np.column_stack([assigned, nearest])


def _beam_width(nprobe: int) -> int:
    return max(nprobe // _PROBES_FOR_A_NODE, 2)


def nearest_members(
    points: Points, members: Positions, queries: Positions, radius: float, nprobe: int, rng: Rng
) -> tuple[Positions, Positions]:
    """The one-sided search: IVF lists of the `members` alone, which the `queries` probe.

    Both are local points, and every member must come before every query. Returns some rank's share of the queries
    that have found a member within the radius, and the nearest such for each.

    The queries are placed among the members of their nearest list, so that a batch of them needs few lists.
    Rounds: those of `move`, and a few for each batch. Memory: a copy of the rows of both.
    """
    machine = points.machine
    last_member = int(machine.each(members.max(initial=-1)).max())
    assign = partial(_assign_both, len(members))
    placed, ivf, _, sources = move(machine, points, as_positions(np.append(members, queries)), rng, assign, copy=True)
    del _
    is_query = sources > last_member
    # A list's members come first in its span, which is cut short to them.
    ivf.spans.local[:, 1] = list_spans(machine, ivf.assigned.local[~is_query], ivf.spans.length).local[:, 1]

    packing = KeyPacking(points.total)
    nearest = NeighbourLists.of(packing.fillers(np.full((len(placed), 1), radius)), packing)
    for job_queries, job_members in jobs_within(placed, ivf, is_query, radius, nprobe):
        _run_jobs(placed, job_queries, job_members, sources, nearest)
    found = packing.ids(nearest.keys[:, 0])
    return sources[found >= 0], as_positions(found[found >= 0])


def _assign_both(member_count: int, machine: Machine, points: Points, chosen: Positions, rng: Rng) -> ListAssignment:
    depths, of_members, list_count = hierarchical_kmeans(machine, points, chosen[:member_count], rng)
    queries = points.local_indices_of(chosen[member_count:])
    of_queries = np.zeros(len(queries), np.int64)
    if depths:
        mask = node_packing(points).mask
        of_queries = nearest_lists(depths, points.local_rows, queries, 1, _beam_width(1), mask)[:, 0] & mask
    return ListAssignment(depths, np.append(of_members, of_queries), list_count)


def _run_jobs(points: Points, queries: RowsOfJobs, members: RowsOfJobs, ids: Ints, nearest: NeighbourLists) -> None:
    """ids: by local index, what keys call a member."""
    for jobs, ghosts, (query_indices, member_indices) in job_batches(points, queries, members, 2 * nearest.row_bytes):
        id_at = ghosts.beside(ids)
        with ghosts.rows() as store, nearest.with_ghosts(ghosts) as lists:
            query_side = Members(Selection(store, query_indices), id_at.take(query_indices), queries.sizes[jobs], lists)
            member_side = Members(Selection(store, member_indices), id_at.take(member_indices), members.sizes[jobs])
            compare(query_side, member_side, nearest.packing.mask)
        del query_side, member_side, id_at
