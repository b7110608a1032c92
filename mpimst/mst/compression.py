"""Leader compression (the paper's Algorithm 1): steps that merge a graph's components, in stars.

In a step every component picks the lightest edge that leaves it, as in Borůvka's algorithm, and so *points* at the
component at its other end. Each component is then a *leader* or a *follower*, and a follower that points at a leader
merges into it. No leader moves in that step, so the merges are stars and need no pointer jumping.

One call works on the graphs of many levels at once, which share its rounds and nothing else.

    node    A component at one level, as a key: `point * LEVELS + level`. A star goes on under its leader's key.
    name    A component's least point, by which all callers know it. The point in its key need not be that one.
    arc     An edge seen from one of its ends: `2 * id + end`, where `end` is 0 or 1. A lower id is a lighter edge.
    owner   The rank that decides for a node, chosen by a hash of its key. Edges stay on the ranks that hold them.

A step takes four rounds:

    1. holder -> owner            "this is my lightest edge for your node"       `_send_offers`, `_choose_lightest`
    2. owner  -> target's owner   "my node points at yours, along this edge"     `_find_followers`
    3. and back                   "my node leads", or not
    4. owner  -> holder           "your node is now part of that one"            `_relabel`

A star's name is the least of its members' names, which lie with different owners. Two more rounds would settle it.
Instead the names travel in rounds 2 and 3 of the *next* step, and only the last step pays for two rounds of its own.

Example, at one level: 3 and 7 point at each other, 5 points at 7, and the coin makes 7 the leader. From round 4 on
the three are the node 7. In the next step 3 and 5 tell 7's owner their names, and hear that the least is 3. So
`merged` has (name 5, leader 3) and (name 7, leader 3), both for the first step, and `followed` has the arcs of 3 and 5.
"""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import HIGHEST, Array, Bools, Index, Ints, Records, records, select, unique
from mpimst.arrays.hashing import Rng
from mpimst.geometry.forest import first_end, forest_of
from mpimst.mpc.machine import Machine
from mpimst.mpc.scatter import Scatter
from mpimst.mpc.table import Reduction
from mpimst.mst.levels import LEVELS

# The two columns of a message in round 2. Each is reduced to its minimum, so HIGHEST stands for nothing.
_POINTING_EDGE = 0
_FOLLOWER_NAME = 1


class Compression(NamedTuple):
    """This rank's share of what happened. Steps count from 0. In `merged`, `leader` is a name, as in `Partitions`."""

    merged: Records  # at `level` and `step`, the component `name` became part of one with the lower name `leader`
    followed: Records  # at `level` and `step`, the follower `name` merged along `arc`; these edges form a forest
    incomplete: Records  # the `name` and `level` of each component that an edge still leaves
    finished: bool  # no rank has such a component
    rest: Records  # the edges between those, in order: their `id`, and their `ends` as nodes


class _LocalGraph(NamedTuple):
    """The edges that this rank holds, lightest first."""

    ids: Ints  # (edges,)
    ends: Ints  # (edges, 2), as indices into `nodes`
    nodes: Ints  # distinct keys


class _Choices(NamedTuple):
    """The lightest edge of each node that this rank owns and that still has an edge."""

    picks: Records  # a `node`, the `arc` that leaves it, and the node `target` that this leads to
    by_node: Index  # finds a node in `picks`
    pick_of_offer: Ints  # for each offer that came here, where its node is in `picks`


