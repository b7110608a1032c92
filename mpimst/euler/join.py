"""The Euler tour join (Algorithm 5), on many tours at once.

A tour is stored on its edges, which never move. An edge is a record with the name of its `tour`, its two `ends`, and
`at`: the positions on the tour of the arcs that leave those ends. No node lies in two tours. A tree is rooted where
its tour starts, so of an edge's two arcs the earlier goes down.
"""

import numpy as np

from mpimst.arrays import HIGHEST, Bools, Ints, Records, records
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import prefix_sum, prefix_sum_in_sets
from mpimst.mpc.sort import Sorting
from mpimst.mpc.table import reduce_by_key


def join(machine: Machine, outer: Records, terminals: Ints, inner: Records) -> None:
    """Turn `outer` tours over clusters and `inner` tours over the nodes of each cluster into tours over nodes.

    `terminals` holds the two nodes that each outer edge really joins. An inner tour is named after its cluster, and a
    cluster of one node has none. A joined tour takes the outer tour's name; a cluster on no outer tour keeps its own.
    Sixteen rounds. Memory: linear in the local edges.
    """
    upside_down = outer["at"][:, :1] > outer["at"][:, 1:]
    clusters, at = _turned(outer["ends"], upside_down), _turned(outer["at"], upside_down)  # the parent's end first
    slots, lengths = _measure_inner_tours(machine, inner, _turned(terminals, upside_down), clusters[:, 1])
    walk = Sorting(machine, records(tour=np.repeat(outer["tour"], 2), at=at.ravel()), "tour", "at")
    del walk.rows, at

    # Subtree sizes: the arcs of the joined tour that lie between an outer edge's two.
    before = _sums_before(machine, walk, 1 + lengths, np.ones_like(lengths))
    below = before[:, 1] - before[:, 0] - 1
    offsets = _insert_children(machine, inner, clusters, slots, below)
    del slots, lengths

    # A cluster's start is the sum of these shifts from the root: each is added going down and taken off coming up.
    shift = offsets[:, 0] + below + 1 - offsets[:, 1]
    starts = _sums_before(machine, walk, shift, -shift)
    del walk, before, below, shift
    outer["at"], outer["ends"] = _turned(starts + offsets, upside_down), terminals
    _move_inner_tours(machine, inner, clusters, starts, outer["tour"])


def _turned(pairs: Ints, turn: Bools) -> Ints:
    return np.where(turn, pairs[:, ::-1], pairs)


def _measure_inner_tours(machine: Machine, inner: Records, terminals: Ints, clusters: Ints) -> tuple[Ints, Ints]:
    """Where each terminal first appears on its inner tour, and the arcs of each cluster's tour. Two rounds."""
    at = inner["at"]
    keys = np.concatenate([2 * terminals.ravel(), 2 * clusters + 1, 2 * inner["ends"].ravel(), 2 * inner["tour"] + 1])
    asking = np.full(3 * len(clusters), HIGHEST)
    values = np.concatenate([asking, at.ravel(), -1 - np.maximum(at[:, 0], at[:, 1])])
    found = reduce_by_key(machine, keys, values, np.minimum)[: len(asking)]
    found = np.where(found == HIGHEST, 0, found)
    return found[: terminals.size].reshape(-1, 2), -found[terminals.size :]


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
