"""Patching subtours into one tour (Karp, 1979), by Borůvka's steps.

The changes of one part keep the tour a single cycle, but those that several parts make at once may not. A *patch* joins
two cycles: it removes an edge of each, and adds two edges between them. The parts propose patches while they still hold
their rows, so no distance is measured here. A patch is a record:

    i, j      indices into this rank's fragments (see fragments.py). It removes the edges (i, i + 1) and (j, j + 1)
    crossed   it adds (i, j + 1) and (i + 1, j) if this is set, and else (i, j) and (i + 1, j + 1)
    cost      the length added less the length removed
"""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import HIGHEST, Bools, Floats, Ints, Records, inverse, order_by, records, run_starts
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index
from mpimst.mpc.table import reduce_by_key
from mpimst.spanner.neighbour_lists import KeyPacking
from mpimst.tsp.fragments import NO_LINK, find_cycles, links_of_patch
from mpimst.tsp.lengths_loops import Cities

NO_PATCHES = records(i=np.empty(0, np.int64), j=0, crossed=False, cost=0.0)


class Patched(NamedTuple):
    tour_index: Ints | None  # by local city: on the one tour. None if the patches did not suffice to make one
    cost: float  # of the patches that this rank applied


def propose_patches(cities: Cities, city_at: Ints, length_after: Floats, candidates: Ints, is_last: Bools) -> Records:
    """The cheapest patch found between each two neighbouring fragments of one part. Local.

    city_at, length_after: by slot, the part's tour as the search left it. A patch's `i` and `j` are slots.
    candidates: by city, its candidate cities, nearest first.
    is_last: by slot, whether a fragment ends there.
    """
    fragment_at: Ints = np.cumsum(is_last) - is_last
    a, b = _slots_to_join(fragment_at, inverse(city_at)[candidates[city_at]], is_last)
    joining_length = cities.lengths(city_at[a], city_at[b])

    # A patch that adds (a, b) removes one of a's two tour edges and one of b's, and joins the cities left loose.
    found = []
    for side_a, side_b in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
        i = np.minimum(a, a + side_a)
        j = np.minimum(b, b + side_b)
        usable = np.flatnonzero(~is_last[i] & ~is_last[j])  # both edges lie within fragments
        i = i[usable]
        j = j[usable]
        other_length = cities.lengths(city_at[a[usable] + side_a], city_at[b[usable] + side_b])
        cost = joining_length[usable] + other_length - length_after[i] - length_after[j]
        found.append(records(i=np.minimum(i, j), j=np.maximum(i, j), crossed=side_a != side_b, cost=cost))
    patches = np.concatenate(found)

    fragment_pair = fragment_at[patches["i"]] * len(city_at) + fragment_at[patches["j"]]
    by_pair = order_by(fragment_pair, patches["cost"].clip(0))
    return patches.take(by_pair[run_starts(fragment_pair[by_pair])])


def _slots_to_join(fragment_at: Ints, candidate_slots: Ints, is_last: Bools) -> tuple[Ints, Ints]:
    """Pairs of slots in different fragments, between which a patch might add an edge."""
    # Each city with its nearest candidate in another fragment.
    is_elsewhere = fragment_at[candidate_slots] != fragment_at[:, None]
    slots = np.flatnonzero(is_elsewhere.any(axis=1))
    nearest = candidate_slots[slots, is_elsewhere[slots].argmax(axis=1)]

    # And each fragment that has an edge with the one before it, however far, so that the patches connect them all.
    with_edge = np.flatnonzero(~is_last)
    firsts = with_edge[run_starts(fragment_at[with_edge])]
    return np.append(slots, firsts[1:]), np.append(nearest, firsts[:-1])


def patch_cycles(machine: Machine, fragments: Records, patches: Records, n: int) -> Patched:
    """Apply patches to `fragments`, in place, until their n cities form one cycle.

    In each step every cycle chooses its cheapest patch to another. As in Borůvka's algorithm, the chosen patches form a
    forest on the cycles, so each of them joins two. A step takes the rounds of `find_cycles` and four more.
    Memory: linear in the local cities and patches.
    """
    patch_ids = index(machine, len(patches))
    priority = _priorities(patches["cost"], patch_ids, n)
    removed_edges = np.stack([patches["i"], patches["j"]], axis=1)  # by patch: the first city of each
    cost = 0.0
    while True:
        cycles = find_cycles(machine, fragments)
        if not machine.any((cycles.name != 0).any()):
            return Patched(cycles.offset % n, cost)

        # A patch is usable if its edges lie on two cycles, and no earlier patch has removed either.
        cycle_pairs = cycles.name[removed_edges]
        is_intact = (fragments["right"][removed_edges] == NO_LINK).all(axis=1)
        usable = np.flatnonzero((cycle_pairs[:, 0] != cycle_pairs[:, 1]) & is_intact)

        best_of_cycle = reduce_by_key(machine, cycle_pairs[usable].ravel(), priority[usable].repeat(2), np.minimum)
        chosen = usable[(best_of_cycle.reshape(-1, 2) == priority[usable, None]).any(axis=1)]
        chosen = chosen[_wins_both_edges(removed_edges[chosen], priority[chosen], len(fragments))]
        if not machine.any(len(chosen) > 0):
            return Patched(None, cost)

        _apply(fragments, patches[chosen], patch_ids[chosen], n)
        cost += patches["cost"][chosen].sum()


def _priorities(costs: Floats, patch_ids: Ints, n: int) -> Ints:
    """Distinct integers in the order of the costs: the bits of each, with the lowest replaced by the patch's id.

    Floats that are not negative are in the order of their bits, so a patch that gains counts as costing 0.
    """
    id_mask = KeyPacking(2 * n).mask
    cost_bits = costs.clip(0).view(np.int64) & HIGHEST  # without the sign of a -0.0
    return (cost_bits & ~id_mask) | patch_ids


def _wins_both_edges(removed_edges: Ints, priority: Ints, city_count: int) -> Bools:
    """For each patch, whether it is the cheapest of those that would remove either of its edges."""
    best_of_edge = np.full(city_count, HIGHEST)
    np.minimum.at(best_of_edge, removed_edges.ravel(), priority.repeat(2))
    return (best_of_edge[removed_edges] == priority[:, None]).all(axis=1)


def _apply(fragments: Records, patches: Records, patch_ids: Ints, n: int) -> None:
    """No city moves: removing an edge splits its fragment in two, and the four new ends get links."""
    i = patches["i"]
    j = patches["j"]
    link_at_i, link_after_i = links_of_patch(patch_ids, n)
    fragments["right"][i] = link_at_i
    fragments["left"][i + 1] = link_after_i
    fragments["right"][j] = np.where(patches["crossed"], link_after_i, link_at_i)
    fragments["left"][j + 1] = np.where(patches["crossed"], link_at_i, link_after_i)
    fragments["active"][np.concatenate([i, i + 1, j, j + 1])] = True
