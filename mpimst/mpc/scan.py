"""Scans along a distributed sequence. Each takes one round, and holds one value for each rank.

Prefix sums are exclusive. A *set* is a run of equal keys, and may span any number of ranks: a scan "in sets" is a
segmented scan.
"""

import numpy as np

from mpimst.arrays import Array, Bools, Ints, bounds, records, run_sizes, run_starts
from mpimst.mpc.machine import Machine


def index(machine: Machine, length: int) -> Ints:
    """The index in the whole sequence of each of this rank's `length` elements."""
    return machine.each(length)[: machine.rank].sum() + np.arange(length)


def prefix_sum(machine: Machine, values: Ints) -> Ints:
    """The sum of the values before each one."""
    sums = bounds(values)
    return machine.each(sums[-1])[: machine.rank].sum() + sums[:-1]


def prefix_sum_in_sets(machine: Machine, keys: Ints, values: Ints) -> Ints:
    """The sum of the values before each one in its set."""
    starts = run_starts(keys)
    sums = bounds(values)[:-1]
    sums -= np.repeat(sums[starts], run_sizes(starts))

    # Each rank tells the others of its last set: its key, its sum, and how many sets the rank has.
    set_count = np.count_nonzero(starts)
    last_set = [keys[-1], sums[-1] + values[-1], set_count] if set_count else [0, 0, 0]
    earlier = machine.each(np.array(last_set, np.int64).tolist())[: machine.rank]
    last_keys, last_sums, set_counts = earlier[earlier[:, 2] > 0][::-1].T  # of the ranks with any, the nearest first
    if set_count and len(last_keys):
        # The first set here goes back through ranks that hold nothing else, and into the last set of one more.
        is_unbroken = np.append(True, set_counts[:-1] == 1)
        is_same_set = np.logical_and.accumulate((last_keys == keys[0]) & is_unbroken)
        sums[: run_sizes(starts)[0]] += last_sums[is_same_set].sum()
    return sums


def index_in_sets(machine: Machine, keys: Ints) -> Ints:
    """How many elements come before each one in its set."""
    return prefix_sum_in_sets(machine, keys, np.ones(len(keys), np.int64))


def set_starts(machine: Machine, *keys: Ints) -> Bools:
    """Whether each element is the first of its set."""
    starts = run_starts(*keys)
    last_keys = np.stack([key[-1:] for key in keys], axis=1)
    earlier = _from_earlier_ranks(machine, last_keys)
    if len(starts) and len(earlier):
        starts[0] = (earlier[-1] != [key[0] for key in keys]).any()
    return starts


def predecessor(machine: Machine, marked: Bools, values: Ints) -> Ints:
    """For each element, the value of the nearest marked one at or before it; -1 if there is none."""
    known = values[marked]
    earlier = _from_earlier_ranks(machine, known[-1:])
    carried = earlier[-1] if len(earlier) else np.int64(-1)
    return np.append(carried, known)[np.cumsum(marked)]


def roll(machine: Machine, values: Array, back: bool = False) -> Array:
    """For each element, the one before it, where the first gets the last; or with `back` the one after it."""
    # A rank with no elements sends no record, so this rank's neighbours in `passed` are those that have some.
    passed = machine.allgather(records(value=values[:1] if back else values[-1:], rank=machine.rank))
    if not len(values):
        return values
    own = np.searchsorted(passed["rank"], machine.rank)
    if back:
        return np.append(values[1:], passed["value"][(own + 1) % len(passed)])
    return np.append(passed["value"][own - 1], values[:-1])


def _from_earlier_ranks(machine: Machine, rows: Array) -> Array:
    """The few `rows` of all ranks before this one, in their order."""
    counts = np.where(np.arange(machine.ranks) > machine.rank, len(rows), 0)
    later_ranks = machine.ranks - machine.rank - 1
    return machine.exchange(rows, counts, np.tile(np.arange(len(rows)), later_ranks)).rows
