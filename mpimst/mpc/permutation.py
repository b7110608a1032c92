"""Moving the rows of distributed arrays to new places, without a second copy of them."""

from collections.abc import Sequence

import numpy as np

from mpimst.arrays import Array, Ints, order_by, row_bytes
from mpimst.mpc import wire_loops as loops
from mpimst.mpc.batches import batches
from mpimst.mpc.distributed import Distributed


def permute(table: Distributed, destinations: Ints, arrays: Sequence[Array]) -> None:
    """Move each local row of the `arrays`, which are spread like `table`, to its destination. A rank keeps as many.

    destinations: for each local row, its new index in the whole array. Over all ranks they are a permutation.

    Rounds: one, and in each batch one for each array and one more.
    Memory: a batch and a few indices for each row. What arrives takes the slot of what has left.
    """
    machine = table.machine
    destination_of_slot = destinations.copy()  # travels with the rows, to put them in order at the end
    travelling = [*arrays, destination_of_slot]
    owner = table.owner(destinations)
    leaving = np.flatnonzero(owner != machine.rank)
    leaving = leaving[order_by(owner[leaving])]

    free_slots = leaving[:0]
    waiting = [array[:0] for array in travelling]  # rows that have arrived before a slot was free
    # Interleaved, a batch has a like part of what each rank gets, so that few arrivals must wait.
    for batch in batches(machine, len(leaving), sum(map(row_bytes, travelling)), interleaved=True):
        sent = leaving[batch].copy()
        counts = np.bincount(owner[sent], minlength=machine.ranks)
        free_slots = np.append(free_slots, sent)
        for number, array in enumerate(travelling):
            arrived = machine.exchange(array, counts, sent).rows
            if len(waiting[number]):
                arrived = np.concatenate([waiting[number], arrived])
            filled = min(len(free_slots), len(arrived))  # the same for every array
            array[free_slots[:filled]] = arrived[:filled]
            waiting[number] = arrived[filled:].copy()
            del arrived
        free_slots = free_slots[filled:]

    for array in arrays:
        as_bytes = array.reshape(-1).view(np.uint8).reshape(len(array), row_bytes(array))
        loops.permute(as_bytes, destination_of_slot - table.start)
