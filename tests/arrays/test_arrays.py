import numpy as np
import pytest

from mpimst.arrays import Index, localized, order_by, ranges, sorted_unique
from mpimst.arrays.hashing import Rng, fingerprint
from mpimst.base.units import GIB, MIB, memory_option, parse_size

random = np.random.default_rng(0)
N = 40_000
KEYS = {
    "few": random.integers(5, size=N),
    "constant": np.full(N, 7),
    "short": random.integers(-300, 300, N).astype(np.int16),
    "whole range": random.integers(-(2**63), 2**63 - 1, N, endpoint=True),
    "floats": random.choice([0.0, -0.0, 5e-324, 1e-300, 1.0, 1 + 2e-16, 1e300, np.inf], N),
    "flags": random.random(N) < 0.5,
    "runs": np.sort(random.integers(10**6, size=(4, N // 4))).ravel(),
}


@pytest.mark.parametrize("first", KEYS)
def test_order_is_numpys_stable_order(first):
    for rest in ([], *([key] for key in KEYS.values()), list(KEYS.values())):
        keys = [KEYS[first], *rest]
        assert np.array_equal(order_by(*keys), np.lexsort(keys[::-1]))


@pytest.mark.parametrize("length", [0, 1, 100, N])
def test_unique(length):
    keys = KEYS["short"][:length].astype(np.int64)
    for ours, theirs in zip(sorted_unique(keys), np.unique(keys, return_inverse=True), strict=True):
        assert np.array_equal(ours, theirs)


@pytest.mark.parametrize("spread", [1, 200, 10**5, 2**62])
def test_localized_ids_are_found_among_the_own_and_then_the_distinct_others(spread):
    ids, own = random.integers(-spread, spread, (N // 2, 2)), range(30, 170)
    others, places = localized(ids, own)
    assert np.array_equal(others, np.setdiff1d(ids, own))
    assert np.array_equal(np.append(own, others)[places], ids)


@pytest.mark.parametrize("length", [0, 1, 2, 23, 24, 25, 26, 63, 64, 65, 1000])
def test_order_of_few(length):
    for key in KEYS.values():
        assert np.array_equal(order_by(key[:length]), np.argsort(key[:length], kind="stable"))


@pytest.mark.parametrize("keys", ["few", "whole range", "runs"])
def test_index(keys):
    keys = KEYS[keys]
    index, first, places = Index.of(keys)
    assert index.keys.tolist() == keys[first].tolist() == list(dict.fromkeys(keys.tolist()))
    assert np.array_equal(index.keys[places], keys)
    assert np.array_equal(index.find(np.append(keys, -1)), np.append(places, -1))


def test_ranges():
    assert ranges(np.array([7, 3, 2**40]), np.array([2, 0, 1])).tolist() == [7, 8, 2**40]


def test_dice_are_fair_repeatable_and_independent():
    ids = np.arange(N)
    coin = Rng(0).derive("a", 1).coin(ids)
    assert np.array_equal(coin[::-1], Rng(0).derive("a", 1).coin(ids[::-1]))
    for other in (Rng(1).derive("a", 1).coin(ids), Rng(0).derive("a", 2).coin(ids), np.roll(coin, 1), True):
        assert abs((coin == other).mean() - 0.5) < 0.01


def test_fingerprints_tell_sign_flips_and_swaps_apart():
    rows = np.array([[1.0, 2.0], [-1.0, -2.0], [-1.0, 2.0], [2.0, 1.0], [1.0, 2.0]])
    prints = fingerprint(rows)
    assert np.array_equal(prints[0], prints[4])
    assert len(np.unique(prints[:4])) == 8


def test_sizes():
    assert [parse_size(text) for text in ("64M", "1.5g", "2GiB", "512")] == [64 * MIB, 3 * GIB // 2, 2 * GIB, 512]
    assert [memory_option(size) for size in (MIB, MIB + 1, 20 * GIB + 1)] == [
        f"--memory {s}" for s in ("1M", "2M", "21G")
    ]
    for text in ("", "0", "-1G", "2X", "1e9", "9" * 400):
        with pytest.raises(ValueError, match="not a size"):
            parse_size(text)
