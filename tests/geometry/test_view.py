import numpy as np
import pytest
from scipy.spatial.distance import pdist

from mpimst.arrays.hashing import Rng
from mpimst.geometry.points import Points
from mpimst.geometry.view import view
from tests.support import rejoin, split

pytestmark = pytest.mark.mpi


def test_a_tiny_plane_beside_a_huge_constant_keeps_its_shape(machine, layout):
    random = np.random.default_rng(0)
    plane = random.normal(size=(90, 2)) @ random.normal(size=(2, 7))
    rows = np.column_stack([plane * 1e-100, np.full(90, 1e200 / 3)])
    ratios = pdist(rejoin(view(Points(machine, split(rows, layout)), Rng(0)))) / pdist(plane)
    assert ratios == pytest.approx(ratios[0], rel=1e-3)
