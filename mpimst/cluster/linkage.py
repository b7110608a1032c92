"""The linkage matrix, which is sequential, and needs all edges on rank 0."""

import numpy as np

from mpimst.arrays import Array, Floats, Ints, records
from mpimst.base.errors import BudgetError, InputError, too_small
from mpimst.base.units import MIB, format_size
from mpimst.cluster.linkage_loops import link
from mpimst.mpc.machine import Machine

BYTES_FOR_A_POINT = 200  # on rank 0: a measured peak, with a margin
LINKAGE = "the linkage matrix"


def linkage_of(edges: Ints, weights: Floats) -> Floats:
    """SciPy's (n - 1, 4) matrix, for all of a tree's edges, lightest first. Local."""
    edges = np.ascontiguousarray(edges)
    n = len(edges) + 1
    merges = np.empty((n - 1, 4))
    merges[:, 2] = weights
    is_in_range = edges.min(initial=0) >= 0 and edges.max(initial=0) < n  # the kernel checks no index
    if not is_in_range or link(edges, np.arange(2 * n - 1), merges) < n - 1:
        raise InputError("the result's edges are not a tree")
    return merges


def linkage(machine: Machine, edges: Ints, weights: Floats) -> Floats:
    """The matrix of a distributed tree: whole on rank 0, and empty on the others. Two rounds."""
    total = int(machine.each(len(edges)).sum())
    if machine.rank == 0:
        need = machine.budget.need(total * BYTES_FOR_A_POINT)
        if need > machine.budget.limit:  # the budget that is named has a margin, since `need` includes what is in use
            raise no_room_for_all(machine, total, LINKAGE, need + 2 * MIB)
    machine.ledger.note(f"{LINKAGE} needs all {total:,} edges on rank 0", routine=False)
    whole = on_first_rank(machine, records(ends=edges, weight=weights))
    return linkage_of(whole["ends"], whole["weight"])


def no_room_for_all(machine: Machine, edges: int, purpose: str, need: int) -> BudgetError:
    needs = f"{purpose} needs all {edges:,} edges on rank 0, which takes {format_size(need)}"
    return too_small(needs, machine.budget.limit, need, divisible=False)


def on_first_rank(machine: Machine, rows: Array) -> Array:
    """All ranks' rows in order on rank 0, and none on the others. One round."""
    counts = np.zeros(machine.ranks, np.int64)
    counts[0] = len(rows)
    return machine.exchange(rows, counts).rows
