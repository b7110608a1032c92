"""Going on with a `--metric cosine` job that the first release began, which rounded its unit rows in another way.

A job knows its input by a checksum of the points, and under the cosine those are the unit rows. They also decide which
rows are duplicates, and the checkpoints rely on that. So such a job is finished on the unit rows that it began with.
The weights do not depend on this, since they are measured from the input's own values.
"""

import math

import numpy as np

from mpimst.arrays import Array, chunks
from mpimst.base.options import Options
from mpimst.geometry.distances import largest_in_rows, widen
from mpimst.geometry.points import Points
from mpimst.mpc.distributed import Distributed

_CHUNK = 2**16  # numbers in a temporary array
_NARROW_CONE = 2.0**-10  # unit rows that differ by less than this in every coordinate were kept in float64


def earlier_points(originals: Distributed, options: Options) -> Points:
    """The unit rows of `originals` as they were made then, bit for bit. Stored checksums depend on every step here."""
    machine = originals.machine
    points = None
    if options.method != "exact":
        points = Points(machine, _unit_rows(originals.local, np.float32))
    if points is None or points.diameter < _NARROW_CONE * math.sqrt(points.d):
        del points
        points = Points(machine, _unit_rows(originals.local, np.float64))
    points.originals = originals
    return points


def _unit_rows(rows: Array, dtype: type[np.floating]) -> Array:
    units = np.empty(rows.shape, dtype)
    for part in chunks(len(rows), _CHUNK // rows.shape[1]):
        wide = widen(rows[part]).astype(np.float64)
        with np.errstate(under="ignore"):
            if rows.itemsize == 8:  # scaled by a power of two, so that the squares stay in range
                exponents = np.frexp(largest_in_rows(wide))[1]
                wide = np.ldexp(wide, -exponents[:, None])
            wide /= np.sqrt(np.vecdot(wide, wide))[:, None]
            units[part] = wide
    return units
