"""The linkage matrix and HDBSCAN's clusters. Both are sequential, and need all edges on rank 0."""

import numpy as np

from mpimst.arrays import Array, Floats, Ints, records, unique
from mpimst.base.errors import BudgetError, InputError, too_small
from mpimst.base.units import MIB, format_size
from mpimst.cluster.linkage_loops import extract, link
from mpimst.mpc.machine import Machine

BYTES_FOR_A_POINT = 200  # in either
LINKAGE, EXTRACTION = "the linkage matrix", "extracting the clusters"


def linkage_of(edges: Ints, weights: Floats) -> Floats:
    """SciPy's matrix, for a whole tree's edges in order. Local."""
    merges, edges = np.empty((len(edges), 4)), np.ascontiguousarray(edges)
    merges[:, 2] = weights
    inside = edges.min(initial=0) >= 0 and edges.max(initial=0) <= len(edges)
    if not inside or link(edges, np.arange(2 * len(edges) + 1), merges) < len(edges):
        raise InputError("the result's edges are not a tree")
    return merges


def linkage(machine: Machine, edges: Ints, weights: Floats, purpose: str = LINKAGE) -> Floats:
    """Whole on rank 0, and empty on the others."""
    total = int(machine.each(len(edges)).sum())
    if machine.rank == 0 and (need := machine.budget.need(total * BYTES_FOR_A_POINT)) > machine.budget.limit:
        raise no_room_for_all(machine, total, purpose, need + 2 * MIB)
    machine.ledger.note(f"{purpose} needs all {total:,} edges on rank 0", routine=False)
    whole = on_first_rank(machine, records(ends=edges, weight=weights))
    return linkage_of(whole["ends"], whole["weight"])


def no_room_for_all(machine: Machine, edges: int, purpose: str, need: int) -> BudgetError:
    needs = f"{purpose} needs all {edges:,} edges on rank 0, which takes {format_size(need)}"
    return too_small(needs, machine.budget.limit, need, divisible=False)


def dense_clusters(machine: Machine, edges: Ints, weights: Floats, least: int) -> Ints:
    """On rank 0, each point's cluster, numbered in the order of their first points, or -1."""
    merges = linkage(machine, edges, weights, EXTRACTION)
    if machine.rank:
        return np.empty(0, np.int64)
    n, heights = len(merges) + 1, merges[:, 2]
    with np.errstate(under="ignore"):  # equal points are very dense, and not infinitely, so that sums keep a meaning
        density = 1 / np.maximum(heights / (heights.max(initial=0) or 1), 1e-200)
    cluster, most = np.zeros(2 * n - 1, np.int64), 2 * n // least + 1
    pieces, links, scores = np.zeros((n - 1, 3), np.int64), np.zeros((most, 2), np.int64), np.zeros((most, 3))
    extract(merges, density, min(least, n + 1), pieces, cluster, links, scores)
    del merges, heights, density, pieces, links, scores
    return unique(np.append(0, cluster[:n]))[1][1:] - 1


def on_first_rank(machine: Machine, rows: Array) -> Array:
    return machine.exchange(rows, np.where(np.arange(machine.ranks), 0, len(rows))).rows
