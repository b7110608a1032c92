"""The bookkeeping of a Borůvka step. A point's label stands for its component.

    nearest   (points, 2) for each point its nearest with another label, as a FULL_PRECISION list of `search_loops`
    labels    (points,)

Both are in the k-d tree's order. The bits of a length, as an integer, are in the same order as the length.
"""

import numpy as np

from mpimst.geometry.lists_loops import NONE
from mpimst.host.compiler.declare import Float64s1D, Int64s1D, Int64s2D, kernel
from mpimst.kdtree.search_loops import BITS, ID


@kernel
def renew(nearest: Int64s2D, labels: Int64s1D, label_of_point: Int64s1D, start: int, radii: Float64s1D) -> None:
    """Forget each nearest point that has come to share the label, and lower each label's radius to those that remain.

    label_of_point: by local index, which is the position less `start`.
    """
    for i, label in enumerate(labels):
        if nearest[i, ID] == NONE:
            continue
        if label_of_point[nearest[i, ID] - start] == label:
            nearest[i, ID] = NONE
            nearest[i, BITS] = NONE
        else:
            radii[label] = min(radii[label], np.int64(nearest[i, BITS]).view(np.float64))


@kernel
def propose(
    nearest: Int64s2D, labels: Int64s1D, positions: Int64s1D, length_bits: Int64s1D, lower: Int64s1D, higher: Int64s1D
) -> None:
    """Lower each label's edge to its least: by the bits of its length, then its `lower` end, and then its `higher` one.

    This stands in for `mpc.lightest.proposals`, which takes edges in sorted order. These are never listed or sorted.
    """
    for i, label in enumerate(labels):
        other = nearest[i, ID]
        edge = (nearest[i, BITS], min(positions[i], other), max(positions[i], other))
        if other != NONE and edge < (length_bits[label], lower[label], higher[label]):
            length_bits[label], lower[label], higher[label] = edge
