"""The default spanner (`--spanner cells`), from an IVF search of the points against themselves.

Its edges are of three kinds:

- the exact minimum spanning tree of each IVF list (`list_trees.py`);
- each point's few nearest neighbours outside its assigned list (`probes.py`, `local_join.py`, `hubs.py`);
- bridge edges between clusters, which also make the graph connected (`bridges.py`).

A point has two neighbour lists meanwhile: `inside`, from its assigned list, and `outside`, from the others. The graph
has no worst-case guarantee. It is the same for any number of ranks and any budget.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Floats, Records
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import LocalIndices, as_local_indices
from mpimst.arrays.store import RowStore
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.points import Points
from mpimst.geometry.quantized import workspace_need
from mpimst.host.budget import LEAST_BATCH_BYTES
from mpimst.mpc.batches import batches
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import Shape
from mpimst.spanner.autotune import SearchPlan, autotune, count_sample_queries
from mpimst.spanner.bridges import bridge_edges
from mpimst.spanner.hubs import push_hubs
from mpimst.spanner.kmeans import SAMPLE_PER_CENTROID, k_means_need, max_children
from mpimst.spanner.list_trees import search_within_lists
from mpimst.spanner.local_join import local_join
from mpimst.spanner.neighbour_lists import KEY_BYTES, KeyPacking, NeighbourLists, edges_of
from mpimst.spanner.placement import IvfIndex
from mpimst.spanner.probes import probe_lists, search_room
from mpimst.spanner.tuning import LIST_SIZE, MAX_LIST_SIZE, MIN_INSIDE_WIDTH, Tuning
from mpimst.store.stage_checkpoint import NO_STAGE_CHECKPOINT, StageCheckpoint

# An edge of a list's tree seems to leave a cluster if it is this many times as long as both of these.
_LONG_BESIDE_NEIGHBOURS = 2  # its end's distance to the MIN_INSIDE_WIDTH-th neighbour
_LONG_BESIDE_TYPICAL = 1.5  # the typical edge
_DROPPED_BITS = 44  # of a length, which leaves its exponent and 8 bits of its mantissa

# Bytes, as measured with the least batches.
_BYTES_FOR_A_POINT = 76  # its place in the index, its radius, and the edges of its list's tree and of the bridges
_BYTES_PUT_AWAY = 32  # of those, the edges
_BYTES_WITHOUT_A_TREE = 36  # in their place, if only neighbours are sought
_BYTES_TO_PLACE = 30


class Spanner(NamedTuple):
    edges: list[Records]  # batches of positions `u` < `v` and their `length`. An edge may repeat
    neighbours: RowStore | None  # by local index, the keys of a neighbour list


def ivf_spanner(
    machine: Machine,
    points: Points,
    ivf: IvfIndex,
    tuning: Tuning,
    rng: Rng,
    listed: int = 0,
    checkpoint: StageCheckpoint = NO_STAGE_CHECKPOINT,
) -> Spanner:
    """A connected graph on the points, and if `listed` is not 0, that many neighbours for each.

    Rounds: a constant number for each batch. Memory: a few edges and neighbours for each local point, and a batch.
    """
    packing = KeyPacking(points.total)
    inside = NeighbourLists(len(points), tuning.inside_width, packing)
    tree_edges, longest = search_within_lists(points, ivf, inside)
    long_edge_ends = _long_edge_ends(machine, tree_edges, longest, inside)
    radii = search_radii(inside, longest, tuning)
    nearest_inside = inside.keys[:, 0].copy()
    # The search's batches can use the room of all that it does not need.
    edge_stores = [machine.put_away(tree_edges)]
    inside_keys = machine.put_away(inside.keys if listed else inside.keys[:0].copy())
    del inside, tree_edges, longest

    if ivf.depths:
        # These pass over the rows four times. Some rows can wait in the room that only the probes will need.
        room = len(points) * (KEY_BYTES * tuning.searching_width + tuning.room_for_a_point)
        with points.store.holding(slice(room // points.row_bytes)):
            edge_stores.append(machine.put_away(bridge_edges(machine, points, ivf, long_edge_ends)))
            plan = _plan(points, ivf, radii, tuning, rng)
        outside = _probe_and_join(machine, points, ivf, plan, tuning, checkpoint)
        del plan, radii
        push_hubs(machine, points, nearest_inside, outside)
    else:  # there is only one IVF list
        outside = NeighbourLists(len(points), tuning.outside_width, packing)

    nearest_outside = outside.nearest(tuning.outside_edges)
    neighbours = None
    if listed:
        outside = outside.resized(listed)
        outside.merge(inside_keys)
        neighbours = machine.put_away(outside.keys)
    del outside, inside_keys
    return Spanner([*(store.read() for store in edge_stores), *edges_to(points, nearest_outside)], neighbours)


def ivf_neighbours(machine: Machine, points: Points, ivf: IvfIndex, effort: int, k: int, rng: Rng) -> NeighbourLists:
    """Each point's k approximate nearest neighbours, by the spanner's search.

    No tree needs edges that leave an IVF list, so one neighbour list serves as both `inside` and `outside`.
    """
    tuning = Tuning(effort, k, neighbours_only=True)
    lists = NeighbourLists(len(points), max(tuning.inside_width, tuning.joined_neighbours), KeyPacking(points.total))
    longest = search_within_lists(points, ivf, lists)[1]
    if ivf.depths:
        plan = _plan(points, ivf, search_radii(lists, longest, tuning), tuning, rng)
        del longest
        probe_lists(machine, points, ivf, plan, lists, tuning, NO_STAGE_CHECKPOINT)
        if plan.has_local_join:
            joined = _outside_of(ivf, lists, tuning.joined_neighbours)
            local_join(points, ivf.assigned, joined, lists, search_room(points, tuning))
            del joined
        push_hubs(machine, points, lists.keys[:, 0], lists)
    return lists.resized(k)


def edges_to(points: Points, neighbours: NeighbourLists) -> Iterator[Records]:
    """The edges to each point's nearest candidate, then those to its second nearest, and so on."""
    packing = neighbours.packing
    for keys in neighbours.keys.T:
        found = np.flatnonzero(keys != NONE)
        yield edges_of(points.start + found, packing.ids(keys[found]), packing.distances(keys[found]))


