"""The default spanner (`--spanner cells`), from an IVF search of the points against themselves.

Its edges are of three kinds:

- the exact minimum spanning tree of each IVF list (`list_trees.py`);
- each point's few nearest neighbours outside its assigned list (`search.py`);
- bridge edges between clusters, which also make the graph connected (`representatives.py`, `bridges.py`).

A point has two neighbour lists meanwhile: `inside`, from its assigned list, and `outside`, from the others. The graph
has no worst-case guarantee. It is the same for any number of ranks and any budget.
"""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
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
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import roll
from mpimst.mpc.shares import Shape
from mpimst.spanner import representatives, sample
from mpimst.spanner.accuracy import EXACT, Accuracy
from mpimst.spanner.autotune import SCORED_NEIGHBOURS
from mpimst.spanner.bridges import bridge_edges
from mpimst.spanner.flat_depths import flatten, max_flat_children
from mpimst.spanner.kmeans import SAMPLE_PER_CENTROID, k_means_need, max_children
from mpimst.spanner.list_trees import search_within_lists
from mpimst.spanner.neighbour_lists import KEY_BYTES, KeyPacking, NeighbourLists, edges_of
from mpimst.spanner.placement import IvfIndex
from mpimst.spanner.representatives import link_representatives
from mpimst.spanner.sample import Sample, draw_samples
from mpimst.spanner.search import search_outside
from mpimst.spanner.tuning import LIST_SIZE, MAX_LIST_SIZE, MIN_INSIDE_WIDTH, Tuning
from mpimst.store.stage_checkpoint import NO_STAGE_CHECKPOINT, StageCheckpoint

_GROUP_REACH = 2  # times a point's distance to its MIN_INSIDE_WIDTH-th neighbour: a longer edge leaves its group
_LONG_BESIDE_TYPICAL = 1.5  # times the typical edge: a shorter one weighs too little to need a representative
_DROPPED_BITS = 44  # of a length, which leaves its exponent and 8 bits of its mantissa

# Bytes, as measured with the least batches.
_BYTES_FOR_A_POINT = 76  # its place in the index, its radius, and the edges of its list's tree and of the bridges
_BYTES_PUT_AWAY = 32  # of those, the edges
_BYTES_WITHOUT_A_TREE = 36  # in their place, if only neighbours are sought
_BYTES_TO_PLACE = 30


class Spanner(NamedTuple):
    edges: list[Records]  # batches of positions `u` < `v` and their `length`. An edge may repeat
    neighbours: RowStore | None  # by local index, the keys of a neighbour list
    accuracy: Accuracy = EXACT


def ivf_spanner(
    machine: Machine,
    points: Points,
    ivf: IvfIndex,
    tuning: Tuning,
    rng: Rng,
    listed: int = 0,
    checkpoint: StageCheckpoint = NO_STAGE_CHECKPOINT,
) -> Spanner:
    """A connected graph on the points, and if `listed` is not 0, that many neighbours for each. Flattens `ivf`.

    Rounds: a constant number for each batch. Memory: a few edges and neighbours for each local point, and a batch.
    """
    packing = KeyPacking(points.total)
    inside = NeighbourLists(len(points), tuning.inside_width, packing)
    tree_edges, longest, stakes, own_lists, means = search_within_lists(points, ivf, inside)
    if not ivf.depths:  # there is only one IVF list
        return Spanner([tree_edges], machine.put_away(inside.resized(listed).keys) if listed else None)

    chosen, reach = _representatives(points, ivf, tree_edges, stakes, inside)
    # The search's batches can use the room of all that it does not need.
    edge_stores = [machine.put_away(tree_edges)]
    del tree_edges
    with _holding_some_rows(points, tuning.room_for_a_point):
        samples = _samples(points, ivf, inside, stakes, tuning, rng)
    del stakes
    radii = search_radii(inside, longest, tuning)
    # Nothing that is farther than this can change the tree or the neighbours, but for the bridges.
    fillers = packing.fillers(np.maximum(longest, packing.distances(inside.keys[:, -1])))
    nearest_inside = inside.keys[:, 0].copy()
    inside_keys = machine.put_away(inside.keys if listed else inside.keys[:0].copy())
    del inside, longest

    with _holding_some_rows(points, KEY_BYTES * tuning.searching_width + tuning.room_for_a_point):
        links = link_representatives(points, ivf.assigned.local, chosen, reach, rng.derive("representatives"))
        edge_stores.append(machine.put_away(bridge_edges(machine, points, ivf, links)))

    flatten(ivf, own_lists, means)
    del means
    outside = NeighbourLists.of(fillers[:, None].repeat(tuning.outside_width, axis=1), packing)
    del fillers
    accuracy = search_outside(points, ivf, samples, radii, nearest_inside, outside, tuning, checkpoint)
    del radii, nearest_inside
    outside.drop_fillers()

    nearest_outside = outside.nearest(tuning.outside_edges)
    neighbours = None
    if listed:
        outside = outside.resized(listed)
        outside.merge(inside_keys)
        neighbours = machine.put_away(outside.keys)
    del outside, inside_keys
    edges = [*(store.read() for store in edge_stores), *edges_to(points, nearest_outside)]
    return Spanner(edges, neighbours, accuracy)


