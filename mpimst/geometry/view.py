"""The points in a plane, for pictures."""

import numpy as np

from mpimst.arrays import Array, Floats, Selection, chunks
from mpimst.arrays.hashing import Rng
from mpimst.geometry.distances import gather, widen
from mpimst.geometry.points import Points
from mpimst.mpc.scatter import in_order

_SAMPLE, _CHUNK = 2**17, 2**16  # numbers
_STEPS = 8


def view(points: Points, rng: Rng) -> Array:
    """Each row's offset from the mean of a sample, along its two principal axes, in diameters.

    For an even share of the input's rows. Three rounds.
    """
    size = min(points.length, max(min(_SAMPLE // points.d, 1024), 4))
    sample = widen(points.take(np.arange(size) * points.length // size)).astype(np.float64)
    centre = sample[0] + (sample - sample[0]).mean(axis=0)  # exact in a constant column, however large
    unit = points.diameter or 1.0
    axes = np.eye(points.d, 2) if points.d <= 2 else _principal_axes((sample - centre) / unit, rng)
    found = np.empty((len(points.local), 2), np.float32)
    with np.errstate(under="ignore"):
        for part in chunks(len(found), _CHUNK // points.d):
            block = gather(Selection.of(points.local[part]))
            block = block if 1e-30 < unit < 1e30 else block.astype(np.float64)
            block -= centre.astype(block.dtype)
            # Row by row, since a matrix product's rounding depends on a row's place in the block.
            found[part] = np.vecdot(block[:, None], axes.T.astype(block.dtype, order="C")) / unit
    return (
        found if points.input_rows is None else in_order(points.machine, found, points.input_rows.local, points.length)
    )


def _principal_axes(offsets: Floats, rng: Rng) -> Floats:
    """By subspace iteration."""
    axes = rng.normal(np.arange(2 * offsets.shape[1])).reshape(-1, 2)
    for _ in range(_STEPS):
        axes = np.linalg.qr(offsets.T @ (offsets @ axes))[0]
    return axes
