"""For points of few dimensions: the exact tree, which is its own sparsest spanner; and each point's true neighbours.

The tree is found by Borůvka's steps, with a k-d tree on each rank to search for each component's lightest edge.
Edges are ordered by their length and then their ends, so the tree does not depend on which rank holds what.

    name     a component's least position
    label    a component's index in `names`, which lists those that have a point on this rank
    radius   the length of a component's lightest edge so far. No search for it need look further
"""

from functools import partial

import numpy as np

from mpimst.arrays import HIGHEST, Floats, Ints, Records, chunks, records, select, unique
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import Positions, as_positions
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.points import Points
from mpimst.kdtree import boruvka_loops as loops
from mpimst.kdtree.boxes import boxes_of, coordinates, scale_exponent
from mpimst.kdtree.boxes_loops import Boxes
from mpimst.kdtree.search import BOXES_IN_ALL, GroupSearch
from mpimst.kdtree.search_loops import FULL_PRECISION
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.lightest import LightestEdges
from mpimst.mpc.machine import Machine
from mpimst.mpc.partitions import Partitions
from mpimst.mpc.scatter import Scatter
from mpimst.mpc.shares import Shape
from mpimst.mpc.table import reduce_by_key
from mpimst.mst.levels import LEVELS
from mpimst.mst.shortcuts import components
from mpimst.spanner.cores import core_distances
from mpimst.spanner.ivf import Spanner
from mpimst.spanner.neighbour_lists import KeyPacking, NeighbourLists, edges_of
from mpimst.store.checkpoint import State
from mpimst.store.stage_checkpoint import NO_STAGE_CHECKPOINT, StageCheckpoint

# Bytes at the peak, as measured with the least batches.
_BYTES_FOR_A_POINT = 250  # in a Borůvka step
_BYTES_FOR_A_QUERY = 100  # in the search for neighbours, beside the point's neighbour list
_BYTES_FOR_A_COORDINATE = 12  # a float64 in the k-d tree, and its part of the boxes
_BYTES_FOR_A_BOX = 400  # that another rank shows

_KEY_BYTES = np.dtype(np.int64).itemsize
_KEYS_AT_ONCE = 2**14  # that are rescaled, so that the temporaries stay in the cache


def kd_spanner(
    machine: Machine,
    points: Points,
    min_samples: int | None,
    rng: Rng,
    listed: int = 0,
    checkpoint: StageCheckpoint = NO_STAGE_CHECKPOINT,
) -> Spanner:
    """The tree of the placed points, and each local point's `listed` nearest.

    With `min_samples` it is the tree of mutual reachability, which may have edges that neither the Euclidean tree nor
    the neighbour lists have.

    O(log n) steps of about 20 rounds. Memory: `memory_need`.
    """
    boxes = _kd_tree(points)
    if not min_samples:
        edges = _boruvka(machine, points, boxes, None, rng, checkpoint)
        return Spanner([edges], machine.put_away(_neighbours(machine, points, boxes, listed).keys) if listed else None)
    lists = _neighbours(machine, points, boxes, listed)
    cores = _squared_cores(points, boxes, core_distances(machine, points, lists, min_samples, False))
    return Spanner([_boruvka(machine, points, boxes, cores, rng, checkpoint)], machine.put_away(lists.keys))


def kd_neighbours(machine: Machine, points: Points, k: int) -> NeighbourLists:
    """Each local point's true k nearest, without the tree."""
    return _neighbours(machine, points, _kd_tree(points), k)


def _kd_tree(points: Points) -> Boxes:
    """Of this rank's points. Its `ids` are their positions, in the tree's order."""
    boxes = boxes_of(coordinates(points, points.positions()))
    boxes.ids[:] += points.start
    return boxes


def _squared_cores(points: Points, boxes: Boxes, cores: Distributed) -> Floats:
    """As `GroupSearch` takes them: scaled like the coordinates, in the k-d tree's order, and padded to whole leaves."""
    squares = np.full(boxes.columns.shape[1], np.inf)
    squares[: len(boxes.ids)] = np.ldexp(cores.local[boxes.ids - points.start], scale_exponent(points)) ** 2
    return squares


