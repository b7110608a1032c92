"""Pointer jumping (Wyllie, 1979): every node takes over its successor's pointer, so paths halve with each jump."""

from collections.abc import Callable

import numpy as np

from mpimst.arrays import HIGHEST, Array, Bools, Ints
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.table import Table


def jump_pointers(
    ask: Callable[[Ints], tuple[Array, bool]],
    pointers: Ints,
    moving: Ints,
    extend: Callable[[Ints, Array], Bools],
    most_jumps: int = HIGHEST,
) -> None:
    """Jump until no rank has a node that is still moving, or `most_jumps` times.

    ask: the `ask` of the `Distributed` or `Table` that has a row for each node.
    pointers: by local row of that table, the node that it points at. It is a view, so it sees what `extend` writes.
    moving: the local rows that start.
    extend(moving, ahead): given the rows of the nodes that they point at, updates these local rows in place, their
        pointers included, and returns which of them go on. All ranks read before any writes.

    Rounds: two for each jump, of which paths of n nodes take about log2(n); and one to see that none is moving.
    Memory: a row and a few indices for each moving node.
    """
    for _ in range(most_jumps):
        ahead, any_is_moving = ask(pointers[moving])
        if not any_is_moving:
            return
        moving = moving[extend(moving, ahead)]
        del ahead


def roots(machine: Machine, parents: Ints, names: Ints | None = None) -> Ints:
    """For each local node, the root of its tree. A root is its own parent.

    Two nodes may be each other's parents, as when each has chosen its lightest edge. The lower is then the root.
    A cycle of three or more nodes is not allowed.

    names: of the local nodes, if they are keys that this rank owns. Else the nodes are 0, 1, 2, ... in rank order.

    Rounds: one, and those of `jump_pointers`. Memory: linear in the local nodes.
    """
    table: Distributed | Table
    if names is None:
        table = Distributed(machine, parents.copy())
        pointers = table.local
        nodes = table.ids()
    else:
        table = Table(machine, names, parents)  # no key moves, so they keep their order
        pointers = table.values
        nodes = names

    def extend(moving: Ints, grandparents: Ints) -> Bools:
        own_parents = pointers[moving]
        is_mutual = grandparents == nodes[moving]
        grandparents[is_mutual] = np.minimum(grandparents[is_mutual], own_parents[is_mutual])
        pointers[moving] = grandparents
        return ~is_mutual & (grandparents != own_parents)

    jump_pointers(table.ask, pointers, np.flatnonzero(pointers != nodes), extend)
    return pointers
