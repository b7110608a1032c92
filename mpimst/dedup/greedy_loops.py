"""The inner loop of `greedy.py`, which explains the rule."""

from typing import Any

from mpimst.dedup.earlier_loops import LISTED
from mpimst.host.compiler.declare import Int64s1D, Int64s2D, helper, kernel

UNDECIDED = -1  # as a row's leader


@kernel
def sweep(waiting: Int64s1D, rows: Int64s1D, earlier: Int64s2D, ids: Int64s1D, leaders: Int64s1D) -> None:
    """Decide those of `rows[waiting]` that can be, in order.

    rows, earlier: local indices, as in `Candidates`.
    ids, leaders: by local index, the input row and its leader.
    """
    for i in waiting:
        leaders[rows[i]] = _leader(rows[i], earlier[i], ids, leaders)


@helper
def _leader(row: int, earlier: Any, ids: Any, leaders: Any) -> int:
    for other in earlier:
        if other != row and (leaders[other] == ids[other] or leaders[other] == UNDECIDED):
            return leaders[other]
    # Both lists are full, and other rows may lie between them.
    if len(earlier) > LISTED and ids[earlier[LISTED - 1]] < ids[earlier[-1]]:
        guess = leaders[earlier[LISTED]]
        if guess > ids[earlier[0]]:
            return guess
    return ids[row]
