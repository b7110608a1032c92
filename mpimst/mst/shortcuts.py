"""What leader compression yields when it runs to its end, in fewer rounds.

That is the graph's components, and its minimum spanning forest, whatever the coins were. So unless `steps` may cut it
short, a rank may contract its own edges first, and one rank may finish a graph that has become small.
A node is `point * LEVELS + level`, as in compression.py.
"""

import math

import numpy as np

from mpimst.arrays import HIGHEST, Array, Ints, Records, order_by
from mpimst.arrays.hashing import Rng
from mpimst.geometry.forest import least_joined, lightest_forest
from mpimst.mpc.lightest import edge_of
from mpimst.mpc.machine import Machine
from mpimst.mpc.partitions import merges
from mpimst.mpc.table import Reduction
from mpimst.mst.compression import compress
from mpimst.mst.levels import LEVELS

SMALL_GRAPH = 2**15  # edges, on which one rank takes about as long as a round of many
_BYTES_FOR_AN_EDGE = 128  # of such a graph, on the rank that finishes it
_WORTH_ANOTHER = 0.75  # another contraction follows only one that left at most this part of the edges


def are_ample(steps: int, n: int) -> bool:
    """Whether so many steps leave a component of n points incomplete less than one time in a million.

    A step leaves at most three quarters of the incomplete components, in expectation.
    """
    return steps >= math.log(n * 10**6, 4 / 3)


def components(machine: Machine, ends: Ints, rng: Rng) -> Records:
    """Merges, which may form chains, that lead from each node of the (edges, 2) `ends` to the least of its component.

    Each rank contracts its own edges, and what joins its pieces to those of others is the next graph. That takes three
    rounds. A graph that does not shrink in this way, such as a path whose edges lie scattered, is compressed.
    So it takes O(log n) rounds. Memory: linear in the local edges, or a small graph.
    """
    found: list[Records] = []
    edges_before = HIGHEST
    while True:
        edges_now = int(machine.each(len(ends)).sum())
        if machine.ranks == 1 or edges_now <= most_for_one_rank(machine):
            break
        if edges_now > _WORTH_ANOTHER * edges_before:
            return np.concatenate([*found, _merges_by_compression(machine, ends, rng)])
        edges_before = edges_now

        nodes, least_here = least_joined(ends)
        del ends
        least_anywhere = Reduction(machine, nodes, least_here, np.minimum)
        found.append(_merges(least_anywhere.keys, least_anywhere.values))
        ends = np.stack([least_here, least_anywhere.reverse(least_anywhere.values)], axis=1)
        del least_anywhere, nodes, least_here
        ends = ends[ends[:, 0] != ends[:, 1]]
        ends = ends[lightest_forest(ends)]

    last = _merges(*least_joined(_on_one_rank(machine, ends) if edges_now else ends))
    return np.concatenate([*found, last])


def forest_edges(machine: Machine, ids: Ints, levels: Array, ends: Ints, rng: Rng) -> Ints:
    """The ids of the edges that `compress` would follow, given the same: the minimum spanning forest of each level.

    O(log n) rounds. Memory: that of `compress`, or a small graph.
    """
    if machine.ranks == 1:
        return ids[lightest_forest(ends * LEVELS + levels[:, None])]
    done = compress(machine, ids, levels, ends, HIGHEST, rng, until=most_for_one_rank(machine))
    rest = _on_one_rank(machine, done.rest)
    rest = rest.take(order_by(rest["id"]))
    return np.append(edge_of(done.followed["arc"]), rest["id"][lightest_forest(rest["ends"])])


def most_for_one_rank(machine: Machine) -> int:
    """The edges of a small graph, which must also fit a batch."""
    return min(SMALL_GRAPH, machine.budget.batch_bytes // _BYTES_FOR_AN_EDGE)


def _on_one_rank(machine: Machine, rows: Array) -> Array:
    """All ranks' rows on the last, which has the least to do. One round."""
    counts = np.zeros(machine.ranks, np.int64)
    counts[-1] = len(rows)
    return machine.exchange(rows, counts).rows


def _merges_by_compression(machine: Machine, ends: Ints, rng: Rng) -> Records:
    ids = np.arange(len(ends)) * machine.ranks + machine.rank  # any distinct ones will do, and these take no round
    merged = compress(machine, ids, ends[:, 0] % LEVELS, ends // LEVELS, HIGHEST, rng).merged
    return merges(merged["name"], merged["level"], merged["leader"])


def _merges(nodes: Ints, least: Ints) -> Records:
    """Of each node into `least`, where that is another."""
    moved = np.flatnonzero(nodes != least)
    return merges(nodes[moved] // LEVELS, nodes[moved] % LEVELS, least[moved] // LEVELS)
