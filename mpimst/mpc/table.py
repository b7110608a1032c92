"""Scatter and look-up by key."""

import numpy as np
from numpy.typing import ArrayLike

from mpimst.arrays import Array, Ints, order_by, records, run_starts, unique
from mpimst.mpc.machine import Machine
from mpimst.mpc.route import Route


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
        distinct, inverse = unique(keys)
        route = Route.by_key(self.machine, distinct, distinct)
        return route.back(self.get_local(route.rows, default)).take(inverse, axis=0)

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
