"""Sample sort, and grouping by a fingerprint.

Each rank sorts its records and takes evenly spaced *samples* of their keys. From all ranks' samples come the
*splitters*, at which each rank cuts its records into a part for every rank. A sample is a record of:

    key0, key1, ...   the fields that are sorted by
    rank, place       where it stands: its rank, and its index in that rank's sorted records. These break ties
    weight            how many records it stands for
"""

import numpy as np

from mpimst.arrays import Array, Bools, Ints, Records, bounds, order_by, records, run_starts
from mpimst.mpc.machine import Machine
from mpimst.mpc.scatter import Scatter, unpermute

SAMPLES = 128  # from each rank, however many ranks there are
BYTES_FOR_A_SAMPLE = 200  # room for six words as they arrive and once sorted, and for the work of sorting
# With more ranks than this, the samples are themselves sorted, from a few samples of theirs, and no rank sees them all.
ONE_LEVEL_RANKS = 64
_SAMPLES_OF_SAMPLES = 2
_MOST_SKEW = 16  # so few samples cut unevenly: room for so many times a rank's even share of the samples
_GOLDEN = (5**0.5 - 1) / 2  # its multiples modulo 1 are spread evenly, however many are taken


class Sorting:
    """A stable sort of distributed records by the named fields, which can send answers back to where they began.

    rows: this rank's share of the sorted records. A caller may delete them.

    Two rounds, or five if the samples are sorted too. Memory: three times the local records, and `samples_held`.
    Ties break on the order of the input, so the shares come out nearly even whatever the keys are.
    """

    def __init__(self, machine: Machine, rows: Records, *fields: str, samples: int = SAMPLES) -> None:
        self._machine = machine
        self._order_sent = order_by(*(rows[field] for field in fields))
        self._counts_to = np.diff(_cuts(machine, rows, fields, self._order_sent, samples))
        arrived, self._counts_from, _, _ = machine.exchange(rows, self._counts_to, self._order_sent)
        self._order_arrived = order_by(*(arrived[field] for field in fields))
        self.rows = arrived.take(self._order_arrived)

    def forward(self, values: Array) -> Array:
        """Given a value for each record that began here, the value for each sorted record here. One round."""
        arrived = self._machine.exchange(values, self._counts_to, self._order_sent).rows
        return arrived.take(self._order_arrived, axis=0)

    def reverse(self, answers: Array) -> Array:
        """Given an answer for each sorted record here, the answer for each record that began here. One round."""
        returned = self._machine.exchange(unpermute(answers, self._order_arrived), self._counts_from).rows
        return unpermute(returned, self._order_sent)


def sort(machine: Machine, rows: Records, *fields: str) -> Records:
    """The records in stable order of the named fields. Two rounds."""
    return Sorting(machine, rows, *fields).rows


def samples_held(ranks: int) -> int:
    """By one rank, at most."""
    if ranks <= ONE_LEVEL_RANKS:
        return ranks * SAMPLES
    return ranks * _SAMPLES_OF_SAMPLES + _MOST_SKEW * SAMPLES


def _cuts(machine: Machine, rows: Records, fields: tuple[str, ...], order: Ints, count: int) -> Ints:
    """Where each rank's part begins in `rows[order]`, and where the last ends. From `count` samples of each rank."""
    if machine.ranks == 1:
        return np.array([0, len(rows)])
    samples = _samples(machine, rows, fields, order, count)
    splitters = _splitters(machine, samples, len(fields), are_of_samples=count < SAMPLES)
    if not len(rows):
        return np.zeros(machine.ranks + 1, np.int64)

    # Each cut lies among the records that tie with its splitter in the first field. Bisect those, for all at once.
    leading = rows[fields[0]][order]
    low = np.searchsorted(leading, splitters["key0"], "left")
    high = np.searchsorted(leading, splitters["key0"], "right")
    while (low < high).any():
        is_open = low < high
        middle = np.minimum((low + high) // 2, len(rows) - 1)
        is_before = _precede(machine, rows.take(order[middle]), middle, fields, splitters)
        low = np.where(is_open & is_before, middle + 1, low)
        high = np.where(is_open & ~is_before, middle, high)
    return np.concatenate([[0], low, [len(rows)]])


def _precede(machine: Machine, tied: Records, places: Ints, fields: tuple[str, ...], splitters: Records) -> Bools:
    """Whether each record comes before its splitter, with which it ties in the first field."""
    is_own = splitters["rank"] == machine.rank
    is_before = np.where(is_own, places < splitters["place"], machine.rank < splitters["rank"])
    for number in range(len(fields) - 1, 0, -1):  # each field overrules those after it
        mine = tied[fields[number]]
        theirs = splitters[f"key{number}"]
        is_before = (mine < theirs) | ((mine == theirs) & is_before)
    return is_before


def _samples(machine: Machine, rows: Records, fields: tuple[str, ...], order: Ints, count: int) -> Records:
    count = min(count, len(rows))
    # Each rank samples at its own phase. At one phase, ranks with like data would all give the same quantiles.
    phase = (machine.rank * _GOLDEN) % 1
    spacing = len(rows) / max(count, 1)
    places = ((np.arange(count) + phase) * spacing).astype(np.int64)
    chosen = rows.take(order[places])
    keys = {f"key{number}": chosen[field] for number, field in enumerate(fields)}
    weights = np.diff(np.arange(count + 1) * len(rows) // max(count, 1))
    return records(**keys, rank=machine.rank, place=places, weight=weights)


def _splitters(machine: Machine, samples: Records, key_count: int, are_of_samples: bool) -> Records:
    """For each rank but the first, the sample at which its part begins."""
    keys = [f"key{number}" for number in range(key_count)]
    if are_of_samples or machine.ranks <= ONE_LEVEL_RANKS:
        samples = machine.allgather(samples)
        samples = samples.take(order_by(*(samples[key] for key in keys)))
        return _at_quantiles(samples, 0, samples["weight"].sum(), machine.ranks)
    samples = Sorting(machine, samples, *keys, samples=_SAMPLES_OF_SAMPLES).rows
    weights = machine.each(samples["weight"].sum())
    return machine.allgather(_at_quantiles(samples, weights[: machine.rank].sum(), weights.sum(), machine.ranks))


def _at_quantiles(samples: Records, before: int, total: int, ranks: int) -> Records:
    """Each of these sorted samples, once for every multiple of `total / ranks` that its weight passes.

    before: the weight of all samples before these.
    """
    passed = (before + bounds(samples["weight"])) * ranks // max(total, 1)
    return samples.repeat(np.diff(passed.clip(max=ranks - 1)))


def least_in_group(machine: Machine, ids: Ints, fingerprints: Ints) -> Ints:
    """For each id, the least id with the same fingerprint. `fingerprints` is (ids, 2). Two rounds."""
    least, group_of_id = _least_of_each(records(high=fingerprints[:, 0], low=fingerprints[:, 1], id=ids))
    scatter = Scatter.by_key(machine, least, least["high"])
    least, group_of_arrived = _least_of_each(scatter.rows)
    return scatter.reverse(least["id"][group_of_arrived])[group_of_id]


def _least_of_each(members: Records) -> tuple[Records, Ints]:
    """The member with the least id in each group, and each member's group. Local."""
    order = order_by(members["high"], members["low"], members["id"])
    starts = run_starts(members["high"][order], members["low"][order])
    return members.take(order[starts]), unpermute(np.cumsum(starts) - 1, order)
