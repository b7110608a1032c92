"""From fragments of a tour, on any ranks, back to one cycle in order.

A rank holds whole fragments, as consecutive stops. The first stop of one has a key on its `left`, the last a key on
its `right`, and each key stands in exactly two places, which it links. All other sides are JOINED.

Parts that relink their fragments at the same time may leave several cycles. Those are patched together (Karp, 1979)
by offers: to cut after the stops `i` and `j` and link those two, or if `crossed` each to the other's next, at a `cost`.
"""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import HIGHEST, Bools, Ints, Records, records, run_sizes
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index
from mpimst.mpc.table import reduce_by_key
from mpimst.spanner.lists import KeyPacking

JOINED = -1
_NONE = np.empty(0, np.int64)
NO_OFFERS = records(i=_NONE, j=_NONE, crossed=False, cost=0.0)


class Trace(NamedTuple):
    cycle: Ints  # of each stop; 0 is that of the first fragment
    ahead: Ints  # how far each stop is before the start of its cycle, or minus how far after


def unchanged(stops: Records, n: int) -> Records:
    """As fragments, stops in order of their `position` on a tour of n. An edge's key is the position before it."""
    position = stops["position"]
    cut = np.diff(position, prepend=-2, append=-2) != 1
    left, right = np.where(cut[:-1], (position - 1) % n, JOINED), np.where(cut[1:], position, JOINED)
    return records(point=stops["point"], unsettled=stops["unsettled"], left=left, right=right)


def trace(machine: Machine, stops: Records) -> Trace:
    """Pointer jumping over the fragments, in both directions. Three rounds for each doubling of their number."""
    starts = stops["left"] != JOINED
    sizes, keys = run_sizes(starts), np.stack([stops["left"][starts], stops["right"][stops["right"] != JOINED]], 1)
    ports = Distributed(machine, records(to=keys.ravel(), least=0, ahead=0, span=sizes.repeat(2)))
    ids, walks = ports.ids(), ports.local  # a walk enters a fragment at one port and leaves by the other
    walks["to"] = (reduce_by_key(machine, keys.ravel(), ids, np.add) - ids).reshape(-1, 2)[:, ::-1].ravel()
    walks["least"] = ids
    while machine.any((lower := (onward := ports.take(walks["to"]))["least"] < walks["least"]).any()):
        walks["ahead"] = np.where(lower, walks["span"] + onward["ahead"], walks["ahead"])
        walks["least"], walks["to"] = np.minimum(walks["least"], onward["least"]), onward["to"]
        walks["span"] += onward["span"]
    backward = walks["least"][::2] & 1
    chosen, first = walks[2 * np.arange(len(sizes)) + backward], np.flatnonzero(starts)
    within = np.abs(np.arange(len(stops)) - (first + backward * (sizes - 1)).repeat(sizes))
    return Trace(chosen["least"].repeat(sizes), chosen["ahead"].repeat(sizes) - within)


def patch(machine: Machine, stops: Records, offers: Records, n: int) -> tuple[Ints | None, float]:
    """Join all cycles, by Borůvka's steps. Returns `ahead`, or None if the offers ran out, and this rank's cost."""
    ids, cost = index(machine, len(offers)), 0.0
    keys = offers["cost"].clip(0).view(np.int64) & ~KeyPacking(2 * n).mask & HIGHEST | ids
    slots = np.stack([offers["i"], offers["j"]], axis=1)
    while machine.any((traced := trace(machine, stops)).cycle.any()):
        cycles = traced.cycle[slots]
        open_ = np.flatnonzero((cycles[:, 0] != cycles[:, 1]) & (stops["right"][slots] == JOINED).all(axis=1))
        least = reduce_by_key(machine, cycles[open_].ravel(), keys[open_].repeat(2), np.minimum)
        chosen = open_[(least.reshape(-1, 2) == keys[open_, None]).any(axis=1)]
        chosen = chosen[_apart(slots[chosen], keys[chosen], len(stops))]
        if not machine.any(len(chosen) > 0):
            return None, cost
        (i, j), key, crossed = slots[chosen].T, 2 * n + 2 * ids[chosen], offers["crossed"][chosen]
        stops["right"][i], stops["left"][i + 1] = key, key + 1
        stops["right"][j], stops["left"][j + 1] = key + crossed, key + ~crossed
        stops["unsettled"][np.concatenate([i, i + 1, j, j + 1])] = True
        cost += offers["cost"][chosen].sum()
    return traced.ahead, cost


def _apart(slots: Ints, keys: Ints, count: int) -> Bools:
    """Of offers that would cut the same edge, the cheapest."""
    least = np.full(count, HIGHEST)
    np.minimum.at(least, slots.ravel(), keys.repeat(2))
    return (least[slots] == keys[:, None]).all(axis=1)
