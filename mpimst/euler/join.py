"""The Euler tour join (Algorithm 5), on many tours at once.

A tour is stored on its edges, which never move. An edge is a record with the name of its `tour`, its two `ends`, and
`at`: the positions on the tour of the arcs that leave those ends. No node lies in two tours. A tree is rooted where
its tour starts, so of an edge's two arcs the earlier goes down.
"""

import numpy as np

from mpimst.arrays import Bools, Ints, Records, records
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import prefix_sum, prefix_sum_in_sets
from mpimst.mpc.shares import even_waves
from mpimst.mpc.sort import Sorting
from mpimst.mpc.table import Table, reduce_by_key

_BYTES_TO_ASK = 96  # for an outer edge, within the three waves that may be held


def join(machine: Machine, outer: Records, terminals: Ints, inner: Records) -> None:
    """Turn `outer` tours over clusters and `inner` tours over the nodes of each cluster into tours over nodes.

    `terminals` holds the two nodes that each outer edge really joins. An inner tour is named after its cluster, and a
    cluster of one node has none. A joined tour takes the outer tour's name; a cluster on no outer tour keeps its own.
    Eighteen rounds, as a rule. Memory: linear in the local edges.
    """
    upside_down = outer["at"][:, :1] > outer["at"][:, 1:]
    clusters, at = _turned(outer["ends"], upside_down), _turned(outer["at"], upside_down)  # the parent's end first
    slots, lengths = _measure_inner_tours(machine, inner, _turned(terminals, upside_down), clusters[:, 1])
    walk = Sorting(machine, records(tour=np.repeat(outer["tour"], 2), at=at.ravel()), "tour", "at")
    del walk.rows, at

    # Subtree sizes: the arcs of the joined tour that lie between an outer edge's two.
    below = np.diff(_sums_before(machine, walk, 1 + lengths, np.ones_like(lengths)))[:, 0] - 1
    del lengths
    offsets = _insert_children(machine, inner, clusters, slots, below)
    del slots

    # A cluster's start is the sum of these shifts from the root: each is added going down and taken off coming up.
    shift = offsets[:, 0] + below + 1 - offsets[:, 1]
    starts = _sums_before(machine, walk, shift, -shift)
    del walk, below, shift
    outer["at"], outer["ends"] = _turned(starts + offsets, upside_down), terminals
    del offsets
    _move_inner_tours(machine, inner, clusters, starts, outer["tour"])


def _turned(pairs: Ints, turn: Bools) -> Ints:
    return np.where(turn, pairs[:, ::-1], pairs)


def _measure_inner_tours(machine: Machine, inner: Records, terminals: Ints, clusters: Ints) -> tuple[Ints, Ints]:
    """Where each terminal first appears on its inner tour, and the arcs of each cluster's tour. Four rounds."""
    keys = np.append(2 * inner["ends"], 2 * inner["tour"] + 1)
    table = Table(machine, keys, np.append(inner["at"], -1 - np.maximum(*inner["at"].T)), np.minimum)
    del keys
    slots, lengths = np.empty_like(terminals), np.empty_like(clusters)
    for wave in even_waves(machine, len(clusters), _BYTES_TO_ASK):
        found = table.get(np.column_stack([2 * terminals[wave], 2 * clusters[wave] + 1]), 0)
        slots[wave], lengths[wave] = found[:, :2], -found[:, 2]
    return slots, lengths


def _sums_before(machine: Machine, walk: Sorting, down: Ints, up: Ints) -> Ints:
    """Given a value for both arcs of each outer edge, the sums along the outer tours before both. Three rounds."""
    return walk.back(prefix_sum(machine, walk.forth(np.stack([down, up], axis=1).ravel()))).reshape(-1, 2)


def _insert_children(machine: Machine, inner: Records, clusters: Ints, slots: Ints, below: Ints) -> Ints:
    """Put each outer arc into the tour of the cluster that it leaves, where its terminal first appears. Four rounds.

    That orders a cluster's children. An arc down makes room for the subtree and the way back. The arc up counts
    back over its own subtree, which reroots the cluster's tour: what follows that arc comes first. Sets the inner
    arcs' offsets from their cluster's start, and returns the outer arcs'.
    """
    arcs = records(
        cluster=np.concatenate([clusters.ravel(), np.repeat(inner["tour"], 2)]),
        place=np.concatenate([2 * slots.ravel(), 2 * inner["at"].ravel() + 1]),
        span=1,
    )
    arcs["span"][: clusters.size] = np.stack([below + 2, -below], axis=1).ravel()
    sorting = Sorting(machine, arcs, "cluster", "place")
    del arcs
    offsets = sorting.back(prefix_sum_in_sets(machine, sorting.rows["cluster"], sorting.rows["span"])).reshape(-1, 2)
    inner["at"] = offsets[len(clusters) :]
    return offsets[: len(clusters)].copy()


def _move_inner_tours(machine: Machine, inner: Records, clusters: Ints, starts: Ints, tours: Ints) -> None:
    """Move each cluster's arcs to its start on its outer tour. Two rounds."""
    told = np.full((clusters.size + len(inner), 2), -1)
    told[: clusters.size, 0], told[: clusters.size, 1] = starts.ravel(), np.repeat(tours, 2)
    heard = reduce_by_key(machine, np.concatenate([clusters.ravel(), inner["tour"]]), told, np.maximum)
    start, tour = heard[clusters.size :].T
    inner["at"] += start.clip(0)[:, None]
    inner["tour"] = np.where(tour >= 0, tour, inner["tour"])
