"""Leader compression (Algorithm 1), on the graphs of many levels at once.

A node is a component at one level: its leader's id times LEVELS, plus the level. An arc is an edge seen from one of
its ends: twice the edge's id, plus 0 or 1 for that end.
"""

from itertools import count
from typing import NamedTuple

import numpy as np

from mpimst.arrays import HIGHEST, Array, Bools, Index, Ints, Records, records, select, unique
from mpimst.arrays.hashing import Rng
from mpimst.geometry.forest import first_end, forest_of
from mpimst.mpc.machine import Machine
from mpimst.mpc.route import Route
from mpimst.mpc.table import Reduction
from mpimst.mst.levels import LEVELS


class Compression(NamedTuple):
    merged: Records  # at `level` and `step`, the component `name` took the lower name `leader`
    followed: Records  # at `level` and `step`, a follower joined its leader along `arc`
    incomplete: Records  # the `name` and `level` of components that an edge still leaves
    finished: bool  # no rank has such a component
    rest: Records  # this rank's edges between those, in order: their `id`, and their `ends` as nodes


def compress(
    machine: Machine, ids: Ints, levels: Array, ends: Ints, steps: int, rng: Rng, until: int = 0
) -> Compression:
    """At most `steps` steps on edges, in order of `ids`, between the components `ends` at their `levels`.

    In a step each component picks its lightest edge, and follows it if it is a follower and the edge leads to a
    leader. The merges of a step are therefore stars. Four rounds a step, `until` the ranks hold only so many edges.
    Memory: the local edges, and one record for each component that they touch.
    """
    nodes, ends = unique(ends * LEVELS + levels[:, None])
    followed = [_log(ids[:0], 0, arc=ids[:0])]
    for step in count():
        between = forest_of(ends, len(nodes))  # the last edge of a cycle is never picked
        ids, ends = ids[between], ends.take(between, axis=0)
        best = first_end(ends, len(nodes))
        alive = np.flatnonzero(best != HIGHEST)
        route = _offer(machine, ids, nodes, ends, best[alive])
        del best, between
        index, choices, choice_of_offer = _choose(route.rows)
        del route.rows
        if not step:
            names = _Names(index)
        finished = not route.total
        if step == steps or route.tally <= until:
            break
        machine.ledger.note(f"step {step + 1}")
        follows = _point(machine, index, choices, names, rng.derive(step))
        leaving = select(choices, follows)
        followed.append(_log(names.leave(leaving["node"], leaving["target"]), step, arc=leaving["arc"]))
        renamed = route.back(np.where(follows, choices["target"], choices["node"])[choice_of_offer])
        del route, choice_of_offer, follows, leaving
        place = np.empty(len(nodes), np.int64)
        nodes, place[alive] = unique(renamed)
        ends = place[ends]
        del renamed, place, alive
    if step:
        _point(machine, index, choices[:0], names, rng)  # the names of the last step
    incomplete, rest = _log(names.of(choices["node"]), step), records(id=ids, ends=nodes[ends])
    return Compression(np.concatenate(names.merged), np.concatenate(followed), incomplete, finished, rest)


def contract(machine: Machine, ids: Ints, ends: Ints, rng: Rng) -> Compression:
    """`compress` on one graph, until no edge is left."""
    return compress(machine, ids, np.zeros(len(ids), np.int16), ends, HIGHEST, rng)


class _Names:
    """The name, which is the least member, of each node that this rank owns.

    A star goes on as its leader's node. Its name is settled a step late, within the next step's rounds.
    """

    def __init__(self, index: Index) -> None:
        nodes = index.keys
        self._index, self._names, self._step = index, nodes.copy(), -1
        self.followers, self.leaders = nodes[:0], nodes[:0]  # of the last step: their names, and whom they joined
        self.merged = [_log(nodes[:0], 0, leader=nodes[:0])]

    def of(self, nodes: Ints) -> Ints:
        return self._names[self._index.find(nodes)]

    def leave(self, followers: Ints, leaders: Ints) -> Ints:
        """Begin a step's merges, and return the followers' names."""
        self.followers, self.leaders, self._step = self.of(followers), leaders, self._step + 1
        return self.followers

    def lower(self, nodes: Ints, offered: Ints) -> Ints:
        """Give each node the lesser of its name and the one offered, and return that."""
        place = self._index.find(nodes)
        names = np.minimum(self._names[place], offered)
        self.rename(self._names[place], names)
        self._names[place] = names
        return names

    def rename(self, old: Ints, new: Ints) -> None:
        changed = np.flatnonzero(old != new)
        self.merged.append(_log(old[changed], self._step, leader=new[changed] // LEVELS))


def _offer(machine: Machine, ids: Ints, nodes: Ints, ends: Ints, best: Ints) -> Route:
    """Send each node's owner the lightest edge that this rank has for it, which stands at `best` in `ends`."""
    flat = ends.ravel()
    offers = records(node=nodes[flat[best]], arc=2 * ids[best >> 1] + (best & 1), target=nodes[flat[best ^ 1]])
    return Route.by_key(machine, offers, offers["node"], tally=len(ids))


def _choose(offers: Records) -> tuple[Index, Records, Ints]:
    """The nodes, the lightest offer for each, and each offer's place among those."""
    index, first, choice_of_offer = Index.of(offers["node"])
    lightest = np.full(len(first), HIGHEST)
    np.minimum.at(lightest, choice_of_offer, offers["arc"])
    chosen = np.flatnonzero(offers["arc"] == lightest[choice_of_offer])
    first[choice_of_offer[chosen]] = chosen
    return index, offers.take(first), choice_of_offer


def _point(machine: Machine, index: Index, choices: Records, names: _Names, rng: Rng) -> Bools:
    """Which nodes follow their choice. Each points at its target, and hears whether that leads. Two rounds.

    The followers of the last step travel along, to offer their leaders their names and hear the outcome.
    """
    pointing = len(choices)
    offered = np.full((pointing + len(names.leaders), 2), HIGHEST)
    offered[:pointing, 0], offered[pointing:, 1] = choices["arc"] >> 1, names.followers
    reduction = Reduction(machine, np.concatenate([choices["target"], names.leaders]), offered, np.minimum)
    del offered
    pointed = np.flatnonzero(reduction.values[:, 0] != HIGHEST)
    place = index.find(reduction.keys[pointed])
    leads, answers = np.zeros(pointing, bool), 2 * names.lower(reduction.keys, reduction.values[:, 1])
    leads[place] = _leads(choices.take(place), reduction.values[pointed, 0], rng)
    answers[pointed] += leads[place]
    answers = reduction.back(answers)
    names.rename(names.followers, answers[pointing:] >> 1)
    return ~leads & (answers[:pointing] & 1 == 1)


def _leads(choices: Records, lightest_incoming: Ints, rng: Rng) -> Bools:
    """Which of the nodes that are pointed at lead: one of each pair that point at each other, and half the rest."""
    nodes, targets = choices["node"], choices["target"]
    mutual = lightest_incoming == choices["arc"] >> 1
    return rng.coin(np.where(mutual, np.minimum(nodes, targets), nodes)) == (~mutual | (nodes < targets))


def _log(nodes: Ints, step: int, **more: Ints) -> Records:
    return records(name=nodes // LEVELS, level=(nodes % LEVELS).astype(np.int32), step=np.int32(step), **more)
