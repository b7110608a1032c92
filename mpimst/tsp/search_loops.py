"""Local search on a cyclic tour: Lin and Kernighan's chains, of 3-opt moves, and Martin, Otto and Felten's kicks.

`legs[NOW, i]` is the length from slot i of the tour to the next. A negative one is fixed, and travels with its edge.
A chain opens the tour into a path, and tries its moves on a list of `spans`, so that only a gain touches the tour.
A span is its first and last distance from the slot `origin`, counted in the direction `way`.
"""

import math
from typing import Any

import numpy as np

from mpimst.geometry.distances_loops import careful_distance, squared_distance
from mpimst.host.compiler.declare import Doubles1, Doubles2, Ints1, Ints2, Reals2, Smalls2, helper, kernel
from mpimst.host.compiler.vectors import prefetch

TOUR, SLOT, QUEUE, QUEUED, SPARE, KEPT, CHANGED, EXTENT, ASKER, COUNTS = range(10)  # the rows of `state`
NOW, SPARE_LEG, KEPT_LEG, CLOSING = range(4)  # the rows of `legs`
_FRONT, _WAITING, _CHANGES = range(3)  # the columns of COUNTS
MODULUS = 2**31 - 1  # of the random numbers
LEAST_SIZE = 4  # fewer stops have only one tour
_GAIN = 1 - 1e-9  # so that rounding is no gain
_WALK = 10


@helper
def _length(rows: Any, u: int, v: int, squared: int) -> float:
    a, b, square = rows[u], rows[v], 0.0
    if len(a) <= 3:
        for k in range(min(len(a), 3)):
            square += (np.float64(a[k]) - np.float64(b[k])) ** 2
    else:
        square = np.float64(squared_distance(a, b, a.dtype.type))
    return square if squared else math.sqrt(square) if 1e-30 < square < 1e30 else careful_distance(a, b)


@helper
def _at(index: int) -> Any:
    """Unsigned, so that the compiled code need not allow for a negative index."""
    return np.uint32(index)


@helper
def _wrap(slot: int, size: int) -> int:
    return slot + size if slot < 0 else slot - size if slot >= size else slot


@helper
def _beside(state: Any, legs: Any, node: int, way: int) -> tuple[int, float]:
    here = int(state[SLOT, node])
    there = _wrap(here + way, state.shape[1])
    return int(state[TOUR, there]), legs[NOW, here if way > 0 else there]


@helper
def _locate(state: Any, spans: Any, count: int, origin: int, way: int, node: int) -> tuple[int, int, int]:
    """The node's place on the path, and the ways to the nodes before and after it; 0 where its span ends."""
    at, before = _wrap((state[SLOT, node] - origin) * way, state.shape[1]), 0
    for span in range(count):
        first, last = spans[span, 0], spans[span, 1]
        if min(first, last) <= at <= max(first, last):
            onward = way if last > first else -way
            return before + abs(at - first), -onward if at != first else 0, onward if at != last else 0
        before += abs(last - first) + 1
    return 0, 0, 0


@helper
def _flip(spans: Any, count: int, size: int) -> int:
    """Reverse the first `size` nodes of the path. Returns the number of spans."""
    end = 0
    while size > abs(spans[end, 1] - spans[end, 0]) + 1:
        size -= abs(spans[end, 1] - spans[end, 0]) + 1
        end += 1
    if size <= abs(spans[end, 1] - spans[end, 0]):
        for span in range(count, end, -1):
            spans[span, 0], spans[span, 1] = spans[span - 1, 0], spans[span - 1, 1]
        step = 1 if spans[end, 1] > spans[end, 0] else -1
        spans[end + 1, 0] = spans[end, 0] + size * step
        spans[end, 1] = spans[end + 1, 0] - step
        count += 1
    for low in range(end + 1):
        high, first = end - low, spans[low, 0]
        spans[low, 0], spans[high, 1] = spans[high, 1], first
    return count


@helper
def _closing(rows: Any, squared: int, state: Any, legs: Any, t1: int, node: int) -> float:
    if state[ASKER, node] != t1:
        state[ASKER, node], legs[CLOSING, node] = t1, _length(rows, t1, node, squared)
    return legs[CLOSING, node]


