"""Quadrant neighbours in the plane, by a scan along x."""

from mpimst.host.compiler.declare import Float64s2D, Int64s2D, kernel

# Points scanned on each side, at most. On a line two quadrants are empty all the way, and the scan would be quadratic.
_MOST_SCANNED = 1024
_FAR = 1e300  # above any squared distance


@kernel
def quadrant_neighbours(xy: Float64s2D, nearest: Int64s2D) -> None:
    """Find each point's nearest neighbour in each of the four quadrants around it.

    xy: (points, 2), in order of x.
    nearest: (points, 4) indices into `xy`, for upper left, lower left, upper right and lower right. An entry stays as
        it is if the scan finds no point in that quadrant.
    """
    for i in range(len(xy)):
        low = max(i - _MOST_SCANNED, 0)
        high = min(i + _MOST_SCANNED, len(xy))
        for step in (-1, 1):
            upper_column = 0 if step < 0 else 2
            upper_square = _FAR
            lower_square = _FAR
            j = i + step
            while low <= j < high:
                dx_squared = (xy[j, 0] - xy[i, 0]) ** 2
                if dx_squared >= max(upper_square, lower_square):  # no later point can be nearer in either quadrant
                    break
                dy = xy[j, 1] - xy[i, 1]
                square = dx_squared + dy * dy
                if dy > 0 and square < upper_square:
                    upper_square = square
                    nearest[i, upper_column] = j
                elif dy <= 0 and square < lower_square:
                    lower_square = square
                    nearest[i, upper_column + 1] = j
                j += step
