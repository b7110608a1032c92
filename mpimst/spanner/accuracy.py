"""How accurate the search has been, as the held-out sample queries show it.

A query's *edge* is the shorter of its stake (see `sample.py`) and its distance to the nearest point of another IVF
list. The sum of all points' edges is about the tree's weight. The *excess* compares the sum with the neighbours that
were found to that with the true ones. So it covers a missed nearest neighbour, and also a missed edge out of a tight
group. It does not cover the bridges. It is an estimate and no bound: for one of those, see `mst/audit.py`.
"""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Floats, Ints
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.points import Points
from mpimst.spanner.neighbour_lists import KeyPacking, NeighbourLists
from mpimst.spanner.sample import Sample
from mpimst.spanner.tuning import Tuning

_TIE = 1 + 1e-5  # two kernels may round one distance differently


class Accuracy(NamedTuple):
    excess: float  # the fraction by which the tree is heavier than the exact one, in the run's metric
    recall: float  # the share of the distinct points' true `Tuning.recalled` nearest that were found
    is_capped: bool = False  # whether the search ended at its cap on work, short of its targets

    @classmethod
    def of_sums(cls, found_weight: float, true_weight: float, recalled: float, wanted: float) -> "Accuracy":
        excess = found_weight / true_weight - 1 if true_weight > 0 else 0
        return cls(float(excess), float(recalled / wanted))

    def meets(self, tuning: Tuning, is_cosine: bool) -> bool:
        is_light = tuning.neighbours_only or self.excess <= tuning.target_excess(is_cosine)
        return is_light and (tuning.recalled == 1 or self.recall >= tuning.target_recall)


EXACT = Accuracy(0.0, 1.0)


def estimate(points: Points, held_out: Sample, lists: NeighbourLists, tuning: Tuning) -> Accuracy:
    """Of the neighbour `lists` of all local points. One round. All ranks get the same, however many they are."""
    packing = lists.packing
    found_outside = packing.without_fillers(lists.keys[held_out.queries])
    true = nearest_of_all(held_out.inside, held_out.outside, tuning.recalled, packing)
    found = nearest_of_all(held_out.inside, found_outside, tuning.recalled, packing)

    if tuning.has_cores:  # the weights are then mostly core distances
        true_edges = packing.distances(true[:, tuning.for_core_distance - 1])
        found_edges = packing.distances(found[:, tuning.for_core_distance - 1])
    else:
        true_edges = np.minimum(held_out.stakes, packing.distances(held_out.outside[:, 0]))
        found_edges = np.minimum(held_out.stakes, packing.distances(found_outside[:, 0]))
    terms = np.stack([*edge_weights(points, found_edges, true_edges), *_recalled(found, true, packing)], axis=1)
    return Accuracy.of_sums(*points.machine.allgather(terms * held_out.weights[:, None]).sum(axis=0))


def edge_weights(points: Points, found: Floats, true: Floats) -> tuple[Floats, Floats]:
    """Both lengths of each query's edge as weights, in a unit in which no sum overflows. A near tie is made exact."""
    found = np.minimum(found, points.diameter) / points.diameter
    true = np.minimum(true, points.diameter) / points.diameter
    with np.errstate(under="ignore"):
        return points.costs(np.where(found > _TIE * true, found, true)), points.costs(true)


def nearest_of_all(inside: Ints, outside: Ints, width: int, packing: KeyPacking) -> Ints:
    """(queries, width): the keys of the nearest of both kinds."""
    merged = NeighbourLists(len(inside), width, packing)
    merged.push(np.arange(len(inside)), np.hstack([inside, outside]))
    return merged.keys


def _recalled(found: Ints, true: Ints, packing: KeyPacking) -> tuple[Floats, Floats]:
    """For each query, how many of its `true` neighbours, or of others as near, were `found`; and how many it has."""
    is_as_near = packing.distances(found) <= _TIE * packing.distances(true[:, -1:])
    # A key may overstate a distance, so the ids are compared too. Each row's are set apart from the other rows'.
    row_starts = np.arange(len(found))[:, None] * (packing.mask + 1)
    is_true = np.isin(row_starts + (found & packing.mask), row_starts + (true & packing.mask))
    hits = (is_as_near | is_true) & (found != NONE)
    return hits.sum(axis=1), (true != NONE).sum(axis=1)
