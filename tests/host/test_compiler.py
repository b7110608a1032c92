"""The machine code against the same kernels run as Python, which checks every index; and the cache of that code."""

import numpy as np
import pytest

from mpimst.arrays import Selection, keys_loops, order_by
from mpimst.geometry import codes_loops, products, quantized_loops
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.quantized import Lists, QuantizedRows
from tests.support import blobs

random = np.random.default_rng(0)


def compared(rows):
    """The ids in the lists after a tree of the first 40 rows, and a visit by the rest."""
    lists, own, visitors = np.full((len(rows), 3), NONE), np.arange(40), np.arange(40, len(rows))
    targets = QuantizedRows(Selection.of(rows[:40]))
    ends = targets.tree(Lists(lists, own, own), 127)[0]
    targets.offer(Selection.of(rows[40:]), Lists(lists, visitors, visitors), Lists(lists, own, own), 127)
    return np.append(ends, lists & 127)


@pytest.mark.parametrize("d", [1, 16, 35])
def test_the_quantized_loops_stay_within_their_arrays(monkeypatch, d):
    rows = blobs(75, d, spread=100)
    wanted = compared(rows)
    monkeypatch.setattr(quantized_loops, "compare", quantized_loops.compare.__wrapped__)
    monkeypatch.setattr(quantized_loops, "prim", quantized_loops.prim.__wrapped__)
    monkeypatch.setattr("mpimst.geometry.quantized.encode", codes_loops.encode.__wrapped__)
    monkeypatch.setattr(products, "multiply", codes_loops.multiply.__wrapped__)
    assert np.array_equal(compared(rows), wanted)


def test_the_sort_stays_within_its_arrays(monkeypatch):
    monkeypatch.setattr(keys_loops, "refine", keys_loops.refine.__wrapped__)
    first, second = random.integers(9, size=700), random.random(700)
    assert np.array_equal(order_by(first, second), np.lexsort((second, first)))


@pytest.mark.parametrize("d", [3, 64, 131])
def test_products_are_exact(d):
    a, b = (np.pad(random.integers(-127, 128, (size, d), np.int8), ((0, 0), (0, -d % 16))) for size in (72, 96))
    for multiply in (products.products_with(b, d), products.by_numkong(b)):
        assert np.array_equal(multiply(a), a.astype(int) @ b.T)


def test_products_of_very_wide_rows_do_not_overflow():
    rows = np.array([[1], [-1], [0.9], [-0.8]], np.float32).repeat(200_000, axis=1)
    assert sorted(map(sorted, QuantizedRows(Selection.of(rows)).tree()[0].tolist())) == [[0, 2], [1, 3], [2, 3]]


@pytest.mark.parametrize("wrong", [np.zeros(4, np.int32), np.zeros(8, np.int64)[::2], np.zeros((4, 1), np.int64)])
def test_a_kernel_refuses_an_array_of_another_layout(wrong):
    with pytest.raises(TypeError):
        keys_loops.hash_to_ranks(wrong, 3, np.zeros(4, np.int64))
