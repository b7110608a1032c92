"""Hubs: in many dimensions a few points are the nearest neighbour of very many others.

Most of those others rank a hub's IVF list too low to probe it. So the points that have turned out to be hubs are
compared with every point.
"""

import numpy as np

from mpimst.arrays import Resident, Selection, records, select
from mpimst.arrays.indices import Positions
from mpimst.geometry.points import Points
from mpimst.geometry.quantized import Members, compare
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index
from mpimst.mpc.sort import sort
from mpimst.mpc.table import Table
from mpimst.spanner.neighbour_lists import NeighbourLists

HUB_DEGREE = 128  # points that have a hub as their nearest, where the average point has one
MAX_HUBS = 256  # all of them together cost about as much as one probe


def push_hubs(
    machine: Machine, points: Points, distinct: Positions, inside: NeighbourLists, outside: NeighbourLists
) -> None:
    """Push the hubs to `outside`, for each of the local points `distinct`. Two rounds, and six more if any exist."""
    nearest = outside.packing.ids(np.minimum(inside.keys[:, 0], outside.keys[:, 0]))
    nearest = nearest[nearest >= 0]
    degree = Table(machine, nearest, np.ones(len(nearest), np.int64), np.add)
    hubs = select(records(point=degree.keys, minus_degree=-degree.values), degree.values >= HUB_DEGREE)
    del nearest, degree
    if not machine.any(len(hubs) > 0):
        return
    hubs = sort(machine, hubs, "minus_degree", "point")["point"]
    hubs = machine.allgather(hubs[index(machine, len(hubs)) < MAX_HUBS])
    rows = Selection(Resident.of(points.local), points.local_indices_of(distinct))
    queries = Members(rows, distinct, np.array([len(distinct)]), Resident.of(outside.keys))
    targets = Members.of(points.take(hubs))._replace(ids=hubs)
    compare(queries, targets, outside.packing.mask)