@helper
def _chain(
    rows: Any, squared: int, near: Any, gaps: Any, state: Any, legs: Any, spans: Any, t1: int, way: int, depth: int
) -> tuple[int, float]:
    """The spans and the gain of a shorter tour that lacks the edge on this side of t1; or 0 spans.

    Each move joins the path's loose end t2 to t3, cuts t3 from t4, joins t4 to t5 and cuts t5 from t6. The first
    that closes with a gain is taken, or else the chain goes on from the most promising. It never cuts what it joined.
    """
    t2, credit = _beside(state, legs, t1, way)
    origin, count = int(state[SLOT, t2]), 1
    spans[0, 0], spans[0, 1] = 0, state.shape[1] - 1
    for _ in range(depth):
        best, gain, move = 0.0, 0.0, (0, 0, 0, 0, 0)
        for i in range(near.shape[1]):
            if gain or not gaps[t2, i] < credit:
                break
            t3 = near[t2, i]
            p3, back3, on3 = _locate(state, spans, count, origin, way, t3)
            for side4 in (-1, 1):
                if gain or p3 < 2 or not (back3 if side4 < 0 else on3):
                    continue
                t4, cut = _beside(state, legs, t3, back3 if side4 < 0 else on3)
                held = credit - gaps[t2, i] + cut
                if cut < 0:
                    continue
                if side4 < 0 and _closing(rows, squared, state, legs, t1, t4) < held * _GAIN:
                    gain, move = held - legs[CLOSING, t4], (p3, -1, 0, 0, t4)
                for j in range(near.shape[1]):
                    if gain or not gaps[t4, j] < held:
                        break
                    t5 = near[t4, j]
                    p5, back5, on5 = _locate(state, spans, count, origin, way, t5)
                    if abs(p5 - p3 - side4) < 2 or (side4 > 0 and p5 > p3):
                        continue
                    for side6 in (-1, 1):
                        if gain or not (back5 if side6 < 0 else on5) or (side4 < 0 and (side6 > 0) != (p5 < p3)):
                            continue
                        t6, cut = _beside(state, legs, t5, back5 if side6 < 0 else on5)
                        left = held - gaps[t4, j] + cut
                        if cut < 0:
                            continue
                        if left > gaps[t1, 0] and _closing(rows, squared, state, legs, t1, t6) < left * _GAIN:
                            gain = left - legs[CLOSING, t6]
                        if gain or left > best:
                            best, move = left, (p3, side4, p5, side6, t6)
        if not (gain or best):
            break
        p3, side4, p5, side6, t2 = move
        head = p5 + (side6 > 0)
        if side4 < 0:
            flips = p3, 0 if not side6 else p3 - 1 - p5 if p5 < p3 else p5, 0, 0
        else:  # t2 to t3 has closed into a ring, which opens again at t5
            flips = head, p3 + 1, p3 + 1 - head, 0 if side6 > 0 else p3 + 1
        for size in flips:
            if size:
                count = _flip(spans, count, size)
        if gain:
            return count, gain
        credit = best
    return 0, 0.0


@helper
def _wake(state: Any, node: int) -> None:
    if not state[QUEUED, node]:
        state[QUEUE, _wrap(state[COUNTS, _FRONT] + state[COUNTS, _WAITING], state.shape[1])] = node
        state[QUEUED, node] = 1
        state[COUNTS, _WAITING] += 1


@helper
def _rewrite(rows: Any, squared: int, state: Any, legs: Any, spans: Any, count: int, origin: int, way: int) -> float:
    """Make the tour follow the spans, of which the longest stays in place. Returns the length of the new edges."""
    tour, now, spare, spare_legs = state[TOUR], legs[NOW], state[SPARE], legs[SPARE_LEG]
    size, longest, moved, added = len(tour), 0, 0, 0.0
    for span in range(count):
        if abs(spans[span, 1] - spans[span, 0]) > abs(spans[longest, 1] - spans[longest, 0]):
            longest = span
    start = _wrap(origin + spans[longest, 1] * way, size)
    previous = tour[start]
    for turn in range(1, count + 1):
        first, last = spans[(longest + turn) % count, 0], spans[(longest + turn) % count, 1]
        slot, onward = _wrap(origin + first * way, size), way if last > first else -way
        leg = _length(rows, previous, tour[slot], squared)
        added += leg
        _wake(state, previous)
        _wake(state, tour[slot])
        for _ in range(abs(last - first) + 1 if turn < count else 1):
            following, previous = _wrap(slot + onward, size), tour[_at(slot)]
            spare[_at(moved)], spare_legs[_at(moved)] = previous, leg
            leg, slot, moved = now[_at(slot if onward > 0 else following)], following, moved + 1
    slot, onward = start, way if spans[longest, 1] > spans[longest, 0] else -way
    for i in range(moved):
        following = _wrap(slot + onward, size)
        now[_at(slot if onward > 0 else following)] = spare_legs[i]
        tour[_at(following)], state[SLOT, _at(spare[i])], slot = spare[i], following, following
    changes = state[COUNTS, _CHANGES] % size  # a list that is full gives way to one change of all slots
    state[CHANGED, changes] = start if onward > 0 else slot
    state[EXTENT, changes] = size if state[COUNTS, _CHANGES] == size else moved + 1
    state[COUNTS, _CHANGES] = changes + 1
    return added


