"""Leader compression (Algorithm 1 of Jayaram et al.): steps that merge a graph's components, in stars.

In a step every component picks the lightest edge that leaves it, as in Borůvka's algorithm. The component at its other
end is its *target*. Each component is then a *centre* or a *follower*, and a follower whose target is a centre merges
into it. No centre moves in that step, so the merges are stars and need no pointer jumping. (The paper calls a centre a
leader. In this project a leader is a component's least point, as in `Partitions`.)

One call works on the graphs of many levels at once, which share its rounds and nothing else.

    level   log2 of the paper's t: which graph an edge is in. It is below LEVELS.
    node    A component at one level, as a key: `point * LEVELS + level`. A star goes on under its centre's key.
    name    A component's least point, by which all callers know it. The point in its key need not be that one.
    arc     An edge seen from one of its ends: `2 * id + end`, where `end` is 0 or 1. A lower id is a lighter edge.
    holder  A rank that has one of a node's edges. Edges never move.
    owner   The rank that decides for a node. A hash of its key chooses it, alike in all four rounds.

A step takes four rounds:

    1. holder -> owner            "this is my lightest edge for your node"       `LightestEdges`
    2. owner  -> target's owner   "my node has picked yours, along this edge"    `_find_followers`
    3. and back                   "my node is a centre", or not
    4. owner  -> holder           "your node is now part of that one"            `_relabel`

A star's name is the least of its members' names, which lie with different owners. Two more rounds would settle it.
Instead the names travel in rounds 2 and 3 of the *next* step, and only the last step pays for two rounds of its own.

Example, at one level: 3 and 7 pick each other, 5 picks 7, and the coin makes 7 the centre. From round 4 on the three
are the node 7. In the next step 3 and 5 tell 7's owner their names, and hear that the least is 3. So `merged` has
(name 5, leader 3) and (name 7, leader 3), both for the first step, and `followed` has the arcs of 3 and 5.
"""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import HIGHEST, Array, Bools, Index, Ints, Records, records, select, unique
from mpimst.arrays.hashing import Rng
from mpimst.geometry.forest import forest_of
from mpimst.mpc.lightest import LightestEdges, edge_of, proposals
from mpimst.mpc.machine import Machine
from mpimst.mpc.scatter import Scatter
from mpimst.mpc.table import Reduction
from mpimst.mst.levels import LEVELS

# The two columns of a message in round 2. Each is reduced to its minimum, so HIGHEST stands for nothing.
_INCOMING_EDGE = 0
_FOLLOWER_NAME = 1


class Compression(NamedTuple):
    """This rank's share of what happened. Steps count from 0. All but `rest` speak of names, and not of nodes."""

    merged: Records  # at `level` and `step`, the component `name` became part of one with the lower name `leader`
    followed: Records  # at `level` and `step`, the follower `name` merged along `arc`; these edges form a forest
    incomplete: Records  # the `name` and `level` of each component that an edge still leaves; `step` is how many ran
    finished: bool  # no rank has such a component
    rest: Records  # the local spanning forest of the edges between those, in order: `id`, and `ends` as nodes


class _LocalGraph(NamedTuple):
    """The edges that this rank holds, lightest first."""

    ids: Ints  # (edges,)
    ends: Ints  # (edges, 2), as indices into `nodes`
    nodes: Ints  # distinct keys