def _boruvka(
    machine: Machine, points: Points, boxes: Boxes, cores: Floats | None, rng: Rng, checkpoint: StageCheckpoint
) -> Records:
    """In each step every component takes its lightest edge. An edge comes twice if both of its components take it."""
    start = points.start
    size = len(boxes.ids)
    point_count = int(machine.each(size).sum())
    names = as_positions(start + np.arange(size))
    label_of_point = np.arange(size)  # by local index
    # These two are in the k-d tree's order, and last from step to step, which spares most searches.
    nearest_here = np.full((size, 2), NONE)  # each point's nearest on this rank in another component
    floors = np.zeros(size) if cores is None else cores[:size].copy()  # a lower bound on its distance, squared
    found = [edges_of(names[:0], names[:0], floors[:0])]
    if state := checkpoint.open():
        found = [edges_of(**state.arrays)]
        names, label_of_point = _merged(machine, names, label_of_point, found[0], rng)

    while (left := _count_components(machine, names, range(start, start + size))) > 1:
        halvings = point_count.bit_length()
        machine.ledger.advance("joining components", halvings - left.bit_length(), halvings)
        with machine.unstoppable():  # a step is short, and is then saved
            labels = label_of_point[boxes.ids - start]  # in the k-d tree's order
            radii = np.full(len(names), np.inf)
            loops.renew(nearest_here, labels, label_of_point, start, radii)
            search = GroupSearch(machine, boxes, names, labels, FULL_PRECISION, cores)
            nearest = _nearest(machine, search, names, radii, floors, nearest_here)
            del search, radii

            length_bits, lower, higher = (np.full(len(names), HIGHEST) for _ in range(3))
            loops.propose(nearest, labels, boxes.ids, length_bits, lower, higher)
            del labels, nearest
            proposed = records(node=names, length_bits=length_bits, lower=lower, higher=higher)
            del length_bits, lower, higher
            proposed = select(proposed, proposed["length_bits"] != HIGHEST)
            found.append(_winning_edges(machine, proposed, scale_exponent(points)))
            del proposed
            names, label_of_point = _merged(machine, names, label_of_point, found[-1], rng)
        checkpoint.mark(partial(_state, found, left))
    return np.concatenate(found)


def _count_components(machine: Machine, names: Positions, own: range) -> int:
    """Over all ranks. Each is counted by the rank that has the point that names it. One round."""
    is_named_here = (names >= own.start) & (names < own.stop)
    return int(machine.each(is_named_here.sum()).sum())


def _nearest(
    machine: Machine, search: GroupSearch, names: Positions, radii: Floats, floors: Floats, here: Ints
) -> Ints:
    """For each point that may have its component's lightest edge, the nearest point of another component.

    `here` is left with the nearest on this rank.
    """
    search.search_local(radii, floors, here)
    if machine.ranks == 1:
        return here
    search.lower_radii_by_samples(radii)
    radii = reduce_by_key(machine, names, radii, np.minimum)
    anywhere = here.copy()
    search.search_remote(radii, anywhere)
    return anywhere


def _winning_edges(machine: Machine, proposed: Records, exponent: int) -> Records:
    """Those of this rank's proposals that no other rank beats, with their lengths scaled back. Two rounds.

    They stay on this rank, where one of their ends lies, so that it can contract most of them by itself.
    """
    if machine.ranks > 1:
        sent = Scatter.by_key(machine, proposed, proposed["node"])
        proposed = select(proposed, LightestEdges(sent, "length_bits", "lower", "higher").have_won())
        del sent
    lengths = np.ldexp(proposed["length_bits"].view(np.float64), -exponent)
    return edges_of(proposed["lower"], proposed["higher"], lengths)


def _merged(machine: Machine, names: Positions, labels: Ints, edges: Records, rng: Rng) -> tuple[Positions, Ints]:
    """The `names` and each local point's label once the `edges` have joined their components."""
    # `components` takes nodes that carry a level, which is 0 here.
    nodes = Distributed(machine, names[labels] * LEVELS).take(np.stack([edges["u"], edges["v"]], axis=1))
    new_names, new_label = unique(Partitions(machine, components(machine, nodes, rng)).find(names, 0))
    return as_positions(new_names), new_label[labels]


def _state(edges: list[Records], joined: int) -> State:
    """For a checkpoint. `joined` is the number of components that the last step began with."""
    columns = {field: np.concatenate([some[field] for some in edges]) for field in ("u", "v", "length")}
    return State(columns, {"joined": joined})


def _neighbours(machine: Machine, points: Points, boxes: Boxes, width: int) -> NeighbourLists:
    """The same search, with each point as a group of its own."""
    count = len(boxes.ids)
    packing = KeyPacking(points.total)
    search = GroupSearch(machine, boxes, boxes.ids, np.arange(count), packing.mask)
    keys = np.full((count, width), NONE)
    radii = np.full(count, np.inf)
    search.search_local(radii, np.zeros(count), keys)
    if machine.ranks > 1:
        search.search_remote(radii, keys)
    lists = NeighbourLists(len(points), width, packing)
    for part in chunks(count, _KEYS_AT_ONCE // width):
        lists.keys[boxes.ids[part] - points.start] = packing.scaled(keys[part], -scale_exponent(points))
    return lists


def memory_need(shape: Shape, listed: int) -> int:
    """Beside the neighbour lists that it returns."""
    boxes = max(min(BOXES_IN_ALL, 64 * shape.ranks), 4 * shape.ranks)  # a rank shows the others from 4 to 64
    work = max(_BYTES_FOR_A_POINT, _BYTES_FOR_A_QUERY + _KEY_BYTES * listed)
    return shape.share * (_BYTES_FOR_A_COORDINATE * shape.d + work) + min(shape.n, boxes) * _BYTES_FOR_A_BOX
