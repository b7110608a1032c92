"""A message to a chosen rank, and its answer."""

import numpy as np

from mpimst.arrays import Array, Ints, chunks, order_by
from mpimst.hashing import scramble
from mpimst.mpc.machine import Machine


class Route:
    """Sends each row to its destination, in one round. `rows` are those that came here, `total` counts all."""

    def __init__(self, machine: Machine, rows: Array, destination: Array) -> None:
        self._machine = machine
        self._order = order_by(destination.astype(np.min_scalar_type(machine.ranks)))
        counts = np.bincount(destination, minlength=machine.ranks)
        self.rows, self._counts, self.total = machine.exchange(rows, counts, self._order)

    @classmethod
    def by_key(cls, machine: Machine, rows: Array, keys: Ints) -> "Route":
        """Equal keys meet on one rank, chosen by a hash: the least ids are the busiest, and must not share one."""
        owner = np.empty(len(keys), np.min_scalar_type(machine.ranks))
        for part in chunks(len(keys), 2**15):
            owner[part] = (scramble(keys[part]) >> 32) * machine.ranks >> 32
        return cls(machine, rows, owner)

    def back(self, answers: Array) -> Array:
        """Given an answer to each row that came here, the answer to each row that was sent. One round, or none."""
        return unpermute(self._machine.exchange(answers, self._counts).rows, self._order) if self.total else answers


def unpermute(rows: Array, order: Ints) -> Array:
    """The array whose `take(order)` is `rows`."""
    inverse = np.empty_like(order)
    inverse[order] = np.arange(len(order))
    return rows.take(inverse, axis=0)
