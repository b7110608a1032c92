"""What a clustering came to, in a size that does not grow with it."""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Records, records
from mpimst.cluster.batched import reduce_at
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import own_range
from mpimst.mpc.sort import sort

_NEARLY_ALL = 0.9  # of the rows


class Sizes(NamedTuple):
    """The same on every rank."""

    rows: int
    noise: int
    clusters: int
    largest: Records  # the `label` and `size` of some, largest first
    median: int
    smallest: int


def sizes_of(machine: Machine, labels: Array, shown: int) -> Sizes:
    """From the label of each local row, which are numbered from 0; -1 is noise. About ten rounds."""
    is_noise = labels < 0
    rows, noise = machine.each([len(labels), is_noise.sum()]).sum(axis=0).tolist()
    highest = int(machine.each(labels.max(initial=-1)).max())
    size_of_label = Distributed(machine, np.zeros(len(range(*own_range(machine, highest + 1))), np.int64))
    reduce_at(size_of_label, labels[~is_noise], np.ones(np.count_nonzero(~is_noise), bool), np.add)
    clusters = records(label=size_of_label.ids(), minus_size=-size_of_label.local)
    del size_of_label
    ranking = Distributed(machine, sort(machine, clusters, "minus_size"))
    count = ranking.length
    if not count:
        return Sizes(rows, noise, 0, records(label=ranking.ids(), size=0), 0, 0)
    found = ranking.take(np.append(np.arange(min(count, shown)), [count // 2, count - 1]))
    found = records(label=found["label"], size=-found["minus_size"])
    return Sizes(rows, noise, count, found[:-2], int(found["size"][-2]), int(found["size"][-1]))


def lopsided(sizes: Sizes, k: int | None, linkage: str) -> str:
    """A warning if one cluster holds nearly all rows, and that was not asked for; else nothing."""
    if not sizes.clusters or k == 1 or sizes.largest["size"][0] < _NEARLY_ALL * sizes.rows:
        return ""
    warning = f"one cluster holds {sizes.largest['size'][0]:,} of the {sizes.rows:,} rows"
    if linkage == "single":
        return f"{warning}. Single linkage splits off outliers first: for topics in embeddings, use average linkage"
    return warning
