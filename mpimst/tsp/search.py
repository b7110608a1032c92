"""Local search on one part of the tour.

A part's cities are numbered from 0 in the tour's order, and make a small tour of their own. Where the whole tour leaves
the part and comes back, the small one has a FIXED edge, which stands for all that lies between. So any change to the
small tour is a change to the whole one that keeps it a cycle and gains as much.
"""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Floats, Ints, Records, Selection, records
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import Positions
from mpimst.geometry.distances import gather
from mpimst.tsp.fragments import NO_LINK, link_after, link_round_part
from mpimst.tsp.lengths_loops import Cities
from mpimst.tsp.part_candidates import candidates_within
from mpimst.tsp.patching import propose_patches
from mpimst.tsp.search_loops import LEAST_CITIES, RANDOM_MODULUS, ActiveQueue, Workspace, chained_lin_kernighan
from mpimst.tsp.tour_loops import FIXED, ArrayTour

# The most that `search_part` takes beside the rows. tests/tsp/test_memory.py checks it against the measured peak.
BYTES_PER_CITY = 1500


class Effort(NamedTuple):
    depth: int  # moves in a chain, at most
    kicks_per_city: float
    rng: Rng


class Searched(NamedTuple):
    fragments: Records  # the part's cities in their new order, as fragments.py describes them
    patches: Records  # proposed between those fragments, as patching.py describes them
    gain: float  # by how much the part's edges have become shorter


def search_part(
    part: Records, rows: Selection, candidate_points: Positions, n: int, squared: bool, effort: Effort
) -> Searched:
    """Shorten the part's fragments of a tour of n cities. Local. Memory: a copy of the rows, and BYTES_PER_CITY.

    part: by city, its position as `point`, whether it is `active`, and its `tour_index`, which must rise.
    rows: by city, its coordinates.
    candidate_points: by city, the positions of its candidates, or -1.
    squared: whether the length of an edge is the squared distance.
    """
    cities = Cities(gather(rows), squared)
    candidates, has_outside = candidates_within(cities, part["point"], candidate_points, effort.rng)
    old_lengths = _lengths_after(cities, part["tour_index"], n)

    tour = ArrayTour.in_order(old_lengths)
    if len(part) >= LEAST_CITIES:
        kicks = int(effort.kicks_per_city * len(part))
        random_bits = int(effort.rng.derive("kicks").bits(part["point"][:1])[0])
        seed = 1 + random_bits % (RANDOM_MODULUS - 1)
        queue = ActiveQueue.of(part["active"])
        work = Workspace.of(tour, effort.depth)
        chained_lin_kernighan(cities, candidates, tour, queue, work, effort.depth, kicks, seed)
        del queue, work
    city_at = tour.city_at.astype(np.int64)

    # A city stays active if the part's border hid a move from it: if it or a candidate has a candidate outside.
    is_near_border = has_outside | has_outside[candidates.city].any(axis=1)
    is_active = part["active"] & is_near_border
    left, right = _links(city_at, tour.length_after, part["tour_index"], n)
    return Searched(
        fragments=records(point=part["point"][city_at], active=is_active[city_at], left=left, right=right),
        patches=propose_patches(cities, city_at, tour.length_after, candidates.city, right != NO_LINK),
        gain=_total_length(old_lengths) - _total_length(tour.length_after),
    )


def _lengths_after(cities: Cities, tour_index: Ints, n: int) -> Floats:
    """By city, the length of the edge to the part's next city, or FIXED if the whole tour has others between them."""
    city = np.arange(len(tour_index))
    is_tour_edge = (tour_index + 1) % n == np.roll(tour_index, -1)
    return np.where(is_tour_edge, cities.lengths(city, np.roll(city, -1)), FIXED)


def _total_length(lengths: Floats) -> float:
    return np.where(lengths == FIXED, 0.0, lengths).sum()


def _links(city_at: Ints, length_after: Floats, tour_index: Ints, n: int) -> tuple[Ints, Ints]:
    """By slot, the `left` and `right` links that cut the part's tour into fragments, at its FIXED edges."""
    size = len(city_at)
    left = np.full(size, NO_LINK)
    right = np.full(size, NO_LINK)

    # A fragment cannot run round the end of the array, so the edge there is cut too, whether it is FIXED or not.
    left[0] = link_round_part(tour_index[0], n)
    right[-1] = left[0]

    # A FIXED edge joins some city c to c + 1, though the search may have turned it round. The whole tour leaves the
    # part by the edge after c, and comes back by the edge before c + 1.
    slot = np.flatnonzero(length_after == FIXED)
    next_slot = (slot + 1) % size
    city = city_at[slot]
    next_city = city_at[next_slot]
    is_forward = next_city == (city + 1) % size
    right[slot] = link_after(np.where(is_forward, tour_index[city], tour_index[city] - 1), n)
    left[next_slot] = link_after(np.where(is_forward, tour_index[next_city] - 1, tour_index[next_city]), n)
    return left, right
