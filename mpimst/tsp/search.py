"""Shortening the fragments of the tour that one part holds. The rest of the tour stands in as fixed edges."""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Bools, Floats, Index, Ints, Records, Selection, inverse, order_by, records, run_starts
from mpimst.arrays.hashing import Rng
from mpimst.geometry.distances import gather
from mpimst.tsp import search_loops as loops
from mpimst.tsp.fragments import JOINED
from mpimst.tsp.parts import random_plane
from mpimst.tsp.plane_loops import quadrant_neighbours

BYTES_FOR_A_STOP = 1500  # beside its row


class Effort(NamedTuple):
    depth: int  # moves in a chain, at most
    kicks: float  # for each point
    rng: Rng


class Improved(NamedTuple):
    stops: Records  # as fragments.py has them; an `unsettled` one has candidates that it has not been able to try
    offers: Records  # of fragments.py
    gain: float


class _Part:
    def __init__(self, rows: Selection, squared: bool) -> None:
        self.rows, self.squared = gather(rows), squared

    def lengths(self, u: Ints, v: Ints) -> Floats:
        out = np.empty(len(u))
        loops.measure_pairs(self.rows, self.squared, np.ascontiguousarray(u), np.ascontiguousarray(v), out)
        return out


def improve(stops: Records, rows: Selection, candidates: Ints, n: int, squared: bool, effort: Effort) -> Improved:
    """`stops` are in order of their `position` on a tour of n, and `candidates` has ids for each, or -1. Local."""
    part, size, position = _Part(rows, squared), len(stops), stops["position"]
    nodes, fixed = np.arange(size), (position + 1) % n != np.roll(position, -1)
    before = np.where(fixed, -1.0 - nodes, part.lengths(nodes, np.roll(nodes, -1)))
    near, gaps, rim = _near(part, stops["point"], candidates, effort.rng)
    order, legs = _search(part, near, gaps, before, stops, effort)

    # A fixed edge was cut after the position of its first node, and before that of the next.
    cuts = np.flatnonzero(legs < 0)
    first = (-1 - legs[cuts]).astype(np.int64)
    keys = np.stack([position[first], (position[(first + 1) % size] - 1) % n])
    keys = np.where(order[cuts] == first, keys, keys[::-1])
    left, right = np.full((2, size), JOINED)
    left[0] = right[-1] = n + position[0]
    right[cuts], left[(cuts + 1) % size] = keys
    unsettled = stops["unsettled"] & (rim | rim[near].any(axis=1))
    improved = records(point=stops["point"][order], unsettled=unsettled[order], left=left, right=right)
    gain = before.clip(0).sum() - legs.clip(0).sum()
    return Improved(improved, _offers(part, order, legs, inverse(order)[near[order]], right != JOINED), gain)


def _near(part: _Part, ids: Ints, candidates: Ints, rng: Rng) -> tuple[Ints, Floats, Bools]:
    """The candidates in this part, as the kernel takes them; and the nodes that have others."""
    near = Index.of(ids)[0].find(candidates.ravel()).reshape(candidates.shape)
    rim = np.count_nonzero((near < 0) & (candidates >= 0), axis=1) > 0
    if part.rows.shape[1] in (2, 3):
        around = _in_quadrants(part.rows, rng)
        near = np.hstack([near, np.where((around[:, :, None] == near[:, None]).any(axis=2), -1, around)])
    found, own = near >= 0, np.arange(len(ids))[:, None]
    gaps = np.full(near.shape, np.inf)
    gaps[found] = part.lengths(np.nonzero(found)[0], near[found])
    by_gap = gaps.argsort(axis=1, kind="stable")
    near = np.take_along_axis(np.where(found, near, own), by_gap, 1)
    return near, np.take_along_axis(gaps, by_gap, 1), rim


def _in_quadrants(rows: Array, rng: Rng) -> Ints:
    """The nearest in each quadrant of a random plane, or -1. On a line or a cluster's edge, they lead away from it."""
    xy = (rows - rows[0].astype(np.float64)) @ random_plane(rows.shape[1], rng.derive("quadrants"))
    by_x, nearest = xy[:, 0].argsort(kind="stable"), np.full((len(xy), 4), -1)
    quadrant_neighbours(xy[by_x] / (np.abs(xy).max() or 1), nearest)
    return np.append(by_x, -1)[nearest][inverse(by_x)]


def _search(
    part: _Part, near: Ints, gaps: Floats, before: Floats, stops: Records, effort: Effort
) -> tuple[Ints, Floats]:
    size = len(near)
    state, legs = np.zeros((loops.COUNTS + 1, size), np.int32), np.tile(before, (loops.CLOSING + 1, 1))
    state[[loops.TOUR, loops.SLOT, loops.KEPT]] = np.arange(size)
    state[loops.QUEUED], state[loops.ASKER] = stops["unsettled"], -1
    if size >= loops.LEAST_SIZE:
        spans, kicks = np.zeros((2 * effort.depth + 8, 2), np.int64), int(effort.kicks * size)
        seed = 1 + int(effort.rng.derive("kicks").bits(stops["point"][:1])[0]) % (loops.MODULUS - 1)
        arrays = near.astype(np.int32), gaps, state, legs, spans
        loops.improve(part.rows, part.squared, *arrays, effort.depth, kicks, seed)
    return state[loops.TOUR].astype(np.int64), legs[loops.NOW]


def _offers(part: _Part, order: Ints, legs: Floats, near: Ints, ends: Bools) -> Records:
    """The cheapest exchange found between each two fragments. `near` and `ends` are by slot."""
    fragment: Ints = np.cumsum(ends) - ends
    across = fragment[near] != fragment[:, None]
    a = np.flatnonzero(across.any(axis=1))
    b = near[a, across[a].argmax(axis=1)]
    inner = np.flatnonzero(~ends)
    inner = inner[run_starts(fragment[inner])]  # an edge of each fragment, so that the offers connect them all
    a, b = np.append(a, inner[1:]), np.append(b, inner[:-1])
    joins = part.lengths(order[a], order[b])
    found = []
    for back_a, back_b in ((0, 0), (0, 1), (1, 0), (1, 1)):
        usable = np.flatnonzero(~ends[a - back_a] & ~ends[b - back_b])
        i, j = a[usable] - back_a, b[usable] - back_b
        cost = joins[usable] + part.lengths(order[i + 1 - back_a], order[j + 1 - back_b]) - legs[i] - legs[j]
        found.append(records(i=np.minimum(i, j), j=np.maximum(i, j), crossed=back_a != back_b, cost=cost))
    offers = np.concatenate(found)
    pair = fragment[offers["i"]] * len(ends) + fragment[offers["j"]]
    best = order_by(pair, offers["cost"].clip(0))
    return offers.take(best[run_starts(pair[best])])
