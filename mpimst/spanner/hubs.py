"""Hubs: in many dimensions a few points are the nearest neighbour of very many others.

Most of those others rank a hub's IVF list too low to probe it. So the points that have turned out to be hubs are
compared with every point.
"""

import numpy as np

from mpimst.arrays import Ints, Resident, records, select
from mpimst.geometry.groups import Members
from mpimst.geometry.points import Points
from mpimst.geometry.quantized import compare
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index
from mpimst.mpc.sort import sort
from mpimst.mpc.table import Table
from mpimst.spanner.neighbour_lists import NeighbourLists

HUB_DEGREE = 128  # points that have a hub as their nearest, where the average point has one
MAX_HUBS = 256  # all of them together cost about as much as one probe


def push_hubs(machine: Machine, points: Points, nearest_inside: Ints, outside: NeighbourLists) -> None:
    """Push the hubs to `outside`. Two rounds, and six more if any exist.

    nearest_inside: the key of each local point's nearest in its own IVF list.
    """
    nearest = outside.packing.ids(np.minimum(nearest_inside, outside.keys[:, 0]))
    nearest = nearest[nearest >= 0]
    degree = Table(machine, nearest, np.ones(len(nearest), np.int64), np.add)
    hubs = select(records(point=degree.keys, minus_degree=-degree.values), degree.values >= HUB_DEGREE)
    del nearest, degree
    if not machine.any(len(hubs) > 0):
        return
    hubs = sort(machine, hubs, "minus_degree", "point")["point"]
    hubs = machine.allgather(hubs[index(machine, len(hubs)) < MAX_HUBS])
    targets = Members.of(points.take(hubs))._replace(ids=hubs)
    for part, rows in points.blocks():
        positions = points.start + np.arange(part.start, part.stop)
        queries = Members(rows, positions, np.array([len(positions)]), Resident.of(outside.keys[part]))
        compare(queries, targets, outside.packing.mask)
