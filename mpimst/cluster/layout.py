"""A map of the rows, laid out from the neighbour graph."""

import numpy as np

from mpimst.arrays import Floats, Ints, Records, order_by, ranges, records
from mpimst.arrays.hashing import Rng
from mpimst.cluster.average import RowGraph
from mpimst.cluster.layout_loops import relax
from mpimst.cluster.linkage import on_first_rank
from mpimst.cluster.links import LinkGraph, rank_weights
from mpimst.cluster.merging import Goal, merged
from mpimst.mpc.distributed import Distributed

GROUPS = 3000  # that are laid out, at most
_LINKS, _STRANGERS = 12, 5  # of a group, and for each of those links
_SMOOTHINGS, _EPOCHS, _SPREAD = 60, 200, 4


def mapped(rows: RowGraph, drawn: Ints, neighbours: Ints) -> Floats:
    """The places of the rows `drawn`. Rank 0 lays out groups, and a row lies among those of its `neighbours`."""
    machine = rows.graph.machine
    levels, top, _ = merged(rows.graph, rows.tree(), Goal(GROUPS))
    groups = top.ids()
    for level in reversed(levels):
        groups = Distributed(machine, groups).take(level.merged_into.local)
    group_of_row = Distributed(machine, rows.of_rows(groups))
    links = on_first_rank(machine, _heaviest_links(top))
    places = Distributed(machine, np.empty((0, 2)) if machine.rank else _laid_out(links, top.count))
    around = np.column_stack([drawn, neighbours[:, :_LINKS]])
    found = places.take(group_of_row.take(around.ravel())).reshape(*around.shape, 2)
    # A neighbour that the map has put far away counts for little, or rows would be strewn between the clusters.
    weights = rank_weights(around.shape[1]) / (1 + np.square(found - found[:, :1]).sum(axis=2))
    return (found * weights[..., None]).sum(axis=1) / weights.sum(axis=1, keepdims=True)


def _heaviest_links(graph: LinkGraph) -> Records:
    starts, targets, weights = graph.links
    degrees = np.diff(starts)
    sources = graph.ids().repeat(degrees)
    kept = order_by(sources, -weights, targets)[ranges(starts[:-1], degrees.clip(max=_LINKS))]
    heaviest = weights[kept[np.searchsorted(sources[kept], sources[kept])]]
    return records(ends=np.stack([sources[kept], targets[kept]], axis=1), pull=weights[kept] / heaviest)


def _laid_out(links: Records, count: int) -> Floats:
    rng, ids = Rng(0).derive("map"), np.arange(len(links) * _STRANGERS)
    ends, pulls = np.ascontiguousarray(links["ends"]), np.ascontiguousarray(links["pull"])
    places = _SPREAD * _smoothed(rng.normal(np.arange(2 * count)).reshape(-1, 2), ends, pulls)
    for epoch in range(_EPOCHS):
        strangers = (rng.derive(epoch).bits(ids) % count).astype(np.int64).reshape(-1, _STRANGERS)
        relax(ends, pulls, strangers, 1 - epoch / _EPOCHS, places)
    return places


def _smoothed(places: Floats, ends: Ints, pulls: Floats) -> Floats:
    """A start in which linked nodes lie together: noise, averaged along the links again and again."""
    weights = 1 + np.bincount(ends[:, 0], pulls, len(places))
    for _ in range(_SMOOTHINGS):
        for axis in places.T:
            axis[:] = (axis + np.bincount(ends[:, 0], pulls * axis[ends[:, 1]], len(axis))) / weights
            axis[:] = (axis - axis.mean()) / (axis.std() or 1)
    return places
