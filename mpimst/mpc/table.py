"""Scatter and look-up by key."""

import numpy as np
from numpy.typing import ArrayLike

from mpimst.arrays import Array, Ints, group, order_by, records, run_starts, unique
from mpimst.mpc.machine import Machine
from mpimst.mpc.route import Route


class Meeting:
    """Values of equal keys meet on one rank and are combined. `keys`, in order, and `values` are this rank's share.

    They are combined on the sender first, so a hot key costs its owner one record for each rank.
    """

    def __init__(self, machine: Machine, keys: Ints, values: Array, reduce: np.ufunc) -> None:
        """One round. `total` is 0 if no rank has a key."""
        keys, values, self._sent = _reduced(keys, values, reduce)
        self._route = Route.by_key(machine, records(key=keys, value=values), keys)
        self.total = self._route.total
        self.keys, self.values, self._arrived = _reduced(self._route.rows["key"], self._route.rows["value"], reduce)

    def back(self, answers: Array) -> Array:
        """Given an answer for each of `keys`, the answer for each key that was sent. One round."""
        return self._route.back(answers.take(self._arrived, axis=0)).take(self._sent, axis=0)


def reduce_by_key(machine: Machine, keys: Ints, values: Array, reduce: np.ufunc) -> Array:
    """For each key, all its values on all ranks, combined. Two rounds.

    With the identity of `reduce` as the value, a key only asks. So this is a scatter and a look-up in one.
    """
    meeting = Meeting(machine, keys, values, reduce)
    return meeting.back(meeting.values)


class Table:
    """A distributed map from integer keys to values. `keys`, in order, and `values` are this rank's share.

    Both writes and reads are combined on the sender, so a hot key costs its owner one record for each rank.
    """

    def __init__(self, machine: Machine, keys: Ints, values: Array, reduce: np.ufunc | None = None) -> None:
        """Values of one key are combined by `reduce`; without it they must be equal. One round."""
        self.machine = machine
        keys, values = combine(keys, values, reduce)
        arrived = Route.by_key(machine, records(key=keys, value=values), keys).rows
        self.keys, self.values = combine(arrived["key"], arrived["value"], reduce)

    def get(self, keys: Ints, default: ArrayLike = -1) -> Array:
        """The value of each key, or `default` where there is none. Two rounds."""
        return self.ask(keys, default)[0]

    def ask(self, keys: Ints, default: ArrayLike = -1) -> tuple[Array, bool]:
        """`get`, and whether any rank had a key. If none had, it takes one round."""
        distinct, inverse = unique(keys)
        route = Route.by_key(self.machine, distinct, distinct)
        return route.back(self.get_local(route.rows, default)).take(inverse, axis=0), route.total > 0

    def get_local(self, keys: Ints, default: ArrayLike = -1) -> Array:
        """`get` for keys that this rank owns. No round."""
        values = np.empty(len(keys), self.values.dtype)
        if not len(self.keys):
            values[:] = default
            return values
        place = np.searchsorted(self.keys, keys)
        self.values.take(place, out=values, mode="clip")
        values[self.keys.take(place, mode="clip") != keys] = default
        return values


def combine(keys: Ints, values: Array, reduce: np.ufunc | None = None) -> tuple[Ints, Array]:
    """The distinct keys in order, each with its values reduced, or with the first of them. Local."""
    order = order_by(keys)
    starts = np.flatnonzero(run_starts(keys[order]))
    first = order[starts]
    return keys[first], values.take(first) if reduce is None else reduce.reduceat(values[order], starts)


def _reduced(keys: Ints, values: Array, reduce: np.ufunc) -> tuple[Ints, Array, Ints]:
    """`combine`, and the place of each key among the distinct ones."""
    first, place = group(keys)
    reduced = values.take(first, axis=0)
    others = np.ones(len(keys), bool)
    others[first] = False
    for column, given in zip(np.atleast_2d(reduced.T), np.atleast_2d(values.T), strict=True):
        reduce.at(column, place[others], given[others])  # many times as fast as on whole rows
    return keys[first], reduced, place
