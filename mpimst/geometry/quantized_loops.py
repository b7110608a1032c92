"""Finding near pairs, with the products of their codes as a filter.

The distance of two codes is within their two slacks of the rows' own, and in many dimensions far closer: the errors
lie nearly across the line between the rows. A pair is measured unless its codes are too far apart by four standard
deviations of that. Its key is never below this bound, so lists do not depend on the order in which pairs come.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mpimst.geometry.codes_loops import NORM, SCALE, SLACK, Coded, encode, find_centre, multiply, pack, padded
from mpimst.geometry.distances_loops import Rows, careful_distance, fetch
from mpimst.geometry.lists_loops import NONE, insert, key_of, put, reach_of
from mpimst.host.compiler.declare import Doubles1, Ints1, Ints2, Reals1, Singles2, Smalls2, Smalls3, helper, kernel
from mpimst.host.compiler.vectors import (
    WIDTH,
    at_most,
    count_bits,
    largest,
    load_whole,
    lowest_bit,
    maximum,
    minimum,
    prefetch,
    spread,
    store_whole,
    total,
)

SQUARE, REACH, LEAST = range(3)  # the rows of `work`
_SINGLE = np.float32
_SAFE = 1 + 2.0**-18  # for the rounding of a reach
_SURE = 1.05  # times a slack, for the rounding of that and of a square
_HALVINGS = 7
_PLACE_BITS = 2**16 - 1


class Side(NamedTuple):
    """Groups of rows, of which group g ends at `ends[g + 1]`, and their lists by place: none if those have no width."""

    rows: Rows
    places: Ints1
    ids: Ints1
    ends: Ints1
    lists: Ints2
    borrowed_lists: Ints2


class Room(NamedTuple):
    visitors: Coded  # a batch
    targets: Coded  # a group
    centre: Reals1
    panels: Smalls3
    dots: Smalls2
    work: Singles2
    line: Ints1  # a visitor's list in a ranking, as `insert` takes it


@helper
def _offer(side: Any, member: int, key: int, mask: int) -> Any:
    """To a member's list. Returns its reach."""
    place, own = side.places[member], len(side.lists)
    keys = side.lists[place] if place < own else side.borrowed_lists[place - own]
    put(keys, key, mask)
    return reach_of(keys, mask)


@helper
def _lean(d: int) -> Any:
    """The most of an error that lies along the line between two rows, but for a rare pair."""
    return _SINGLE(min(3 / math.sqrt(d), 1))


@helper
def prepare(targets: Any, group: int, room: Any) -> tuple[float, Any]:
    """Code a group about its own centre. Returns the unit, and the widest slack."""
    size, widest = targets.ends[group + 1] - targets.ends[group], spread(_SINGLE(0))
    fetch(targets.rows, targets.places, targets.ends[group], targets.ends[group + 1], room.targets.rows)
    unit = find_centre(room.targets.rows[:size], room.centre)
    encode(room.targets, size, room.centre, unit)
    pack(room.targets, size, room.panels)
    for j in range(0, padded(size), WIDTH):
        widest = maximum(widest, load_whole(room.targets.facts[SLACK], j, _SINGLE))
        store_whole(room.work[REACH], j, spread(_SINGLE(0)))
    return unit, largest(widest)


@helper
def find_squares(dots: Any, size: int, scale: Any, norm: Any, facts: Any, work: Any) -> None:
    """The squared distances from one code to all."""
    scales, norms, squares = facts[SCALE], facts[NORM], work[SQUARE]
    for j in range(0, padded(size), WIDTH):
        products = load_whole(dots, j, _SINGLE) * load_whole(scales, j, _SINGLE)
        store_whole(squares, j, spread(norm) + load_whole(norms, j, _SINGLE) - spread(scale + scale) * products)


