"""The search for one improving chain of moves (Lin and Kernighan, 1973), with sequential 3-opt moves as its steps.

The cities have Lin and Kernighan's names. Removing the tour edge (t1, t2) leaves a path from t2, its *loose end*, to
t1. A move then

    adds (t2, t3), where t3 is a candidate of t2, and removes the tour edge (t3, t4);
    adds (t4, t5), where t5 is a candidate of t4, and removes the tour edge (t5, t6).

That leaves a path from t6 to t1, which the edge (t6, t1) would close into a tour. If that tour is shorter, the chain
ends. If not, t6 is the next move's t2. The *credit* is the length removed so far less the length added, and the gain
criterion is that it stays positive. A chain never removes a FIXED edge, or one that it added.

t4 and t6 each lie BEFORE or AFTER their t3 or t5 on the path. Four of the cases give a path again:

    t4      t5                  t6      the path                becomes
    BEFORE  between t2 and t4   AFTER   t2..t5 t6..t4 t3..t1    t6..t4 t5..t2 t3..t1
    BEFORE  between t3 and t1   BEFORE  t2..t4 t3..t6 t5..t1    t6..t3 t2..t4 t5..t1
    AFTER   between t2 and t3   AFTER   t2..t5 t6..t3 t4..t1    t6..t3 t2..t5 t4..t1
    AFTER   between t2 and t3   BEFORE  t2..t6 t5..t3 t4..t1    t6..t2 t3..t5 t4..t1

With t4 BEFORE, the first half of the move is a 2-opt move, and may end the chain by itself. With t4 AFTER, t2..t3 has
closed into a subtour, which the second half must open. The third case moves a segment without reversing it, as Or-opt
does.
"""

from typing import Any, NamedTuple

import numpy as np

from mpimst.host.compiler.declare import Float64s1D, Float64s2D, Int32s1D, Int32s2D, helper
from mpimst.tsp.lengths_loops import Cities, edge_length
from mpimst.tsp.path_loops import NO_TOUR_EDGE, Location, Path, locate, open_tour, reverse_prefix
from mpimst.tsp.tour_loops import FIXED, ArrayTour, tour_neighbour, unsigned

# A gain below this fraction of the lengths involved may be rounding, and taking it could make the search cycle.
LEAST_GAIN = 1e-9

# The side of a city on which its neighbour on the path lies, as the difference of their indices.
BEFORE = -1
AFTER = 1
_NO_SIDE = 0


class Candidates(NamedTuple):
    """The edges that a move may add, shortest first. A short row is padded with the city itself at infinite length."""

    city: Int32s2D  # by city and column: the other end
    length: Float64s2D  # by city and column


class ClosingCache(NamedTuple):
    """Each city's latest closing edge. The chains from one t1 measure the same ones again and again."""

    t1: Int32s1D  # by city: the other end, or -1
    length: Float64s1D  # by city

    @classmethod
    def empty(cls, size: int) -> "ClosingCache":
        return cls(np.full(size, -1, np.int32), np.empty(size))


class Move(NamedTuple):
    """A move on a path. Indices and sides refer to the path as it is before the move."""

    t3_index: int
    t4_side: int
    t5_index: int  # unused in a 2-opt move
    t6_side: int  # _NO_SIDE in a 2-opt move
    loose_end: int  # after the move: t6, or t4 in a 2-opt move
    credit: float  # after the move, without the closing edge
    gain: float  # by how much the closed tour is shorter, or 0 if it is not


_NO_MOVE = Move(0, _NO_SIDE, 0, _NO_SIDE, 0, 0.0, 0.0)


def most_segments(depth: int) -> int:
    """Of the path of a chain of `depth` moves, each of which removes two tour edges."""
    return 1 + 2 * depth


@helper
def find_chain(
    cities: Cities,
    candidates: Candidates,
    tour: ArrayTour,
    cache: ClosingCache,
    segments: Any,
    t1: int,
    direction: int,
    depth: int,
) -> tuple[Path, float]:
    """Look for a shorter tour that lacks the edge from t1 in that direction, by at most `depth` moves.

    Returns a path that closes into such a tour, and the gain. If it finds none the gain is 0, and the path is of no
    use. There is no backtracking from one move to the one before. The tour is not changed.
    """
    t2, credit = tour_neighbour(tour, t1, direction)
    path = open_tour(tour, segments, t2, direction)
    if credit == FIXED:
        return path, 0.0
    for _ in range(depth):
        move = _best_move(cities, candidates, tour, cache, path, t1, t2, credit)
        if move.t4_side == _NO_SIDE:
            break
        path = _make_move(path, move)
        if move.gain > 0:
            return path, move.gain
        t2 = move.loose_end
        credit = move.credit
    return path, 0.0


