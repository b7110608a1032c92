"""Sample queries, and their true neighbours by brute force. One sample tunes the search, and another checks it.

A point's *stake* is the length of its edge to its parent in its IVF list's tree, which is about what it adds to the
weight if the search finds it nothing better. Points are drawn in proportion to their stakes, plus a share for all. So
where the weight lies between tight groups, the sample is mostly of the points by which the trees enter those groups.
"""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Floats, Ints, Selection, records
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import LocalIndices, as_local_indices
from mpimst.geometry.groups import Members
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.points import Points
from mpimst.geometry.quantized import compare
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.sums import exact_sum
from mpimst.spanner.kmeans import MAX_FAN_OUT, max_children
from mpimst.spanner.neighbour_lists import KeyPacking, NeighbourLists

# Comparing 400 sample queries with all points costs about as much as one more probe for each point.
TUNING_QUERIES = 256
HELD_OUT_QUERIES = 384

# A point's tickets in the draw. They are whole numbers, so that their sums do not depend on the ranks.
_TICKETS_FOR_ALL = 32
_TICKETS_FOR_THE_MEAN_STAKE = 64


class Sample(NamedTuple):
    """This rank's sample queries, each of which is one of its own points. A point may be drawn more than once."""

    queries: LocalIndices
    weights: Floats  # in proportion to the number of points that each stands for
    stakes: Floats
    inside: Ints  # (queries, width): the keys of its nearest in its assigned list
    outside: Ints  # (queries, width): and of its true nearest in all other lists

    def cut(self, part: Ints) -> "Sample":
        return Sample(*(field[part] for field in self))  # type: ignore[arg-type]


def count_queries(wanted: int, d: int) -> int:
    """Every rank holds the rows of all sample queries, so there are fewer of very wide ones."""
    return min(wanted, 2 * wanted * max_children(d) // MAX_FAN_OUT)


def draw_samples(
    points: Points, assigned: Ints, inside: NeighbourLists, stakes: Floats, width: int, rng: Rng
) -> tuple[Sample, Sample]:
    """The sample to tune on, and the held-out one. They share one pass over the rows. Seven rounds.

    assigned, inside, stakes: by local index.
    width: how many true neighbours outside its assigned list each query needs.
    """
    is_finite = np.isfinite(stakes)  # but for the only member of a list
    mean = exact_sum(points.machine, stakes[is_finite] / points.length) or 1.0
    tickets = np.where(is_finite, stakes / mean, 2) * _TICKETS_FOR_THE_MEAN_STAKE
    tickets = tickets.astype(np.int64) + _TICKETS_FOR_ALL

    counts = [count_queries(wanted, points.d) for wanted in (TUNING_QUERIES, HELD_OUT_QUERIES)]
    for_tuning, held_out = draw(points, tickets, counts, rng)
    queries = as_local_indices(np.concatenate([for_tuning, held_out]))
    order = np.argsort(queries, kind="stable")  # which then does not depend on the ranks
    outside = np.empty((len(queries), width), np.int64)
    outside[order] = true_neighbours(points, as_local_indices(queries[order]), width, assigned)

    both = Sample(queries, _TICKETS_FOR_ALL / tickets[queries], stakes[queries], inside.keys[queries], outside)
    first, second = np.split(np.arange(len(queries)), [len(for_tuning)])
    return both.cut(first), both.cut(second)


def draw(points: Points, tickets: Ints, counts: list[int], rng: Rng) -> list[LocalIndices]:
    """This rank's part of a sample of each size in `counts`, where each local point has so many `tickets`. One round.

    All tickets are laid end to end and cut into equal stretches, and one is drawn from each. So a sample has just its
    size, and is spread evenly over the IVF lists.
    """
    ends = np.cumsum(tickets)
    totals = points.machine.each(int(tickets.sum()))
    first = totals[: points.machine.rank].sum()
    samples = []
    for number, count in enumerate(counts):
        stretches = np.arange(count)
        drawn = (stretches + rng.derive(number).uniform(stretches)) * (totals.sum() / count)
        drawn = np.minimum(drawn.astype(np.int64), totals.sum() - 1) - first
        own = drawn[(drawn >= 0) & (drawn < totals[points.machine.rank])]
        samples.append(as_local_indices(np.searchsorted(ends, own, side="right")))
    return samples


def true_neighbours(points: Points, queries: LocalIndices, width: int, labels: Ints) -> Ints:
    """(queries, width): the keys of each one's nearest among the points with another label. Three rounds.

    labels: by local index.
    Every rank compares the queries of all ranks with its own points.
    """
    packing = KeyPacking(points.total)
    positions = points.positions_of(queries)
    all_queries = points.machine.allgather(
        records(position=positions, label=labels[queries], row=points.local_rows(queries))
    )
    found = np.full((len(all_queries), width), NONE)
    query_side = Members.of(np.ascontiguousarray(all_queries["row"]), found)
    query_side = query_side._replace(ids=all_queries["position"].copy(), labels=all_queries["label"].copy())

    # Some points from everywhere go first. In placed order alone, a neighbour list would improve at every step.
    for part, rows in points.blocks():
        for some in (rows.cut(slice(None, None, 64)), rows):
            indices = as_local_indices(np.ascontiguousarray(some.indices))
            scanned = Members(
                Selection(some.store, indices),
                ids=points.start + part.start + indices,
                sizes=np.array([len(indices)]),
                labels=labels[part][indices],
            )
            compare(scanned, query_side, packing.mask)
        del rows, some, scanned

    nearest = NeighbourLists(len(queries), width, packing)
    is_found = found != NONE
    nearest.send(Distributed(points.machine, positions), np.nonzero(is_found)[0], found[is_found])
    return nearest.keys