@helper
def sift(first: int, size: int, reach: float, slack: Any, lean: Any, facts: Any, work: Any) -> int:
    """A bit for each of up to 64 columns from `first` on: whether it may be within `reach`, or within its own."""
    hits, own = 0, spread(_SINGLE(reach * _SAFE))
    for j in range(first, min(first + 64, size), WIDTH):
        reaches, slacks = (
            maximum(own, load_whole(work[REACH], j, _SINGLE)),
            spread(slack) + load_whole(facts[SLACK], j, _SINGLE),
        )
        limits = reaches * reaches + slacks * (spread(lean + lean) * reaches + slacks)
        hits |= at_most(load_whole(work[SQUARE], j, _SINGLE), limits) << int(j - first)
    return hits if size - first >= 64 else hits & (1 << int(size - first)) - 1


@helper
def _measured(a: Any, b: Any) -> float:
    real = a.dtype.type
    sums = spread(real(0))
    for k in range(0, len(a), WIDTH):
        gaps = load_whole(a, k, real) - load_whole(b, k, real)
        sums = sums + gaps * gaps
    return math.sqrt(total(sums)) if 1e-30 < total(sums) < 1e30 else careful_distance(a, b)


@helper
def _distance(square: float, slack: float, lean: float, unit: float, a: Any, b: Any) -> float:
    least = math.sqrt(max(square - (1 - lean * lean) * slack * slack, 0)) - (lean + 2.0**-8) * slack
    return max(_measured(a, b), least * unit / _SAFE)


