"""A map of the rows for the report, laid out from the neighbour graph.

The graph is merged into at most GROUPS groups, which rank 0 lays out by forces. Each row that is drawn then lies
among the groups of its neighbours. Rounds and memory are those of `merging.merged`.
"""

import numpy as np

from mpimst.arrays import Floats, Ints, Records, order_by, ranges, records
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import InputRows
from mpimst.cluster.average import RowGraph
from mpimst.cluster.layout_loops import relax
from mpimst.cluster.linkage import on_first_rank
from mpimst.cluster.links_loops import Links
from mpimst.cluster.list_graph import rank_weights
from mpimst.cluster.merging import Goal, merged
from mpimst.cluster.moves import refined
from mpimst.mpc.distributed import Distributed

GROUPS = 3000  # that are laid out, at most
# These change only how the picture looks.
LINKS = 12  # of a group, or of a row
_NEGATIVE_SAMPLES = 5  # for each link in an epoch
_EPOCHS = 200
_SMOOTHINGS = 60  # of the start
_SPREAD = 4  # the start's standard deviation


def mapped(rows: RowGraph, drawn: InputRows, neighbours: InputRows) -> Floats:
    """The (drawn, 2) coordinates of this rank's rows `drawn`, whose neighbour lists are `neighbours`."""
    machine = rows.graph.machine
    layers, top, _ = merged(rows.graph, rows.tree(), Goal(GROUPS))
    group_of_row = Distributed(machine, rows.of_rows(refined(machine, layers, top.ids(), None)))

    heaviest = [_heaviest_links(top.first + nodes.start, links) for nodes, links in top.blocks()]
    links = on_first_rank(machine, np.concatenate(heaviest))
    xy_of_group = Distributed(machine, _laid_out(links, top.count) if machine.rank == 0 else np.empty((0, 2)))

    around = np.column_stack([drawn, neighbours[:, :LINKS]])  # each row, and then its nearest
    xy = xy_of_group.take(group_of_row.take(around.ravel()).astype(np.int64)).reshape(*around.shape, 2)
    # A neighbour that the map has put far away counts for little, or rows would be strewn between the clusters.
    weights = rank_weights(around.shape[1]) / (1 + np.square(xy - xy[:, :1]).sum(axis=2))
    return (xy * weights[..., None]).sum(axis=1) / weights.sum(axis=1, keepdims=True)


def _heaviest_links(first: int, links: Links) -> Records:
    """The `ends` of each node's heaviest links, and their `pull`: their weight over that of its very heaviest.

    first: the number of the first node that `links` has.
    """
    starts, targets, weights = links
    degrees = np.diff(starts)
    sources = (first + np.arange(len(degrees))).repeat(degrees)
    heaviest_first = order_by(sources, -weights, targets)
    kept = heaviest_first[ranges(starts[:-1], degrees.clip(max=LINKS))]
    first_of_source = np.searchsorted(sources[kept], sources[kept])
    heaviest = weights[kept[first_of_source]]
    return records(ends=np.stack([sources[kept], targets[kept]], axis=1), pull=weights[kept] / heaviest)


def _laid_out(links: Records, count: int) -> Floats:
    """The (count, 2) coordinates of a whole graph's nodes. Local."""
    rng = Rng(0).derive("map")
    draws = np.arange(len(links) * _NEGATIVE_SAMPLES)
    ends = np.ascontiguousarray(links["ends"])
    pulls = np.ascontiguousarray(links["pull"])
    xy = _SPREAD * _smoothed(rng.normal(np.arange(2 * count)).reshape(-1, 2), ends, pulls)
    for epoch in range(_EPOCHS):
        negatives = (rng.derive(epoch).bits(draws) % count).astype(np.int64).reshape(-1, _NEGATIVE_SAMPLES)
        relax(ends, pulls, negatives, 1 - epoch / _EPOCHS, xy)
    return xy


def _smoothed(xy: Floats, ends: Ints, pulls: Floats) -> Floats:
    """A start in which linked nodes lie together: noise, averaged along the links again and again."""
    weights = 1 + np.bincount(ends[:, 0], pulls, len(xy))
    for _ in range(_SMOOTHINGS):
        for axis in xy.T:
            axis[:] = (axis + np.bincount(ends[:, 0], pulls * axis[ends[:, 1]], len(axis))) / weights
            axis[:] = (axis - axis.mean()) / (axis.std() or 1)
    return xy