def search_radii(inside: NeighbourLists, longest: Floats, tuning: Tuning) -> Floats:
    """Each local point's *radius*, within which a point of another IVF list could change the result.

    That is its `longest` edge in its list's tree, or its k-th distance there if that is more. k is at least 2.
    """
    k = max(tuning.core_neighbours, 2)
    return np.maximum(longest, inside.packing.distances(inside.keys[:, k - 1]))


def _plan(points: Points, ivf: IvfIndex, radii: Floats, tuning: Tuning, rng: Rng) -> SearchPlan:
    random = rng.derive("pilot")  # this string seeds the sample, so changing it would change the trees
    return autotune(points.machine, points, ivf, radii, tuning, random)


def _probe_and_join(
    machine: Machine, points: Points, ivf: IvfIndex, plan: SearchPlan, tuning: Tuning, checkpoint: StageCheckpoint
) -> NeighbourLists:
    """Each local point's nearest neighbours outside its assigned list."""
    width = tuning.outside_width
    if plan.has_local_join:
        width = max(width, tuning.joined_neighbours)
    outside = NeighbourLists(len(points), width, KeyPacking(points.total))
    probe_lists(machine, points, ivf, plan, outside, tuning, checkpoint)
    if plan.has_local_join:
        joined = outside.nearest(tuning.joined_neighbours)
        outside = outside.resized(tuning.outside_width)
        local_join(points, ivf.assigned, joined, outside, search_room(points, tuning))
    return outside


