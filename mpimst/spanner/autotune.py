"""Autotuning: choose how many IVF lists each point probes (nprobe), and the beam width, from a few sample queries.

faiss tunes for recall. Here the aim is the tree's weight, and a missed neighbour costs little if the next is about as
near. So the search is tuned for a *loss*, which estimates the fraction by which misses make the tree heavier.

1. Each sample query (`sample.py`) has its true neighbours in other IVF lists, at distances r_1 <= r_2 <= ... <= r_9.
2. Price each miss. A point that misses the nearest takes the second, or keeps its stake, and loses up to r_2 - r_1.
   One such figure for each query would be too noisy. But where points are spread evenly, the gaps
   j * log(r_(j+1) / r_j) are independent and all have the same mean. So a miss of the j-th is priced at
   j * (r_(j+1) / r_j - 1) * r_1, or as much of that as the stake allows, and each query gives eight samples.
3. Replay the search without comparing any points: a pair is found at the first probe by which either end reaches the
   other's assigned list. That gives the mean loss that is left at each beam width and nprobe. The local join then
   leaves about half of it.
4. That loss falls about as A / nprobe. Fit A for each beam width, which smooths the noise, and minimise

       A / nprobe + price * (nprobe + BEAM_PRICE * beam width)

   The price is the loss that one more probe for each point must save, and `--effort` sets it. A loss above the
   effort's target counts several times, so hard data gets the probes that it needs.
5. So far every point would make nprobe probes. Probe pruning (`probe_pruning.py`) drops those whose modelled chance of
   success is below a threshold. Start that at the chance which just pays a probe's price, and raise it until the
   sample queries make no more than PRUNED_SHARE * nprobe probes on average.

For example, with A = 0.02 and a price of 0.0002 the best nprobe is sqrt(A / price) = 10. The threshold starts at
1.6 / 10^2, and rises until a point makes at most 7.2 probes on average.

Rounds: eight, as a rule. All ranks get the same plan, and it does not depend on their number.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Floats, Ints, records
from mpimst.arrays.indices import LocalIndices, Positions, as_positions
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.points import Points
from mpimst.mpc.batches import batches
from mpimst.mpc.machine import Machine
from mpimst.mpc.table import reduce_by_key
from mpimst.spanner.accuracy import nearest_of_all
from mpimst.spanner.beam_search import coarse_depths, nearest_lists, node_packing
from mpimst.spanner.neighbour_lists import KeyPacking
from mpimst.spanner.placement import IvfIndex
from mpimst.spanner.probe_pruning import ProbePruning
from mpimst.spanner.sample import Sample
from mpimst.spanner.tuning import MIN_INSIDE_WIDTH, Tuning

# The next four are empirical. benchmarks/fit_autotune.py estimates the last three on any data set.

# The share of the probes' loss that is left after the local join, in up to 256 dimensions. In more, the join finds less
# and so do pruned probes: see `left_by_join`. This is only a first guess, which the held-out sample checks.
LEFT_BY_JOIN = 0.5
# The price of one more node in the beam, in probes. It takes about as long as a probe, but the curve A / nprobe shows
# only about half of the loss that it saves.
BEAM_PRICE = 0.7
# Pruned probes find as much as nprobe probes for every point would, with this share of their number.
PRUNED_SHARE = 0.72
# A probe pays its price if its chance is at least this over nprobe^2. At the best nprobe the price is A / nprobe^2, so
# this is A over the loss that a probe saves for each unit of its chance.
BREAK_EVEN_CHANCE = 1.6

SCORED_NEIGHBOURS = 8  # of a sample query, whose misses are priced
_MOST_LOSS = 0.3  # of an edge. A few greater ones would swamp the sample, and the local join finds such pairs
_AIM = 0.7  # of the target, since to miss that costs a second pass
_OVER_THE_AIM = 10  # times that a loss above it counts
_NEXT_PASS = 1.7  # times the probes of the one before
_LEAST_NEXT_PASS = 1.15
_THRESHOLDS_TRIED = 128


class SearchPlan(NamedTuple):
    max_probes: int  # for a point, before pruning
    beam_width: int  # at the coarse depths of the k-means tree
    pruning: ProbePruning
    margin: float  # of the sign bits
    adds_to: "SearchPlan | None" = None  # the plan of the pass before, if its probes are not to be repeated


class Measurement(NamedTuple):
    """What the sample queries show."""

    beam_widths: list[int]
    loss: Floats  # (len(beam_widths), tuning.max_probes + 1): the mean loss that is left after 0, 1, 2, ... probes
    dimension: float  # the data's intrinsic dimension


def autotune(points: Points, ivf: IvfIndex, sample: Sample, radii: Floats, tuning: Tuning) -> Iterator[SearchPlan]:
    """The search that pays best on this data, and then ever wider ones up to the cap. `radii` are for probe pruning.

    The second pass only adds probes. If that is not enough, the beam or the sign bits may be at fault. So the third
    starts afresh with more of both, the fourth adds to that, and so on.
    """
    measured = measure(points, ivf, sample, tuning)
    nprobe, beam_width = _cheapest(measured, tuning, tuning.probe_price(points.d))
    plan = None
    for number in itertools.count():
        fresh_starts, is_addition = divmod(number, 2)
        pruning = ProbePruning(ivf.assigned.local, radii, measured.dimension, BREAK_EVEN_CHANCE / nprobe**2)
        plan = SearchPlan(
            max_probes=with_spare_probes(nprobe),
            beam_width=beam_width * 2**fresh_starts,
            pruning=pruning,
            margin=tuning.margin + fresh_starts,
            adds_to=plan if is_addition else None,
        )
        min_chance = _threshold_for(points, ivf, sample.queries, plan, mean_probes=PRUNED_SHARE * nprobe)
        plan = plan._replace(pruning=pruning._replace(min_chance=min_chance))
        yield plan
        if _LEAST_NEXT_PASS * nprobe > tuning.max_probes:
            return
        nprobe = min(round(_NEXT_PASS * nprobe), tuning.max_probes)


def with_spare_probes(nprobe: int) -> int:
    """The probes that a point may make, if they survive pruning."""
    return round(1.1 * nprobe)


def measure(points: Points, ivf: IvfIndex, sample: Sample, tuning: Tuning) -> Measurement:
    """Steps 2 and 3."""
    packing = KeyPacking(points.total)
    keys = sample.outside
    losses, edges = miss_losses(_relative(points, packing.distances(keys)), _relative(points, sample.stakes))

    # A beam that is wider than every coarse depth is no different from one that just holds it.
    widest = max((depth.node_count for depth in coarse_depths(ivf.depths)), default=1)
    beam_widths = sorted({min(width, widest) for width in tuning.beam_widths})
    positions = points.positions_of(sample.queries)[:, None]
    neighbours = np.where(keys[:, :-1] == NONE, positions, packing.ids(keys[:, :-1]))
    query_and_neighbours = as_positions(np.hstack([positions, neighbours]))
    needed = _probes_needed(points, ivf, query_and_neighbours, tuning.max_probes, beam_widths)

    # The mean of log(r_k / r_j) is one over the intrinsic dimension (Levina and Bickel, 2004).
    nearest = nearest_of_all(sample.inside, keys, MIN_INSIDE_WIDTH, packing)
    logarithms = np.log(_relative(points, packing.distances(nearest)))
    log_ratio = (logarithms[:, -1:] - logarithms[:, :-1]).mean(axis=1)

    weights = sample.weights
    queries = points.machine.allgather(
        records(losses=losses * weights[:, None], edge=edges * weights, needed=needed, log_ratio=log_ratio)
    )
    # By beam width, the loss that probe 0, 1, ..., max_probes saves, and last the loss that no probe saves.
    saved = [
        np.bincount(queries["needed"][:, beam].ravel(), queries["losses"].ravel(), tuning.max_probes + 2)
        for beam in range(len(beam_widths))
    ]
    mean_saved = left_by_join(points.d) * np.array(saved) / (SCORED_NEIGHBOURS * queries["edge"].sum())
    # What is left after p probes is what all later ones would save: a sum from the right.
    loss = np.flip(np.flip(mean_saved[:, 1:], axis=1).cumsum(axis=1), axis=1)
    dimension = max(1 / max(queries["log_ratio"].mean(), 1 / points.d), 1)  # between 1 and d
    return Measurement(beam_widths, loss, float(dimension))


def left_by_join(d: int) -> float:
    return min(LEFT_BY_JOIN * math.sqrt(max(d / 256, 1)), 1)


def _relative(points: Points, distances: Floats) -> Floats:
    """As shares of the diameter, and neither infinite nor 0: distinct rows can be at distance 0 in float64."""
    return np.maximum(np.minimum(distances, points.diameter) / points.diameter, 1e-150)


def miss_losses(distances: Floats, stakes: Floats) -> tuple[Floats, Floats]:
    """Step 2: (queries, SCORED_NEIGHBOURS), the loss if each neighbour is missed; and each query's true edge."""
    nearest = distances[:, :1]
    j = np.arange(1, SCORED_NEIGHBOURS + 1)
    gaps = np.minimum(j * (distances[:, 1:] / distances[:, :-1] - 1), _MOST_LOSS) * nearest
    return np.minimum(gaps, np.maximum(stakes[:, None] - nearest, 0)), np.minimum(stakes, nearest[:, 0])


