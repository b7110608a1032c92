"""The paper's shift, scale and snap, which bound the ratio of the longest distance to the shortest."""

import math

import numpy as np

from mpimst.arrays import Floats
from mpimst.arrays.hashing import Rng
from mpimst.geometry.distances import widen
from mpimst.geometry.points import Points


class Grid:
    """A randomly shifted grid of side 2^`log_side`, with about n^2 steps across the points.

    So snapping moves the tree's weight by about a part in n. The steps are 2^`bits`, from 2^20 to 2^40.
    """

    def __init__(self, points: Points, rng: Rng) -> None:
        """Two rounds."""
        self.bits = min(max(2 * points.length.bit_length(), 20), 40)
        self.log_side = math.frexp(points.diameter / math.sqrt(points.d))[1] - self.bits
        self._origin = widen(points.take(np.zeros(1, np.int64))).astype(np.float64)
        self._shift = rng.uniform(np.arange(points.d))

    def snap(self, rows: Floats) -> Floats:
        """The rows' whole coordinates on the grid."""
        with np.errstate(under="ignore"):
            scaled = np.ldexp(rows - self._origin, -self.log_side)
        scaled += self._shift
        return np.floor(scaled, out=scaled)
