"""Chained Lin-Kernighan on one cyclic tour (Martin, Otto and Felten, 1991).

1. *Descend* to a local optimum: take an active city from a queue, look for an improving chain of 3-opt moves that
   starts at one of its two tour edges, and apply it. The ends of the edges that changed become active again.
2. *Kick* the tour by a random double bridge, and descend from the eight cities that it touched.
3. Keep the outcome if it is shorter than the tour before the kick, and else undo it. Repeat from 2.

An edge whose length is given as FIXED is never removed. The tour's arrays are in `tour_loops.py`, the search for a
chain in `chain_loops.py`, and the `Path` by which a chain or a kick describes a new tour in `path_loops.py`.
"""

from typing import Any, NamedTuple

import numpy as np

from mpimst.arrays import Bools
from mpimst.host.compiler.declare import Bools1D, Int32s1D, Int64s1D, Int64s2D, helper, kernel
from mpimst.tsp.chain_loops import LEAST_GAIN, Candidates, ClosingCache, find_chain, most_segments
from mpimst.tsp.lengths_loops import Cities
from mpimst.tsp.path_loops import FIRST, LAST, Buffer, Path, end_slot, longest_segment, write_path
from mpimst.tsp.tour_loops import FIXED, ArrayTour, UndoLog, commit, roll_back, wrap

LEAST_CITIES = 4  # fewer have only one tour

# Random numbers come from Park and Miller's "minimal standard" generator, which has two published multipliers.
RANDOM_MODULUS = 2**31 - 1
_MULTIPLIER = 48271
_OTHER_MULTIPLIER = 16807

_BRIDGE_EDGES = 4  # that a double bridge removes
_WALK_STEPS = 10  # from one of those edges to the next. A short walk keeps the kick local, and so its repair cheap


class ActiveQueue(NamedTuple):
    """The cities whose don't-look bit is off, first in and first out. Each is in it at most once."""

    ring: Int32s1D  # a circular buffer, with room for all cities
    is_queued: Bools1D  # by city
    front: Int64s1D  # one number: the index in `ring` of the next city
    waiting: Int64s1D  # one number: of cities in the queue

    @classmethod
    def of(cls, is_active: Bools) -> "ActiveQueue":
        active = np.flatnonzero(is_active)
        ring = np.zeros(len(is_active), np.int32)
        ring[: len(active)] = active
        return cls(ring, is_active.copy(), front=np.array([0]), waiting=np.array([len(active)]))


class Workspace(NamedTuple):
    """The search's scratch arrays, since a kernel allocates nothing."""

    segments: Int64s2D  # of the path that is being tried
    cuts: Int64s1D  # the slots after which a double bridge cuts the tour, in rising order
    cache: ClosingCache
    buffer: Buffer
    log: UndoLog

    @classmethod
    def of(cls, tour: ArrayTour, depth: int) -> "Workspace":
        size = len(tour.city_at)
        return cls(
            segments=np.zeros((max(most_segments(depth), _BRIDGE_EDGES), 2), np.int64),
            cuts=np.zeros(_BRIDGE_EDGES, np.int64),
            cache=ClosingCache.empty(size),
            buffer=Buffer.empty(size),
            log=UndoLog.of(tour),
        )


@kernel
def chained_lin_kernighan(
    cities: Cities,
    candidates: Candidates,
    tour: ArrayTour,
    queue: ActiveQueue,
    work: Workspace,
    depth: int,
    kicks: int,
    seed: int,
) -> None:
    """Shorten `tour` in place, by chains of at most `depth` moves, and `kicks` attempts at a kick.

    The tour has LEAST_CITIES or more. `queue` has the cities to start from, and 0 < seed < RANDOM_MODULUS.
    """
    # Trial 0 is the first descent, with no kick. It shares the loop so that the descent is compiled only once.
    for trial in range(kicks + 1):
        removed = 0.0
        gain = 0.0
        if trial > 0:
            # By both multipliers, so that this kick does not repeat the numbers that the last one's walk drew.
            seed = _next_random(seed * _OTHER_MULTIPLIER % RANDOM_MODULUS)
            if not _choose_cuts(candidates, tour, work.cuts, seed):
                continue
            for slot in work.cuts:
                removed += tour.length_after[slot]
            bridged = _double_bridge(work.segments, work.cuts, len(tour.city_at))
            gain = removed - _apply(cities, tour, queue, work, bridged)

        gain += _descend(cities, candidates, tour, queue, work, depth)

        if trial == 0 or gain > removed * LEAST_GAIN:
            commit(tour, work.log)
        else:
            roll_back(tour, work.log)


