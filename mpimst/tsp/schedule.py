"""Which sweeps of local search run, on which parts, and with how much effort.

The numbers here trade time for length, and no formula gives them. benchmarks/tours.py measures both.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from mpimst.arrays import Records, records
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import as_positions
from mpimst.store.checkpoint import State
from mpimst.store.stage_checkpoint import StageCheckpoint
from mpimst.tsp.parts import count_kept_together, ends_of_longest_edges, stretches, tiles
from mpimst.tsp.search import Effort
from mpimst.tsp.shortcut import measured_tour
from mpimst.tsp.sweeps import ALWAYS_FITS, NO_PART, DistributedTour

# Cities in a part, at most. Applying a move takes time in proportion to them, so the first sweep, which makes most of
# the moves, has small parts.
FIRST_PART_CITIES = 2**10
TILE_CITIES = 2**13
STRETCH_CITIES = 2**14

# Moves in a chain, at most.
_SHALLOW = 2
_DEEP = 5

_KICK_GROWTH = 3  # the factor on the kicks from each intensity of --polish to the next

# With tiles. At intensity 1 a pass makes _KICKS_PER_PASS kicks, within these bounds for each city.
_KICKS_PER_PASS = 4000
_LEAST_KICKS_PER_CITY = 0.1
_MOST_KICKS_PER_CITY = 1
_LEAST_PASSES_PER_INTENSITY = 2
_MOST_PASSES_PER_INTENSITY = 6
# The fraction of the length that a pass must gain, at intensity 1 and one kick for each city.
_WORTH_ANOTHER_PASS = 0.0003

# With stretches.
_SWEEPS_PER_INTENSITY = 3
_STRETCH_KICKS_PER_CITY = 0.002  # times _KICK_GROWTH ** intensity

_TYPICAL_CANDIDATE = 3  # the column of the fourth nearest neighbour, in the middle of a city's list


def run_sweeps(tour: DistributedTour, intensity: int, rng: Rng, checkpoint: StageCheckpoint) -> None:
    """Shorten the tour in place, at an `intensity` of --polish. A run that was stopped goes on from the checkpoint."""
    state = checkpoint.open()
    if state is None:
        parts = stretches(tour.machine, len(tour.order), tour.part_count(FIRST_PART_CITIES), rng)
        tour.sweep(parts, Effort(_SHALLOW, 0, rng))
        del parts
        uses_tiles = _suits_tiles(tour, rng)
        steps_done = 0
    else:
        tour.cities = tour.in_even_shares(records(point=state.arrays["point"], active=state.arrays["unsettled"]))
        uses_tiles = state.values["is_flat"]
        steps_done = state.values["done"]
        del state

    schedule = _tile_passes if uses_tiles else _stretch_sweeps
    for step in schedule(tour, steps_done, intensity, rng.derive("sweeps")):
        checkpoint.mark(partial(_saved_state, tour.cities, uses_tiles, step))


def _saved_state(cities: Records, uses_tiles: bool, steps_done: int) -> State:
    """Under the names that the checkpoint format has for them."""
    return State({"point": cities["point"], "unsettled": cities["active"]}, {"is_flat": uses_tiles, "done": steps_done})


def _suits_tiles(tour: DistributedTour, rng: Rng) -> bool:
    """Whether tiles keep more cities in one part with their candidates than stretches do, as in few dimensions."""
    machine = tour.machine
    points = tour.points
    if points.d <= 3:
        return True
    count = tour.part_count(TILE_CITIES)
    stretch_of_city = stretches(machine, len(tour.order), count, rng)
    tile_of_city = tiles(machine, points, tour.order, count, rng)
    divisions = np.stack([stretch_of_city, tile_of_city], axis=1)
    partners = as_positions(tour.candidates[:, _TYPICAL_CANDIDATE])
    by_stretches, by_tiles = count_kept_together(machine, points, tour.order, divisions, partners)
    return bool(by_tiles > by_stretches)


def _tile_passes(tour: DistributedTour, steps_done: int, intensity: int, rng: Rng) -> Iterator[int]:
    """Passes until one gains too little. Yields each one's number before it, when the tour may be saved.

    A pass is a sweep of tiles, and then a sweep of the longest tour edges, which cross the tiles' borders.
    """
    machine = tour.machine
    points = tour.points
    count = tour.part_count(TILE_CITIES)
    length = measured_tour(machine, points, tour.order).length
    kick_rate = min(max(_KICKS_PER_PASS / tour.n, _LEAST_KICKS_PER_CITY), _MOST_KICKS_PER_CITY)
    most_passes = _MOST_PASSES_PER_INTENSITY * intensity
    for step in range(steps_done, most_passes):
        yield step
        machine.ledger.advance("passes", step, most_passes)
        step_rng = rng.derive(step)
        # The first pass only descends, since a kick pays best at a local optimum.
        kicks = kick_rate * _KICK_GROWTH ** (intensity - 1) if step > 0 else 0
        gain = tour.sweep(tiles(machine, points, tour.order, count, step_rng), Effort(_DEEP, kicks, step_rng))
        if count > 1:
            gain += _sweep_longest_edges(tour, step_rng)
        # A small tour has the higher kick rate, and so goes on for smaller gains: its passes are cheap.
        gains_little = gain * kick_rate <= _WORTH_ANOTHER_PASS / intensity * length
        if gains_little and step + 1 >= _LEAST_PASSES_PER_INTENSITY * intensity:
            return


def _sweep_longest_edges(tour: DistributedTour, rng: Rng) -> float:
    """Search one part that has the ends of the longest edges. This reorders whole clusters. Returns the gain."""
    most_cities = min(tour.n // 4, ALWAYS_FITS)
    is_end = ends_of_longest_edges(tour.machine, tour.points, tour.order, most_cities // 2)
    tour.cities["active"] |= is_end
    return tour.sweep(np.where(is_end, 0, NO_PART), Effort(_DEEP, 1, rng))


def _stretch_sweeps(tour: DistributedTour, steps_done: int, intensity: int, rng: Rng) -> Iterator[int]:
    """A fixed number of sweeps. Yields each one's number before it, when the tour may be saved."""
    machine = tour.machine
    sweeps = _SWEEPS_PER_INTENSITY * intensity - 1  # the very first has run already
    for step in range(steps_done, sweeps):
        yield step
        machine.ledger.advance("sweeps", step, sweeps)
        step_rng = rng.derive(step)
        count = tour.part_count(STRETCH_CITIES if step > 0 else TILE_CITIES)  # the parts grow as the moves get fewer
        if step % 3 == 2:  # every third is by tiles all the same, so that far stretches of the tour meet
            parts = tiles(machine, tour.points, tour.order, count, step_rng)
        else:
            parts = stretches(machine, len(tour.order), count, step_rng)
        depth = _SHALLOW if intensity == 1 else _DEEP
        kicks = _STRETCH_KICKS_PER_CITY * _KICK_GROWTH**intensity if step >= 2 else 0  # intensity 1 ends before step 2
        tour.cities["active"] = True
        tour.sweep(parts, Effort(depth, kicks, step_rng))