def ivf_neighbours(machine: Machine, points: Points, ivf: IvfIndex, effort: int, k: int, rng: Rng) -> NeighbourLists:
    """Each point's k approximate nearest neighbours, by the spanner's search.

    No tree needs edges that leave an IVF list, so one neighbour list serves as both `inside` and `outside`.
    """
    tuning = Tuning(effort, k, neighbours_only=True)
    lists = NeighbourLists(len(points), max(tuning.inside_width, tuning.joined_neighbours), KeyPacking(points.total))
    longest, stakes, own_lists, means = search_within_lists(points, ivf, lists)[1:]
    if ivf.depths:
        samples = _samples(points, ivf, lists, stakes, tuning, rng)
        radii = search_radii(lists, longest, tuning)
        flatten(ivf, own_lists, means)
        del longest, stakes, means
        search_outside(points, ivf, samples, radii, lists.keys[:, 0], lists, tuning, NO_STAGE_CHECKPOINT)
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


def _holding_some_rows(points: Points, bytes_for_a_point: int) -> AbstractContextManager[None]:
    """For work that passes over the rows of a scratch file: some can wait in room that only the probes will need."""
    return points.store.holding(slice(len(points) * bytes_for_a_point // points.row_bytes))


def _samples(
    points: Points, ivf: IvfIndex, inside: NeighbourLists, stakes: Floats, tuning: Tuning, rng: Rng
) -> tuple[Sample, Sample]:
    return draw_samples(points, ivf.assigned.local, inside, stakes, _sample_widths(tuning), rng.derive("samples"))


def _sample_widths(tuning: Tuning) -> list[int]:
    return [SCORED_NEIGHBOURS + 1, tuning.recalled]


def _representatives(
    points: Points, ivf: IvfIndex, tree_edges: Records, stakes: Floats, inside: NeighbourLists
) -> tuple[LocalIndices, Floats]:
    """Each list's first point, and those by which its tree enters a group; and the groups' reach. Two rounds."""
    # A float's bits grow about as its logarithm, so their mean is about the geometric mean. And integers add up to the
    # same sum in any order.
    local_sum = (tree_edges["length"].view(np.int64) >> _DROPPED_BITS).sum()
    bit_sum, count = points.machine.each([local_sum, len(tree_edges)]).sum(axis=0)
    mean_bits = bit_sum // max(count, 1)
    typical = float((mean_bits << _DROPPED_BITS).view(np.float64))

    reach = _GROUP_REACH * inside.packing.distances(inside.keys[:, MIN_INSIDE_WIDTH - 1])
    reach = np.maximum(reach, _LONG_BESIDE_TYPICAL * typical)
    is_first = roll(points.machine, ivf.assigned.local) != ivf.assigned.local
    chosen = as_local_indices(np.flatnonzero(is_first | (stakes > reach)))
    return chosen, reach[chosen]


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
    """The neighbour lists, and the more of what the probes and the work before them take."""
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
    before_the_probes = 0
    if shape.n > MAX_LIST_SIZE:
        samples = sample.memory_need(shape, _sample_widths(tuning))
        before_the_probes = shape.share * _BYTES_TO_PLACE + max(samples, representatives.memory_need(shape))
    work = workspace_need(list_size, shape.d, shape.itemsize)
    # To rank centroids takes their rows as ghosts, and as much again and their codes in the kernel.
    ranked = min(max_flat_children(shape.d), 2 * shape.n // LIST_SIZE)
    work = max(work, ranked * shape.d * (2 * max(shape.itemsize, 4) + 2))
    return neighbour_lists + max(work + shape.share * for_a_point, before_the_probes)