@helper
def _descend(
    cities: Cities, candidates: Candidates, tour: ArrayTour, queue: ActiveQueue, work: Workspace, depth: int
) -> float:
    """Apply improving chains until no city is active. Returns by how much the tour has become shorter."""
    total_gain = 0.0
    while queue.waiting[0] > 0:
        t1 = _pop(queue)
        for direction in (1, -1):
            path, gain = find_chain(cities, candidates, tour, work.cache, work.segments, t1, direction, depth)
            if gain > 0:
                _apply(cities, tour, queue, work, path)
                total_gain += gain
                break
    return total_gain


@helper
def _apply(cities: Cities, tour: ArrayTour, queue: ActiveQueue, work: Workspace, path: Path) -> float:
    """Make the path the tour, and activate both ends of each new edge. Returns the length of the new edges."""
    anchor = longest_segment(path)  # which stays in place, so that the fewest cities move
    for ahead in range(path.used):
        segment = (anchor + ahead) % path.used
        next_segment = (segment + 1) % path.used
        _push(queue, tour.city_at[end_slot(tour, path, segment, LAST)])
        _push(queue, tour.city_at[end_slot(tour, path, next_segment, FIRST)])
    return write_path(cities, tour, path, anchor, work.buffer, work.log)


@helper
def _choose_cuts(candidates: Candidates, tour: ArrayTour, cuts: Any, seed: int) -> bool:
    """Fill `cuts` with the slots of four cities on a random walk along candidate edges, in rising order.

    Returns False, and the kick is given up, if it draws a city twice or one whose next edge is FIXED.
    """
    city = seed % len(tour.city_at)
    for found in range(_BRIDGE_EDGES):
        for _ in range(_WALK_STEPS):
            seed = _next_random(seed)
            city = candidates.city[city, seed % candidates.city.shape[1]]
        slot = tour.slot_of[city]
        if tour.length_after[slot] == FIXED:
            return False

        # A step of insertion sort.
        index = found
        while index > 0 and cuts[index - 1] > slot:
            cuts[index] = cuts[index - 1]
            index -= 1
        if index > 0 and cuts[index - 1] == slot:
            return False
        cuts[index] = slot
    return True


@helper
def _double_bridge(segments: Any, cuts: Any, size: int) -> Path:
    """The cuts divide the tour into A B C D. Returns the path D C B A, in which no segment is reversed.

    That exchanges four edges in a way that is not sequential, so that a chain does not simply undo it.
    """
    for piece in range(_BRIDGE_EDGES):  # A is 0, and begins just after the first cut
        next_cut = cuts[piece + 1] if piece + 1 < _BRIDGE_EDGES else cuts[0] + size
        segment = _BRIDGE_EDGES - 1 - piece
        segments[segment, FIRST] = cuts[piece] - cuts[0]
        segments[segment, LAST] = next_cut - cuts[0] - 1
    return Path(segments, _BRIDGE_EDGES, wrap(cuts[0] + 1, size), 1)


@helper
def _push(queue: ActiveQueue, city: int) -> None:
    if not queue.is_queued[city]:
        queue.ring[wrap(queue.front[0] + queue.waiting[0], len(queue.ring))] = city
        queue.is_queued[city] = True
        queue.waiting[0] += 1


@helper
def _pop(queue: ActiveQueue) -> int:
    city = queue.ring[queue.front[0]]
    queue.is_queued[city] = False
    queue.front[0] = wrap(queue.front[0] + 1, len(queue.ring))
    queue.waiting[0] -= 1
    return city


@helper
def _next_random(seed: int) -> int:
    return seed * _MULTIPLIER % RANDOM_MODULUS
