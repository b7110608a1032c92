"""What leader compression yields when it runs to its end, in fewer rounds.

That is the graph's components, and its lightest forest, whatever the coins were. So unless `steps` may cut it short,
a rank may contract its own edges first, and one rank may finish a graph that has become small.
"""

import math

import numpy as np

from mpimst.arrays import HIGHEST, Array, Ints, Records, order_by
from mpimst.arrays.hashing import Rng
from mpimst.geometry.forest import least_joined, lightest_forest
from mpimst.mpc.machine import Machine
from mpimst.mpc.partitions import merges
from mpimst.mpc.table import Reduction
from mpimst.mst.compression import compress
from mpimst.mst.levels import LEVELS

SMALL_GRAPH = 2**15  # edges, on which one rank takes about as long as a round of many
_BYTES_FOR_AN_EDGE = 128  # there
_WORTH_ANOTHER = 0.75  # of the edges before a contraction, at most, must be left after it


def are_ample(steps: int, n: int) -> bool:
    """Whether they leave a component incomplete less than one time in a million. Each leaves at most three quarters."""
    return steps >= math.log(n * 10**6, 4 / 3)


def components(machine: Machine, ends: Ints, rng: Rng) -> Records:
    """Merges, which may form chains, that lead from each node of `ends` to the least one of its component.

    Each rank contracts its own edges, and what joins its pieces to those of others is the next graph. That takes two
    rounds. A graph that does not shrink in this way, such as a path whose edges lie scattered, is compressed.
    """
    found: list[Records] = []
    before = HIGHEST
    while not _is_small(machine, total := int(machine.each(len(ends)).sum())):
        if total > _WORTH_ANOTHER * before:
            nodes = ends // LEVELS
            merged = compress(machine, _ids(machine, len(ends)), ends[:, 0] % LEVELS, nodes, HIGHEST, rng).merged
            return np.concatenate([*found, merges(merged["name"], merged["level"], merged["leader"])])
        nodes, own = least_joined(ends)
        del ends
        everywhere = Reduction(machine, nodes, own, np.minimum)
        found.append(_merges(everywhere.keys, everywhere.values))
        ends, before = np.stack([own, everywhere.reverse(everywhere.values)], axis=1), total
        del everywhere, nodes, own
        ends = ends[ends[:, 0] != ends[:, 1]]
        ends = ends[lightest_forest(ends)]
    return np.concatenate([*found, _merges(*least_joined(_on_one_rank(machine, ends) if total else ends))])


def forest_edges(machine: Machine, ids: Ints, levels: Array, ends: Ints, rng: Rng) -> Ints:
    """The ids of the edges that `compress` follows, which are in the order of their `ids`."""
    if machine.ranks == 1:
        return ids[lightest_forest(ends * LEVELS + levels[:, None])]
    done = compress(machine, ids, levels, ends, HIGHEST, rng, until=_small(machine))
    rest = _on_one_rank(machine, done.rest)
    rest = rest.take(order_by(rest["id"]))
    return np.append(done.followed["arc"] >> 1, rest["id"][lightest_forest(rest["ends"])])


def _small(machine: Machine) -> int:
    return min(SMALL_GRAPH, machine.budget.batch_bytes // _BYTES_FOR_AN_EDGE)


def _is_small(machine: Machine, edges: int) -> bool:
    return machine.ranks == 1 or edges <= _small(machine)


def _on_one_rank(machine: Machine, rows: Array) -> Array:
    """The last, which has the least to do."""
    return machine.exchange(rows, np.where(np.arange(machine.ranks) == machine.ranks - 1, len(rows), 0)).rows


def _ids(machine: Machine, length: int) -> Ints:
    return np.arange(length) * machine.ranks + machine.rank


def _merges(nodes: Ints, least: Ints) -> Records:
    moved = np.flatnonzero(nodes != least)
    return merges(nodes[moved] // LEVELS, nodes[moved] % LEVELS, least[moved] // LEVELS)