@helper
def _settle(state: Any, legs: Any, keep: bool) -> None:
    """Keep or undo all changes since the last call."""
    source, target = (TOUR, KEPT) if keep else (KEPT, TOUR)
    old_legs, new_legs = (legs[NOW], legs[KEPT_LEG]) if keep else (legs[KEPT_LEG], legs[NOW])
    for change in range(state[COUNTS, _CHANGES]):
        for step in range(state[EXTENT, change]):
            slot = _at(_wrap(state[CHANGED, change] + step, state.shape[1]))
            node, new_legs[slot] = state[source, slot], old_legs[slot]
            state[target, slot], state[SLOT, _at(node)] = node, slot
    state[COUNTS, _CHANGES] = 0


@helper
def _random(seed: int) -> int:
    return seed * 48271 % MODULUS


@helper
def _kick(near: Any, state: Any, legs: Any, spans: Any, seed: int) -> tuple[int, float]:
    """The spans of a double bridge among four edges on a random walk, and those edges' length; or 0 spans."""
    cuts, node, removed = spans[4:8, 0], seed % state.shape[1], 0.0
    for found in range(4):
        for _ in range(_WALK):
            seed = _random(seed)
            node = near[node, seed % near.shape[1]]
        slot, place = int(state[SLOT, node]), found
        while place and cuts[place - 1] > slot:
            cuts[place] = cuts[place - 1]
            place -= 1
        if legs[NOW, slot] < 0 or (place and cuts[place - 1] == slot):
            return 0, 0.0
        cuts[place] = slot
        removed += legs[NOW, slot]
    for span in range(4):
        spans[span, 0], spans[span, 1] = cuts[3 - span] - cuts[0], cuts[(4 - span) % 4] - cuts[0] - 1
    spans[0, 1] = state.shape[1] - 1
    return 4, removed


@kernel
def improve(
    rows: Reals2,
    squared: int,
    near: Smalls2,
    gaps: Doubles2,
    state: Smalls2,
    legs: Doubles2,
    spans: Ints2,
    depth: int,
    kicks: int,
    seed: int,
) -> None:
    """Run chains from the QUEUED nodes until none gains; then kick, repair, and keep each kick that gained.

    Each node's `near` ones are in order of their `gaps`, and padded with itself at an infinite gap.
    `spans` has room for 2 * depth + 8.
    """
    size = state.shape[1]
    for node in range(size):
        if state[QUEUED, node]:
            state[QUEUED, node] = 0
            _wake(state, node)
    for trial in range(kicks + 1):
        count, origin, way, gain, stake = 0, 0, 1, 0.0, 0.0
        if trial:
            seed = _random(seed * 16807 % MODULUS)
            count, stake = _kick(near, state, legs, spans, seed)
            origin = _wrap(spans[4, 0] + 1, size)
        kicked = count > 0
        while count or state[COUNTS, _WAITING]:
            if count:
                added = _rewrite(rows, squared, state, legs, spans, count, origin, way)
                gain, kicked = stake - added if kicked else gain, False
            t1 = int(state[QUEUE, state[COUNTS, _FRONT]])
            state[COUNTS, _FRONT] = _wrap(state[COUNTS, _FRONT] + 1, size)
            state[COUNTS, _WAITING] -= 1
            state[QUEUED, t1] = 0
            for way in (1, -1):
                count, gained = _chain(rows, squared, near, gaps, state, legs, spans, t1, way, depth)
                if count:
                    gain, origin = gain + gained, _wrap(state[SLOT, t1] + way, size)
                    break
        if not trial:
            state[COUNTS, _CHANGES], state[EXTENT, 0] = 1, size
        _settle(state, legs, not trial or gain > stake * (1 - _GAIN))


@kernel
def measure_pairs(rows: Reals2, squared: int, u: Ints1, v: Ints1, out: Doubles1) -> None:
    for i in range(len(out)):
        prefetch(rows[v[min(i + 4, len(v) - 1)]])
        out[i] = _length(rows, u[i], v[i], squared)
