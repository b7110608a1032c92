import numpy as np
import pytest

from mpimst.geometry.lists_loops import push_all
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.ghosts import RowsOfJobs, ghost_batches
from mpimst.spanner.neighbour_lists import KeyPacking, NeighbourLists

pytestmark = pytest.mark.mpi


def test_a_ghost_rows_neighbour_list_ends_as_its_owners_would(machine):
    """The last candidate of the list comes twice more, nearer each time. It must not crowd another out."""
    packing = KeyPacking(100)

    def keys(distances, ids):
        return (np.array(distances, float).view(np.int64) & ~packing.mask | ids)[None]

    table = Distributed(machine, np.zeros(1))
    lists = NeighbourLists.of(keys([1, 8, 9], [10, 11, 12]), packing)
    [(_, ghosts, _)] = ghost_batches(table, [RowsOfJobs(np.array([(machine.rank + 1) % machine.ranks]), np.array([1]))])
    with lists.with_ghosts(ghosts) as store:
        held = store.ghosts if machine.ranks > 1 else store.local
        push_all(held, np.array([0]), keys([1, 5, 4, 6], [10, 12, 12, 13]), packing.mask)
    assert np.array_equal(lists.keys, keys([1, 4, 6], [10, 12, 13]))