@helper
def _reach(keys: Any, others: int, size: int, slack: float, unit: float, mask: int, work: Any) -> float:
    """A list's; or if it is not full, one that will fill it, from the least square in each of some sets of columns."""
    if keys[-1] != NONE or len(keys) + others > size:
        return reach_of(keys, mask) / unit
    squares, least, sets = work[SQUARE], work[LEAST], padded(min(3 * (len(keys) + others) // 2, size))
    lowest, highest = spread(_SINGLE(np.inf)), spread(_SINGLE(0))
    for first in range(0, sets, WIDTH):
        low = load_whole(squares, first, _SINGLE)
        for j in range(first + sets, size, sets):
            low = minimum(low, load_whole(squares, j, _SINGLE))
        store_whole(least, first, low)
        lowest, highest = minimum(lowest, low), maximum(highest, low)
    scant, ample = -largest(spread(_SINGLE(0)) - lowest), largest(highest)
    for _ in range(_HALVINGS):
        middle, within = (scant + ample) * _SINGLE(0.5), 0
        for first in range(0, sets, WIDTH):
            within += count_bits(at_most(load_whole(least, first, _SINGLE), spread(middle)))
        scant, ample = (scant, middle) if within >= len(keys) + others else (middle, ample)
    return (math.sqrt(max(ample, _SINGLE(0))) + slack) * 1.001


@kernel
def compare(visitors: Side, targets: Side, ranking: int, mask: int, room: Room) -> None:
    """Offer the members of each group of one side to the lists of the other's. None gets its own id.

    For a `ranking`, visitors have no ids and meet no target twice, and codes stand for rows that are far enough apart.
    """
    own, facts, work, lean = room.visitors.facts, room.targets.facts, room.work, _lean(4 * room.panels.shape[1])
    lists, borrowed, ranked = visitors.lists, visitors.borrowed_lists, room.line[1:]
    listing, listed, trust = lists.shape[1] > 0, targets.lists.shape[1] > 0, max(40 * lean, 4)
    for group in range(len(targets.ends) - 1):
        start, size = targets.ends[group], targets.ends[group + 1] - targets.ends[group]
        if not size or visitors.ends[group] == visitors.ends[group + 1]:
            continue
        unit, widest = prepare(targets, group, room)
        per_unit = 1 / unit
        for j in range(size * listed):
            work[REACH, j] = _offer(targets, start + j, NONE, mask) * per_unit * _SAFE
        for batch in range(visitors.ends[group], visitors.ends[group + 1], len(room.dots)):
            count = min(len(room.dots), visitors.ends[group + 1] - batch)
            for place in visitors.places[batch : batch + count * listing]:
                prefetch(lists[place] if place < len(lists) else borrowed[place - len(lists)])
            fetch(visitors.rows, visitors.places, batch, batch + count, room.visitors.rows)
            encode(room.visitors, count, room.centre, unit)
            multiply(room.visitors, count, room.panels, size, room.dots)
            for i in range(count):
                find_squares(room.dots[i], size, own[SCALE, i], own[NORM, i], facts, work)
                place, name = visitors.places[batch + i], -1 if ranking else visitors.ids[batch + i]
                keys = lists[place] if place < len(lists) else borrowed[place - len(lists)]
                reach = _reach(keys, 1 - ranking, size, own[SLACK, i] + widest, unit, mask, work) if listing else 0.0
                for k in range(len(keys) * ranking):
                    ranked[k] = keys[k]
                for first in range(0, size, 64):
                    hits = sift(first, size, reach, own[SLACK, i], lean, facts, work)
                    while hits:
                        j = first + lowest_bit(hits)
                        hits &= hits - 1
                        square, slack, other = work[SQUARE, j], own[SLACK, i] + facts[SLACK, j], targets.ids[start + j]
                        if ranking and square > (slack * trust) ** 2:
                            distance = math.sqrt(square) * unit
                        else:
                            distance = _distance(square, slack, lean, unit, room.visitors.rows[i], room.targets.rows[j])
                        if ranking:
                            insert(room.line, key_of(distance, other, mask))
                        elif listing and name != other:
                            put(keys, key_of(distance, other, mask), mask)
                        if listed and name != other:
                            held = _offer(targets, start + j, key_of(distance, name, mask), mask)
                            work[REACH, j] = held * per_unit * _SAFE
                    if listing and not ranking:
                        reach = min(reach, reach_of(keys, mask) * per_unit)
                for k in range(len(keys) * ranking):
                    keys[k] = ranked[k]


@kernel
def prim(cells: Side, mask: int, room: Room, parents: Ints1, lengths: Doubles1, waiting: Ints1) -> None:
    """Each group's minimum spanning tree, as its members' parents and the lengths to those; and their lists.

    A group's first member is its own parent. `waiting` is a member's length as a key, until it is in the tree.
    """
    rows, facts, work, lean = room.targets.rows, room.targets.facts, room.work, _lean(4 * room.panels.shape[1])
    lists, borrowed, listing = cells.lists, cells.borrowed_lists, cells.lists.shape[1] > 0
    for group in range(len(cells.ends) - 1):
        start, size = cells.ends[group], cells.ends[group + 1] - cells.ends[group]
        unit, widest = prepare(cells, group, room)
        multiply(room.targets, size, room.panels, size, room.dots)
        for j in range(size):
            parents[start + j], lengths[start + j], waiting[j], work[REACH, j] = start, np.inf, NONE - 1, np.inf
        i = 0
        for _ in range(size):
            waiting[i], work[REACH, i], place = NONE, 0, cells.places[start + i]
            keys = lists[place] if place < len(lists) else borrowed[place - len(lists)]
            find_squares(room.dots[i], size, facts[SCALE, i], facts[NORM, i], facts, work)
            reach = _reach(keys, 1, size, facts[SLACK, i] + widest, unit, mask, work) if listing else 0.0
            for first in range(0, size, 64):
                hits = sift(first, size, reach, facts[SLACK, i], lean, facts, work)
                while hits:
                    j = first + lowest_bit(hits)
                    hits &= hits - 1
                    if j != i:
                        distance = _distance(
                            work[SQUARE, j], facts[SLACK, i] + facts[SLACK, j], lean, unit, rows[i], rows[j]
                        )
                        if listing:
                            put(keys, key_of(distance, cells.ids[start + j], mask), mask)
                        if waiting[j] != NONE and distance < lengths[start + j]:
                            parents[start + j], lengths[start + j] = start + i, distance
                            waiting[j], work[REACH, j] = key_of(distance, j, _PLACE_BITS), distance / unit * _SAFE
            nearest = NONE
            for j in range(size):
                nearest = min(nearest, waiting[j])
            i = nearest & _PLACE_BITS


@kernel
def scan(visitors: Side, targets: Side, mask: int, room: Room, keys: Ints1) -> None:
    """For each member of the visitors, the key of the nearest in its group of targets. For few: it makes no codes."""
    for group in range(len(targets.ends) - 1):
        start, stop = targets.ends[group], targets.ends[group + 1]
        fetch(targets.rows, targets.places, start, stop, room.targets.rows)
        for i in range(visitors.ends[group], visitors.ends[group + 1]):
            fetch(visitors.rows, visitors.places, i, i + 1, room.visitors.rows)
            keys[i] = NONE
            for j in range(start, stop):
                distance = _measured(room.visitors.rows[0], room.targets.rows[j - start])
                keys[i] = min(keys[i], key_of(distance, targets.ids[j], mask))


@kernel
def introduce(groups: Side, kinds: Ints1, mask: int, room: Room) -> None:
    """Offer the members of each small group to each other's lists, but not those of one kind. It makes no codes."""
    rows, lists, borrowed = room.targets.rows, groups.lists, groups.borrowed_lists
    for group in range(len(groups.ends) - 1):
        start, stop = groups.ends[group], groups.ends[group + 1]
        for place in groups.places[stop : 2 * stop - start]:
            prefetch(lists[place] if place < len(lists) else borrowed[place - len(lists)])
        fetch(groups.rows, groups.places, start, stop, rows)
        for i in range(start, stop):
            for j in range(start, i):
                if kinds[i] != kinds[j]:
                    distance = _measured(rows[i - start], rows[j - start])
                    _offer(groups, i, key_of(distance, groups.ids[j], mask), mask)
                    _offer(groups, j, key_of(distance, groups.ids[i], mask), mask)


@kernel
def within(a: Side, b: Side, reaches: Doubles1, room: Room, pairs: Ints2, least: Doubles1) -> int:
    """List every pair that is nearer than the reach of one of its rows, whatever the codes' errors, and a few more.

    `reaches` has those of `a` and then of `b`. Gives the `least` that each pair's distance can be, and returns their
    number, or -1 if they do not fit.
    """
    own, facts, work, size, found = room.visitors.facts, room.targets.facts, room.work, len(b.places), 0
    unit, _ = prepare(b, 0, room)
    for j in range(size):
        work[REACH, j], facts[SLACK, j] = reaches[len(a.places) + j] / unit * _SAFE, facts[SLACK, j] * _SURE
    for batch in range(0, len(a.places), len(room.dots)):
        count = min(len(room.dots), len(a.places) - batch)
        fetch(a.rows, a.places, batch, batch + count, room.visitors.rows)
        encode(room.visitors, count, room.centre, unit)
        multiply(room.visitors, count, room.panels, size, room.dots)
        for i in range(count):
            slack = _SINGLE(own[SLACK, i] * _SURE)
            find_squares(room.dots[i], size, own[SCALE, i], own[NORM, i], facts, work)
            for first in range(0, size, 64):
                hits = sift(first, size, reaches[batch + i] / unit, slack, _SINGLE(1), facts, work)
                if found + count_bits(hits) > len(least):
                    return -1
                while hits:
                    j = first + lowest_bit(hits)
                    hits &= hits - 1
                    pairs[0, found], pairs[1, found] = batch + i, j
                    least[found] = max(math.sqrt(max(work[SQUARE, j], 0)) - slack - facts[SLACK, j], 0) * unit / _SAFE
                    found += 1
    return found