@helper
def _best_move(
    cities: Cities,
    candidates: Candidates,
    tour: ArrayTour,
    cache: ClosingCache,
    path: Path,
    t1: int,
    t2: int,
    credit: float,
) -> Move:
    """The first move found that closes with a gain; else the one that leaves the most credit; else _NO_MOVE."""
    best = _NO_MOVE
    for column in range(candidates.city.shape[1]):
        added = candidates.length[unsigned(t2), column]
        if added >= credit:  # the gain criterion, which the later and longer candidates fail too
            break
        t3 = candidates.city[unsigned(t2), column]
        at_t3 = locate(tour, path, t3)
        if at_t3.path_index < 2:  # t2 itself, or its neighbour already
            continue
        for t4_side in (BEFORE, AFTER):
            t4, removed = _path_neighbour(tour, t3, at_t3, t4_side)
            if removed == FIXED:
                continue
            half = Move(at_t3.path_index, t4_side, 0, _NO_SIDE, t4, credit - added + removed, 0.0)
            if t4_side == BEFORE:
                gain = _gain_of_closing(cities, cache, t1, t4, half.credit)
                if gain > 0:
                    return Move(half.t3_index, t4_side, 0, _NO_SIDE, t4, half.credit, gain)
            best = _best_second_half(cities, candidates, tour, cache, path, t1, half, best)
            if best.gain > 0:
                return best
    return best


@helper
def _best_second_half(
    cities: Cities,
    candidates: Candidates,
    tour: ArrayTour,
    cache: ClosingCache,
    path: Path,
    t1: int,
    half: Move,
    best: Move,
) -> Move:
    """Try each t5 and t6 for the t3 and t4 of `half`. Returns as `_best_move` does, with `best` as the move to beat."""
    t4 = half.loose_end
    t4_index = half.t3_index + half.t4_side
    for column in range(candidates.city.shape[1]):
        added = candidates.length[unsigned(t4), column]
        if added >= half.credit:
            break
        t5 = candidates.city[unsigned(t4), column]
        at_t5 = locate(tour, path, t5)
        if abs(at_t5.path_index - t4_index) < 2:  # t4 itself, its neighbour already, or t3
            continue
        for t6_side in (BEFORE, AFTER):
            if not _gives_a_path(half.t4_side, at_t5.path_index < half.t3_index, t6_side):
                continue
            t6, removed = _path_neighbour(tour, t5, at_t5, t6_side)
            if removed == FIXED:
                continue
            credit = half.credit - added + removed
            gain = 0.0
            if credit > candidates.length[unsigned(t1), 0]:  # else it would not pay for even t1's shortest edge
                gain = _gain_of_closing(cities, cache, t1, t6, credit)
            if gain > 0 or credit > best.credit:
                best = Move(half.t3_index, half.t4_side, at_t5.path_index, t6_side, t6, credit, gain)
            if gain > 0:
                return best
    return best


@helper
def _gives_a_path(t4_side: int, t5_precedes_t3: bool, t6_side: int) -> bool:
    """Whether this is one of the four cases in the table above. Any other would leave a subtour."""
    if t4_side == AFTER:
        return t5_precedes_t3
    return t6_side == (AFTER if t5_precedes_t3 else BEFORE)


@helper
def _path_neighbour(tour: ArrayTour, city: int, location: Location, side: int) -> tuple[Any, float]:
    """The city on that side of `city`, and the length of the edge to it, or FIXED if no move may remove that."""
    direction = location.to_previous if side == BEFORE else location.to_next
    if direction == NO_TOUR_EDGE:
        return -1, FIXED
    return tour_neighbour(tour, city, direction)


@helper
def _gain_of_closing(cities: Cities, cache: ClosingCache, t1: int, loose_end: int, credit: float) -> float:
    """What is left of the credit once the edge from the loose end to t1 is added, or 0 if that is no gain."""
    entry = unsigned(loose_end)
    if cache.t1[entry] != t1:
        cache.t1[entry] = t1
        cache.length[entry] = edge_length(cities, t1, loose_end)
    if cache.length[entry] < credit * (1 - LEAST_GAIN):
        return credit - cache.length[entry]
    return 0.0


@helper
def _make_move(path: Path, move: Move) -> Path:
    """Carry out a case of the table above, by reversals of the path's first cities."""
    if move.t4_side == BEFORE:
        path = reverse_prefix(path, move.t3_index)  # t4..t2 t3..t1
        if move.t6_side == _NO_SIDE:
            return path
        # A second 2-opt move reverses all that now comes before t5.
        t5_was_reversed = move.t5_index < move.t3_index
        return reverse_prefix(path, move.t3_index - 1 - move.t5_index if t5_was_reversed else move.t5_index)

    # The edge (t5, t6) divides the subtour t2..t3 into A and B. A prime marks a reversal.
    in_subtour = move.t3_index + 1
    in_a = move.t5_index + 1 if move.t6_side == AFTER else move.t5_index
    path = reverse_prefix(path, in_a)  # A' B
    path = reverse_prefix(path, in_subtour)  # B' A
    path = reverse_prefix(path, in_subtour - in_a)  # B A
    if move.t6_side == BEFORE:
        path = reverse_prefix(path, in_subtour)  # A' B'
    return path
