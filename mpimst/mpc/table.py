"""Reduction and look-up by integer key. A key lives on its owner, the rank that `Scatter.by_key` chooses.

What a rank sends is combined first, so a hot key costs its owner one record for each rank. Memory is therefore linear
in the local keys, and in the distinct keys of each sender that this rank owns.
"""

import numpy as np
from numpy.typing import ArrayLike

from mpimst.arrays import Array, Index, Ints, records, unique
from mpimst.mpc.machine import Machine
from mpimst.mpc.scatter import Scatter


class Reduction:
    """The values of equal keys meet at their owner and are combined, and answers can go back.

    keys: the distinct keys that this rank owns. `index` finds one among them.
    values: for each of those.
    """

    def __init__(self, machine: Machine, keys: Ints, values: Array, reduce: np.ufunc | None) -> None:
        """With no `reduce`, a key keeps its first value. One round."""
        index, values, self._sent_of_given = _combine(keys, values, reduce)
        self._scatter = Scatter.by_key(machine, records(key=index.keys, value=values), index.keys)
        del index, values
        arrived = self._scatter.rows
        del self._scatter.rows
        self.index, self.values, self._key_of_arrived = _combine(arrived["key"], arrived["value"], reduce)
        self.keys = self.index.keys

    def reverse(self, answers: Array) -> Array:
        """Given an answer for each of `keys`, the answer for each key that this rank gave. One round."""
        returned = self._scatter.reverse(answers.take(self._key_of_arrived, axis=0))
        return returned.take(self._sent_of_given, axis=0)


def reduce_by_key(machine: Machine, keys: Ints, values: Array, reduce: np.ufunc) -> Array:
    """For each key, all its values on all ranks, combined. Two rounds.

    With the identity of `reduce` as the value, a key only asks. So this is a scatter and a look-up in one.
    """
    reduction = Reduction(machine, keys, values, reduce)
    return reduction.reverse(reduction.values)


class Table:
    """A distributed map from integer keys to values. `keys` and `values` are those that this rank owns."""

    def __init__(self, machine: Machine, keys: Ints, values: Array, reduce: np.ufunc | None = None) -> None:
        """A key's values are combined by `reduce` (add, minimum or maximum), or else must be equal. One round."""
        self.machine = machine
        reduction = Reduction(machine, keys, values, reduce)
        self.index = reduction.index
        self.values = reduction.values

    @property
    def keys(self) -> Ints:
        return self.index.keys

    def get(self, keys: Ints, default: ArrayLike = -1) -> Array:
        """The value of each key, in the shape of `keys`, or `default` where there is none. Two rounds."""
        return self.ask(keys, default)[0]

    def ask(self, keys: Ints, default: ArrayLike = -1) -> tuple[Array, bool]:
        """`get`, and whether any rank had a key. If none had, it takes one round."""
        if self.machine.ranks == 1:  # then there is no traffic to save, and no round
            found = self.get_local(keys.ravel(), default)
            return found.reshape(keys.shape), len(found) > 0
        distinct, place_of_key = unique(keys)
        scatter = Scatter.by_key(self.machine, distinct, distinct)
        found = scatter.reverse(self.get_local(scatter.rows, default))
        return found.take(place_of_key, axis=0), scatter.total > 0

    def get_local(self, keys: Ints, default: ArrayLike = -1) -> Array:
        """`get` for keys that this rank owns. Local."""
        places = self.index.find(keys)
        values = self.values.take(places) if len(self.values) else np.empty(len(keys), self.values.dtype)
        values[places < 0] = default
        return values


def _combine(keys: Ints, values: Array, reduce: np.ufunc | None) -> tuple[Index, Array, Ints]:
    """The distinct keys; for each its values reduced, or the first of them; and the place of each key. Local."""
    index, first, places = Index.of(keys)
    combined = values.take(first, axis=0)
    if reduce is not None and len(first) < len(keys):
        if reduce is np.add:
            combined[:] = 0  # or the first value would count twice, which does a minimum or a maximum no harm
        for column, given in zip(np.atleast_2d(combined.T), np.atleast_2d(values.T), strict=True):
            reduce.at(column, places, given)  # many times as fast as on whole rows
    return index, combined, places
