"""Scatter and look-up by key."""

import numpy as np
from numpy.typing import ArrayLike

from mpimst.arrays import Array, Index, Ints, records, unique
from mpimst.mpc.machine import Machine
from mpimst.mpc.scatter import Scatter


class Reduction:
    """Values of equal keys meet on one rank and are combined. `keys` and `values` are this rank's share.

    They are combined on the sender first, so a hot key costs its owner one record for each rank.
    """

    def __init__(self, machine: Machine, keys: Ints, values: Array, reduce: np.ufunc | None) -> None:
        """One round."""
        index, values, self._sent = _combine(keys, values, reduce)
        self._route = Scatter.by_key(machine, records(key=index.keys, value=values), index.keys)
        del index, values
        self.index, self.values, self._arrived = _combine(self._route.rows["key"], self._route.rows["value"], reduce)
        self.keys = self.index.keys
        del self._route.rows

    def reverse(self, answers: Array) -> Array:
        """Given an answer for each of `keys`, the answer for each key that was sent. One round."""
        return self._route.reverse(answers.take(self._arrived, axis=0)).take(self._sent, axis=0)


def reduce_by_key(machine: Machine, keys: Ints, values: Array, reduce: np.ufunc) -> Array:
    """For each key, all its values on all ranks, combined. Two rounds.

    With the identity of `reduce` as the value, a key only asks. So this is a scatter and a look-up in one.
    """
    reduction = Reduction(machine, keys, values, reduce)
    return reduction.reverse(reduction.values)


class Table:
    """A distributed map from integer keys to values. `keys` and `values` are this rank's share.

    Both writes and reads are combined on the sender, so a hot key costs its owner one record for each rank.
    """

    def __init__(self, machine: Machine, keys: Ints, values: Array, reduce: np.ufunc | None = None) -> None:
        """A key's values are combined by `reduce` (add, minimum or maximum), or else must be equal. One round."""
        self.machine = machine
        reduction = Reduction(machine, keys, values, reduce)
        self.index, self.values = reduction.index, reduction.values

    @property
    def keys(self) -> Ints:
        return self.index.keys

    def get(self, keys: Ints, default: ArrayLike = -1) -> Array:
        """The value of each key, or `default` where there is none. Two rounds."""
        return self.ask(keys, default)[0]

    def ask(self, keys: Ints, default: ArrayLike = -1) -> tuple[Array, bool]:
        """`get`, and whether any rank had a key. If none had, it takes one round."""
        if self.machine.ranks == 1:  # then there is no traffic to save, and no round
            found = self.get_local(keys.ravel(), default)
            return found.reshape(keys.shape), len(found) > 0
        distinct, inverse = unique(keys)
        route = Scatter.by_key(self.machine, distinct, distinct)
        return route.reverse(self.get_local(route.rows, default)).take(inverse, axis=0), route.total > 0

    def get_local(self, keys: Ints, default: ArrayLike = -1) -> Array:
        """`get` for keys that this rank owns. No round."""
        place = self.index.find(keys)
        values = self.values.take(place) if len(self.values) else np.empty(len(keys), self.values.dtype)
        values[place < 0] = default
        return values


def _combine(keys: Ints, values: Array, reduce: np.ufunc | None) -> tuple[Index, Array, Ints]:
    """The distinct keys; for each its values reduced, or the first of them; and the place of each key. Local."""
    index, first, places = Index.of(keys)
    combined = values.take(first, axis=0)
    if reduce is not None and len(first) < len(keys):
        if reduce is np.add:
            combined[:] = 0
        for column, given in zip(np.atleast_2d(combined.T), np.atleast_2d(values.T), strict=True):
            reduce.at(column, places, given)  # many times as fast as on whole rows
    return index, combined, places