def compress(
    machine: Machine, ids: Ints, levels: Array, ends: Ints, steps: int, rng: Rng, until: int = 0
) -> Compression:
    """Take at most `steps` steps, and stop early once all ranks together hold at most `until` edges.

    ids: (edges,) this rank's edges, ascending. They are distinct over all ranks, and order the edges by weight.
    levels: (edges,) the level in whose graph each edge is.
    ends: (edges, 2) the names of the two components that each edge joins at its level.

    Rounds: four for each step, one to see what is left, and two for the last step's names.
    Memory: the local edges, and one record for each component that they touch.
    """
    nodes, local_ends = unique(ends * LEVELS + levels[:, None])
    graph = _LocalGraph(ids, local_ends, nodes)
    del nodes, local_ends  # here and below, `del` frees a large array before the next one is made
    followed = [_log(ids[:0], 0, arc=ids[:0])]  # empty, so that there is always something to concatenate
    step = 0  # how many have been taken
    while True:
        graph = _without_cycles(graph)
        offered, offers = _send_offers(machine, graph)
        choices = _choose_lightest(offers.rows)
        del offers.rows
        if step == 0:
            names = _Names(choices.by_node)  # every later node is one of these
        machine.ledger.trace.count_step(step, components=len(choices.picks), edges=len(graph.ids))
        edges_on_all_ranks = offers.tally
        if step == steps or edges_on_all_ranks <= until:
            if step > 0:
                no_picks = choices.picks[:0]  # so that only the last step's names travel
                _find_followers(machine, no_picks, choices.by_node, names, rng)
            return Compression(
                merged=np.concatenate(names.merged),
                followed=np.concatenate(followed),
                incomplete=_log(names.of(choices.picks["node"]), step),
                finished=offers.total == 0,
                rest=records(id=graph.ids, ends=graph.nodes[graph.ends]),
            )

        machine.ledger.note(f"step {step + 1}")
        follows = _find_followers(machine, choices.picks, choices.by_node, names, rng.derive(step))
        followers = select(choices.picks, follows)
        follower_names = names.begin_merges(step, followers["node"], followers["target"])
        followed.append(_log(follower_names, step, arc=followers["arc"]))
        graph = _relabel(graph, offered, offers, choices, follows)
        del offered, offers, choices, follows, followers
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
        # The merges whose names are not settled yet: their step, and for each follower its name and its leader's node.
        self._step = 0
        self.follower_names = nothing
        self.leader_nodes = nothing

    def of(self, nodes: Ints) -> Ints:
        return self._name_of_node[self._index.find(nodes)]

    def begin_merges(self, step: int, followers: Ints, leaders: Ints) -> Ints:
        """Remember which nodes follow which in this step, and return the followers' names."""
        self._step = step
        self.follower_names = self.of(followers)
        self.leader_nodes = leaders
        return self.follower_names

    def settle_leaders(self, nodes: Ints, least_follower_names: Ints) -> Ints:
        """At the leaders' owner: each node takes the least name in its star. Returns those names."""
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


def _send_offers(machine: Machine, graph: _LocalGraph) -> tuple[Ints, Scatter]:
    """Round 1. Returns which of `graph.nodes` have an edge here, and the route of one offer for each of those."""
    # In the flattened ends, edge e has the places 2e and 2e + 1. So a node's first place is at its lightest edge,
    # and flipping the lowest bit gives the other end.
    first_place = first_end(graph.ends, len(graph.nodes))
    offered = np.flatnonzero(first_place != HIGHEST)
    first_place = first_place[offered]
    offers = records(
        node=graph.nodes[offered],
        arc=2 * graph.ids[first_place >> 1] + (first_place & 1),
        target=graph.nodes[graph.ends.ravel()[first_place ^ 1]],
    )
    del first_place
    return offered, Scatter.by_key(machine, offers, offers["node"], tally=len(graph.ids))


def _choose_lightest(offers: Records) -> _Choices:
    """Of the offers that came from all ranks, the one with the least arc for each node. Local."""
    index, offer_of_pick, pick_of_offer = Index.of(offers["node"])
    least_arc = np.full(len(offer_of_pick), HIGHEST)
    np.minimum.at(least_arc, pick_of_offer, offers["arc"])
    winners = np.flatnonzero(offers["arc"] == least_arc[pick_of_offer])
    offer_of_pick[pick_of_offer[winners]] = winners
    return _Choices(offers.take(offer_of_pick), index, pick_of_offer)


