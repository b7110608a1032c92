"""In many dimensions a few points are near to nearly all others, and the home of such a hub gets too few visitors."""

import numpy as np

from mpimst.arrays import Ints, RowStore, Selection, records, select
from mpimst.arrays.indices import as_local_indices
from mpimst.geometry.points import Points
from mpimst.geometry.quantized import Members, compare
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index
from mpimst.mpc.sort import sort
from mpimst.mpc.table import Table
from mpimst.spanner.neighbour_lists import NeighbourLists

HUB_DEGREE = 128  # points that have it as their nearest, where the average is one
MOST_HUBS = 256


def visit_hubs(machine: Machine, points: Points, ids: Ints, inside: NeighbourLists, outside: NeighbourLists) -> None:
    """Offer the hubs to each of the points `ids`. Two rounds, and six more if there are any."""
    chosen = outside.packing.ids(np.minimum(inside.keys[:, 0], outside.keys[:, 0]))
    chosen = chosen[chosen >= 0]
    degree = Table(machine, chosen, np.ones(len(chosen), np.int64), np.add)
    hubs = select(records(point=degree.keys, minus_degree=-degree.values), degree.values >= HUB_DEGREE)
    del chosen, degree
    if machine.any(len(hubs) > 0):
        hubs = sort(machine, hubs, "minus_degree", "point")["point"]
        hubs = machine.allgather(hubs[index(machine, len(hubs)) < MOST_HUBS])
        rows = Selection(RowStore.of(points.local), as_local_indices(ids - points.start))
        visitors = Members(rows, ids, np.array([len(ids)]), RowStore.of(outside.keys))
        compare(visitors, Members.of(points.take(hubs))._replace(ids=hubs), outside.packing.mask)
