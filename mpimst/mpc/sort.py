"""Sample sort, and grouping by it."""

import numpy as np

from mpimst.arrays import Array, Ints, Records, bounds, order_by, records, run_starts
from mpimst.mpc.machine import Machine
from mpimst.mpc.scatter import Scatter, unpermute

SAMPLES = 128  # from each rank, however many ranks there are
BYTES_FOR_A_SAMPLE = 200
# With more ranks than this, the samples are sorted in turn, from a few samples of theirs, and no rank sees them all.
ONE_LEVEL_RANKS, _SAMPLES_OF_SAMPLES = 64, 2
_GOLDEN = (5**0.5 - 1) / 2


class Sorting:
    """A stable sort of distributed records by the named fields, which can send answers back to where they began.

    Two rounds, or five in two levels. Memory: three times the local records, and `samples_held`. Ties break on the
    position in the input, so the shares come out nearly even whatever the keys are.
    """

    def __init__(self, machine: Machine, rows: Records, *fields: str, samples: int = SAMPLES) -> None:
        self._machine = machine
        self._sent = order_by(*(rows[field] for field in fields))
        self._sizes = np.diff(_cuts(machine, rows, fields, self._sent, samples))
        arrived, self._counts, *_ = machine.exchange(rows, self._sizes, self._sent)
        self._merged = order_by(*(arrived[field] for field in fields))
        self.rows = arrived.take(self._merged)

    def forward(self, values: Array) -> Array:
        """Given a value for each record that began here, the value for each sorted record here. One round."""
        return self._machine.exchange(values, self._sizes, self._sent).rows.take(self._merged, axis=0)

    def reverse(self, answers: Array) -> Array:
        """Given an answer for each sorted record here, the answer for each record that began here. One round."""
        return unpermute(self._machine.exchange(unpermute(answers, self._merged), self._counts).rows, self._sent)


def sort(machine: Machine, rows: Records, *fields: str) -> Records:
    """The records in stable order of the named fields. Two rounds."""
    return Sorting(machine, rows, *fields).rows


def samples_held(ranks: int) -> int:
    return ranks * SAMPLES if ranks <= ONE_LEVEL_RANKS else ranks * _SAMPLES_OF_SAMPLES + 16 * SAMPLES


def _cuts(machine: Machine, rows: Records, fields: tuple[str, ...], order: Ints, count: int) -> Ints:
    """Where each rank's part begins in `rows[order]`, and where the last ends."""
    if machine.ranks == 1:
        return np.array([0, len(rows)])
    splitters = _splitters(machine, _samples(machine, rows, fields, order, count), len(fields), count < SAMPLES)
    if not len(rows):
        return np.zeros(machine.ranks + 1, np.int64)
    leading = rows[fields[0]][order]
    low, high = np.searchsorted(leading, splitters["key0"]), np.searchsorted(leading, splitters["key0"], "right")
    while (open_ := low < high).any():  # bisect the ties of all splitters at once, comparing (key, rank, place)
        middle = np.minimum((low + high) // 2, len(rows) - 1)
        before = np.where(
            splitters["rank"] == machine.rank, middle < splitters["place"], machine.rank < splitters["rank"]
        )
        for number in range(len(fields) - 1, 0, -1):
            mine, theirs = rows[fields[number]][order[middle]], splitters[f"key{number}"]
            before = (mine < theirs) | ((mine == theirs) & before)
        low, high = np.where(open_ & before, middle + 1, low), np.where(open_ & ~before, middle, high)
    return np.concatenate([[0], low, [len(rows)]])


def _samples(machine: Machine, rows: Records, fields: tuple[str, ...], order: Ints, count: int) -> Records:
    """Evenly spaced keys, each with the number of records up to the next."""
    count = min(count, len(rows))
    # Each rank samples at its own phase. At one phase, ranks with like data would all offer the same quantiles.
    places = ((np.arange(count) + machine.rank * _GOLDEN % 1) * (len(rows) / max(count, 1))).astype(np.int64)
    chosen = rows.take(order[places])
    keys = {f"key{number}": chosen[field] for number, field in enumerate(fields)}
    weights = np.diff(np.arange(count + 1) * len(rows) // max(count, 1))
    return records(**keys, rank=machine.rank, place=places, weight=weights)


def _splitters(machine: Machine, samples: Records, key_count: int, is_inner: bool) -> Records:
    """For each rank but the first, the sample at which its part begins."""
    keys = [f"key{number}" for number in range(key_count)]
    if is_inner or machine.ranks <= ONE_LEVEL_RANKS:
        samples = machine.allgather(samples)
        samples = samples.take(order_by(*(samples[key] for key in keys)))
        return _at_quantiles(samples, 0, samples["weight"].sum(), machine.ranks)
    samples = Sorting(machine, samples, *keys, samples=_SAMPLES_OF_SAMPLES).rows
    weights = machine.each(samples["weight"].sum())
    return machine.allgather(_at_quantiles(samples, weights[: machine.rank].sum(), weights.sum(), machine.ranks))


def _at_quantiles(samples: Records, before: int, total: int, ranks: int) -> Records:
    passed = (before + bounds(samples["weight"])) * ranks // max(total, 1)
    return samples.repeat(np.diff(passed.clip(max=ranks - 1)))


def least_in_group(machine: Machine, ids: Ints, fingerprints: Ints) -> Ints:
    """For each id, the least id with the same two-column fingerprint. Two rounds."""
    least, sent = _least_of_each(records(high=fingerprints[:, 0], low=fingerprints[:, 1], id=ids))
    route = Scatter.by_key(machine, least, least["high"])
    least, arrived = _least_of_each(route.rows)
    return route.reverse(least["id"][arrived])[sent]


def _least_of_each(members: Records) -> tuple[Records, Ints]:
    """The member with the least id in each group, and each member's group."""
    order = order_by(members["high"], members["low"], members["id"])
    starts = run_starts(members["high"][order], members["low"][order])
    return members.take(order[starts]), unpermute(np.cumsum(starts) - 1, order)
