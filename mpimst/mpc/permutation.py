"""Putting the rows of a distributed table in a new order, without a second copy of them in memory."""

import numpy as np

from mpimst.arrays import Array, Ints, chunks, order_by, row_bytes
from mpimst.arrays.store import MemoryStore, RowStore
from mpimst.mpc import wire_loops as loops
from mpimst.mpc.batches import batches
from mpimst.mpc.distributed import Distributed, DistributedStore
from mpimst.mpc.ghosts import RowsOfJobs, ghost_batches

DROPPED = -1  # as a row's destination
_ROWS_IN_A_JOB = 64
_BYTES_AT_ONCE = 2**20


def permuted(table: DistributedStore, destinations: Ints, sources: Distributed) -> RowStore:
    """This rank's rows in the new order. The table's own store is used up.

    destinations: for each local row, its index in the new table, or DROPPED.
    sources: the inverse, spread as the new table is to be. No rank may get more rows than it has.

    Rounds: a few for each batch. Memory: a batch, and a few indices for each row.
    """
    store = table.store
    table.store = MemoryStore(store.empty())
    if isinstance(store, MemoryStore):
        _move_in_place(store.held_rows, destinations, sources)
        store.shorten(len(sources))
        return store
    return fetched(DistributedStore(table.machine, store, known_bounds=table.bounds), sources.local)


def fetched(table: DistributedStore, sources: Ints) -> RowStore:
    """A new store of the rows at `sources`, which is written from its start to its end. A few rounds for each batch."""
    store = table.machine.new_store((len(sources), *table.store.shape[1:]), table.store.dtype)
    job_bounds = np.append(np.arange(0, len(sources), _ROWS_IN_A_JOB), len(sources))
    for jobs, ghosts, _ in ghost_batches(table, [RowsOfJobs(sources, np.diff(job_bounds))], doing="moving rows"):
        with ghosts.rows() as resident:
            for part in chunks(len(ghosts.places), _BYTES_AT_ONCE // store.row_bytes):
                store.write(int(job_bounds[jobs.start]) + part.start, resident.take(ghosts.places[part]))
    return store


def _move_in_place(rows: Array, destinations: Ints, new: Distributed) -> None:
    """What arrives takes the slot of what has left or was dropped. The slots that stay free end up last."""
    machine = new.machine
    destination_of_slot = destinations.copy()  # travels with the rows, to put them in order at the end
    travelling = [rows, destination_of_slot]
    owner = new.owner(destinations)
    leaving = np.flatnonzero((owner != machine.rank) & (destinations != DROPPED))
    leaving = leaving[order_by(owner[leaving])]

    free_slots = np.flatnonzero(destinations == DROPPED)
    waiting = [array[:0] for array in travelling]  # rows that have arrived before a slot was free
    # Interleaved, a batch has a like part of what each rank gets, so that few arrivals must wait. The batches are
    # counted for a whole share, since a rank that drops many rows receives more than it sends.
    cost = sum(map(row_bytes, travelling))
    for batch in batches(machine, max(len(leaving), len(new)), cost, "moving rows", interleaved=True):
        sent = leaving[batch].copy()
        counts = np.bincount(owner[sent], minlength=machine.ranks)
        free_slots = np.append(free_slots, sent)
        for number, array in enumerate(travelling):
            arrived = machine.exchange(array, counts, sent).rows
            if len(waiting[number]):
                arrived = np.concatenate([waiting[number], arrived])
            filled = min(len(free_slots), len(arrived))  # the same for both arrays
            array[free_slots[:filled]] = arrived[:filled]
            waiting[number] = arrived[filled:].copy()
            del arrived
        free_slots = free_slots[filled:]

    destination_of_slot -= new.start
    destination_of_slot[free_slots] = np.arange(len(new), len(rows))
    loops.permute(rows.reshape(-1).view(np.uint8).reshape(len(rows), row_bytes(rows)), destination_of_slot)
