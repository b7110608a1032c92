"""The Euler tour of a tree that has no layers: cut it into clusters, tour the tree of those, and join the tours.

The clusters come from Borůvka's steps with random priorities for weights. So the edges between clusters lie evenly on
the ranks, and only a hub makes a cluster large. The clusters are the same on any ranks. Their names are not, but no
tour depends on a name.
"""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Ints, order_by, records, select
from mpimst.arrays.hashing import Rng
from mpimst.euler import forests
from mpimst.euler.forests import star_positions, walked_positions, walkers
from mpimst.euler.join import join
from mpimst.mpc.lightest import lightest_edges
from mpimst.mpc.machine import Machine
from mpimst.mpc.scatter import unpermute
from mpimst.mpc.table import Table
from mpimst.mst.contraction import Contraction, Step, look_up
from mpimst.mst.layers import from_tail

_MOST_STEPS = 4  # for one join. Each leaves about a quarter of the nodes, and a fifth would make clusters too large
_PRIORITY_BITS = 8  # few, so that ids stay short on the wire. Ties go by the edges' order


class _Clusters(NamedTuple):
    of_end: Ints  # (edges, 2): the cluster of each end of each local edge
    walker: Ints | None  # by local edge within a cluster: the rank that walks round it. None if the clusters are stars


def positions_by_clusters(machine: Machine, ends: Ints, rng: Rng) -> Ints:
    """By local edge of a tree, the positions on an Euler tour of the arcs that leave its two `ends`.

    O(log n) joins, each on fewer edges than the last, and as a rule one or two. Memory: linear in the local edges.
    """
    edge_counts = machine.each(len(ends))
    if edge_counts.sum() <= forests.MOST_WALKED:
        return walked_positions(machine, ends, np.zeros(len(ends), np.int64))
    cluster_of_end, walker = _clusters(machine, ends, edge_counts, rng)
    is_inner = cluster_of_end[:, 0] == cluster_of_end[:, 1]
    outer_ends = select(cluster_of_end, ~is_inner)
    inner_tour = cluster_of_end[is_inner, 0]
    del cluster_of_end

    outer_position = positions_by_clusters(machine, outer_ends, rng.derive("outer"))
    outer = records(ends=outer_ends, position=outer_position, tour=0)
    inner_ends = select(ends, is_inner)
    if walker is None:
        # A star is named after its centre, which `star_positions` takes to be the second end.
        inner_position = from_tail(star_positions(machine, inner_tour), inner_ends[:, 0] == inner_tour)
    else:
        inner_position = walked_positions(machine, inner_ends, walker)
    inner = records(ends=inner_ends, position=inner_position, tour=inner_tour)
    del outer_ends, outer_position, inner_ends, inner_position, inner_tour, walker

    join(machine, outer, select(ends, ~is_inner), inner)
    position = np.empty(ends.shape, np.int64)
    position[np.flatnonzero(is_inner)] = inner["position"]
    position[np.flatnonzero(~is_inner)] = outer["position"]
    return position


def _clusters(machine: Machine, ends: Ints, edge_counts: Ints, rng: Rng) -> _Clusters:
    """From as many steps as leave no cluster too large to walk. If the first step does, they are stars."""
    number = edge_counts[: machine.rank].sum() + np.arange(len(ends))
    priority = (rng.bits(number) >> (64 - _PRIORITY_BITS)).astype(np.int64)
    order = order_by(priority)
    ids = (priority * edge_counts.sum() + number)[order]
    del number, priority

    graph = Contraction(machine, ids, ends.take(order, axis=0))
    graph.step(0)
    first_nodes = graph.nodes
    first_ends = unpermute(graph.ends, order)  # as indices into `first_nodes`
    later_steps: list[Step] = []
    while graph.node_count > forests.MOST_WALKED and 1 + len(later_steps) < _MOST_STEPS:
        graph.drop_cycles()
        later_steps.append(graph.step(1 + len(later_steps)))
    del graph

    for kept in reversed(range(len(later_steps) + 1)):
        of_end = _nodes_after(machine, later_steps[:kept], first_nodes).take(first_ends)
        walker, any_is_large = walkers(machine, of_end[of_end[:, 0] == of_end[:, 1], 0])
        if not any_is_large:
            return _Clusters(of_end, walker)
        del of_end, walker
    del first_nodes, first_ends, later_steps
    return _Clusters(unpermute(_stars(machine, ids, ends.take(order, axis=0)), order), None)


def _nodes_after(machine: Machine, steps: list[Step], nodes: Ints) -> Ints:
    """What the `steps` make of any `nodes`. They are composed from the last back, which has the fewest nodes."""
    if not steps:
        return nodes
    first = steps[0]
    return look_up(machine, first.bounds, _nodes_after(machine, steps[1:], first.new_node), nodes)[0]


def _stars(machine: Machine, ids: Ints, ends: Ints) -> Ints:
    """The centre of each end's star. Each node picks its lightest edge, and follows it unless it is picked itself.

    That takes a hub's leaves, such as the copies of a point, all at once. Five rounds.
    """
    picks = lightest_edges(machine, ids, ends).chosen
    picked = Table(machine, picks["target"], np.ones(len(picks), bool))  # at the same owners as the picks
    centre = np.where(picked.get_local(picks["node"], False), picks["node"], picks["target"])
    del picked
    centres = Table(machine, picks["node"], centre)
    del picks, centre
    return centres.get(ends)