def _outside_of(ivf: IvfIndex, lists: NeighbourLists, width: int) -> NeighbourLists:
    """Each local point's first `width` neighbours that are in another IVF list. Two rounds for each batch."""
    outside = NeighbourLists(len(lists.keys), width, lists.packing)
    for part in batches(ivf.assigned.machine, len(lists.keys), 4 * lists.row_bytes):
        start, size = ivf.spans.take(ivf.assigned.local[part]).T[..., None]
        offsets = lists.packing.ids(lists.keys[part]) - start
        keys = np.where((offsets >= 0) & (offsets < size), NONE, lists.keys[part])
        keys.sort(axis=1)
        outside.keys[part] = keys[:, :width]
    return outside


def _long_edge_ends(machine: Machine, tree_edges: Records, longest: Floats, inside: NeighbourLists) -> LocalIndices:
    """The points whose `longest` edge in their list's tree seems to leave a cluster. One round."""
    # A float's bits grow about as its logarithm, so their mean is about the geometric mean. And integers add up to the
    # same sum in any order.
    local_sum = (tree_edges["length"].view(np.int64) >> _DROPPED_BITS).sum()
    bit_sum, count = machine.each([local_sum, len(tree_edges)]).sum(axis=0)
    mean_bits = bit_sum // max(count, 1)
    typical = float((mean_bits << _DROPPED_BITS).view(np.float64))

    limit = _LONG_BESIDE_NEIGHBOURS * inside.packing.distances(inside.keys[:, MIN_INSIDE_WIDTH - 1])
    return as_local_indices(np.flatnonzero(longest > np.maximum(limit, _LONG_BESIDE_TYPICAL * typical)))


def memory_need(shape: Shape, tuning: Tuning, listed: int = 0) -> int:
    """Bytes for the placement and the search: the centroids, and the more of what each adds to those."""
    centroids = shape.share * shape.d * max(shape.itemsize, 4) * 2 // LIST_SIZE  # for twice the IVF lists aimed at
    return centroids + max(_placement_need(shape), _search_need(shape, tuning, listed))


def _placement_need(shape: Shape) -> int:
    """The largest job is to split a node, whose whole sample may come to one rank.

    That job runs alone, so it can take the room of the batches that are received and sent.
    """
    if shape.n <= MAX_LIST_SIZE:
        return shape.share * _BYTES_TO_PLACE
    children = min(max_children(shape.d), -(-shape.n // LIST_SIZE))
    expected = SAMPLE_PER_CENTROID * children
    sampled = min(expected + 6 * math.isqrt(expected), shape.n)  # six standard deviations more
    sample = sampled * shape.row_bytes if shape.ranks > 1 else 0
    job = sample + k_means_need(children, shape.d, shape.itemsize)
    return shape.share * _BYTES_TO_PLACE + max(job - 2 * LEAST_BATCH_BYTES, 0)


def _search_need(shape: Shape, tuning: Tuning, listed: int) -> int:
    """The neighbour lists, the work on one IVF list, and the more of what the probes and autotuning take."""
    list_size = min(shape.n, MAX_LIST_SIZE)
    merging = tuning.outside_width + tuning.outside_edges + (listed if listed != tuning.outside_width else 0)
    keys = max(tuning.searching_width, merging, tuning.inside_width)
    for_a_point = _BYTES_FOR_A_POINT + tuning.room_for_a_point
    if tuning.neighbours_only:
        for_a_point = _BYTES_WITHOUT_A_TREE
    elif shape.spills:
        for_a_point -= _BYTES_PUT_AWAY
    elif listed:
        keys += tuning.inside_width
    neighbour_lists = KEY_BYTES * keys * (shape.share + list_size)
    # The sample's size is random, so allow half as many again. Its rows are held twice.
    sample_queries = count_sample_queries(shape.d) * 3 // 2 if shape.n > MAX_LIST_SIZE else 0
    autotuning = shape.share * _BYTES_TO_PLACE + 2 * sample_queries * shape.row_bytes
    work = workspace_need(list_size, shape.d, shape.itemsize)
    return neighbour_lists + work + max(shape.share * for_a_point, autotuning)