def loss_at_one_probe(measured: Measurement, tuning: Tuning) -> Floats:
    """For each beam width, the A of loss = A / nprobe: the mean of loss * nprobe over the nprobe that are allowed."""
    nprobes = np.arange(tuning.min_probes, tuning.max_probes + 1)
    return np.average(measured.loss[:, nprobes] * nprobes, axis=1, weights=1 / nprobes)  # each doubling counts alike


def _probes_needed(
    points: Points, ivf: IvfIndex, query_and_neighbours: Positions, max_probes: int, beam_widths: list[int]
) -> Array:
    """Step 3: by query, beam width and neighbour, the least nprobe that finds the pair, or else `max_probes` + 1.

    query_and_neighbours: (local queries, 1 + SCORED_NEIGHBOURS), a query in column 0 and then its true neighbours.
    """
    packing = node_packing(points)
    query_count, columns = query_and_neighbours.shape
    needed = np.empty((query_count, len(beam_widths), SCORED_NEIGHBOURS), np.int16)
    for batch in batches(points.machine, query_count, 2 * columns * points.taken_bytes):
        positions = query_and_neighbours[batch]
        rows = points.take(positions.ravel())
        assigned = ivf.assigned.take(positions)[..., None]
        for beam, width in enumerate(beam_widths):
            keys = nearest_lists(
                ivf.depths, rows.__getitem__, np.arange(len(rows)), max_probes + 1, width, packing.mask
            )
            # By query, column and p, the list of that point's p-th probe. At p = 0 it is mostly the assigned list.
            probed = packing.ids(keys).reshape(*positions.shape, keys.shape[1])
            query_finds = probed[:, :1] == assigned[:, 1:]
            neighbour_finds = probed[:, 1:] == assigned[:, :1]
            is_found = query_finds | neighbour_finds
            needed[batch, beam] = np.where(is_found.any(axis=2), is_found.argmax(axis=2), max_probes + 1)
        del rows
    return needed


