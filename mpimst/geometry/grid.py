"""The paper's shift, scale and snap, which bound the ratio of the longest distance to the shortest."""

import math

import numpy as np

from mpimst.arrays import Floats
from mpimst.arrays.hashing import Rng
from mpimst.geometry.distances import widen
from mpimst.geometry.points import Points

_LEAST_BITS = 20  # so that a few points are not snapped coarsely
_MOST_BITS = 40  # of float64's 53, which leaves some for the shift


class Grid:
    """A randomly shifted grid with about n^2 steps across the points.

    Snapping to it moves the tree's weight by about a part in n.

    bits: log2 of the number of steps across the widest column.
    log_side: log2 of the length of one step.
    """

    def __init__(self, points: Points, rng: Rng) -> None:
        """Two rounds, to fetch the first point, which is the origin."""
        self.bits = min(max(2 * points.total.bit_length(), _LEAST_BITS), _MOST_BITS)
        widest_column = points.diameter / math.sqrt(points.d)
        _, log_widest_column = math.frexp(widest_column)  # rounded up
        self.log_side = log_widest_column - self.bits
        self._origin = widen(points.take(np.zeros(1, np.int64))).astype(np.float64)
        self._shift = rng.uniform(np.arange(points.d))  # in steps

    def snap(self, rows: Floats) -> Floats:
        """The rows' coordinates in whole steps of the grid."""
        with np.errstate(under="ignore"):
            steps = np.ldexp(rows - self._origin, -self.log_side)
        steps += self._shift
        return np.floor(steps, out=steps)