def compress(
    machine: Machine, ids: Ints, levels: Array, ends: Ints, steps: int, rng: Rng, until: int = 0
) -> Compression:
    """Take at most `steps` steps, and stop early once all ranks together hold at most `until` edges.

    ids: (edges,) this rank's edges, ascending. They are distinct over all ranks, and order the edges by weight.
    levels: (edges,) the level in whose graph each edge is.
    ends: (edges, 2) the names of the two components that each edge joins at its level.
    until: counts the edges that are left once each rank has dropped its own cycles. So the step at which it stops can
        depend on the ranks, unless the graph is a forest. Any other caller must finish `rest` in a way that gives the
        same answer from every step.

    Rounds: four for each step, one to see what is left, and two for the last step's names, if there was a step.
    Memory: the local edges and a proposal for each node that they touch; and at an owner, at most one proposal from
    each rank for each of its nodes, and the logs, which have up to two records for each.
    """
    nodes, local_ends = unique(ends * LEVELS + levels[:, None])
    graph = _LocalGraph(ids, local_ends, nodes)
    del nodes, local_ends  # here and below, `del` frees a large array before the next one is made
    followed = [_log(ids[:0], 0, arc=ids[:0])]  # empty, so that there is always something to concatenate
    step = 0  # how many have been taken
    while True:
        graph = _without_cycles(graph)
        proposers, proposed = proposals(graph.ids, graph.ends, graph.nodes)
        sent = Scatter.by_key(machine, proposed, proposed["node"], tally=len(graph.ids))  # round 1
        del proposed
        edges_on_all_ranks = sent.tally
        lightest = LightestEdges(sent, "arc")
        picks = lightest.chosen  # for each node of this owner: the `node`, its `arc`, and the node `target`
        if step == 0:
            names = _Names(lightest.by_node)  # every later node is one of these
        machine.ledger.trace.count_step(step, components=len(picks), edges=len(graph.ids))
        if step == steps or edges_on_all_ranks <= until:
            if step > 0:
                no_picks = picks[:0]  # so that only the last step's names travel
                _find_followers(machine, no_picks, lightest.by_node, names, rng)
            return Compression(
                merged=np.concatenate(names.merged),
                followed=np.concatenate(followed),
                incomplete=_log(names.of(picks["node"]), step),
                finished=edges_on_all_ranks == 0,
                rest=records(id=graph.ids, ends=graph.nodes[graph.ends]),
            )

        machine.ledger.note(f"step {step + 1}")
        follows = _find_followers(machine, picks, lightest.by_node, names, rng.derive(step))
        followers = select(picks, follows)
        follower_names = names.begin_merges(step, followers["node"], followers["target"])
        followed.append(_log(follower_names, step, arc=followers["arc"]))
        graph = _relabel(graph, proposers, lightest, follows)
        del proposers, sent, lightest, picks, follows, followers
        step += 1


def contract(machine: Machine, ids: Ints, ends: Ints, rng: Rng) -> Compression:
    """`compress` on one graph, until no edge is left."""
    return compress(machine, ids, np.zeros(len(ids), np.int16), ends, HIGHEST, rng)


