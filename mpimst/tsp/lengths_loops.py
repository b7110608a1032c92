"""The lengths of edges between the cities of one part, as local search counts them."""

import math
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Floats, Ints
from mpimst.geometry.distances_loops import careful_distance, squared_distance
from mpimst.host.compiler.declare import Float64s1D, Int64s1D, Reals2D, helper, kernel
from mpimst.host.compiler.vectors import prefetch

_SHORT_ROW = 3  # coordinates, up to which a plain loop takes the place of the vector instructions
# A sum of squares between these has neither underflowed nor overflowed in float32, whose range is 1e-38 to 3e38.
_LEAST_SQUARE = 1e-30
_GREATEST_SQUARE = 1e30
_PREFETCH_AHEAD = 4  # pairs


class Cities(NamedTuple):
    """The cities of a part, numbered from 0."""

    rows: Reals2D  # by city: its coordinates
    squared: int  # whether a length is the squared distance, which between unit rows is twice the cosine distance

    def lengths(self, u: Ints, v: Ints) -> Floats:
        """The length of the edge from each city of `u` to the city at the same index of `v`."""
        lengths = np.empty(len(u))
        measure_pairs(self, np.ascontiguousarray(u), np.ascontiguousarray(v), lengths)
        return lengths


@helper
def edge_length(cities: Cities, u: int, v: int) -> float:
    a = cities.rows[u]
    b = cities.rows[v]
    square = 0.0
    if len(a) <= _SHORT_ROW:
        for k in range(min(len(a), _SHORT_ROW)):  # the constant bound lets the compiler unroll it
            square += (np.float64(a[k]) - np.float64(b[k])) ** 2
    else:
        square = np.float64(squared_distance(a, b, a.dtype.type))
    if cities.squared:
        return square
    if _LEAST_SQUARE < square < _GREATEST_SQUARE:
        return math.sqrt(square)
    return careful_distance(a, b)


@kernel
def measure_pairs(cities: Cities, u: Int64s1D, v: Int64s1D, lengths: Float64s1D) -> None:
    for i in range(len(lengths)):
        prefetch(cities.rows[v[min(i + _PREFETCH_AHEAD, len(v) - 1)]])
        lengths[i] = edge_length(cities, u[i], v[i])
