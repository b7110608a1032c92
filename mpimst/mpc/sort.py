"""Sample sort, and grouping by it."""

import numpy as np

from mpimst.arrays import Array, Ints, Records, order_by, records
from mpimst.arrays.hashing import Rng
from mpimst.mpc.machine import Machine
from mpimst.mpc.route import unpermute
from mpimst.mpc.scan import predecessor, set_starts

SAMPLES = 128  # from each rank, however many ranks there are
BYTES_FOR_A_SAMPLE = 200


class Sorting:
    """A stable sort of distributed records by the named fields, which can send answers back to where they began.

    Two rounds. Memory: three times the local records, and SAMPLES keys for each rank. Ties break on the position
    in the input, so the shares come out nearly even whatever the keys are.
    """

    def __init__(self, machine: Machine, rows: Records, *fields: str) -> None:
        self._machine = machine
        self._sent = order_by(*(rows[field] for field in fields))
        self._sizes = np.diff(_cuts(machine, rows, fields, self._sent), prepend=0, append=len(rows))
        arrived, self._counts, _ = machine.exchange(rows, self._sizes, self._sent)
        self._merged = order_by(*(arrived[field] for field in fields))
        self.rows = arrived.take(self._merged)

    def forth(self, values: Array) -> Array:
        """Given a value for each record that began here, the value for each sorted record here. One round."""
        return self._machine.exchange(values, self._sizes, self._sent).rows.take(self._merged, axis=0)

    def back(self, answers: Array) -> Array:
        """Given an answer for each sorted record here, the answer for each record that began here. One round."""
        return unpermute(self._machine.exchange(unpermute(answers, self._merged), self._counts).rows, self._sent)


def sort(machine: Machine, rows: Records, *fields: str) -> Records:
    """The records in stable order of the named fields. Two rounds."""
    return Sorting(machine, rows, *fields).rows


def _cuts(machine: Machine, rows: Records, fields: tuple[str, ...], order: Ints) -> Ints:
    """Where the splitters fall in `rows[order]`."""
    count = min(SAMPLES, len(rows))
    step = len(rows) / max(count, 1)
    # Each rank samples at its own phase. At one phase, ranks with like data would all offer the same quantiles.
    phase = Rng(0).derive("sort").uniform(np.array([machine.rank]))
    places = np.minimum(((np.arange(count) + phase) * step).astype(np.int64), len(rows) - 1)
    keys = records(**{field: rows[field][order[places]] for field in fields})
    samples = machine.allgather(records(key=keys, rank=machine.rank, place=places, weight=step))
    if not len(rows):
        return np.zeros(machine.ranks - 1, np.int64)
    samples = samples.take(order_by(*(samples["key"][field] for field in fields)))
    below = np.cumsum(samples["weight"])
    splitters = samples.take(np.searchsorted(below, below[-1] * np.arange(1, machine.ranks) / machine.ranks))

    # Bisect for all splitters at once, comparing (key, rank, place).
    low, high = np.zeros(len(splitters), np.int64), np.full(len(splitters), len(rows))
    while (open_ := low < high).any():
        middle = np.minimum((low + high) // 2, len(rows) - 1)
        before = np.where(
            splitters["rank"] == machine.rank, middle < splitters["place"], machine.rank < splitters["rank"]
        )
        for field in reversed(fields):
            mine, theirs = rows[field][order[middle]], splitters["key"][field]
            before = (mine < theirs) | ((mine == theirs) & before)
        low, high = np.where(open_ & before, middle + 1, low), np.where(open_ & ~before, middle, high)
    return low


def least_in_group(machine: Machine, ids: Ints, fingerprints: Ints) -> Ints:
    """For each id, the least id with the same two-column fingerprint. Five rounds."""
    members = records(high=fingerprints[:, 0], low=fingerprints[:, 1], id=ids)
    sorting = Sorting(machine, members, "high", "low", "id")
    first = set_starts(machine, sorting.rows["high"], sorting.rows["low"])
    return sorting.back(predecessor(machine, first, sorting.rows["id"]))
