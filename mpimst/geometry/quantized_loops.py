"""Finding near pairs from the products of their codes.

The distance of two codes is within their two slacks of the rows' own. If the slacks are small beside it, it stands
for the pair's distance: rounding errors mostly cancel, and leave about the slacks / sqrt(2d). Any other pair is
measured, unless it is too far whatever the errors.

The targets' `facts`, the `dots` and the rows of `work` are padded to whole tiles.
"""

import math
from typing import Any

import numpy as np

from mpimst.geometry.codes_loops import NORM, SCALE, SLACK
from mpimst.geometry.distances_loops import careful_distance, squared_distance
from mpimst.geometry.lists_loops import key_of, put, reach_of
from mpimst.host.compiler.declare import Doubles1, Ints1, Ints2, Reals2, Singles2, Smalls2, helper, kernel
from mpimst.host.compiler.vectors import (
    WIDTH,
    at_most,
    count_bits,
    largest,
    load,
    lowest_bit,
    maximum,
    minimum,
    prefetch,
    spread,
    store,
)

SQUARE, REACH, LEAST = range(3)  # the rows of `work`
_SINGLE = np.float32
_SAFE = 1 + 2.0**-18  # for the rounding of a reach


@helper
def _trust(d: int) -> Any:
    """Codes are trusted from so many slacks apart: for a typical error of 0.14% and a worst of 4%, or less."""
    return _SINGLE(max(500 / math.sqrt(d), 25))


@helper
def _square(dots: Any, scale: Any, norm: Any, facts: Any, work: Any) -> None:
    """The squared distances from one code to all."""
    for j in range(0, len(dots), WIDTH):
        products = load(dots, j, _SINGLE) * load(facts[SCALE], j, _SINGLE)
        store(work[SQUARE], j, spread(norm) + load(facts[NORM], j, _SINGLE) - spread(scale + scale) * products)


@helper
def _sift(first: int, reach: Any, slack: Any, trust: Any, facts: Any, work: Any) -> int:
    """A bit for each of up to 64 columns from `first` on: whether it may be within `reach`, or within its own."""
    hits = 0
    for j in range(first, min(first + 64, work.shape[1]), WIDTH):
        reaches = maximum(spread(reach), load(work[REACH], j, _SINGLE))
        slacks = spread(slack) + load(facts[SLACK], j, _SINGLE)
        limits = maximum(reaches, minimum(reaches + slacks, slacks * spread(trust)))
        hits |= at_most(load(work[SQUARE], j, _SINGLE), limits * limits) << (j - first)
    return hits


@helper
def _distance(square: Any, doubtful: Any, unit: float, a: Any, b: Any) -> float:
    if square > doubtful * doubtful:
        return math.sqrt(square) * unit
    measured = squared_distance(a, b, a.dtype.type)
    return math.sqrt(measured) if 1e-30 < measured < 1e30 else careful_distance(a, b)


@helper
def _first_reach(count: int, work: Any) -> Any:
    """A distance of codes that at least `count` columns are within, from the least in each of 32 sets of them."""
    squares, least = work[SQUARE], work[LEAST]
    low = high = spread(_SINGLE(np.inf))
    for j in range(0, len(squares), 2 * WIDTH):
        low, high = minimum(low, load(squares, j, _SINGLE)), minimum(high, load(squares, j + WIDTH, _SINGLE))
    store(least, 0, low)
    store(least, WIDTH, high)
    best = _SINGLE(np.inf)
    for square in least[: 2 * WIDTH]:
        within = count_bits(at_most(low, spread(square)) << WIDTH | at_most(high, spread(square)))
        best = min(best, square if within >= count else _SINGLE(np.inf))
    return math.sqrt(max(best, _SINGLE(0)))


@kernel
def compare(
    dots: Smalls2,
    a: Reals2,
    a_facts: Singles2,
    a_ids: Ints1,
    a_places: Ints1,
    b: Reals2,
    b_facts: Singles2,
    b_ids: Ints1,
    b_places: Ints1,
    lists: Ints2,
    unit: float,
    mask: int,
    work: Singles2,
) -> None:
    """Offer each row of `b` to the list of each row of `a`, and the reverse if `b` has lists. None gets its own id."""
    mutual, slacks, trust, widest = len(b_places) > 0, b_facts[SLACK], _trust(a.shape[1]), spread(_SINGLE(0))
    for j in range(work.shape[1]):
        work[REACH, j] = reach_of(lists[b_places[j]], mask) / unit * _SAFE if j < len(b_places) else 0
    for j in range(0, len(slacks), WIDTH):
        widest = maximum(widest, load(slacks, j, _SINGLE))
    for i in range(len(a)):
        slack, keys = a_facts[SLACK, i], lists[a_places[i]]
        prefetch(lists[a_places[min(i + 2, len(a) - 1)]])
        _square(dots[i], a_facts[SCALE, i], a_facts[NORM, i], b_facts, work)
        reach = reach_of(keys, mask) / unit
        if reach == np.inf:
            reach, slacks_at_most = _first_reach(len(keys) + (a_ids[i] >= 0), work), slack + largest(widest)
            reach = max(reach, min(reach, slacks_at_most * trust) + slacks_at_most)
        for first in range(0, len(b), 64):
            hits = _sift(first, _SINGLE(reach * _SAFE), slack, trust, b_facts, work)
            while hits:
                j = first + lowest_bit(hits)
                hits &= hits - 1
                if j < len(b) and a_ids[i] != b_ids[j]:
                    distance = _distance(work[SQUARE, j], (slack + slacks[j]) * trust, unit, a[i], b[j])
                    put(keys, key_of(distance, b_ids[j], mask), mask)
                    if mutual:
                        put(lists[b_places[j]], key_of(distance, a_ids[i], mask), mask)
                        work[REACH, j] = reach_of(lists[b_places[j]], mask) / unit * _SAFE


@kernel
def prim(
    dots: Smalls2,
    rows: Reals2,
    facts: Singles2,
    unit: float,
    parents: Ints1,
    lengths: Doubles1,
    waiting: Ints1,
    work: Singles2,
) -> None:
    """The minimum spanning tree of the rows: the parent of each but the first, and the length of that edge.

    `waiting` is each row's length as a key, or the highest key once the row is in the tree.
    """
    slacks, trust, mask, done = facts[SLACK], _trust(rows.shape[1]), 2**16 - 1, 2**63 - 1
    for j in range(work.shape[1]):
        work[REACH, j] = np.inf if j < len(rows) else 0
    for j in range(len(rows)):
        lengths[j], waiting[j] = np.inf, done - 1
    i = 0
    for _ in range(len(rows) - 1):
        waiting[i], work[REACH, i] = done, 0
        _square(dots[i], facts[SCALE, i], facts[NORM, i], facts, work)
        for first in range(0, len(rows), 64):
            hits = _sift(first, _SINGLE(0), slacks[i], trust, facts, work)
            while hits:
                j = first + lowest_bit(hits)
                hits &= hits - 1
                if j < len(rows) and waiting[j] != done:
                    distance = _distance(work[SQUARE, j], (slacks[i] + slacks[j]) * trust, unit, rows[i], rows[j])
                    if distance < lengths[j]:
                        parents[j], lengths[j], waiting[j] = i, distance, key_of(distance, j, mask)
                        work[REACH, j] = distance / unit * _SAFE
        nearest = done
        for j in range(len(rows)):
            nearest = min(nearest, waiting[j])
        i = nearest & mask