class _Names:
    """The name of each node that this rank owns, and the log of the names that have changed.

    In here a name is kept as a key, with its level, so that the log can tell the levels apart.
    """

    def __init__(self, index: Index) -> None:
        nothing = index.keys[:0]
        self._index = index
        self._name_of_node = index.keys.copy()
        self.merged = [_log(nothing, 0, leader=nothing)]
        # The merges whose names are not settled yet: their step, and for each follower its name and its centre's node.
        self._step = 0
        self.follower_names = nothing
        self.centres = nothing

    def of(self, nodes: Ints) -> Ints:
        return self._name_of_node[self._index.find(nodes)]

    def begin_merges(self, step: int, followers: Ints, centres: Ints) -> Ints:
        """Remember which nodes follow which in this step, and return the followers' names."""
        self._step = step
        self.follower_names = self.of(followers)
        self.centres = centres
        return self.follower_names

    def settle_centres(self, nodes: Ints, least_follower_names: Ints) -> Ints:
        """At the centres' owner: each node takes the least name in its star. Returns those names."""
        places = self._index.find(nodes)
        old = self._name_of_node[places]
        new = np.minimum(old, least_follower_names)
        self._log_changes(old, new)
        self._name_of_node[places] = new
        return new

    def settle_followers(self, star_names: Ints) -> None:
        """At the followers' owner. Their nodes are gone, so only the log needs the names of their stars."""
        self._log_changes(self.follower_names, star_names)

    def _log_changes(self, old: Ints, new: Ints) -> None:
        changed = np.flatnonzero(old != new)
        self.merged.append(_log(old[changed], self._step, leader=new[changed] // LEVELS))


def _without_cycles(graph: _LocalGraph) -> _LocalGraph:
    """Drop each edge within a node, and each that is the heaviest on a cycle here. No node would ever pick one."""
    kept = forest_of(graph.ends, len(graph.nodes))
    return _LocalGraph(graph.ids[kept], graph.ends.take(kept, axis=0), graph.nodes)


def _find_followers(machine: Machine, picks: Records, index: Index, names: _Names, rng: Rng) -> Bools:
    """Rounds 2 and 3. Returns, for each pick, whether its node merges into its target.

    The same two rounds settle the names of the step before. So two kinds of message go to the owners of nodes: first
    one for each pick, to its target, and then one for each follower of the step before, to its centre.
    """
    of_picks = slice(0, len(picks))
    of_last_followers = slice(len(picks), None)
    addressees = np.concatenate([picks["target"], names.centres])
    messages = np.full((len(addressees), 2), HIGHEST)
    messages[of_picks, _INCOMING_EDGE] = edge_of(picks["arc"])
    messages[of_last_followers, _FOLLOWER_NAME] = names.follower_names
    inbox = Reduction(machine, addressees, messages, np.minimum)
    del addressees, messages

    # `inbox` has one row for each node of this owner that was addressed, with the least value of each column.
    star_names = names.settle_centres(inbox.keys, inbox.values[:, _FOLLOWER_NAME])
    picked = np.flatnonzero(inbox.values[:, _INCOMING_EDGE] != HIGHEST)
    own_picks = index.find(inbox.keys[picked])  # such a node has an edge, and so a pick of its own
    is_centre = np.zeros(len(picks), bool)  # a node that nobody has picked would gain no one, so it is a follower
    is_centre[own_picks] = _toss_for_centres(picks.take(own_picks), inbox.values[picked, _INCOMING_EDGE], rng)

    # One word answers both kinds: the node's name, and in the lowest bit whether it is a centre. A key has that bit
    # to spare, since it is below 2^62 for up to 2^50 points.
    answers = star_names << 1
    answers[picked] += is_centre[own_picks]
    del star_names
    answers = inbox.reverse(answers)
    names.settle_followers(answers[of_last_followers] >> 1)
    target_is_centre = (answers[of_picks] & 1) == 1
    return target_is_centre & ~is_centre


def _toss_for_centres(picks: Records, lightest_incoming_edge: Ints, rng: Rng) -> Bools:
    """Which of the nodes that have been picked are centres: one of two that picked each other, and half of the rest.

    A node merges if it is a follower, with probability 1/2 or more, and its target is a centre, with probability 1/2.
    Those are independent coins, or for a pair one coin. So it merges with probability 1/4 or more, which is all that
    the paper's analysis needs. A coin is a hash of the node's key, so it falls the same way on any rank.
    """
    nodes = picks["node"]
    targets = picks["target"]
    # Every incoming edge is one of the node's own, and its pick is the lightest of those. So if its target has picked
    # it too, that was along the same edge, and no incoming edge is lighter.
    is_mutual = lightest_incoming_edge == edge_of(picks["arc"])
    own_coin = rng.coin(nodes)
    pair_coin = rng.coin(np.minimum(nodes, targets))  # both ends see one coin, so exactly one is a centre
    return np.where(is_mutual, pair_coin == (nodes < targets), own_coin)


def _relabel(graph: _LocalGraph, proposers: Ints, lightest: LightestEdges, follows: Bools) -> _LocalGraph:
    """Round 4. Each proposal is answered with the node that its node is now part of, and the edges take those ends."""
    new_node_of_pick = np.where(follows, lightest.chosen["target"], lightest.chosen["node"])
    new_nodes, new_index_of_proposer = unique(lightest.reverse(new_node_of_pick))
    del new_node_of_pick
    new_index = np.empty(len(graph.nodes), np.int64)  # a node that made no proposal is the end of no edge
    new_index[proposers] = new_index_of_proposer
    del new_index_of_proposer
    return _LocalGraph(graph.ids, new_index[graph.ends], new_nodes)


def _log(keys: Ints, step: int, **more: Ints) -> Records:
    """Records of each key's `name` and `level`, with the `step` and any further fields."""
    return records(name=keys // LEVELS, level=(keys % LEVELS).astype(np.int32), step=np.int32(step), **more)
