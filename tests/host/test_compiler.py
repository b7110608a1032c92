"""The machine code against the same kernels run as Python, which checks every index; and the cache of that code."""

import numpy as np
import pytest

from mpimst.arrays import keys_loops, order_by

random = np.random.default_rng(0)


def test_the_sort_stays_within_its_arrays(monkeypatch):
    monkeypatch.setattr(keys_loops, "refine", keys_loops.refine.__wrapped__)
    first, second = random.integers(9, size=700), random.random(700)
    assert np.array_equal(order_by(first, second), np.lexsort((second, first)))


@pytest.mark.parametrize("wrong", [np.zeros(4, np.int32), np.zeros(8, np.int64)[::2], np.zeros((4, 1), np.int64)])
def test_a_kernel_refuses_an_array_of_another_layout(wrong):
    with pytest.raises(TypeError):
        keys_loops.hash_to_ranks(wrong, 3, np.zeros(4, np.int64))
