"""The kernel, as plain Python, which checks every index."""

import numpy as np
import pytest

from mpimst.arrays import Selection, records
from mpimst.arrays.hashing import Rng
from mpimst.tsp import search
from mpimst.tsp import search_loops as loops
from tests.support import length_of


@pytest.mark.parametrize(("size", "fixed"), [(4, 0), (4, 1), (4, 2), (5, 0), (6, 2), (40, 0), (40, 9)])
def test_fixed_edges_stay_and_the_gain_is_true(monkeypatch, size, fixed):
    random = np.random.default_rng(size + fixed)
    rows, cuts = random.random((size, 2)), random.permutation(size)[:fixed]
    gaps = np.isin(np.arange(size), cuts)
    position = np.arange(size) + np.cumsum(gaps) - gaps
    stops = records(point=np.arange(size), unsettled=True, position=position)
    near = np.argsort(np.linalg.norm(rows[:, None] - rows, axis=2), axis=1)[:, 1:4]
    arguments = stops, Selection.of(rows), near.copy(), size + fixed, False, search.Effort(4, 1, Rng(0))
    compiled = search.improve(*arguments)
    monkeypatch.setattr(loops, "improve", loops.improve.__wrapped__)
    monkeypatch.setattr(search, "quadrant_neighbours", search.quadrant_neighbours.__wrapped__)
    for better in (compiled, search.improve(*arguments)):
        order = better.stops["point"]
        assert sorted(order) == list(range(size))
        assert better.gain == pytest.approx(length_of(rows, np.arange(size)) - length_of(rows, order))
        assert better.gain > 0 or size < 10
        legs = set(map(frozenset, zip(order, np.roll(order, 1), strict=True)))
        assert all({cut, (cut + 1) % size} in legs for cut in cuts)
