"""The points in a plane, for pictures: their projection on the two principal axes of a sample."""

import numpy as np

from mpimst.arrays import Array, Floats, Selection, chunks
from mpimst.arrays.hashing import Rng
from mpimst.geometry.distances import gather, widen
from mpimst.geometry.points import Points

# Every rank holds the whole sample, so its size is bounded in values as well as in rows.
_SAMPLE_VALUES = 2**17
_MOST_SAMPLE_ROWS = 1024
_LEAST_SAMPLE_ROWS = 4
_VALUES_AT_ONCE = 2**16  # in a temporary array
_ITERATIONS = 8  # which is enough for a picture, whose axes need not be exact


def view(points: Points, rng: Rng) -> Array:
    """(rows, 2) float32: each point's offset from the sample's mean along the two axes, in units of the diameter.

    The rows are this rank's even share of the input rows. Four rounds. Memory: the sample and the result.
    """
    sample_size = max(min(_SAMPLE_VALUES // points.d, _MOST_SAMPLE_ROWS), _LEAST_SAMPLE_ROWS)
    sample_size = min(sample_size, points.length)
    evenly_spaced = np.arange(sample_size) * points.length // sample_size
    sample = widen(points.take(evenly_spaced)).astype(np.float64)
    centre = sample[0] + (sample - sample[0]).mean(axis=0)  # exact in a constant column, however large
    unit = points.diameter or 1.0  # it is 0 if all points are equal
    axes = np.eye(points.d, 2) if points.d <= 2 else _principal_axes((sample - centre) / unit, rng)

    in_plane = _project(points, centre, axes, unit)
    if points.numbering is None:
        return in_plane
    return points.alike(in_plane).take(points.numbering.point_of_row)


def _principal_axes(offsets: Floats, rng: Rng) -> Floats:
    """(d, 2): the orthonormal axes along which the `offsets` vary most, by subspace iteration from a random start."""
    axes = rng.normal(np.arange(2 * offsets.shape[1])).reshape(-1, 2)
    for _ in range(_ITERATIONS):
        axes = np.linalg.qr(offsets.T @ (offsets @ axes)).Q
    return axes


def _project(points: Points, centre: Floats, axes: Floats, unit: float) -> Array:
    """`(rows - centre) @ axes / unit` for the local rows, as float32."""
    in_plane = np.empty((len(points), 2), np.float32)
    suits_float32 = 1e-30 < unit < 1e30  # else its sums might overflow or underflow
    with np.errstate(under="ignore"):
        for chunk in chunks(len(points), _VALUES_AT_ONCE // points.d):
            offsets = gather(Selection.of(points.store.read(chunk), points.unit_type))
            if not suits_float32:
                offsets = offsets.astype(np.float64)
            offsets -= centre.astype(offsets.dtype)
            # Row by row. A matrix product would round a row by where it stands in the chunk, and so by the ranks.
            in_plane[chunk] = np.vecdot(offsets[:, None], axes.T.astype(offsets.dtype, order="C")) / unit
    return in_plane
