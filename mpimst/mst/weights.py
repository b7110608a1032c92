"""The finished tree's true weights and its order."""

import numpy as np

from mpimst.arrays import Records, records
from mpimst.arrays.indices import as_positions
from mpimst.geometry.lengths import edge_lengths, reachability
from mpimst.geometry.points import Points
from mpimst.mpc.machine import Machine
from mpimst.mpc.sort import sort
from mpimst.mpc.sums import exact_sum
from mpimst.mst.layers import Tree


def weighed(machine: Machine, points: Points, tree: Tree) -> Tree:
    """With its edges as `weigh` gives them, in the user's metric, and with its total weight."""
    edges = weigh(machine, points, tree.edges, as_costs=True)
    return Tree(edges, tree.layers, exact_sum(machine, edges["weight"]))


def weigh(machine: Machine, points: Points, edges: Records, as_costs: bool = False) -> Records:
    """The edges with their `weight` and their input rows `u` < `v`, sorted by those. A length, unless `as_costs`."""
    ends = as_positions(edges["ends"])
    weight = reachability(points, ends, edge_lengths(machine, points, ends))
    rows = points.input_rows_at(ends)
    measured = records(
        weight=points.costs(weight) if as_costs else weight,
        u=np.minimum(rows[:, 0], rows[:, 1]),
        v=np.maximum(rows[:, 0], rows[:, 1]),
        **{field: edges[field] for field in edges.dtype.names or ()},
    )
    del rows, weight
    return sort(machine, measured, "weight", "u", "v")
