"""Islands: groups of rows that lie far apart. No cluster of average linkage spans two, however small they are.

The neighbour graph cannot show them. It knows ranks and no lengths, and a group of fewer rows than neighbours lists
unrelated rows at any distance. In the tree they are plain: its sorted lengths jump.
"""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Bools, Ints
from mpimst.cluster.clumps import Clumps, RowTree
from mpimst.cluster.components import components, nearest_seeds
from mpimst.cluster.naming import MOST_CLUSTERS, numbered, totals
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine

_JUMP = 2  # every edge between islands is at least so many times as long as any within one
_EDGES_SEARCHED = 256  # the longest, for such a jump; or 4k, to leave room for outliers
_LEAST_CLUMPS = 3  # in an island that takes one of k clusters from the others. A smaller piece is an outlier
_LEAST_SHARE = 3 / 4  # of the data lies on the islands, or the jump is an accident among short edges
# A jump that makes exactly k pieces is no accident even if it is small, so long as none of them is a few outliers.
_JUMP_AT_K = 1.2
_LEAST_ROWS_AT_K = 8


class _Pieces(NamedTuple):
    of_row: Ints  # for each local row
    # For every piece, on every rank:
    rows: Ints
    distinct: Ints
    clumps: Ints


def islands(machine: Machine, tree: RowTree, clumps: Clumps, k: int | None, least_rows: int) -> Ints | None:
    """For each local row, a number that its island's rows share. None unless there are from 2 to k islands.

    An outlier goes with the island that the tree joins it to. Two rounds if the lengths do not jump.
    """
    edge_count = tree.lengths.length
    searched = min(max(_EDGES_SEARCHED, 4 * (k or 0)), MOST_CLUSTERS, edge_count)
    longest = tree.lengths.take(np.arange(edge_count - searched, edge_count))
    shorter = longest[:-1]
    longer = longest[1:]
    is_jump = (shorter > 0) & (longer / _JUMP >= shorter)

    for widest_within in shorter[is_jump]:  # the finest division first
        pieces = _pieces(machine, tree, clumps, widest_within)
        is_island = _islands_among(pieces, k, least_rows)
        if is_island is not None:
            between_pieces = tree.edges[tree.lengths.local > widest_within]
            between_pieces = machine.allgather(
                Distributed(machine, pieces.of_row).take(between_pieces.ravel()).reshape(-1, 2)
            )
            return nearest_seeds(machine, between_pieces, is_island)[pieces.of_row]

    if k and 2 <= k <= len(longest) and 0 < longest[-k] <= longest[1 - k] / _JUMP_AT_K:
        pieces = _pieces(machine, tree, clumps, longest[-k])
        if pieces.distinct.min() >= _LEAST_ROWS_AT_K and pieces.rows.min() >= least_rows:
            return pieces.of_row
    return None


def _pieces(machine: Machine, tree: RowTree, clumps: Clumps, widest_within: float) -> _Pieces:
    """Of the tree without the edges that are longer than `widest_within`."""
    component = components(machine, tree.first_equal.ids(), tree.edges_within(widest_within))
    piece_of_row, count = numbered(machine, component)
    counted = np.stack([np.ones(len(piece_of_row), bool), tree.is_distinct, clumps.is_first], axis=1)
    return _Pieces(piece_of_row, *totals(machine, piece_of_row, counted, count).T)


def _islands_among(pieces: _Pieces, k: int | None, least_rows: int) -> Bools | None:
    """Which pieces are islands. The others are outliers."""
    is_group = (pieces.distinct > 1) & (pieces.rows >= least_rows)
    # A tight group is a single clump, like the near copies of an outlier. It counts only if the groups are just as many
    # as k asks for; or without k, if they are not simply the clumps themselves.
    tight_ones_count = (is_group.sum() == k) if k else (2 * len(is_group) <= pieces.clumps.sum())
    if tight_ones_count:
        is_island = is_group
        size = pieces.distinct
    else:
        is_island = is_group & (pieces.clumps >= _LEAST_CLUMPS)
        size = pieces.clumps
    if 2 <= is_island.sum() <= (k or len(is_island)) and size[is_island].sum() >= _LEAST_SHARE * size.sum():
        return is_island
    return None
