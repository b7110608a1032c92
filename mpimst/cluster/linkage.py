"""The linkage matrix, which is sequential, and needs all edges on rank 0."""

import numpy as np

from mpimst.arrays import Array, Floats, Ints, records
from mpimst.base.errors import BudgetError, InputError, too_small
from mpimst.base.units import MIB, format_size
from mpimst.cluster.linkage_loops import link
from mpimst.mpc.machine import Machine

BYTES_FOR_A_POINT = 200
LINKAGE = "the linkage matrix"


def linkage_of(edges: Ints, weights: Floats) -> Floats:
    """SciPy's matrix, for a whole tree's edges in order. Local."""
    merges, edges = np.empty((len(edges), 4)), np.ascontiguousarray(edges)
    merges[:, 2] = weights
    inside = edges.min(initial=0) >= 0 and edges.max(initial=0) <= len(edges)
    if not inside or link(edges, np.arange(2 * len(edges) + 1), merges) < len(edges):
        raise InputError("the result's edges are not a tree")
    return merges


def linkage(machine: Machine, edges: Ints, weights: Floats) -> Floats:
    """Whole on rank 0, and empty on the others."""
    total = int(machine.each(len(edges)).sum())
    if machine.rank == 0 and (need := machine.budget.need(total * BYTES_FOR_A_POINT)) > machine.budget.limit:
        raise no_room_for_all(machine, total, LINKAGE, need + 2 * MIB)
    machine.ledger.note(f"{LINKAGE} needs all {total:,} edges on rank 0", routine=False)
    whole = on_first_rank(machine, records(ends=edges, weight=weights))
    return linkage_of(whole["ends"], whole["weight"])


def no_room_for_all(machine: Machine, edges: int, purpose: str, need: int) -> BudgetError:
    needs = f"{purpose} needs all {edges:,} edges on rank 0, which takes {format_size(need)}"
    return too_small(needs, machine.budget.limit, need, divisible=False)


def on_first_rank(machine: Machine, rows: Array) -> Array:
    return machine.exchange(rows, np.where(np.arange(machine.ranks), 0, len(rows))).rows
