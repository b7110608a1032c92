"""The sparsest spanner that holds the exact tree, which is that tree; and each point's true neighbours.

Edges are ordered by their length and then their ends, so the tree does not depend on which rank holds what.
"""

from functools import partial

import numpy as np

from mpimst.arrays import HIGHEST, Array, Floats, Ints, Records, chunks, unique
from mpimst.arrays.hashing import Rng
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.points import Duplicates, Points
from mpimst.kdtree import boruvka_loops as loops
from mpimst.kdtree.boxes import boxes_of, coordinates, scale_exponent
from mpimst.kdtree.boxes_loops import Boxes
from mpimst.kdtree.search import BOXES_IN_ALL, GroupSearch
from mpimst.kdtree.search_loops import FULL_PRECISION
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.partitions import Partitions
from mpimst.mpc.shares import Shape
from mpimst.mpc.table import reduce_by_key
from mpimst.mst.levels import LEVELS
from mpimst.mst.shortcuts import components
from mpimst.spanner.cores import core_distances
from mpimst.spanner.ivf import Spanner
from mpimst.spanner.neighbour_lists import KeyPacking, NeighbourLists, edges_of
from mpimst.store.checkpoint import State
from mpimst.store.stage_checkpoint import NO_STAGE_CHECKPOINT, StageCheckpoint

# Bytes, as measured with the least batches.
_BYTES_FOR_A_POINT = 250
_BYTES_FOR_A_COORDINATE = 12
_BYTES_FOR_A_BOX = 400


def kd_spanner(
    machine: Machine,
    points: Points,
    duplicates: Duplicates,
    min_samples: int | None,
    rng: Rng,
    listed: int = 0,
    checkpoint: StageCheckpoint = NO_STAGE_CHECKPOINT,
) -> Spanner:
    """On the points that repeat no other, which come first; with each local row's `listed` nearest among them.

    With `min_samples` it is the tree of mutual reachability, which may have edges that neither the Euclidean tree nor
    the lists have.
    """
    boxes = boxes_of(coordinates(points, duplicates.distinct))
    boxes.ids[:] += points.start
    if not min_samples:
        edges = _boruvka(machine, points, boxes, None, rng, checkpoint)
        return Spanner([edges], _neighbours(machine, points, boxes, listed) if listed else None)
    lists = _neighbours(machine, points, boxes, listed)
    cores = _squared_cores(points, boxes, core_distances(machine, points, duplicates.first, lists, min_samples, False))
    return Spanner([_boruvka(machine, points, boxes, cores, rng, checkpoint)], lists)


def _squared_cores(points: Points, boxes: Boxes, cores: Distributed) -> Floats:
    """As `GroupSearch` takes them."""
    squares = np.full(boxes.columns.shape[1], np.inf)
    squares[: len(boxes.ids)] = np.ldexp(cores.local[boxes.ids - points.start], scale_exponent(points)) ** 2
    return squares


def _boruvka(
    machine: Machine, points: Points, boxes: Boxes, cores: Floats | None, rng: Rng, checkpoint: StageCheckpoint
) -> Records:
    """In each step every component takes its lightest edge, in about 20 rounds. An edge may come twice."""
    start = points.start
    size = len(boxes.ids)
    count = int(machine.each(size).sum())
    names = start + np.arange(size)  # of the components that have a point here
    by_place = np.arange(size)  # each point's label, which is its component's place in `names`
    nearest_here = np.full((size, 2), NONE)
    floors = np.zeros(size) if cores is None else cores[:size].copy()
    found = [edges_of(names[:0], names[:0], floors[:0])]
    if state := checkpoint.open():
        found = [edges_of(**state.arrays)]
        names, by_place = _merged(machine, names, by_place, found[0], rng)
    while (left := _count(machine, names, range(start, start + size))) > 1:
        machine.ledger.advance("joining components", count.bit_length() - left.bit_length(), count.bit_length())
        with machine.unstoppable():  # it is short, and is then saved
            labels = by_place[boxes.ids - start]
            reaches = np.full(len(names), np.inf)
            loops.renew(nearest_here, labels, by_place, start, reaches)
            groups = GroupSearch(machine, boxes, names, labels, FULL_PRECISION, cores)
            nearest = _nearest(machine, groups, names, reaches, floors, nearest_here)
            del groups, reaches
            best = np.full((3, len(names)), HIGHEST)
            loops.choose(nearest, labels, boxes.ids, best[0], best[1], best[2])
            del labels, nearest
            found.append(_lightest(machine, names, best, scale_exponent(points)))
            del best
            names, by_place = _merged(machine, names, by_place, found[-1], rng)
        checkpoint.mark(partial(_state, found, left))
    return np.concatenate(found)


