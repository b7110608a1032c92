"""Borůvka's steps on a graph whose nodes are numbered 0, 1, 2, ..., so that arrays can stand where hash tables would.

In a step every node picks its lightest edge, and each tree of picks becomes one node. That at least halves the nodes,
and on nearest neighbours leaves about a quarter. So it passes over the edges far fewer times than leader compression,
for the price of pointer jumping. The new nodes are numbered from 0 again, and a node without edges gets no number.

    owner   The rank that decides for a node. Each owns a range of the numbers.
    holder  A rank that has one of a node's edges. Edges never move.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpimst.arrays import HIGHEST, Array, Bools, Ints, bounds, sorted_unique
from mpimst.arrays.hashing import Rng
from mpimst.arrays.keys_loops import BLOCK_BITS
from mpimst.geometry.forest import forest_of
from mpimst.geometry.forest_loops import flatten, kruskal
from mpimst.mpc.lightest import edge_of, proposals
from mpimst.mpc.machine import Machine
from mpimst.mst.shortcuts import forest_edges

_NODE_BITS = 16
FEW_NODES = 2**_NODE_BITS  # on which a step takes every rank about as long as a few rounds
_BYTES_FOR_A_NODE = 128  # of so few, on every rank
# A step may take O(log n) jumps. So that all together do too, leader compression takes over after this many.
MOST_STEPS = 6
_BLOCK = 2**BLOCK_BITS  # points that are dealt together. `sorted_unique` is quickest if they stay so


class Step(NamedTuple):
    """What a step did to the nodes that this rank owns."""

    bounds: Ints  # the owners' ranges before it
    new_node: Ints  # by own node: the one that it is now part of, or -1 if it had no edge
    arc: Ints  # by own node: its pick, as `2 * id + end`
    is_root: Bools  # by own node: whether it is the root of its tree, whose edge was picked from both ends

    def edges(self) -> Ints:
        """The ids of those that were picked. Over all ranks, each comes once."""
        return edge_of(self.arc[(self.new_node >= 0) & ~self.is_root])


class Contraction:
    """A distributed graph that shrinks step by step.

    ids: (edges,) those that this rank still holds, ascending.
    ends: (edges, 2) of those, as indices into `nodes`.
    nodes: ascending.
    bounds: (ranks + 1,) the first node that each rank owns, and then the number of nodes.
    """

    def __init__(self, machine: Machine, ids: Ints, ends: Ints) -> None:
        """`ids` are ascending and distinct over all ranks, and a lower one is lighter. `ends` are points. One round.

        Memory, here and in a step: linear in the local edges, and in this rank's share of the points up to the highest.
        """
        self.machine = machine
        highest_point = int(machine.each(ends.max(initial=0)).max())
        self._blocks_of_a_rank = highest_point // (_BLOCK * machine.ranks) + 1
        self.bounds = np.arange(machine.ranks + 1) * self._blocks_of_a_rank * _BLOCK
        self.ids = ids
        self.nodes, self.ends = sorted_unique(self.first_nodes(ends))

    @property
    def node_count(self) -> int:
        return int(self.bounds[-1])

    def first_nodes(self, points: Ints) -> Ints:
        """The nodes that these points are before the first step. Local."""
        # They are dealt to the ranks in blocks, since hubs lie near each other and must not all have one owner.
        ranks = self.machine.ranks
        block = points >> BLOCK_BITS
        turn = block // ranks
        new_block = (block - turn * ranks) * self._blocks_of_a_rank + turn
        return points + ((new_block - block) << BLOCK_BITS)

    def step(self, number: int) -> Step:
        """Three rounds on few nodes. Else six, and 2 log2(h) for trees of depth h. `number` counts from 0."""
        machine = self.machine
        start, stop = self.bounds[machine.rank : machine.rank + 2].tolist()

        # Each holder proposes its lightest edge for a node, and the owner takes the lightest of those.
        proposers, proposed = proposals(self.ids, self.ends, self.nodes)
        counts = np.diff(proposed["node"].searchsorted(self.bounds))
        arrived, counts_from, _, _ = machine.exchange(proposed, counts)
        del proposed
        slot_of_arrived = arrived["node"] - start
        arc = np.full(stop - start, HIGHEST)
        np.minimum.at(arc, slot_of_arrived, arrived["arc"])
        winners = np.flatnonzero(arrived["arc"] == arc[slot_of_arrived])
        target = np.full(stop - start, -1)
        target[slot_of_arrived[winners]] = arrived["target"][winners]
        del arrived, winners
        machine.ledger.trace.count_step(number, components=int(np.count_nonzero(target >= 0)), edges=len(self.ids))

        old_bounds = self.bounds
        are_few = self.node_count <= _few_nodes(machine)
        number_trees = _trees_by_gathering if are_few or machine.ranks == 1 else _trees_by_jumping
        new_node, is_root, self.bounds = number_trees(machine, old_bounds, target)

        # Each proposal is answered with its new node, and the edges take those ends.
        answers = machine.exchange(new_node, counts_from, slot_of_arrived).rows
        del slot_of_arrived
        new_index = np.empty(len(self.nodes), np.int64)  # a node that made no proposal is the end of no edge
        self.nodes, new_index[proposers] = sorted_unique(answers)
        self.ends = new_index.take(self.ends)
        return Step(old_bounds, new_node, arc, is_root)

    def drop_cycles(self) -> None:
        """Drop each edge within a node, and each that is the heaviest on a cycle here. Due after each step. Local."""
        kept = forest_of(self.ends, len(self.nodes))
        self.ids = self.ids[kept]
        self.ends = self.ends.take(kept, axis=0)


def _few_nodes(machine: Machine) -> int:
    """So many that every rank may hold them all."""
    return min(FEW_NODES, machine.budget.batch_bytes // _BYTES_FOR_A_NODE)


def _trees_by_jumping(machine: Machine, node_bounds: Ints, target: Ints) -> tuple[Ints, Bools, Ints]:
    """Number the trees of picks, in the order of their roots. Returns each own node's tree, the roots, and new bounds.

    target: by own node, the node at the other end of its pick, or -1.
    """
    nodes = np.arange(*node_bounds[machine.rank : machine.rank + 2])
    moving = np.flatnonzero(target >= 0)
    grandparent = np.full(len(target), -1)
    grandparent[moving] = look_up(machine, node_bounds, target, target[moving])[0]

    # A tree has one pair that picked each other. Either end would do as its root, and the parity spreads them evenly.
    is_root = (grandparent == nodes) & ((nodes < target) == ((nodes + target) & 1))
    tree_bounds = bounds(machine.each(np.count_nonzero(is_root)))

    # Pointer jumping. A node that has learnt its tree holds ~tree, which is negative, in place of a pointer.
    pointer = np.where(grandparent == nodes, target, grandparent)
    pointer[is_root] = ~np.arange(*tree_bounds[machine.rank : machine.rank + 2])
    while True:
        moving = moving[pointer[moving] >= 0]
        pointer[moving], any_is_moving = look_up(machine, node_bounds, pointer, pointer[moving])
        if not any_is_moving:
            return np.where(target >= 0, ~pointer, -1), is_root, tree_bounds


def _trees_by_gathering(machine: Machine, node_bounds: Ints, target: Ints) -> tuple[Ints, Bools, Ints]:
    """`_trees_by_jumping`, but for the numbers that the trees get. One round."""
    own = slice(*node_bounds[machine.rank : machine.rank + 2])
    if machine.ranks > 1:
        target = machine.allgather(target.astype(np.int32))
    nodes = np.flatnonzero(target >= 0)
    tree, tree_count, kept = _trees(nodes, target[nodes], len(target))
    is_root = target >= 0
    is_root[nodes[kept]] = False
    return tree[own].copy(), is_root[own].copy(), np.arange(machine.ranks + 1) * tree_count // machine.ranks


def _trees(nodes: Ints, targets: Array, node_count: int) -> tuple[Ints, int, Ints]:
    """From all picks: each node's tree, or -1; the number of trees; and which picks remain if no edge is to recur."""
    root = np.arange(node_count)
    kept = np.empty(len(nodes), np.int64)
    kept_count = kruskal(np.stack([nodes, targets], axis=1), root, kept)
    flatten(root)
    roots = nodes[root[nodes] == nodes]
    tree_of_root = np.full(node_count, -1)
    tree_of_root[roots] = np.arange(len(roots))
    return tree_of_root.take(root), len(roots), kept[:kept_count]


