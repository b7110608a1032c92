"""Numbering groups from 0, and what every rank may know about a few of them."""

import numpy as np

from mpimst.arrays import HIGHEST, Array, Ints, records
from mpimst.cluster.batched import reduce_at, take
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index, prefix_sum
from mpimst.mpc.shares import own_range
from mpimst.mpc.table import Reduction

MOST_CLUSTERS = 2**15  # of which every rank may know a few numbers each: 256 KiB for each int64
_FEW_SUMS = 2**14  # of all ranks together, which every rank simply gathers


def numbered(machine: Machine, leaders: Ints) -> tuple[Ints, int]:
    """Given each local node's leader, its group's number in the order of the leaders; and their count. Seven rounds."""
    leads = leaders == index(machine, len(leaders))
    numbers = take(Distributed(machine, prefix_sum(machine, leads.astype(np.int64))), leaders)
    return numbers, int(machine.each(leads.sum()).sum())


def first_rows(machine: Machine, labels: Array) -> Ints:
    """For each local row, the first row that has its label. No label is negative, or far above the number of rows."""
    label_count = int(machine.each(labels.max(initial=0)).max()) + 1
    first_of_label = Distributed(machine, np.full(len(range(*own_range(machine, label_count))), HIGHEST))
    reduce_at(first_of_label, labels, index(machine, len(labels)), np.minimum)
    return take(first_of_label, labels)


def by_first_rows(machine: Machine, labels: Array) -> Ints:
    """The labels, numbered in the order of their first rows. Those of -1 stay so. About 15 rounds."""
    first_row = first_rows(machine, labels + 1)
    leads = (first_row == index(machine, len(labels))) & (labels >= 0)
    numbers = take(Distributed(machine, prefix_sum(machine, leads.astype(np.int64))), first_row)
    numbers[labels < 0] = -1
    return numbers


def totals(machine: Machine, keys: Array, values: Array, count: int) -> Ints:
    """On every rank, the sum of the integer `values` of each of the keys from 0 to `count`. One round or two."""
    sums = np.zeros((count, *values.shape[1:]), np.int64)
    columns = sums.reshape(count, -1).T
    for column, given in zip(columns, np.atleast_2d(values.T), strict=True):
        np.add.at(column, keys, given.astype(np.int64, copy=False))
    if sums.size * machine.ranks <= _FEW_SUMS:
        return machine.allgather(sums[None]).sum(axis=0)
    present = np.flatnonzero(columns.any(axis=0))
    share = Reduction(machine, present, sums[present], np.add)
    known = machine.allgather(records(key=share.keys, value=share.values))
    sums[known["key"]] = known["value"]
    return sums
