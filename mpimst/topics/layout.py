"""A place on the map for every node, from the neighbour graph.

1. The sample that is laid out is the layers' `Groups`, of which there are at most `MOST_GROUPS`.
2. Rank 0 lays out the broadest topics by UMAP's forces. Each finer layer starts from the one above, down to the groups.
3. Every node starts at its group, and settles among its neighbours.

Two passes over the graph. Memory: a few numbers for each local node, and on rank 0 the groups' heaviest links.
"""

import numpy as np

from mpimst.arrays import Array, Floats, Ints, order_by, records, run_sizes, run_starts
from mpimst.arrays.hashing import Rng
from mpimst.cluster.batched import take
from mpimst.cluster.layers import Groups, Layers
from mpimst.cluster.linkage import on_first_rank
from mpimst.cluster.links import FarEnds, LinkGraph, heaviest_links
from mpimst.mpc.distributed import Distributed
from mpimst.topics.layout_loops import GRID, relax, settle

# These change only how the picture looks.
_LINKS = 12  # of a group
_ACROSS_TOPICS = 0.65  # the factor on a link's pull, for each layer in which its ends differ
_GRAVITY = 0.03
_EPOCHS = 150
_SPREAD = 5  # the standard deviation of a layer's start
_SCATTER = 0.05  # that of a topic's parts about it, at their start
_BULK = 0.9  # the share of the groups that sets the scale
_RIM = 0.3  # of that scale, into which the strays are drawn
_SETTLINGS = 2
_REACH = GRID // 40
_GRAIN = 0.0015  # of the side. Nodes with the same neighbours would else hide each other


def node_places(graph: LinkGraph, layers: Layers, sample: Groups) -> Array:
    """The (local nodes, 2) coordinates, in float32 and about from 0 to 1."""
    machine = graph.machine
    groups, group_of_node, topic_of_group = sample
    starts, targets, weights = heaviest_links(groups, _LINKS)
    sources = groups.ids().astype(np.int32).repeat(np.diff(starts))
    links = on_first_rank(machine, records(ends=np.stack([sources, targets], axis=1), weight=weights))
    ancestors = layers.ancestors[on_first_rank(machine, topic_of_group)]
    of_groups = np.empty(0, np.int32)
    if machine.rank == 0:
        machine.ledger.note(f"laying out {groups.count:,} groups")
        of_groups = _as_spots(_laid_out(links["ends"].astype(np.int64), links["weight"], ancestors))
    spots = take(Distributed(machine, of_groups), group_of_node.read())

    for _ in range(_SETTLINGS if groups.count < graph.count else 0):
        far_spots = FarEnds(graph, spots.copy())
        for nodes, block in graph.blocks():
            settle(block._replace(targets=far_spots.of(block)), _REACH, spots[nodes])
        del far_spots
    xy = np.empty((len(spots), 2), np.float32)
    for axis, steps in enumerate(np.divmod(spots, GRID)):
        xy[:, axis] = steps / GRID + _GRAIN * Rng(0).derive("grain", axis).normal(graph.ids())
    return xy


def _laid_out(ends: Ints, weights: Array, ancestors: Array) -> Floats:
    """The (groups, 2) coordinates of a whole graph. ancestors: (groups, layers), finest first. Local."""
    pulls = weights * _ACROSS_TOPICS ** (ancestors[ends[:, 0]] != ancestors[ends[:, 1]]).sum(axis=1)
    xy = np.zeros((len(ancestors), 2))
    for level, part_of_group in enumerate([*ancestors.T[::-1].astype(np.int64), np.arange(len(ancestors))]):
        count = int(part_of_group.max()) + 1
        of_parts = np.empty((count, 2))
        of_parts[part_of_group] = xy
        of_parts += _SCATTER * Rng(0).derive("map", level).normal(np.arange(2 * count)).reshape(-1, 2)
        of_parts -= of_parts.mean(axis=0)
        of_parts *= _SPREAD / (of_parts.std() or 1)
        between, shares = _between(part_of_group[ends], pulls, count)
        broadest = np.empty(count, np.int64)
        broadest[part_of_group] = ancestors[:, -1]
        for epoch in range(_EPOCHS):
            rate = 1 - epoch / _EPOCHS
            relax(between, shares, epoch, rate, of_parts)
            _gather(of_parts, broadest, _GRAVITY * rate)
        xy = _without_strays(of_parts[part_of_group])
    return xy


def _gather(xy: Floats, topics: Ints, share: float) -> None:
    """Move each part so much of the way to its topic's centre. Else a topic of loosely linked families is strewn."""
    for axis in xy.T:
        axis += share * ((np.bincount(topics, axis) / np.bincount(topics))[topics] - axis)


def _between(ends: Ints, pulls: Floats, count: int) -> tuple[Ints, Floats]:
    """The distinct links between different parts, and the pull of each over the strongest at its first end."""
    is_between = ends[:, 0] != ends[:, 1]
    keys = ends[is_between, 0] * count + ends[is_between, 1]
    order = order_by(keys)
    starts = np.flatnonzero(run_starts(keys[order]))
    sums = np.add.reduceat(pulls[is_between][order], starts)
    sources, targets = np.divmod(keys[order[starts]], count)
    starts_source = run_starts(sources)
    strongest = np.maximum.reduceat(sums, np.flatnonzero(starts_source)).repeat(run_sizes(starts_source))
    return np.stack([sources, targets], axis=1), sums / strongest


def _without_strays(xy: Floats) -> Floats:
    """Centred, with the bulk in the unit disc and the rest on its rim. A family with no links out drifts far away."""
    xy = xy - (np.quantile(xy, 1 - _BULK, axis=0) + np.quantile(xy, _BULK, axis=0)) / 2
    radii = np.hypot(*xy.T)
    scale = np.quantile(radii, _BULK) or 1
    beyond = (radii / scale - 1).clip(0)
    return xy / scale * ((1 + _RIM * np.tanh(beyond / _RIM)) / (1 + beyond))[:, None]


def _as_spots(xy: Floats) -> Array:
    steps = ((xy / (1 + _RIM) + 1) / 2 * GRID).astype(np.int32).clip(0, GRID - 1)
    return steps[:, 0] * GRID + steps[:, 1]
