"""The inner loops of `earlier.py`, which explains a point's lists. `geometry/filter_loops.py` has the filter."""

import math
from typing import Any

from mpimst.geometry.distances_loops import careful_distance
from mpimst.geometry.filter_loops import (
    BLOCK,
    GroupBuffers,
    encode_targets,
    filter_block,
    filter_radius,
    find_squares,
    multiply_batch,
)
from mpimst.geometry.groups_loops import Side, measured, point_of
from mpimst.geometry.lists_loops import push
from mpimst.host.compiler.declare import Float64s1D, helper, kernel
from mpimst.host.compiler.vectors import lowest_bit

LISTED = 4  # rows in each list
WHOLE_KEY = -1  # as a mask: a key is an input row and nothing else
_NEAR_THE_RADIUS = 1e-4  # relative. So near, float32 cannot tell on which side a pair lies


@kernel
def collect(queries: Side, targets: Side, radii: Float64s1D, work: GroupBuffers) -> None:
    """In each group, offer the earlier row of every pair within `radii[0]` to the later one's lists."""
    for group in range(len(targets.bounds) - 1):
        start = targets.bounds[group]
        size = targets.bounds[group + 1] - start
        first_query = queries.bounds[group]
        stop_query = queries.bounds[group + 1]
        if size == 0 or first_query == stop_query:
            continue
        unit, _ = encode_targets(targets, start, size, work)
        for batch in range(first_query, stop_query, len(work.dots)):
            for i in range(multiply_batch(queries, batch, stop_query, size, unit, work)):
                find_squares(work, work.queries, i, size)
                _collect_for_query(work, i, point_of(queries, batch + i), targets, start, size, unit, radii)


@helper
def _collect_for_query(
    work: Any, i: int, query: Any, targets: Any, start: int, size: int, unit: float, radii: Any
) -> None:
    radius = filter_radius(radii[0], unit)
    for first in range(0, size, BLOCK):
        kept = filter_block(work, first, size, radius, work.queries.errors[i])
        while kept:
            j = first + lowest_bit(kept)
            kept &= kept - 1  # clears that bit
            target = point_of(targets, start + j)
            if target.id == query.id:
                continue
            lists = query.keys if target.id < query.id else target.keys
            earlier = min(target.id, query.id)
            least = (math.sqrt(max(work.squares[j], 0)) - work.queries.errors[i] - work.targets.errors[j]) * unit
            if _would_enter(lists, earlier, least, radii):
                distance = measured(work.queries.rows[i], work.targets.rows[j])
                if abs(distance - radii[0]) < _NEAR_THE_RADIUS * radii[0]:
                    distance = careful_distance(work.queries.rows[i], work.targets.rows[j])
                _offer(lists, earlier, max(distance, least), radii)


@helper
def _would_enter(lists: Any, row: int, least: float, radii: Any) -> bool:
    """Whether a row that is at least so far could change a list. Among many copies nearly none can."""
    enters = ~row < lists[LISTED - 1]
    for level in range(len(radii)):
        enters |= (least <= radii[level]) & (row < lists[(level + 2) * LISTED - 1])
    return enters


@helper
def _offer(lists: Any, row: int, distance: float, radii: Any) -> None:
    if distance <= radii[0]:
        push(lists[:LISTED], ~row, WHOLE_KEY)
    for level in range(len(radii)):
        if distance <= radii[level]:
            push(lists[(level + 1) * LISTED : (level + 2) * LISTED], row, WHOLE_KEY)
