"""Moving the rows of distributed arrays to new positions, in place."""

from collections.abc import Sequence

import numpy as np

from mpimst.arrays import Array, Ints, order_by, row_bytes
from mpimst.mpc import wire_loops as loops
from mpimst.mpc.distributed import Distributed


def permute(table: Distributed, positions: Ints, arrays: Sequence[Array]) -> None:
    """Move each local row of the `arrays`, which are spread like `table`, to its position. A rank keeps as many.

    What arrives takes the place of what has left, so no array is held twice. One round, and one for each array and
    one more in each batch.
    """
    machine, places = table.machine, positions.copy()
    owner, arrays = table.owner(positions), [*arrays, places]
    leaving = np.flatnonzero(owner != machine.rank)
    leaving = leaving[order_by(owner[leaving])]
    count = -(-int(machine.each(len(leaving)).max()) * sum(map(row_bytes, arrays)) // machine.budget.batch_bytes)
    free, waiting = leaving[:0], [array[:0] for array in arrays]
    for batch in range(count):
        sent = leaving[batch::count].copy()  # a like part of what each rank gets, so that few arrivals must wait
        counts, free = np.bincount(owner[sent], minlength=machine.ranks), np.append(free, sent)
        for number, array in enumerate(arrays):
            arrived = machine.exchange(array, counts, sent).rows
            arrived = np.concatenate([waiting[number], arrived]) if len(waiting[number]) else arrived
            filled = min(len(free), len(arrived))
            array[free[:filled]], waiting[number] = arrived[:filled], arrived[filled:].copy()
            del arrived
        free = free[filled:]
    for array in arrays[:-1]:
        loops.permute(array.reshape(-1).view(np.uint8).reshape(len(array), row_bytes(array)), places - table.start)
