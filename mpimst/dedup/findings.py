"""A whole search for near duplicates, from the points to the answer and the figures of its summary."""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Bools, Floats, Ints, Records, order_by, records, run_starts
from mpimst.arrays.hashing import Rng
from mpimst.base.options import Options
from mpimst.dedup.against import drop_rows_near
from mpimst.dedup.partners import SAMPLE, STAYS, Partners
from mpimst.dedup.passes import SMALLER_LIMITS, drop_near_duplicates
from mpimst.geometry.points import Points, first_equal_rows
from mpimst.mpc.distributed import reshared
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import Shape, own_range
from mpimst.spanner import ivf
from mpimst.spanner.sample import count_queries
from mpimst.spanner.tuning import Tuning

_EXAMPLES = 5
_BYTES_FOR_A_POINT = 300  # as measured, where every row has full lists
_BYTES_IN_A_SEARCH = 48  # for a point, beyond what the spanner's search has


class Findings(NamedTuple):
    duplicate_of: Ints  # for this rank's even share of the input's rows
    distances: Floats
    rows: int  # of the whole input
    staying: int
    would_stay: dict[float, int]  # at some smaller limits, about
    missed: float  # the estimated share of the rows that stay which have another, or one of the other set, in reach
    examples: Records  # a few of all ranks' dropped rows, from near to far: `row`, `duplicate_of` and `distance`


def find_duplicates(points: Points, limit: float, other_count: int, options: Options) -> Findings:
    """`other_count`: so many of the first points are the other set. If there is none, the rows are compared in turn."""
    machine = points.machine
    rng = Rng(options.seed).derive("dedup")
    with machine.stage("duplicates"):
        partners = Partners(points, first_equal_rows(machine, points), limit)
        points.forget_fingerprints()
        distinct = int(machine.each(np.count_nonzero(partners.is_distinct)).sum())

    would_stay = {}
    if partners.needs_a_search and other_count:
        drop_rows_near(partners, other_count, options.effort, rng)
    elif partners.needs_a_search:
        would_stay = drop_near_duplicates(partners, options.effort, rng) | {0.0: distinct}

    with machine.stage("estimate"):
        is_other = points.positions() < other_count
        missed = 0.0
        if partners.needs_a_search:
            is_staying = partners.is_staying
            may_be_partner = is_staying & is_other if other_count else is_staying
            missed = partners.share_within(is_staying & ~is_other, may_be_partner, rng.derive("sample"))
        partners.add_repeats(other_count or points.length)

        rows = points.length - other_count
        first, last = own_range(machine, rows)
        duplicate_of = reshared(machine, partners.of_row[~is_other], last - first)
        distances = reshared(machine, partners.distances[~is_other], last - first)
        del partners
        if other_count:  # a partner is the nearest, so it tells of every smaller limit
            smaller = [limit * share for share in (*SMALLER_LIMITS, 0)]
            would_stay = {each: rows - _count(machine, distances <= each) for each in smaller}
        return Findings(
            duplicate_of,
            distances,
            rows,
            staying=_count(machine, duplicate_of == STAYS),
            would_stay=would_stay if limit > 0 else {},
            missed=missed,
            examples=_examples(machine, first, duplicate_of, distances, limit, rng.derive("examples")),
        )


def _count(machine: Machine, flags: Bools) -> int:
    return int(machine.each(np.count_nonzero(flags)).sum())


def _examples(machine: Machine, first: int, duplicate_of: Ints, distances: Floats, limit: float, rng: Rng) -> Records:
    """One at random from each equal band of the distances, where that has any. One round."""
    dropped = np.flatnonzero(duplicate_of != STAYS)
    bands = np.minimum(distances[dropped] / (limit or 1) * _EXAMPLES, _EXAMPLES - 1).astype(np.int64)
    priorities = rng.uniform(first + dropped)
    chosen = _first_of_each(bands, priorities)
    own = dropped[chosen]
    pairs = records(row=first + own, duplicate_of=duplicate_of[own], distance=distances[own])
    every = machine.allgather(records(band=bands[chosen], priority=priorities[chosen], pair=pairs))
    return every["pair"][_first_of_each(every["band"], every["priority"])]


def _first_of_each(bands: Ints, priorities: Floats) -> Ints:
    order = order_by(bands, priorities)
    return order[run_starts(bands[order])]


def memory_need(shape: Shape, working: Shape) -> int:
    """Bytes beside the rows. `working` has the size of a coordinate as kernels copy it."""
    copy = 0 if shape.spills else shape.share * shape.row_bytes
    # The spanner's search for neighbours has the same centroids, k-means and buffers.
    search = ivf.memory_need(working, Tuning(neighbours_only=True))
    sample = count_queries(SAMPLE, shape.n, shape.d) * 3 * working.d * max(working.itemsize, 4)
    return max(copy + shape.share * _BYTES_IN_A_SEARCH + search, shape.share * _BYTES_FOR_A_POINT + sample)
