"""The least few of a distributed sequence, found by counting and without a sort: nothing moves between ranks."""

import numpy as np

from mpimst.arrays import HIGHEST, Array, Bools, Ints
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index

_PIVOTS = 64  # in a round, which so settles six bits of a key
_FEW = 1024  # values, which are simply gathered


def is_among_least(machine: Machine, count: int, *keys: Array) -> Bools:
    """Whether each element is among the first `count`, in a stable order by the first key, then the second, and so on.

    keys: integers, flags or float64, none negative. There must be at least `count` elements, and `count` at least 1.

    At most 13 rounds for a key. Memory: a copy of one key.
    """
    is_chosen = np.zeros(len(keys[0]), bool)
    is_tied = np.ones(len(keys[0]), bool)  # with the last of the chosen, in all keys so far
    for key in keys:
        last = _nth_least(machine, key[is_tied], count)
        is_less = is_tied & (key < last)
        is_chosen |= is_less
        is_tied &= key == last
        less, tied = machine.each([is_less.sum(), is_tied.sum()]).sum(axis=0).tolist()
        count -= less
        if tied == count:
            return is_chosen | is_tied
    is_chosen[is_tied] = index(machine, int(is_tied.sum())) < count
    return is_chosen


def _nth_least(machine: Machine, values: Array, nth: int) -> np.generic:
    """Counted from 1. It uses up `values`."""
    is_float = values.dtype.kind == "f"
    # Floats that are not negative sort as their bits do.
    bits: Ints = values.view(np.int64) if is_float else values.astype(np.int64, copy=False)
    bits.sort()
    of_ranks = machine.each([bits.min(initial=HIGHEST), bits.max(initial=0), len(bits)])
    low = int(of_ranks[:, 0].min())
    high = int(of_ranks[:, 1].max())
    # The nth lies from `low` to `high`. So many values of all ranks are below that range, and so many not above it.
    below = 0
    not_above = int(of_ranks[:, 2].sum())
    while low < high and not_above - below > _FEW:
        pivots = [low + (high - low) * step // (_PIVOTS - 1) for step in range(_PIVOTS)]
        at_most = machine.allgather(np.searchsorted(bits, pivots, side="right")[None]).sum(axis=0)
        enough = int(np.searchsorted(at_most, nth))
        high = pivots[enough]
        not_above = int(at_most[enough])
        if enough:
            low = pivots[enough - 1] + 1
            below = int(at_most[enough - 1])
    if low < high:
        in_range = machine.allgather(bits[np.searchsorted(bits, low) : np.searchsorted(bits, high, side="right")])
        low = int(np.sort(in_range)[nth - 1 - below])
    return np.int64(low).view(np.float64) if is_float else np.int64(low)
