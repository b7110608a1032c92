"""The sparsest spanner that holds the exact tree, which is that tree; and each point's true neighbours.

Edges are ordered by their length and then their ends, so the tree does not depend on which rank holds what.
"""

from functools import partial

import numpy as np

from mpimst.arrays import HIGHEST, Array, Floats, Ints, Records, unique
from mpimst.arrays.hashing import Rng
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.points import Points
from mpimst.kdtree import boruvka_loops as loops
from mpimst.kdtree.boxes import boxes_of, coordinates
from mpimst.kdtree.boxes_loops import Boxes
from mpimst.kdtree.search import BOXES_IN_ALL, Groups
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.partitions import Partitions
from mpimst.mpc.shares import Shape
from mpimst.mpc.table import reduce_by_key
from mpimst.mst.levels import LEVELS
from mpimst.mst.shortcuts import components
from mpimst.spanner.cells import Spanner
from mpimst.spanner.lists import KeyPacking, NeighbourLists, edges_of
from mpimst.store.bookmark import NO_BOOKMARK, Bookmark
from mpimst.store.checkpoint import State

# Bytes, as measured with the least waves.
_BYTES_FOR_A_POINT, _BYTES_FOR_A_COORDINATE, _BYTES_FOR_A_BOX = 250, 12, 400


def kd_spanner(
    machine: Machine, points: Points, ids: Ints, rng: Rng, listed: int = 0, bookmark: Bookmark = NO_BOOKMARK
) -> Spanner:
    """On the points `ids`, which come first; with each local row's `listed` nearest among them."""
    boxes, packing = boxes_of(coordinates(points, ids)), KeyPacking(points.length)
    boxes.ids[:] += points.start
    edges = _boruvka(machine, boxes, points.start, packing, rng, bookmark)
    return Spanner([edges], _neighbours(machine, points, boxes, packing, listed) if listed else None)


def _boruvka(machine: Machine, boxes: Boxes, start: int, packing: KeyPacking, rng: Rng, bookmark: Bookmark) -> Records:
    """In each step every component takes its lightest edge, in about 20 rounds. An edge may come twice."""
    places, count = boxes.ids - start, int(machine.each(len(boxes.ids)).sum())
    names, by_place = start + np.arange(len(places)), np.arange(len(places))
    keys, floors = np.full((len(places), 1), NONE), np.zeros(len(places))
    found = [edges_of(places[:0], places[:0], floors[:0])]
    if state := bookmark.open():
        found = [edges_of(**state.arrays)]
        names, by_place = _merged(machine, names, by_place, found[0], rng)
    while (left := _count(machine, names, range(start, start + len(places)))) > 1:
        machine.ledger.advance("joining components", count.bit_length() - left.bit_length(), count.bit_length())
        with machine.unstoppable():  # it is short, and is then saved
            labels, reaches, best = by_place[places], np.full(len(names), np.inf), np.full((2, len(names)), HIGHEST)
            loops.renew(keys.ravel(), labels, by_place, start, packing.mask, reaches)
            nearest = _nearest(machine, Groups(machine, boxes, names, labels, packing), names, reaches, floors, keys)
            loops.choose(nearest.ravel(), labels, boxes.ids, packing.mask, best)
            del labels, reaches, nearest
            found.append(_lightest(machine, names, best, packing))
            del best
            names, by_place = _merged(machine, names, by_place, found[-1], rng)
        bookmark.mark(partial(_state, found, left))
    return np.concatenate(found)


def _count(machine: Machine, names: Ints, own: range) -> int:
    """Of all components. Each is named after one of its points."""
    return int(machine.each(((names >= own.start) & (names < own.stop)).sum()).sum())


def _nearest(machine: Machine, groups: Groups, names: Ints, reaches: Floats, floors: Floats, keys: Ints) -> Ints:
    """For the points that may have their group's lightest edge. `keys` is left with the nearest on this rank."""
    groups.search_here(reaches, floors, keys)
    if machine.ranks > 1:
        groups.meet_envoys(reaches)
        groups.search_abroad(_least(machine, names, reaches), keys := keys.copy())
    return keys


def _lightest(machine: Machine, names: Ints, best: Ints, packing: KeyPacking) -> Records:
    """Those of this rank's `best` edges that no other rank beats."""
    won = np.flatnonzero((best[0] == _least(machine, names, best[0])) & (best[0] != HIGHEST))
    keys, higher = best[:, won[best[1, won] == _least(machine, names[won], best[1, won])]]
    return edges_of(packing.ids(keys), higher, packing.distances(keys))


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


def _neighbours(machine: Machine, points: Points, boxes: Boxes, packing: KeyPacking, width: int) -> NeighbourLists:
    """Each point is a group of its own."""
    count = len(boxes.ids)
    groups, keys = Groups(machine, boxes, boxes.ids, np.arange(count), packing), np.full((count, width), NONE)
    groups.search_here(reaches := np.full(count, np.inf), np.zeros(count), keys)
    if machine.ranks > 1:
        groups.search_abroad(reaches, keys)
    lists = NeighbourLists(len(points.local), width, packing)
    lists.keys[boxes.ids - points.start] = keys
    return lists


def memory_need(shape: Shape, listed: int) -> int:
    """Beside the lists that it returns."""
    boxes = min(shape.n, max(min(BOXES_IN_ALL, 64 * shape.ranks), 4 * shape.ranks)) * _BYTES_FOR_A_BOX
    return shape.share * (_BYTES_FOR_A_COORDINATE * shape.d + max(_BYTES_FOR_A_POINT, 100 + 8 * listed)) + boxes