def look_up(machine: Machine, node_bounds: Ints, values: Array, nodes: Ints) -> tuple[Array, bool]:
    """From `values` by own node, those of any `nodes`; and whether any rank asked. Two rounds, or one if none did."""
    if machine.ranks == 1:
        return values.take(nodes), len(nodes) > 0
    distinct, place_of_node = sorted_unique(nodes)
    asked, counts_from, total, _ = machine.exchange(distinct, np.diff(distinct.searchsorted(node_bounds)))
    if not total:
        return values[:0], False
    asked -= node_bounds[machine.rank]
    return machine.exchange(values, counts_from, asked).rows.take(place_of_node), True


def minimum_forest(machine: Machine, ids: Ints, ends: Ints, rng: Rng) -> Ints:
    """Some of the ids of the minimum spanning forest on each rank, given the arguments of `Contraction`.

    O(log n) rounds. Memory: that of `Contraction`, or a few words for each of FEW_NODES.
    """
    if machine.ranks == 1:
        return ids[forest_of(np.ascontiguousarray(ends), int(ends.max(initial=0)) + 1)]
    graph = Contraction(machine, ids, ends)
    found: list[Ints] = []
    while graph.node_count > _few_nodes(machine):
        if len(found) == MOST_STEPS:
            one_level = np.zeros(len(graph.ids), np.int16)
            return np.concatenate([*found, forest_edges(machine, graph.ids, one_level, graph.nodes[graph.ends], rng)])
        machine.ledger.note(f"step {len(found) + 1}")
        found.append(graph.step(len(found)).edges())
        graph.drop_cycles()
    return np.concatenate([ids[:0], *found, *_finish(machine, graph, len(found))])


def _finish(machine: Machine, graph: Contraction, step: int) -> Iterator[Ints]:
    """The steps on few nodes (Dehne and Götz, 1998): all ranks learn every pick, and each finds the trees for itself.

    Yields this rank's share of the edges that each step picks. Two rounds a step.
    """
    ids = graph.ids
    ends = graph.nodes.take(graph.ends)
    node_count = graph.node_count
    while True:
        # A pick is one word: its edge's id, and below that the node at the other end. That holds 2^47 edges.
        picks = np.full(node_count, HIGHEST)
        np.minimum.at(picks, ends.ravel(), (ids[:, None] << _NODE_BITS | ends[:, ::-1]).ravel())
        machine.take_minimum(picks)
        nodes = np.flatnonzero(picks != HIGHEST)
        picks = picks[nodes]
        machine.ledger.trace.count_step(step, len(nodes[machine.rank :: machine.ranks]), edges=len(ids))
        if not len(nodes):
            return

        tree, node_count, kept = _trees(nodes, picks & (2**_NODE_BITS - 1), node_count)
        yield picks[kept[machine.rank :: machine.ranks]] >> _NODE_BITS
        if node_count == 1:
            return
        ends = tree.take(ends)
        left = forest_of(ends, node_count)
        ids = ids[left]
        ends = ends.take(left, axis=0)
        step += 1
