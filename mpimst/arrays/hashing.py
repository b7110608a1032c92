"""Randomness as a hash of (seed, purpose, id), so that it is the same on whichever rank it is drawn."""

import hashlib
from functools import lru_cache

import numpy as np

from mpimst.arrays import Array, Bools, Floats, Ints
from mpimst.arrays.keys_loops import hash_rows


def scramble(ids: Array, salt: int = 0) -> Array:
    """64 well-mixed bits for each id: the SplitMix64 generator's output at that position."""
    bits = ids.astype(np.uint64)
    bits *= 0x9E3779B97F4A7C15
    bits += salt
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> shift
        bits *= factor
    bits ^= bits >> 31
    return bits


class Rng:
    """One stream of randomness. Asking twice about an id gives the same answer."""

    def __init__(self, seed: int) -> None:
        self._salt = seed

    def derive(self, *purpose: str | int) -> "Rng":
        """An independent stream for one purpose."""
        text = "/".join(map(str, (self._salt, *purpose)))
        return Rng(int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little"))

    def bits(self, ids: Array) -> Array:
        return scramble(ids, self._salt % 2**64)

    def coin(self, ids: Array) -> Bools:
        return self.bits(ids) >= 2**63

    def uniform(self, ids: Array) -> Floats:
        return (self.bits(ids) >> 11) / 2.0**53

    def normal(self, ids: Array) -> Floats:
        """By Box and Muller's transform."""
        radius = np.sqrt(-2 * np.log1p(-self.derive("radius").uniform(ids)))
        return radius * np.cos(2 * np.pi * self.derive("angle").uniform(ids))


def fingerprint(rows: Array) -> Ints:
    """128 bits for each row, as two columns: a multilinear hash of its bytes."""
    data = np.ascontiguousarray(rows).view(np.uint8)
    words = (np.pad(data, ((0, 0), (0, -data.shape[1] % 4))) if data.shape[1] % 4 else data).view(np.uint32)
    out = np.empty((len(words), 2), np.int64)
    hash_rows(words, _factors(words.shape[1]), out)
    return out


@lru_cache(maxsize=4)
def _factors(count: int) -> Ints:
    return scramble(np.arange(2 * count), salt=1).view(np.int64).reshape(2, -1)