def _count(machine: Machine, names: Ints, own: range) -> int:
    """Of all components. Each is named after one of its points."""
    return int(machine.each(((names >= own.start) & (names < own.stop)).sum()).sum())


def _nearest(machine: Machine, groups: GroupSearch, names: Ints, reaches: Floats, floors: Floats, here: Ints) -> Ints:
    """For the points that may have their group's lightest edge. `here` is left with the nearest on this rank."""
    groups.search_local(reaches, floors, here)
    if machine.ranks == 1:
        return here
    groups.lower_radii_by_samples(reaches)
    reaches = _least(machine, names, reaches)
    anywhere = here.copy()
    groups.search_remote(reaches, anywhere)
    return anywhere


def _lightest(machine: Machine, names: Ints, best: Ints, exponent: int) -> Records:
    """Those of this rank's `best` edges that no other rank beats. Its rows are as `choose` leaves them."""
    won = np.flatnonzero(best[0] != HIGHEST)
    for keys in best:
        won = won[keys[won] == _least(machine, names[won], keys[won])]
    lengths, lower, higher = best.take(won, axis=1)
    return edges_of(lower, higher, np.ldexp(lengths.view(np.float64), -exponent))


def _least(machine: Machine, names: Ints, values: Array) -> Array:
    return reduce_by_key(machine, names, values, np.minimum) if machine.ranks > 1 else values


def _merged(machine: Machine, names: Ints, labels: Ints, edges: Records, rng: Rng) -> tuple[Ints, Ints]:
    """This rank's components once the `edges` join them, and each point's place among those."""
    ends = Distributed(machine, names[labels] * LEVELS).take(np.stack([edges["u"], edges["v"]], axis=1))
    names, places = unique(Partitions(machine, components(machine, ends, rng)).find(names, 0))
    return names, places[labels]


def _state(edges: list[Records], joined: int) -> State:
    columns = {field: np.concatenate([some[field] for some in edges]) for field in ("u", "v", "length")}
    return State(columns, {"joined": joined})


def _neighbours(machine: Machine, points: Points, boxes: Boxes, width: int) -> NeighbourLists:
    """Each point is a group of its own."""
    count = len(boxes.ids)
    packing = KeyPacking(points.length)
    groups = GroupSearch(machine, boxes, boxes.ids, np.arange(count), packing.mask)
    keys = np.full((count, width), NONE)
    reaches = np.full(count, np.inf)
    groups.search_local(reaches, np.zeros(count), keys)
    if machine.ranks > 1:
        groups.search_remote(reaches, keys)
    lists = NeighbourLists(len(points.local), width, packing)
    for part in chunks(count, 2**14 // width):
        lists.keys[boxes.ids[part] - points.start] = packing.scaled(keys[part], -scale_exponent(points))
    return lists


def memory_need(shape: Shape, listed: int) -> int:
    """Beside the lists that it returns."""
    boxes = min(shape.n, max(min(BOXES_IN_ALL, 64 * shape.ranks), 4 * shape.ranks)) * _BYTES_FOR_A_BOX
    return shape.share * (_BYTES_FOR_A_COORDINATE * shape.d + max(_BYTES_FOR_A_POINT, 100 + 8 * listed)) + boxes
