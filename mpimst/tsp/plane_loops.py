"""Neighbours in the plane."""

from mpimst.host.compiler.declare import Doubles2, Ints2, kernel

_SCANNED = 1024  # on each side; on a line, two quadrants are empty all the way


@kernel
def quadrant_neighbours(xy: Doubles2, nearest: Ints2) -> None:
    """For points in order of x, the nearest in each quadrant. `nearest` stays as it is where a quadrant is empty."""
    for i in range(len(xy)):
        for step in (-1, 1):
            j, above, below = i + step, 1e300, 1e300
            while max(i - _SCANNED, 0) <= j < min(i + _SCANNED, len(xy)) and (xy[j, 0] - xy[i, 0]) ** 2 < max(
                above, below
            ):
                rise = xy[j, 1] - xy[i, 1]
                square = (xy[j, 0] - xy[i, 0]) ** 2 + rise * rise
                if rise > 0 and square < above:
                    above, nearest[i, step + 1] = square, j
                elif rise <= 0 and square < below:
                    below, nearest[i, step + 2] = square, j
                j += step
