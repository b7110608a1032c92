"""Which tight groups lie near each other, which the centroids cannot say.

k-means gives some groups an IVF list of their own, and puts others together. The centroid of several groups is nearer
to any far point than that of one group is, so in many dimensions the centroids' ranking misleads. Instead one point
stands for each group, and those *representatives* are compared with each other by brute force.

A list's first point is one, and so is each point by which its tree enters a group. If those are more than a fixed
multiple of sqrt(n), that many are taken at random, so that the work stays in proportion to n.
"""

import math

import numpy as np

from mpimst.arrays import Floats, Ints, Records, records, select
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import LocalIndices
from mpimst.geometry.groups import Members
from mpimst.geometry.points import Points
from mpimst.geometry.quantized import compare
from mpimst.mpc.batches import batches
from mpimst.mpc.distributed import Distributed, reshared
from mpimst.mpc.shares import Shape, own_range, share_of
from mpimst.spanner.kmeans import MAX_FAN_OUT, max_children
from mpimst.spanner.neighbour_lists import KeyPacking, NeighbourLists

LINKS = 6  # from a representative, which gets them out of a group that was cut into several lists
_TIMES_THE_ROOT = 16  # so 256 comparisons for each point, which is less than a probe costs


def most_representatives(n: int, d: int) -> int:
    """Their rows are copied, so there are fewer of very wide ones."""
    return min(_TIMES_THE_ROOT * math.isqrt(n) * max_children(d) // MAX_FAN_OUT, n)


def link_representatives(points: Points, assigned: Ints, chosen: LocalIndices, reach: Floats, rng: Rng) -> Records:
    """This rank's part of the links: a representative's `point` and `source` list, and the `target` list of a near one.

    assigned: by local index.
    reach: for each of the `chosen` local points, how far its own group extends. A shorter link is left to the probes.
    Rounds: about eight, and one for each few hundred representatives.
    """
    machine = points.machine
    own = records(point=points.positions_of(chosen), source=assigned[chosen], reach=reach)
    total = int(machine.each(len(own)).sum())
    own = select(own, rng.uniform(own["point"]) * total < most_representatives(points.length, points.d))
    start, stop = own_range(machine, int(machine.each(len(own)).sum()))
    representatives = Distributed(machine, reshared(machine, own, stop - start))
    own = representatives.local

    rows = np.empty((len(own), points.d), points.dtype)
    for part in batches(machine, len(own), 2 * points.taken_bytes):
        rows[part] = points.take(own["point"][part])

    # A candidate's id is its IVF list. So each list stands once, at the distance of its nearest representative.
    nearest = NeighbourLists(len(own), LINKS, KeyPacking(4 * points.total))
    queries = Members.of(rows, nearest.keys)._replace(ids=own["source"].copy())
    tiles = -(-representatives.length // max_children(points.d))
    for tile in range(tiles):
        in_tile = np.flatnonzero(representatives.ids() % tiles == tile)
        arrived = machine.allgather(records(source=own["source"][in_tile], row=rows[in_tile]))
        targets = Members.of(np.ascontiguousarray(arrived["row"]))._replace(ids=arrived["source"].copy())
        compare(queries, targets, nearest.packing.mask)

    target = nearest.packing.ids(nearest.keys)
    is_link = (target >= 0) & (nearest.packing.distances(nearest.keys) > own["reach"][:, None])
    linked = own[np.nonzero(is_link)[0]]
    return records(point=linked["point"], source=linked["source"], target=target[is_link])


def memory_need(shape: Shape) -> int:
    """Bytes for the rows of this rank's representatives, and four copies of a tile. A group has several points."""
    most = min(most_representatives(shape.n, shape.d), shape.n // 5)
    return (share_of(most, shape.ranks) + 4 * min(max_children(shape.d), most)) * shape.d * max(shape.itemsize, 4)