def _cheapest(measured: Measurement, tuning: Tuning, price: float) -> tuple[int, int]:
    """Step 4: the nprobe and the beam width at which the loss and the price of the work are least together."""
    nprobes = np.arange(tuning.min_probes, tuning.max_probes + 1)
    fitted_loss = loss_at_one_probe(measured, tuning)[:, None] / nprobes  # (beam widths, nprobes), as is the work
    work = BEAM_PRICE * np.array(measured.beam_widths)[:, None] + nprobes
    over_the_aim = np.maximum(fitted_loss - _AIM * tuning.target_excess(is_cosine=False), 0)
    cost = fitted_loss + (_OVER_THE_AIM - 1) * over_the_aim + price * work
    best_beam, best_nprobe = np.unravel_index(cost.argmin(), cost.shape)
    return int(nprobes[best_nprobe]), measured.beam_widths[best_beam]


def _threshold_for(points: Points, ivf: IvfIndex, queries: LocalIndices, plan: SearchPlan, mean_probes: float) -> float:
    """Step 5: the least `min_chance`, from the plan's own up, at which the queries make at most `mean_probes` each."""
    mask = node_packing(points).mask
    candidates = nearest_lists(ivf.depths, points.local_rows, queries, plan.max_probes + 1, plan.beam_width, mask)

    # The j-th list's chance is at most 1 / j, so the last threshold leaves no query more than `mean_probes`.
    thresholds = np.geomspace(plan.pruning.min_chance, 1 / mean_probes, _THRESHOLDS_TRIED)
    probes_made = np.empty(len(thresholds), np.int64)
    for step, threshold in enumerate(thresholds):
        kept = candidates.copy()
        plan.pruning._replace(min_chance=threshold).prune(kept, queries, mask)
        probes_made[step] = np.count_nonzero(kept != NONE)
    # In hundredths of a probe, so that the sum is of whole numbers.
    over = _sum_over_ranks(points.machine, 100 * probes_made - round(100 * mean_probes) * len(queries))

    # The probes fall as the threshold rises, so the thresholds that allow too many come first.
    too_low = np.count_nonzero(over[:-1] > 0)
    return thresholds[too_low]


def _sum_over_ranks(machine: Machine, values: Ints) -> Ints:
    """An all-reduce. Two rounds."""
    return reduce_by_key(machine, np.arange(len(values)), values, np.add)
