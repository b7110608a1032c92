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
from itertools import islice
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Floats, Records
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import LocalIndices, as_local_indices
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.points import Points
from mpimst.geometry.quantized import workspace_need
from mpimst.host.budget import LEAST_BATCH_BYTES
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
from mpimst.spanner.probes import ROOM_FOR_A_POINT, probe_lists
from mpimst.spanner.tuning import LIST_SIZE, MAX_LIST_SIZE, MIN_INSIDE_WIDTH, Tuning
from mpimst.store.stage_checkpoint import NO_STAGE_CHECKPOINT, StageCheckpoint

# An edge of a list's tree seems to leave a cluster if it is this many times as long as both of these.
_LONG_BESIDE_NEIGHBOURS = 2  # its end's distance to the MIN_INSIDE_WIDTH-th neighbour
_LONG_BESIDE_TYPICAL = 1.5  # the typical edge
_DROPPED_BITS = 44  # of a length, which leaves its exponent and 8 bits of its mantissa

# Bytes, as measured with the least batches.
_BYTES_FOR_A_POINT = 10
_BYTES_TO_PLACE = 30
_BYTES_FOR_A_KEY = KEY_BYTES + 2  # with its share of the temporaries


class Spanner(NamedTuple):
    edges: list[Records]  # batches of positions `u` < `v` and their `length`. An edge may repeat
    neighbours: NeighbourLists | None  # by local index


def ivf_spanner(
    machine: Machine,
    points: Points,
    ivf: IvfIndex,
    tuning: Tuning,
    rng: Rng,
    listed: int = 0,
    checkpoint: StageCheckpoint = NO_STAGE_CHECKPOINT,
) -> Spanner:
    """A connected graph on the distinct points, and if `listed` is not 0, that many neighbours for each.

    Rounds: a constant number for each batch. Memory: a few edges and neighbours for each local point, and a batch.
    """
    inside = NeighbourLists(len(points.local), tuning.inside_width, KeyPacking(points.length))
    tree_edges, longest = search_within_lists(points, ivf, inside)
    outside = _search_outside(machine, points, ivf, inside, longest, tuning, rng, checkpoint)
    edges = [tree_edges]
    if ivf.depths:
        edges.append(bridge_edges(machine, points, ivf, _long_edge_ends(machine, tree_edges, longest, inside)))
    neighbours = _merged(inside, outside, listed) if listed else None
    del inside
    edges.extend(islice(edges_to(points, outside), tuning.outside_edges))
    return Spanner(edges, neighbours)


def ivf_neighbours(machine: Machine, points: Points, ivf: IvfIndex, effort: int, k: int, rng: Rng) -> NeighbourLists:
    """Each distinct point's k approximate nearest neighbours, by the spanner's search but in less memory."""
    tuning = Tuning(effort, k, neighbours_only=True)
    inside = NeighbourLists(len(points.local), tuning.inside_width, KeyPacking(points.length))
    longest = search_within_lists(points, ivf, inside)[1]
    outside = _search_outside(machine, points, ivf, inside, longest, tuning, rng, NO_STAGE_CHECKPOINT)
    return _merged(inside, outside, k)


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


def _search_outside(
    machine: Machine,
    points: Points,
    ivf: IvfIndex,
    inside: NeighbourLists,
    longest: Floats,
    tuning: Tuning,
    rng: Rng,
    checkpoint: StageCheckpoint,
) -> NeighbourLists:
    """Each local point's nearest neighbours outside its assigned list."""
    if not ivf.depths:  # there is only one IVF list
        return NeighbourLists(len(points.local), tuning.outside_width, inside.packing)
    random = rng.derive("pilot")  # this string seeds the sample, so changing it would change the trees
    plan = autotune(machine, points, ivf, search_radii(inside, longest, tuning), tuning, random)
    outside = _probe_and_join(machine, points, ivf, plan, tuning, checkpoint)
    push_hubs(machine, points, ivf.members(), inside, outside)
    return outside


def _probe_and_join(
    machine: Machine, points: Points, ivf: IvfIndex, plan: SearchPlan, tuning: Tuning, checkpoint: StageCheckpoint
) -> NeighbourLists:
    width = tuning.outside_width
    if plan.has_local_join:
        width = max(width, tuning.joined_neighbours)
    outside = NeighbourLists(len(points.local), width, KeyPacking(points.length))
    probe_lists(machine, points, ivf, plan, outside, checkpoint)
    if plan.has_local_join:
        joined = outside.nearest(tuning.joined_neighbours)
        outside = outside.nearest(tuning.outside_width)
        local_join(machine, points, ivf.assigned, joined, outside)
    return outside


def _merged(inside: NeighbourLists, outside: NeighbourLists, width: int) -> NeighbourLists:
    neighbours = NeighbourLists(len(inside.keys), width, inside.packing)
    neighbours.merge(inside, outside)
    return neighbours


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


def memory_need(shape: Shape, tuning: Tuning) -> int:
    """Bytes for the placement and the search: the centroids, and the more of what each adds to those."""
    centroids = shape.share * shape.d * max(shape.itemsize, 4) * 2 // LIST_SIZE  # for twice the IVF lists aimed at
    return centroids + max(_placement_need(shape), _search_need(shape, tuning))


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


def _search_need(shape: Shape, tuning: Tuning) -> int:
    """The neighbour lists, the work on one IVF list, and the more of what the probes and autotuning take."""
    list_size = min(shape.n, MAX_LIST_SIZE)
    keys = tuning.inside_width + tuning.outside_width + tuning.joined_neighbours
    neighbour_lists = _BYTES_FOR_A_KEY * keys * (shape.share + list_size)
    probes = shape.share * (_BYTES_FOR_A_POINT + ROOM_FOR_A_POINT)
    # The sample's size is random, so allow half as many again. Its rows are held twice.
    sample_queries = count_sample_queries(shape.d) * 3 // 2 if shape.n > MAX_LIST_SIZE else 0
    autotuning = shape.share * _BYTES_TO_PLACE + 2 * sample_queries * shape.row_bytes
    return neighbour_lists + workspace_need(list_size, shape.d, shape.itemsize) + max(probes, autotuning)
