"""A sum of floats that does not depend on which rank holds which."""

import math

import numpy as np

from mpimst.arrays import Floats, chunks
from mpimst.mpc.machine import Machine

# A half has at most 27 bits, so a chunk's halves sum to at most 43, which a float64 holds exactly.
_CHUNK = 2**16
_HALF_MANTISSA = 2.0**26


def exact_sum(machine: Machine, values: Floats) -> float:
    """Of all ranks' finite `values`, rounded once. One round."""
    terms: list[float] = []
    for part in chunks(len(values), _CHUNK):
        terms += _exact_terms(values[part])
    rounded = math.fsum(terms)
    remainder = math.fsum([*terms, -rounded])  # so a rank's part travels with 106 bits
    return math.fsum(machine.each([rounded, remainder]).ravel())


def _exact_terms(values: Floats) -> list[float]:
    """A few floats with exactly the same sum. Halves of mantissas that share an exponent add up without rounding."""
    mantissas, exponents = np.frexp(values)
    least = exponents.min()
    high = np.trunc(mantissas * _HALF_MANTISSA) / _HALF_MANTISSA
    sums = np.stack([np.bincount(exponents - least, half) for half in (high, mantissas - high)])
    with np.errstate(under="ignore"):
        return np.ldexp(sums, least + np.arange(sums.shape[1])).ravel().tolist()
