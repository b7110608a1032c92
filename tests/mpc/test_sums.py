import math

import numpy as np
import pytest

from mpimst.mpc.sums import exact_sum
from tests.support import split

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("spread", [0, 30, 600])
def test_a_sum_is_rounded_once_however_it_is_shared(machine, layout, spread):
    random = np.random.default_rng(spread)
    values = random.random(70_000) * np.exp(random.uniform(-spread, spread, 70_000))
    assert exact_sum(machine, split(values, layout)) == math.fsum(values)
