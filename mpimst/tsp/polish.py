"""A shorter tour: which sweeps of local search run, and in what order."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from mpimst.arrays import Array, Ints, records
from mpimst.arrays.hashing import Rng
from mpimst.geometry.points import Points
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index
from mpimst.mpc.sort import sort
from mpimst.mpc.table import reduce_by_key
from mpimst.spanner.tuning import MAX_CELL_SIZE
from mpimst.store.bookmark import Bookmark
from mpimst.store.checkpoint import State
from mpimst.tsp.best import MOST_STOPS, best_order
from mpimst.tsp.parts import beside_longest, kept_together, stretches, tiles
from mpimst.tsp.search import Effort
from mpimst.tsp.shortcut import Order, tour_length
from mpimst.tsp.sweeps import IDLE, Tour

# Stops in a part, at most. A move takes time in proportion to them, so the many moves of the first sweep get few.
FIRST_PART, TILE, STRETCH = 2**10, 2**13, 2**14
_LEAST_KICKS = 4000  # in a turn
_WORTH_ANOTHER = 0.0003  # of the tour's length, gained by the last turn, at a kick for each point


def polished(
    machine: Machine,
    points: Points,
    tour: Order,
    first: Ints,
    partners: Array,
    level: int,
    rng: Rng,
    bookmark: Bookmark,
) -> Order:
    """The tour stays as it is unless the outcome is shorter."""
    stops = polish(machine, points, tour.stops, first, partners, level, rng, bookmark)
    length = tour_length(machine, points, stops)
    return Order(stops, length) if length < tour.length else tour


def polish(
    machine: Machine, points: Points, order: Ints, first: Ints, partners: Ints, level: int, rng: Rng, bookmark: Bookmark
) -> Ints:
    """`first` is the first row that equals each local one, and `partners` its candidates. Equal rows stay together."""
    if points.is_cosine and points.length <= MOST_STOPS:  # with no triangle inequality, equal rows may do better apart
        return best_order(machine, points, order)
    tour = Tour(machine, points, order[Distributed(machine, first).take(order) == order], partners)
    if tour.n <= MOST_STOPS:
        tour.stops["point"] = best_order(machine, points, tour.order)
    else:
        _in_turns(tour, level, rng, bookmark)
    if tour.n == points.length:
        return tour.order.copy()
    told = np.append(np.full(len(first), -1), index(machine, len(tour.order)))
    position = reduce_by_key(machine, np.append(first, tour.order), told, np.maximum)[: len(first)]
    return sort(machine, records(position=position, point=points.ids()), "position")["point"].copy()


def _in_turns(tour: Tour, level: int, rng: Rng, bookmark: Bookmark) -> None:
    if state := bookmark.open():
        tour.stops = tour.in_even_shares(records(**state.arrays))
        is_flat, done = state.values["is_flat"], state.values["done"]
    else:
        tour.sweep(stretches(tour.machine, len(tour.order), tour.count(FIRST_PART), rng), Effort(2, 0, rng))
        is_flat, done = _is_flat(tour, rng), 0
    for turn in (_by_tiles if is_flat else _by_stretches)(tour, done, level, rng.derive("sweeps")):
        stops = {field: tour.stops[field] for field in ("point", "unsettled")}
        bookmark.mark(partial(State, stops, {"is_flat": is_flat, "done": turn}))
        del stops


def _is_flat(tour: Tour, rng: Rng) -> bool:
    """Whether tiles keep more points with their candidates than stretches do, as in few dimensions."""
    machine, points, count = tour.machine, tour.points, tour.count(TILE)
    if points.d <= 3:
        return True
    both = stretches(machine, len(tour.order), count, rng), tiles(machine, points, tour.order, count, rng)
    by_stretches, by_tiles = kept_together(machine, points, tour.order, np.stack(both, axis=1), tour.partners[:, 3])
    return bool(by_tiles > by_stretches)


def _by_tiles(tour: Tour, done: int, level: int, rng: Rng) -> Iterator[int]:
    """In each turn the tiles, and then one part of the longest legs, which cross their borders. Yields before each."""
    machine, points, count = tour.machine, tour.points, tour.count(TILE)
    length = tour_length(machine, points, tour.order)
    plenty = min(max(_LEAST_KICKS / tour.n, 0.1), 1)  # kicks for each point; a small tour can afford more turns too
    for turn in range(done, 6 * level):
        yield turn
        machine.ledger.advance("turns", turn, 6 * level)
        own, kicks = rng.derive(turn), plenty * 3 ** (level - 1) * (turn > 0)
        gain = tour.sweep(tiles(machine, points, tour.order, count, own), Effort(5, kicks, own))
        if count > 1:
            longest = beside_longest(machine, points, tour.order, min(tour.n // 4, MAX_CELL_SIZE) // 2)
            tour.stops["unsettled"] |= longest
            gain += tour.sweep(np.where(longest, 0, IDLE), Effort(5, 1, own))
        if turn + 1 >= 2 * level and gain * plenty <= _WORTH_ANOTHER / level * length:
            return


def _by_stretches(tour: Tour, done: int, level: int, rng: Rng) -> Iterator[int]:
    """Every third sweep is by tiles all the same, so that far parts of the tour meet. Yields before each."""
    machine, sweeps = tour.machine, 3 * level - 1
    for sweep in range(done, sweeps):
        yield sweep
        machine.ledger.advance("sweeps", sweep, sweeps)
        own, count = rng.derive(sweep), tour.count(STRETCH if sweep else TILE)
        if sweep % 3 == 2:
            parts = tiles(machine, tour.points, tour.order, count, own)
        else:
            parts = stretches(machine, len(tour.order), count, own)
        tour.stops["unsettled"] = True
        tour.sweep(parts, Effort(2, 0, own) if level == 1 else Effort(5, 0.002 * 3**level * (sweep > 1), own))
