"""The length of a tour."""

import math

import numpy as np
import pytest

from mpimst.geometry.points import Points
from mpimst.tsp.shortcut import measured_tour
from tests.support import split

pytestmark = pytest.mark.mpi


def test_a_tours_length_is_rounded_once_however_its_cities_are_spread(machine, layout):
    random = np.random.default_rng(0)
    line = random.lognormal(size=1000)
    points = Points(machine, split(line[:, None]).copy())
    orders = [random.permutation(len(line)) for _ in range(20)]
    found = [measured_tour(machine, points, split(order, layout)).length for order in orders]
    assert found == [math.fsum(np.abs(line[order] - np.roll(line[order], 1))) for order in orders]
