"""Leader compression (Algorithm 1), on the graphs of many levels at once.

A node is a component at one level: its leader's id times LEVELS, plus the level. An arc is an edge seen from one of
its ends: twice the edge's id, plus 0 or 1 for that end.
"""

from itertools import count
from typing import NamedTuple

import numpy as np

from mpimst.arrays import HIGHEST, Array, Bools, Ints, Records, group, records, select, unique
from mpimst.geometry.forest import first_end
from mpimst.hashing import Dice
from mpimst.mpc.machine import Machine
from mpimst.mpc.route import Route
from mpimst.mpc.table import Table, combine
from mpimst.mst.levels import LEVELS


class Compression(NamedTuple):
    merged: Records  # at `level` and `step`, the component `name` took the lower name `leader`
    followed: Records  # at `level` and `step`, a follower joined its leader along `arc`
    incomplete: Records  # the `name` and `level` of components that an edge still leaves


def compress(machine: Machine, ids: Ints, levels: Array, ends: Ints, steps: int, dice: Dice) -> Compression:
    """At most `steps` steps on edges, in order of `ids`, between the components `ends` at their `levels`.

    In a step each component picks its lightest edge, and follows it if it is a follower and the edge leads to a
    leader. The merges of a step are therefore stars. Five rounds a step, until no edge leaves a component.
    Memory: the local edges, and one record for each component that they touch.
    """
    ends = ends * LEVELS + levels[:, None]
    nodes, ends = unique(ends)
    empty = np.empty(0, np.int64)
    merged, followed = [_log(empty, 0, leader=empty)], [_log(empty, 0, arc=empty)]
    for step in count():
        between = ends[:, 0] != ends[:, 1]
        ids, ends = ids[between], select(ends, between)
        best = first_end(ends, len(nodes))
        alive = best != HIGHEST
        route = _offer(machine, ids, nodes, ends, best[alive])
        del best
        first, choice_of_offer = group(route.rows["node"], route.rows["arc"])
        choices = route.rows.take(first)
        if step == steps or not route.total:
            break
        machine.ledger.note(f"step {step + 1}")
        renamed, follows = _merge_stars(machine, choices, _leads(machine, choices, dice.about(step)))
        changed = renamed != choices["node"]
        merged.append(_log(choices["node"][changed], step, leader=renamed[changed] // LEVELS))
        followed.append(_log(choices["node"][follows], step, arc=choices["arc"][follows]))
        nodes[alive] = route.back(renamed[choice_of_offer])
        del route, choice_of_offer
        place = np.empty(len(alive), np.int64)
        nodes, place[alive] = unique(nodes[alive])
        ends = place[ends]
    return Compression(np.concatenate(merged), np.concatenate(followed), _log(choices["node"], step))


def _offer(machine: Machine, ids: Ints, nodes: Ints, ends: Ints, best: Ints) -> Route:
    """Send each node's owner the lightest edge that this rank has for it, which stands at `best` in `ends`."""
    flat = ends.ravel()
    offers = records(node=nodes[flat[best]], arc=2 * ids[best // 2] + best % 2, target=nodes[flat[best ^ 1]])
    return Route.by_key(machine, offers, offers["node"])


def _leads(machine: Machine, choices: Records, dice: Dice) -> Bools:
    """Which nodes lead: none that nobody points at, one of each pair that point at each other, and half the rest."""
    nodes, targets, edges = choices["node"], choices["target"], choices["arc"] // 2
    lightest_incoming = Table(machine, targets, edges, np.minimum).get_local(nodes)
    leads_pair = dice.coin(np.minimum(nodes, targets)) == (nodes < targets)
    return np.where(lightest_incoming == edges, leads_pair, (lightest_incoming >= 0) & dice.coin(nodes))


def _merge_stars(machine: Machine, choices: Records, leads: Bools) -> tuple[Ints, Bools]:
    """Each node's new name, the least in its star; and whether it follows a leader. Two rounds."""
    nodes = choices["node"]
    targets, least = combine(choices["target"][~leads], nodes[~leads], np.minimum)
    route = Route.by_key(machine, records(target=targets, least=least), targets)
    asked = np.searchsorted(nodes, route.rows["target"])
    names = nodes.copy()
    np.minimum.at(names, asked, route.rows["least"])
    answers = route.back(np.where(leads[asked], names[asked], -1))
    names[~leads] = answers[np.searchsorted(targets, choices["target"][~leads])]
    return np.where(names >= 0, names, nodes), ~leads & (names >= 0)


def _log(nodes: Ints, step: int, **more: Ints) -> Records:
    return records(name=nodes // LEVELS, level=(nodes % LEVELS).astype(np.int32), step=np.int32(step), **more)
