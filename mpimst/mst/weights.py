"""The finished tree's true weights and its order."""

import numpy as np

from mpimst.arrays import Records, records
from mpimst.geometry.points import Points, edge_lengths
from mpimst.mpc.machine import Machine
from mpimst.mpc.sort import sort


def weigh(machine: Machine, points: Points, edges: Records) -> Records:
    """The edges with their `weight`, `u` < `v`, and sorted by those three."""
    ends = edges["ends"]
    weighed = records(
        weight=edge_lengths(machine, points, ends),
        u=np.minimum(ends[:, 0], ends[:, 1]),
        v=np.maximum(ends[:, 0], ends[:, 1]),
        **{field: edges[field] for field in edges.dtype.names or ()},
    )
    return sort(machine, weighed, "weight", "u", "v")
