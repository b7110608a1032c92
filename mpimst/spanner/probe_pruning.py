"""Which of a point's nearest cells are worth a visit, so that work goes where neighbours are still missing.

The chance that its j-th nearest cell has a nearer neighbour than its home is about exp(-s (d'^2 - d^2) / (d' r)) / j.
There d and d' are its distances to the nearest pivot and to that cell's, and r is its reach at home. The fraction is
about twice the way to the wall between the cells, in units of r, and the steepness s grows with the intrinsic
dimension. So a point with near neighbours at home makes few visits, and one near a wall or with a long edge makes many.
"""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Floats, Ints
from mpimst.spanner import beam_search_loops as loops

_STEEPNESS_OF_A_DIMENSION, _STEEPEST = 0.45, 6


class Prospects(NamedTuple):
    home: Ints  # of each local row
    reach: Floats
    dimension: float  # intrinsic
    least_chance: float

    def strike(self, keys: Ints, places: Ints, mask: int) -> None:
        """From the keys of the nearest cells of the local rows `places`, the home and those with less chance."""
        steepness = min(_STEEPNESS_OF_A_DIMENSION * self.dimension, _STEEPEST)
        fractions = -np.log(self.least_chance * np.arange(1, keys.shape[1] + 1)) / steepness
        loops.prune(keys, self.home[places], self.reach[places], fractions, mask)
