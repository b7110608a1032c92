"""A communication plan: rows go to chosen ranks, and later values follow them or answers come back the same way."""

import numpy as np

from mpimst.arrays import Array, Ints, bounds, inverse, records
from mpimst.arrays.keys_loops import counting_sort, hash_to_ranks
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import share_of


class Scatter:
    """Sends each row to the rank that is its destination. One round. Memory: the rows, and an index for each.

    rows: those that came here, in the order of their senders and then in the sender's own. A caller may delete them.
    total: the number of rows that all ranks sent.
    tally: the sum of all ranks' `tally`, which travels free.
    """

    def __init__(self, machine: Machine, rows: Array, destination: Ints, tally: int = 0) -> None:
        self._machine = machine
        self._counts_to = np.bincount(destination, minlength=machine.ranks)
        self._order = np.empty(len(rows), np.int64)  # the local rows, by destination
        counting_sort(np.ascontiguousarray(destination), bounds(self._counts_to), self._order)
        self.rows, self._counts_from, self.total, self.tally = machine.exchange(
            rows, self._counts_to, self._order, tally
        )

    @classmethod
    def by_key(cls, machine: Machine, rows: Array, keys: Ints, tally: int = 0) -> "Scatter":
        """Equal keys meet on one rank, their *owner*. All primitives that go by key agree on it, since all use this.

        A hash chooses it: the least points name the largest components, and must not all fall to one rank.
        """
        owner = np.empty(len(keys), np.int64)
        hash_to_ranks(np.ascontiguousarray(keys), machine.ranks, owner)
        return cls(machine, rows, owner, tally)

    def forward(self, values: Array) -> Array:
        """Given a value for each row that was sent, the value for each that came here. One round."""
        return self._machine.exchange(values, self._counts_to, self._order).rows

    def reverse(self, answers: Array) -> Array:
        """Given an answer to each row that came here, the answer to each row that was sent. One round, or none."""
        if not self.total:
            return answers
        return unpermute(self._machine.exchange(answers, self._counts_from).rows, self._order)


def in_order(machine: Machine, rows: Array, destinations: Ints, n: int) -> Array:
    """A distributed array of n rows in even shares, in which each of `rows` has its destination as index. One round."""
    share = max(share_of(n, machine.ranks), 1)
    arrived = Scatter(machine, records(at=destinations, row=rows), destinations // share).rows
    return unpermute(arrived["row"], arrived["at"] % share)


def unpermute(rows: Array, order: Ints) -> Array:
    """The array whose `take(order)` is `rows`."""
    return rows.take(inverse(order), axis=0)
