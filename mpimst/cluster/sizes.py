"""What a clustering came to, in a size that does not grow with it."""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Ints, Records, records
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.sort import sort
from mpimst.mpc.table import Table

_NEARLY_ALL = 0.9  # of the rows


class Sizes(NamedTuple):
    """The same on every rank."""

    rows: int
    noise: int
    clusters: int
    largest: Records  # the `label` and `size` of some, largest first
    median: int
    smallest: int


def sizes_of(machine: Machine, labels: Ints, shown: int) -> Sizes:
    """From the label of each local row, of which -1 is noise. Seven rounds."""
    is_noise = labels < 0
    rows, noise = machine.each([len(labels), is_noise.sum()]).sum(axis=0).tolist()
    table = Table(machine, labels[~is_noise], np.ones(np.count_nonzero(~is_noise), np.int64), np.add)
    clusters = records(minus_size=-table.values, label=table.keys, size=table.values)
    ranking = Distributed(machine, sort(machine, clusters, "minus_size", "label"))
    count = ranking.length
    if not count:
        return Sizes(rows, noise, 0, ranking.local, 0, 0)
    found = ranking.take(np.append(np.arange(min(count, shown)), [count // 2, count - 1]))
    return Sizes(rows, noise, count, found[:-2], int(found["size"][-2]), int(found["size"][-1]))


def lopsided(sizes: Sizes, k: int | None, linkage: str) -> str:
    """A warning if one cluster holds nearly all rows, and that was not asked for; else nothing."""
    if not sizes.clusters or k == 1 or sizes.largest["size"][0] < _NEARLY_ALL * sizes.rows:
        return ""
    warning = f"one cluster holds {sizes.largest['size'][0]:,} of the {sizes.rows:,} rows"
    if linkage == "single":
        return f"{warning}. Single linkage splits off outliers first: for topics in embeddings, use average linkage"
    return warning
