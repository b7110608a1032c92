"""Best-first search of a neighbour graph, for new rows. `groups_loops` has the terms, and `api/ivf.py` calls it."""

from typing import Any

from mpimst.geometry.distances_loops import RawRows, copy_rows, prefetch_row
from mpimst.geometry.groups_loops import Side, measured
from mpimst.geometry.lists_loops import NONE, key_of, push
from mpimst.host.compiler.declare import Int32s1D, Int32s2D, Int64s1D, Reals2D, helper, kernel


@kernel
def walk(
    queries: Side, fitted: RawRows, graph: Int32s2D, mask: int, stamps: Int32s1D, fresh: Int64s1D, rows: Reals2D
) -> None:
    """Expand the nearest row on each query's list, by pushing its neighbours, until all on the list are expanded.

    graph: each fitted row's neighbours, padded with -1. A query whose id is a fitted row never visits that row.
    stamps: a zero for each fitted row. Query q marks those that it has seen with 2 q + 1, and expanded with 2 q + 2.
    fresh, rows: room for a row's neighbours, and in `rows` for the query before those.
    """
    for query in range(len(queries.indices)):
        copy_rows(queries.rows, queries.indices, query, query + 1, rows)
        keys = queries.neighbour_lists[query]
        seen = 2 * query + 1
        for key in keys:
            if key != NONE:
                stamps[key & mask] = seen
        if queries.ids[query] >= 0:
            stamps[queries.ids[query]] = seen

        while True:
            row = _nearest_with(keys, mask, stamps, seen)
            if row < 0:
                break
            stamps[row] = seen + 1
            count = 0
            for neighbour in graph[row]:
                if neighbour >= 0 and stamps[neighbour] < seen:
                    stamps[neighbour] = seen
                    fresh[count] = neighbour
                    prefetch_row(fitted.local, fitted.ghosts, fresh, count)
                    count += 1
            copy_rows(fitted, fresh[:count], 0, count, rows[1:])
            for i in range(count):
                push(keys, key_of(measured(rows[0], rows[1 + i]), fresh[i], mask), mask)


@helper
def _nearest_with(keys: Any, mask: int, stamps: Any, stamp: int) -> int:
    """Or -1."""
    for key in keys:
        if key != NONE and stamps[key & mask] == stamp:
            return key & mask
    return -1
