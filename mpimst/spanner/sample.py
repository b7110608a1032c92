"""Sample queries, and their true neighbours by brute force. One sample tunes the search, and another checks it.

A point's *stake* is the length of its edge to its parent in its IVF list's tree, which is about what it adds to the
weight if the search finds it nothing better. Points are drawn in proportion to their stakes, plus a share for all. So
where the weight lies between tight groups, the sample is mostly of the points by which the trees enter those groups.
"""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Bools, Floats, Ints, Selection, records
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import LocalIndices, as_local_indices
from mpimst.geometry.groups import Members
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.points import Points
from mpimst.geometry.sifted import LEAST_DIMENSIONS, sift
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.shares import Shape
from mpimst.mpc.sums import exact_sum
from mpimst.spanner.kmeans import max_children
from mpimst.spanner.neighbour_lists import KeyPacking, NeighbourLists

# Comparing a thousand sample queries with all points costs about as much as one more probe for each point.
TUNING_QUERIES = 320
HELD_OUT_QUERIES = 768
_FULL_SAMPLE_FROM = 16 * HELD_OUT_QUERIES  # points
_FULL_SAMPLE_WIDTH = 32  # true neighbours of a query, up to which none is dropped
_LEAST_QUERIES = 32
_BYTES_FOR_A_NEIGHBOUR = 48  # its key, and that on its way to the owner
_TRUE_MARGIN = 2.5  # of the sign bits. Those err less at small angles, so a true neighbour is all but never lost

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


def count_queries(wanted: int, n: int, d: int, width: int = 1) -> int:
    """Fewer than `wanted` where they would take too much of a job's time or memory. Every rank holds all their rows."""
    share = min(max_children(d) / max_children(768), n / _FULL_SAMPLE_FROM, _FULL_SAMPLE_WIDTH / width, 1)
    if d < LEAST_DIMENSIONS:
        share /= 2
    return max(round(wanted * share), _LEAST_QUERIES)


def _counts(n: int, d: int, widths: list[int]) -> list[int]:
    return [count_queries(TUNING_QUERIES, n, d, widths[0]), count_queries(HELD_OUT_QUERIES, n, d, widths[1])]


def draw_samples(
    points: Points, assigned: Ints, inside: NeighbourLists, stakes: Floats, widths: list[int], rng: Rng
) -> tuple[Sample, Sample]:
    """The sample to tune on, and the held-out one. They share one pass over the rows. Eight rounds.

    assigned, inside, stakes: by local index.
    widths: for each sample, how many true neighbours outside its assigned list a query needs.
    """
    is_finite = np.isfinite(stakes)  # but for the only member of a list
    mean = exact_sum(points.machine, stakes[is_finite] / points.length) or 1.0
    tickets = np.where(is_finite, stakes / mean, 2) * _TICKETS_FOR_THE_MEAN_STAKE
    tickets = tickets.astype(np.int64) + _TICKETS_FOR_ALL

    drawn = draw(points, tickets, _counts(points.length, points.d, widths), rng)
    found = true_neighbours(points, drawn, widths, assigned)
    for_tuning, held_out = (
        Sample(queries, _TICKETS_FOR_ALL / tickets[queries], stakes[queries], inside.keys[queries], outside)
        for queries, outside in zip(drawn, found, strict=True)
    )
    return for_tuning, held_out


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


def true_neighbours(
    points: Points, samples: list[LocalIndices], widths: list[int], labels: Ints, among: Bools | None = None
) -> list[Ints]:
    """For each sample, (its local queries, its width) keys of the nearest among the points with another label.

    labels: by local index.
    among: by local index, whether a point may be a neighbour. By default all may.
    Every rank compares the queries of all ranks with its own points, in one pass. Three rounds for each sample.
    """
    packing = KeyPacking(points.total)
    sides = [_all_queries(points, queries, width, labels) for queries, width in zip(samples, widths, strict=True)]
    # Some points from everywhere go first. In placed order alone, a neighbour list would improve at every step.
    for part, rows in points.blocks():
        for some in (rows.cut(slice(None, None, 64)), rows):
            indices = as_local_indices(np.ascontiguousarray(some.indices))
            if among is not None:
                indices = indices[among[part][indices]]
            scanned = Members(
                Selection(some.store, indices),
                ids=points.start + part.start + indices,
                sizes=np.array([len(indices)]),
                labels=labels[part][indices],
            )
            for side in sides:
                sift(scanned, side, packing.mask, _TRUE_MARGIN)
        del rows, some, scanned

    nearest = []
    for queries, side in zip(samples, sides, strict=True):
        assert side.neighbour_lists is not None
        found = side.neighbour_lists.local
        is_found = found != NONE
        own = NeighbourLists(len(queries), found.shape[1], packing)
        own.send(Distributed(points.machine, queries), np.nonzero(is_found)[0], found[is_found])
        nearest.append(own.keys)
    return nearest


def _all_queries(points: Points, queries: LocalIndices, width: int, labels: Ints) -> Members:
    """Those of all ranks, with empty neighbour lists."""
    own = records(position=points.positions_of(queries), label=labels[queries], row=points.local_rows(queries))
    every = points.machine.allgather(own)
    members = Members.of(np.ascontiguousarray(every["row"]), np.full((len(every), width), NONE))
    return members._replace(ids=every["position"].copy(), labels=every["label"].copy())


def memory_need(shape: Shape, widths: list[int]) -> int:
    """Bytes for both samples: their rows twice, a kernel's copy of those, and their true neighbours."""
    counts = _counts(shape.n, shape.d, widths)
    rows = sum(counts) * (2 * shape.row_bytes + shape.d * max(shape.itemsize, 4))
    return rows + _BYTES_FOR_A_NEIGHBOUR * int(np.dot(counts, widths))
