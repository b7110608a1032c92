"""The inner loop of `probe_pruning.py`, which explains the test."""

import numpy as np

from mpimst.geometry.lists_loops import NONE
from mpimst.host.compiler.declare import Float64s1D, Int64s1D, Int64s2D, kernel


@kernel
def prune(keys: Int64s2D, assigned: Int64s1D, radii: Float64s1D, max_gaps: Float64s1D, mask: int) -> None:
    """Set to NONE each query's assigned list, and its j-th list if the gap exceeds `max_gaps[j]` times its radius."""
    for query in range(len(keys)):
        nearest = np.int64(keys[query, 0] & ~mask).view(np.float64)
        for j in range(keys.shape[1]):
            if keys[query, j] == NONE:
                continue
            distance = np.int64(keys[query, j] & ~mask).view(np.float64)
            is_far = False
            if distance > nearest:
                gap = (distance - nearest) * (1 + nearest / distance)  # (d'^2 - d^2) / d', with no square to overflow
                is_far = gap > max_gaps[j] * radii[query]
            if is_far or (keys[query, j] & mask) == assigned[query]:
                keys[query, j] = NONE
