"""Hashes: random numbers that are the same on whichever rank they are drawn, and fingerprints of rows.

The generator is counter-based. A random number is a hash of (seed, purpose, counter), where the counter is an integer
that names the thing for which it is drawn, such as a point. No state advances, so nothing depends on how the work is
spread over ranks or batches.
"""

import hashlib
from functools import lru_cache

import numpy as np

from mpimst.arrays import Array, Bools, Floats, Ints
from mpimst.arrays.keys_loops import hash_rows


def scramble(counters: Array, salt: int = 0) -> Array:
    """A well-mixed uint64 for each counter: that output of SplitMix64 (Steele, Lea and Flood, 2014), seeded by `salt`.

    The constants are that generator's. It is a bijection, so distinct counters never tie.
    """
    bits = counters.astype(np.uint64)
    bits *= 0x9E3779B97F4A7C15
    bits += salt
    bits ^= bits >> 30
    bits *= 0xBF58476D1CE4E5B9
    bits ^= bits >> 27
    bits *= 0x94D049BB133111EB
    bits ^= bits >> 31
    return bits


class Rng:
    """One stream of random numbers, with one for each counter. Asking twice about a counter gives the same answer."""

    def __init__(self, seed: int) -> None:
        self._salt = seed

    def derive(self, *purpose: str | int) -> "Rng":
        """An independent stream for one purpose. The words are hashed, so to reword them changes the results."""
        text = "/".join(map(str, (self._salt, *purpose)))
        digest = hashlib.blake2b(text.encode(), digest_size=8).digest()
        return Rng(int.from_bytes(digest, "little"))

    def bits(self, counters: Array) -> Array:
        """Uniform uint64."""
        return scramble(counters, self._salt % 2**64)

    def coin(self, counters: Array) -> Bools:
        """True or False, with equal chance."""
        return self.bits(counters) >= 2**63

    def uniform(self, counters: Array) -> Floats:
        """Uniform in [0, 1), from as many bits as float64's mantissa has."""
        return (self.bits(counters) >> 11) / 2.0**53

    def normal(self, counters: Array) -> Floats:
        """Standard normal, by Box and Muller's transform."""
        radius = np.sqrt(-2 * np.log1p(-self.derive("radius").uniform(counters)))
        return radius * np.cos(2 * np.pi * self.derive("angle").uniform(counters))


def fingerprint(rows: Array) -> Ints:
    """(len(rows), 2): 128 bits for each row, which rows with the same bytes share.

    Each half is a multilinear hash: the sum of the row's 32-bit words times fixed random factors, modulo 2^64.
    """
    data = np.ascontiguousarray(rows).view(np.uint8)
    padding = -data.shape[1] % 4
    if padding:
        data = np.pad(data, ((0, 0), (0, padding)))
    words = data.view(np.uint32)
    fingerprints = np.empty((len(words), 2), np.int64)
    hash_rows(words, _factors(words.shape[1]), fingerprints)
    return fingerprints


@lru_cache(maxsize=4)
def _factors(word_count: int) -> Ints:
    """(2, word_count): the factors of the two hashes."""
    return scramble(np.arange(2 * word_count), salt=1).view(np.int64).reshape(2, -1)
