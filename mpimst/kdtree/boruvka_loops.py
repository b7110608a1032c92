"""The bookkeeping of a Borůvka step. A point has a label, and a FULL_PRECISION list: its nearest with another."""

import numpy as np

from mpimst.geometry.lists_loops import NONE
from mpimst.host.compiler.declare import Float64s1D, Int64s1D, Int64s2D, kernel
from mpimst.kdtree.search_loops import BITS, ID


@kernel
def renew(nearest: Int64s2D, labels: Int64s1D, by_place: Int64s1D, start: int, reaches: Float64s1D) -> None:
    """Forget each nearest point that has come to share the label, and lower each label's reach to its others.

    `by_place` has the labels in the order of the ids, which begin at `start`.
    """
    for i, label in enumerate(labels):
        if nearest[i, ID] == NONE:
            continue
        if by_place[nearest[i, ID] - start] == label:
            nearest[i, ID] = NONE
            nearest[i, BITS] = NONE
        else:
            reaches[label] = min(reaches[label], np.int64(nearest[i, BITS]).view(np.float64))


@kernel
def choose(
    nearest: Int64s2D, labels: Int64s1D, ids: Int64s1D, lengths: Int64s1D, lower: Int64s1D, higher: Int64s1D
) -> None:
    """Each label's least edge, by the bits of its length, then its `lower` end, and then its `higher` one."""
    for i, label in enumerate(labels):
        other = nearest[i, ID]
        edge = (nearest[i, BITS], min(ids[i], other), max(ids[i], other))
        if other != NONE and edge < (lengths[label], lower[label], higher[label]):
            lengths[label], lower[label], higher[label] = edge
