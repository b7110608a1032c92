"""Numbering groups from 0, and what every rank may know about a few of them."""

import numpy as np

from mpimst.arrays import Array, Ints, records
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index, prefix_sum
from mpimst.mpc.table import Reduction, reduce_by_key

MOST_CLUSTERS = 2**15  # of which every rank may know a few numbers each: 256 KiB for each int64


def numbered(machine: Machine, leaders: Ints) -> tuple[Ints, int]:
    """Given each local node's leader, its group's number in the order of the leaders; and their count. Six rounds."""
    leads = (leaders == index(machine, len(leaders))).astype(np.int64)
    numbers = Distributed(machine, prefix_sum(machine, leads)).take(leaders)
    return numbers, int(machine.each(leads.sum()).sum())


def by_first_rows(machine: Machine, labels: Ints) -> Ints:
    """The labels, numbered in the order of their first rows. Those below 0 become -1. Seven rounds."""
    rows = index(machine, len(labels))
    first_row = reduce_by_key(machine, labels, rows, np.minimum)
    leads = ((first_row == rows) & (labels >= 0)).astype(np.int64)
    numbers = Distributed(machine, prefix_sum(machine, leads)).take(first_row)
    return np.where(labels < 0, -1, numbers)


def totals(machine: Machine, keys: Ints, values: Array, count: int) -> Ints:
    """On every rank, the sum of the integer `values` of each of the keys from 0 to `count`. Two rounds."""
    share = Reduction(machine, keys.astype(np.int64), values, np.add)
    known = machine.allgather(records(key=share.keys, value=share.values))
    sums = np.zeros((count, *values.shape[1:]), np.int64)
    sums[known["key"]] = known["value"]
    return sums
