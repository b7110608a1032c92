import math

import numpy as np
import pytest

from mpimst.geometry.lists_loops import NONE
from mpimst.spanner.probe_pruning import ProbePruning
from mpimst.spanner.probes import balanced_cuts


@pytest.mark.parametrize(
    ("radius", "min_chance", "probed"),
    [(0.01, 0.1, []), (0.2, 0.1, [1]), (1, 0.1, [1, 2]), (100, 0.1, [1, 2, 3]), (100, 0.3, [1, 2])],
)
def test_a_point_probes_more_lists_the_longer_its_radius_but_never_its_own(radius, min_chance, probed):
    """Its chances are exp(-0.9 gap / radius) / j, where the gap is 0.19, 0.83 and 2.67 for lists 1, 2 and 3."""
    mask = 2**8 - 1
    keys = (np.array([[1, 1.1, 1.5, 3]]).view(np.int64) & ~mask) | np.arange(4)
    ProbePruning(np.array([0]), np.array([radius], float), 2, min_chance).prune(keys, np.array([0]), mask)
    assert (keys[keys != NONE] & mask).tolist() == probed


def test_an_overloaded_rank_sheds_work_to_both_sides():
    assert balanced_cuts(np.array([100, 110, 90, 100])).tolist() == [0, 101, 204, 300, 400]


def test_no_work_moves_while_all_loads_are_within_the_cap():
    assert balanced_cuts(np.array([102, 95, 103, 100])).tolist() == [0, 102, 197, 300, 400]


@pytest.mark.parametrize("ranks", [1, 2, 3, 17])
def test_all_work_is_given_out_and_no_rank_gets_more_than_the_cap(ranks):
    random = np.random.default_rng(ranks)
    for _ in range(100):
        loads = (1000 * random.random(ranks) ** 8).astype(np.int64)
        cuts = balanced_cuts(loads)
        assert cuts[0] == 0
        assert cuts[-1] == loads.sum()
        assert np.diff(cuts).min() >= 0
        assert np.diff(cuts).max() <= math.ceil(1.03 * loads.mean())
