"""An estimate of any tree's excess weight, for the methods whose tree is not that of a search with its own estimate.

It compares the lightest edge at each of a sample of points with the distance to the point's true nearest neighbour.
"""

import numpy as np

from mpimst.arrays import Index, Records, records
from mpimst.arrays.hashing import Rng
from mpimst.geometry.points import Points
from mpimst.mpc.machine import Machine
from mpimst.spanner.accuracy import EXACT, Accuracy, edge_weights
from mpimst.spanner.neighbour_lists import KeyPacking
from mpimst.spanner.sample import HELD_OUT_QUERIES, count_queries, draw, true_neighbours


def estimate_excess(machine: Machine, points: Points, edges: Records, rng: Rng) -> Accuracy:
    """Of the weighed `edges`. The recall is the share of points that have an edge to their nearest. Eight rounds."""
    if points.length == 1:
        return EXACT
    count = count_queries(HELD_OUT_QUERIES, points.length, points.d)
    [queries] = draw(points, np.ones(len(points), np.int64), [count], rng)
    [keys] = true_neighbours(points, [queries], [1], labels=points.positions())
    nearest = KeyPacking(points.total).distances(keys[:, 0])
    sample = machine.allgather(records(point=points.positions_of(queries), nearest=nearest))

    # An edge at a duplicate is an edge of the point that stands for it, unless it leads to another of its duplicates.
    ends = points.first_equal(edges["ends"])
    sampled, _, entry_of_query = Index.of(sample["point"].copy())
    lightest = np.full(len(sampled.keys), np.inf)
    for end in ends.T:
        entries = sampled.find(np.ascontiguousarray(end))
        counts = (entries >= 0) & (ends[:, 0] != ends[:, 1])
        np.minimum.at(lightest, entries[counts], edges["weight"][counts])
    machine.take_minimum(lightest.view(np.int64))  # floats that are not negative sort as their bits do
    found = np.sqrt(2 * lightest) if points.is_cosine else lightest
    found, true = edge_weights(points, found[entry_of_query], sample["nearest"])
    return Accuracy.of_sums(found.sum(), true.sum(), (found == true).sum(), len(true))
