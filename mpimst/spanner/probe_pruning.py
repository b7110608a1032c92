"""Probe pruning: each point skips the IVF lists that are unlikely to hold a nearer neighbour than it has.

The chance that a point's j-th nearest IVF list improves on its assigned list is modelled as

    chance = exp(-steepness * gap / radius) / j,    gap = (d'^2 - d^2) / d'

Here d is the point's distance to its nearest centroid, and d' to the j-th. The gap is about twice its distance to the
Voronoi boundary between the two. Its radius is how far it had to look within its assigned list (see `ivf.py`). The
steepness grows with the intrinsic dimension, since less and less of a ball then lies beyond a plane that cuts it.

So a point with near neighbours makes few probes, and one near a boundary or with a long edge makes many.
"""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Floats, Ints
from mpimst.arrays.indices import LocalIndices
from mpimst.spanner import probe_pruning_loops as loops

# Empirical. benchmarks/fit_autotune.py finds the best steepness for a data set.
STEEPNESS_PER_DIMENSION = 0.45
MAX_STEEPNESS = 6


class ProbePruning(NamedTuple):
    assigned: Ints  # by local index, the point's assigned list
    radii: Floats  # by local index
    dimension: float  # the data's intrinsic dimension
    min_chance: float  # a probe with less is dropped

    @property
    def steepness(self) -> float:
        return min(STEEPNESS_PER_DIMENSION * self.dimension, MAX_STEEPNESS)

    def prune(self, candidates: Ints, queries: LocalIndices, mask: int) -> None:
        """Drop the probes that are unlikely to find a nearer neighbour.

        candidates: (len(queries), nprobe + 1) packed (distance, IVF list), nearest first. A query's assigned list, and
        each list whose chance is below `min_chance`, becomes NONE in place.
        """
        j = np.arange(1, candidates.shape[1] + 1)
        max_gaps = -np.log(self.min_chance * j) / self.steepness  # the model, solved for gap / radius
        loops.prune(candidates, self.assigned[queries], self.radii[queries], max_gaps, mask)
