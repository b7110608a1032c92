"""The candidate edges that lie within one part."""

import numpy as np

from mpimst.arrays import Array, Bools, Index, Ints, inverse
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import Positions
from mpimst.tsp.chain_loops import Candidates
from mpimst.tsp.lengths_loops import Cities
from mpimst.tsp.parts import random_plane
from mpimst.tsp.plane_loops import quadrant_neighbours


def candidates_within(
    cities: Cities, point_of_city: Positions, candidate_points: Positions, rng: Rng
) -> tuple[Candidates, Bools]:
    """The candidates that are in the part, with their lengths; and by city, whether it has others outside. Local.

    candidate_points: by city, the positions of its candidates on the whole tour, or -1.
    """
    city_of_point = Index.of(point_of_city)[0]
    others = city_of_point.find(candidate_points.ravel()).reshape(candidate_points.shape)  # -1 if not in the part
    del city_of_point
    has_outside = np.count_nonzero((others < 0) & (candidate_points >= 0), axis=1) > 0

    if cities.rows.shape[1] in (2, 3):
        in_quadrants = _quadrant_neighbours(cities.rows, rng)
        is_repeat = (in_quadrants[:, :, None] == others[:, None, :]).any(axis=2)
        others = np.hstack([others, np.where(is_repeat, -1, in_quadrants)])

    is_present = others >= 0
    lengths = np.full(others.shape, np.inf)
    lengths[is_present] = cities.lengths(np.nonzero(is_present)[0], others[is_present])
    themselves = np.arange(len(others))[:, None]
    others = np.where(is_present, others, themselves).astype(np.int32)
    by_length = lengths.argsort(axis=1, kind="stable")
    return Candidates(np.take_along_axis(others, by_length, 1), np.take_along_axis(lengths, by_length, 1)), has_outside


def _quadrant_neighbours(rows: Array, rng: Rng) -> Ints:
    """By city, the nearest city in each quadrant of a random plane, or -1.

    On a line or at the edge of a cluster, all the nearest neighbours lie one way. These lead the other ways.
    """
    xy = (rows - rows[0].astype(np.float64)) @ random_plane(rows.shape[1], rng.derive("quadrants"))
    by_x = xy[:, 0].argsort(kind="stable")
    scale = np.abs(xy).max() or 1  # so that no square overflows
    nearest = np.full((len(xy), 4), -1)  # both its rows and its entries count in order of x
    quadrant_neighbours(xy[by_x] / scale, nearest)
    return np.where(nearest >= 0, by_x[nearest], -1)[inverse(by_x)]
