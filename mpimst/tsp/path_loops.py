"""A trial order of the cities, as a short list of segments of the tour.

Most chains of moves gain nothing. So they are tried on a `Path`, where a reversal costs a few steps however many
cities it turns round, and only one that gains is written to the tour's arrays.

A city has three numbers here: its *slot* in the tour's array, its *offset* from the path's origin along the tour, and
its *index* on the path. Take the tour a b c d e f, with the origin at b's slot and the direction +1:

                              segments                path
    open_tour                 (0, 5)                  b c d e f a
    reverse_prefix(path, 3)   (2, 0) (3, 5)           d c b e f a
    reverse_prefix(path, 4)   (3, 3) (0, 2) (4, 5)    e b c d f a

An edge within a segment is a tour edge. An edge between two segments is one that a move has added.
"""

from typing import Any, NamedTuple

import numpy as np

from mpimst.host.compiler.declare import Float64s1D, Int32s1D, Int64s2D, helper
from mpimst.tsp.lengths_loops import Cities, edge_length
from mpimst.tsp.tour_loops import ArrayTour, UndoLog, log_range, unsigned, wrap

# The columns of `Path.segments`: the offsets of the cities at which the path enters and leaves a segment.
FIRST = 0
LAST = 1

NO_TOUR_EDGE = 0  # in place of a direction


class Path(NamedTuple):
    """All cities in some order. The array `segments` is changed in place, so there is one path at a time."""

    segments: Int64s2D  # by segment, in the path's order: FIRST and LAST. It is reversed if LAST is the lower
    used: int  # rows of `segments`
    origin: int  # the slot at offset 0
    direction: int  # in which offsets are counted


class Location(NamedTuple):
    """Where a city is on a path, and in which direction on the tour its two neighbours on the path lie.

    At the end of a segment the neighbour is not reached by a tour edge, and the direction is NO_TOUR_EDGE.
    """

    path_index: int
    to_previous: int
    to_next: int


class Buffer(NamedTuple):
    """Room for the cities that `write_path` moves, in their new order."""

    city: Int32s1D
    length_before: Float64s1D  # of the edge that leads to that city

    @classmethod
    def empty(cls, size: int) -> "Buffer":
        return cls(np.empty(size, np.int32), np.empty(size))


@helper
def open_tour(tour: ArrayTour, segments: Any, start: int, direction: int) -> Path:
    """The path that begins at the city `start` and goes once round the tour in that direction."""
    segments[0, FIRST] = 0
    segments[0, LAST] = len(tour.city_at) - 1
    origin: Any = np.int64(tour.slot_of[start])
    return Path(segments, 1, origin, direction)


@helper
def _size(path: Path, segment: int) -> int:
    return abs(path.segments[segment, LAST] - path.segments[segment, FIRST]) + 1


@helper
def _direction(path: Path, segment: int) -> int:
    """The direction on the tour in which the path runs through this segment."""
    is_forward = path.segments[segment, LAST] > path.segments[segment, FIRST]
    return path.direction if is_forward else -path.direction


@helper
def end_slot(tour: ArrayTour, path: Path, segment: int, end: int) -> int:
    """The slot of the segment's FIRST or LAST city."""
    return wrap(path.origin + path.segments[segment, end] * path.direction, len(tour.city_at))


@helper
def locate(tour: ArrayTour, path: Path, city: int) -> Location:
    offset = wrap((tour.slot_of[unsigned(city)] - path.origin) * path.direction, len(tour.city_at))
    cities_before = 0
    for segment in range(path.used):
        first = path.segments[segment, FIRST]
        last = path.segments[segment, LAST]
        if min(first, last) <= offset <= max(first, last):
            onward = _direction(path, segment)
            to_previous = NO_TOUR_EDGE if offset == first else -onward
            to_next = NO_TOUR_EDGE if offset == last else onward
            return Location(cities_before + abs(offset - first), to_previous, to_next)
        cities_before += _size(path, segment)
    return Location(0, NO_TOUR_EDGE, NO_TOUR_EDGE)  # not reached: the segments cover the tour


@helper
def reverse_prefix(path: Path, cities: int) -> Path:
    """Reverse the path's first so many cities, which is a 2-opt move at its start. It adds at most one segment."""
    segments = path.segments
    used = path.used

    # Find the segment in which the prefix ends, and how many of its cities the prefix takes.
    final = 0
    taken = cities
    while taken > _size(path, final):
        taken -= _size(path, final)
        final += 1

    # Split that segment, unless the prefix takes all of it.
    if taken < _size(path, final):
        for segment in range(used, final, -1):
            segments[segment, FIRST] = segments[segment - 1, FIRST]
            segments[segment, LAST] = segments[segment - 1, LAST]
        step = 1 if segments[final, LAST] > segments[final, FIRST] else -1
        segments[final + 1, FIRST] = segments[final, FIRST] + taken * step
        segments[final, LAST] = segments[final + 1, FIRST] - step
        used += 1

    # Reverse the order of the prefix's segments, and each of them: every FIRST swaps with the LAST opposite it.
    for segment in range(final + 1):
        first = segments[segment, FIRST]
        segments[segment, FIRST] = segments[final - segment, LAST]
        segments[final - segment, LAST] = first
    return Path(segments, used, path.origin, path.direction)


@helper
def longest_segment(path: Path) -> int:
    longest = 0
    for segment in range(path.used):
        if _size(path, segment) > _size(path, longest):
            longest = segment
    return longest


@helper
def write_path(cities: Cities, tour: ArrayTour, path: Path, anchor: int, buffer: Buffer, log: UndoLog) -> float:
    """Make the tour the path, closed into a cycle. Returns the total length of the edges between its segments.

    The segment `anchor` stays in its slots, and the others are laid out after it. The time is linear in their cities.
    """
    size = len(tour.city_at)
    anchor_end = end_slot(tour, path, anchor, LAST)

    # Copy out the other segments. Last comes the anchor's first city, for the sake of the edge that leads to it.
    buffered = 0
    added_length = 0.0
    city = tour.city_at[anchor_end]
    for ahead in range(1, path.used + 1):
        segment = (anchor + ahead) % path.used
        slot = end_slot(tour, path, segment, FIRST)
        direction = _direction(path, segment)
        length = edge_length(cities, city, tour.city_at[slot])
        added_length += length
        for _ in range(1 if segment == anchor else _size(path, segment)):
            city = tour.city_at[unsigned(slot)]
            buffer.city[unsigned(buffered)] = city
            buffer.length_before[unsigned(buffered)] = length
            buffered += 1
            next_slot = wrap(slot + direction, size)
            length = tour.length_after[unsigned(slot if direction > 0 else next_slot)]
            slot = next_slot

    # Copy them back, going on from the anchor's end in the anchor's direction.
    slot = anchor_end
    direction = _direction(path, anchor)
    for i in range(buffered):
        city = buffer.city[i]
        next_slot = wrap(slot + direction, size)
        tour.length_after[unsigned(slot if direction > 0 else next_slot)] = buffer.length_before[i]
        tour.city_at[unsigned(next_slot)] = city
        tour.slot_of[unsigned(city)] = next_slot
        slot = next_slot
    log_range(log, anchor_end if direction > 0 else slot, buffered + 1)
    return added_length