def _find_followers(machine: Machine, picks: Records, index: Index, names: _Names, rng: Rng) -> Bools:
    """Rounds 2 and 3. Returns, for each pick, whether its node merges into its target.

    The same two rounds settle the names of the step before. So two kinds of message go to the owners of nodes: first
    one for each pick, to its target, and then one for each follower of the step before, to its leader.
    """
    of_picks = slice(0, len(picks))
    of_last_followers = slice(len(picks), None)
    addressees = np.concatenate([picks["target"], names.leader_nodes])
    messages = np.full((len(addressees), 2), HIGHEST)
    messages[of_picks, _POINTING_EDGE] = _edge_of(picks["arc"])
    messages[of_last_followers, _FOLLOWER_NAME] = names.follower_names
    inbox = Reduction(machine, addressees, messages, np.minimum)
    del addressees, messages

    # `inbox` has one row for each node of this rank that was addressed, with the least value of each column.
    star_names = names.settle_leaders(inbox.keys, inbox.values[:, _FOLLOWER_NAME])
    pointed_at = np.flatnonzero(inbox.values[:, _POINTING_EDGE] != HIGHEST)
    own_picks = index.find(inbox.keys[pointed_at])  # such a node has an edge, and so a pick of its own
    leads = np.zeros(len(picks), bool)  # a node that nobody points at would lead no one, so it is a follower
    leads[own_picks] = _toss_for_leaders(picks.take(own_picks), inbox.values[pointed_at, _POINTING_EDGE], rng)

    # One word answers both kinds: the node's name, and in the lowest bit whether it leads.
    answers = star_names << 1
    answers[pointed_at] += leads[own_picks]
    del star_names
    answers = inbox.reverse(answers)
    names.settle_followers(answers[of_last_followers] >> 1)
    target_leads = (answers[of_picks] & 1) == 1
    return target_leads & ~leads


def _toss_for_leaders(picks: Records, lightest_pointing_edge: Ints, rng: Rng) -> Bools:
    """Which of the nodes that are pointed at lead: one of each pair that point at each other, and half of the rest.

    A node with an edge thus merges with probability 1/4 or more, which is all that the paper's analysis needs.
    A coin is a hash of the node's key, so it falls the same way on any rank.
    """
    nodes = picks["node"]
    targets = picks["target"]
    # A node's pick is the lightest of all its edges. So if its target points back, it is along that edge.
    is_mutual = lightest_pointing_edge == _edge_of(picks["arc"])
    own_coin = rng.coin(nodes)
    pair_coin = rng.coin(np.minimum(nodes, targets))  # both ends see one coin, so exactly one leads
    return np.where(is_mutual, pair_coin == (nodes < targets), own_coin)


def _relabel(graph: _LocalGraph, offered: Ints, offers: Scatter, choices: _Choices, follows: Bools) -> _LocalGraph:
    """Round 4. Each offer is answered with the node that its node is now part of, and the edges take those ends."""
    new_node_of_pick = np.where(follows, choices.picks["target"], choices.picks["node"])
    new_nodes, new_index_of_offered = unique(offers.reverse(new_node_of_pick[choices.pick_of_offer]))
    del new_node_of_pick
    new_index = np.empty(len(graph.nodes), np.int64)  # the nodes that were not offered are the end of no edge
    new_index[offered] = new_index_of_offered
    del new_index_of_offered
    return _LocalGraph(graph.ids, new_index[graph.ends], new_nodes)


def _edge_of(arcs: Ints) -> Ints:
    return arcs >> 1


def _log(keys: Ints, step: int, **more: Ints) -> Records:
    """Records of each key's `name` and `level`, with the `step` and any further fields."""
    return records(name=keys // LEVELS, level=(keys % LEVELS).astype(np.int32), step=np.int32(step), **more)
