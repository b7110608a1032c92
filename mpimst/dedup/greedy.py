"""The greedy choice, in the input's order: a row stays unless one of its candidates does.

A row's *leader* is the first of its candidates that stays, or else itself. The rows that stay are the lexicographically
first maximal independent set of the pairs, which is unique, and so the same on any number of ranks.

A row may have more earlier neighbours than its lists hold, and then the one that stays may be missing from them. That
is the rule on a chain of small steps, such as a video's frames. There it is the leader of the row's latest neighbour.
So that leader is taken as a *guess*, if it comes after the row's earliest neighbour. The caller measures every pair.

A row depends only on earlier ones, which lie on its own rank or on lower ones. Each rank sweeps through its rows in
order, and decides all that do not wait for another rank. So a chain of any length takes at most a sweep for each rank.
"""

import numpy as np

from mpimst.arrays import Ints, localized
from mpimst.dedup import greedy_loops as loops
from mpimst.dedup.earlier import Candidates
from mpimst.dedup.greedy_loops import UNDECIDED
from mpimst.mpc.distributed import DistributedStore
from mpimst.mpc.table import Table

_NOT_SWEPT = -2


def greedy_leaders(points: DistributedStore, candidates: Candidates) -> Ints:
    """The leader of each of `candidates.rows`. Four rounds for each sweep. Memory: linear in the candidates."""
    machine = points.machine
    ghosts, earlier = localized(candidates.earlier.astype(np.int64), points.own)
    rows = candidates.rows - points.start
    ids = np.append(points.ids(), ghosts)
    leaders = ids.copy()
    waiting = np.arange(len(rows))
    unknown = np.arange(len(points), len(ids))  # the ghosts whose leaders are yet to come
    leaders[rows] = UNDECIDED
    leaders[unknown] = UNDECIDED
    while True:
        loops.sweep(waiting, rows, earlier, ids, leaders)
        swept = rows[waiting]
        waiting = waiting[leaders[swept] == UNDECIDED]
        if not machine.any(len(waiting) > 0):
            return leaders[rows]
        # The earliest rows are asked for by all ranks, so a hash spreads them. One without candidates leads itself.
        news = Table(machine, ids[swept], leaders[swept]).get(ids[unknown], default=_NOT_SWEPT)
        leaders[unknown] = np.where(news == _NOT_SWEPT, ids[unknown], news)
        unknown = unknown[news == UNDECIDED]
