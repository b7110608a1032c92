"""A message to a chosen rank, and its answer."""

import numpy as np

from mpimst.arrays import Array, Ints, bounds, inverse, records
from mpimst.arrays.keys_loops import counting_sort, hash_to_ranks
from mpimst.mpc.machine import Machine


class Scatter:
    """Sends each row to its destination, in one round. `rows` are those that came here, `total` counts all.

    `tally` is the sum of a number from each rank, which travels free.
    """

    def __init__(self, machine: Machine, rows: Array, destination: Ints, tally: int = 0) -> None:
        self._machine = machine
        counts, self._order = np.bincount(destination, minlength=machine.ranks), np.empty(len(rows), np.int64)
        counting_sort(np.ascontiguousarray(destination), bounds(counts), self._order)
        self._sent = counts
        self.rows, self._counts, self.total, self.tally = machine.exchange(rows, counts, self._order, tally)

    @classmethod
    def by_key(cls, machine: Machine, rows: Array, keys: Ints, tally: int = 0) -> "Scatter":
        """Equal keys meet on one rank, chosen by a hash: the least ids are the busiest, and must not share one."""
        owner = np.empty(len(keys), np.int64)
        hash_to_ranks(np.ascontiguousarray(keys), machine.ranks, owner)
        return cls(machine, rows, owner, tally)

    def forward(self, values: Array) -> Array:
        """Given a value for each row that was sent, the value for each that came here. One round."""
        return self._machine.exchange(values, self._sent, self._order).rows

    def reverse(self, answers: Array) -> Array:
        """Given an answer to each row that came here, the answer to each row that was sent. One round, or none."""
        return unpermute(self._machine.exchange(answers, self._counts).rows, self._order) if self.total else answers


def in_order(machine: Machine, rows: Array, position: Ints, n: int) -> Array:
    """Even shares of n rows, each at its position. One round."""
    share = max(-(-n // machine.ranks), 1)
    arrived = Scatter(machine, records(at=position, row=rows), position // share).rows
    return unpermute(arrived["row"], arrived["at"] % share)


def unpermute(rows: Array, order: Ints) -> Array:
    """The array whose `take(order)` is `rows`."""
    return rows.take(inverse(order), axis=0)
