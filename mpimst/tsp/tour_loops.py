"""The array representation of a cyclic tour, and a log by which changes to it can be undone.

A *slot* is an index into the array of cities. The slot after the last is the first. A *direction* is +1, towards
higher slots, or -1.
"""

from typing import Any, NamedTuple

import numpy as np

from mpimst.arrays import Floats
from mpimst.host.compiler.declare import Float64s1D, Int32s1D, Int64s1D, helper

FIXED = -1.0  # stands for the length of an edge that no move may remove


class ArrayTour(NamedTuple):
    city_at: Int32s1D  # by slot
    slot_of: Int32s1D  # by city
    length_after: Float64s1D  # by slot: the length of the tour edge to the next slot, or FIXED

    @classmethod
    def in_order(cls, length_after: Floats) -> "ArrayTour":
        """The tour 0, 1, 2, ..."""
        cities = np.arange(len(length_after), dtype=np.int32)
        return cls(cities, cities.copy(), length_after.copy())


class UndoLog(NamedTuple):
    """The tour as it was at the last commit, and the ranges of slots that have been written since."""

    city_at: Int32s1D  # by slot
    length_after: Float64s1D  # by slot
    range_start: Int32s1D  # by range: its first slot
    range_size: Int32s1D  # by range: its number of slots, which may run past the end of the array and wrap round
    range_count: Int64s1D  # one number

    @classmethod
    def of(cls, tour: ArrayTour) -> "UndoLog":
        return cls(
            city_at=tour.city_at.copy(),
            length_after=tour.length_after.copy(),
            range_start=np.zeros_like(tour.city_at),
            range_size=np.zeros_like(tour.city_at),
            range_count=np.zeros(1, np.int64),
        )


@helper
def unsigned(index: int) -> Any:
    """For an index in a hot loop, so that the compiled code need not allow for a negative one."""
    return np.uint32(index)


@helper
def wrap(slot: int, size: int) -> int:
    """`slot % size` without a division, for a slot that is less than one lap outside the array."""
    if slot < 0:
        return slot + size
    if slot >= size:
        return slot - size
    return slot


@helper
def tour_neighbour(tour: ArrayTour, city: int, direction: int) -> tuple[Any, float]:
    """The city next to `city` in that direction, and the length of the tour edge between them, or FIXED."""
    slot = tour.slot_of[unsigned(city)]
    next_slot = wrap(slot + direction, len(tour.city_at))
    edge = slot if direction > 0 else next_slot
    return np.int64(tour.city_at[unsigned(next_slot)]), tour.length_after[unsigned(edge)]


@helper
def log_range(log: UndoLog, start: int, size: int) -> None:
    """Note that `size` slots from `start` on have been written."""
    entry = log.range_count[0]
    if entry == len(log.range_start):  # a full log gives way to a single range of all slots
        entry = 0
        size = len(log.city_at)
    log.range_start[entry] = start
    log.range_size[entry] = size
    log.range_count[0] = entry + 1


@helper
def commit(tour: ArrayTour, log: UndoLog) -> None:
    """Keep the changes since the last commit. This takes time only for the slots that were written."""
    for entry in range(log.range_count[0]):
        start = log.range_start[entry]
        for step in range(log.range_size[entry]):
            slot = unsigned(wrap(start + step, len(tour.city_at)))
            log.city_at[slot] = tour.city_at[slot]
            log.length_after[slot] = tour.length_after[slot]
    log.range_count[0] = 0


@helper
def roll_back(tour: ArrayTour, log: UndoLog) -> None:
    """Undo the changes since the last commit."""
    for entry in range(log.range_count[0]):
        start = log.range_start[entry]
        for step in range(log.range_size[entry]):
            slot = unsigned(wrap(start + step, len(tour.city_at)))
            city = log.city_at[slot]
            tour.city_at[slot] = city
            tour.slot_of[unsigned(city)] = slot
            tour.length_after[slot] = log.length_after[slot]
    log.range_count[0] = 0
