"""Autotuning: choose how many IVF lists each point probes (nprobe), and the beam width, from a few sample queries.

faiss tunes for recall. Here the aim is the tree's weight, and a missed neighbour costs little if the next is about as
near. So the search is tuned for a *loss*, which estimates the fraction by which misses make the tree heavier.

1. Find the true neighbours of about 256 sample queries by brute force, at distances r_1 <= r_2 <= ... <= r_9.
2. Price each miss. A point that misses its nearest neighbour takes the second, and loses 1 - r_1 / r_2 of that edge.
   One such figure for each query would be too noisy. But where points are spread evenly in m dimensions, the gaps
   j * log(r_(j+1) / r_j) are independent and all have the mean 1 / m. So a miss of the j-th neighbour is priced at
   j * (1 - r_j / r_(j+1)), and each query gives eight samples of what a missed nearest neighbour costs.
3. Replay the search without comparing any points: a pair is found at the first probe by which either end reaches the
   other's assigned list. That gives the mean loss that is left at each beam width and nprobe.
4. That loss falls about as A / nprobe. Fit A for each beam width, which smooths the noise, and minimise

       A / nprobe + price * (nprobe + BEAM_PRICE * beam width)

   The price is the loss that one more probe for each point must save, and `--effort` sets it.
5. So far every point would make nprobe probes. Probe pruning (`probe_pruning.py`) drops those whose modelled chance of
   success is below a threshold. Start that at the chance which just pays a probe's price, and raise it until the
   sample queries make no more than PRUNED_SHARE * nprobe probes on average.

For example, with A = 0.02 and a price of 0.0002 the best nprobe is sqrt(A / price) = 10. The threshold starts at
1.6 / 10^2, and rises until a point makes at most 7.2 probes on average.

Rounds: twelve, as a rule. Memory: the rows of all sample queries, on every rank. All ranks get the same plan, and it
does not depend on their number.
"""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Floats, Ints, Selection, records
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import Positions, as_local_indices, as_positions
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.points import Points
from mpimst.geometry.quantized import Members, compare
from mpimst.mpc.batches import batches
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.table import reduce_by_key
from mpimst.spanner.beam_search import coarse_depths, nearest_lists, node_packing
from mpimst.spanner.kmeans import max_children
from mpimst.spanner.neighbour_lists import KeyPacking, NeighbourLists
from mpimst.spanner.placement import IvfIndex
from mpimst.spanner.probe_pruning import ProbePruning
from mpimst.spanner.tuning import Tuning

# The next three are empirical. benchmarks/fit_autotune.py estimates them on any data set.

# The price of one more node in the beam, in probes. It takes about as long as a probe, but the curve A / nprobe shows
# only about half of the loss that it saves.
BEAM_PRICE = 0.5
# Pruned probes find as much as nprobe probes for every point would, with this share of their number.
PRUNED_SHARE = 0.72
# A probe pays its price if its chance is at least this over nprobe^2. At the best nprobe the price is A / nprobe^2, so
# this is A over the loss that a probe saves for each unit of its chance.
BREAK_EVEN_CHANCE = 1.6

SCORED_NEIGHBOURS = 8  # of a sample query, whose misses are priced
_THRESHOLDS_TRIED = 128
_FIXED_POINT = 2**20  # ranks add whole multiples of one over this, so that the order of the sum cannot matter


class SearchPlan(NamedTuple):
    max_probes: int  # for a point, before pruning
    beam_width: int  # at the coarse depths of the k-means tree
    pruning: ProbePruning
    has_local_join: bool  # whether one step of NN-descent follows the probes


class Measurement(NamedTuple):
    """What the sample queries show."""

    beam_widths: list[int]
    loss: Floats  # (len(beam_widths), tuning.max_probes + 1): the mean loss that is left after 0, 1, 2, ... probes
    dimension: float  # the data's intrinsic dimension


def count_sample_queries(d: int) -> int:
    """On average. Comparing them with all points costs about as much as one more probe for each point."""
    return min(256, max_children(d))


def autotune(machine: Machine, points: Points, ivf: IvfIndex, radii: Floats, tuning: Tuning, rng: Rng) -> SearchPlan:
    """The search that pays best on this data. `radii` has each local point's radius, for probe pruning."""
    distinct = points.positions()
    is_sampled = rng.uniform(distinct) * ivf.assigned.length < count_sample_queries(points.d)
    queries = Distributed(machine, distinct[is_sampled])
    del distinct, is_sampled
    measured = measure(points, ivf, queries, tuning)
    nprobe, beam_width = _cheapest(measured, tuning, tuning.probe_price(points.d))

    # The loss covers the nearest neighbour alone, so a search for more always takes the local join.
    is_hard = nprobe == tuning.max_probes
    has_local_join = is_hard or tuning.core_neighbours > 1
    if is_hard:
        nprobe //= 2  # half the probes and a local join find more, and sooner

    max_probes = nprobe + tuning.spare_probes
    pruning = ProbePruning(ivf.assigned.local, radii, measured.dimension, BREAK_EVEN_CHANCE / nprobe**2)
    plan = SearchPlan(max_probes, beam_width, pruning, has_local_join)
    min_chance = _threshold_for(points, ivf, queries, plan, mean_probes=PRUNED_SHARE * nprobe)
    return plan._replace(pruning=pruning._replace(min_chance=min_chance))


def measure(points: Points, ivf: IvfIndex, queries: Distributed, tuning: Tuning) -> Measurement:
    """Steps 1 to 3, for the sample `queries`, which holds their positions."""
    packing = KeyPacking(points.total)
    keys = true_neighbours(points, queries)
    distances = packing.distances(keys).clip(1e-300)  # distinct rows can be at distance 0 in float64
    losses = np.rint(miss_losses(distances) * _FIXED_POINT)

    # A beam that is wider than every coarse depth is no different from one that just holds it.
    widest = max((depth.node_count for depth in coarse_depths(ivf.depths)), default=1)
    beam_widths = sorted({min(width, widest) for width in tuning.beam_widths})
    query_and_neighbours = as_positions(np.hstack([queries.local[:, None], packing.ids(keys[:, :-1])]))
    needed = _probes_needed(points, ivf, query_and_neighbours, tuning.max_probes, beam_widths)
    # By beam width, the loss that probe 0, 1, ..., max_probes saves, and last the loss that no probe saves.
    saved = np.array([np.bincount(probes.ravel(), losses.ravel(), tuning.max_probes + 2) for probes in needed])

    # The mean of log(r_9 / r_j) is one over the intrinsic dimension (Levina and Bickel, 2004).
    log_ratios = np.rint((np.log(distances[:, -1:]) - np.log(distances[:, :-1])) * _FIXED_POINT)

    sums = _sum_over_ranks(points.machine, np.append(saved, log_ratios.sum()).astype(np.int64))  # one message for both
    means = sums / (_FIXED_POINT * SCORED_NEIGHBOURS * max(queries.length, 1))
    mean_saved = means[:-1].reshape(saved.shape)
    mean_log_ratio = means[-1]

    # What is left after p probes is what all later ones would save: a sum from the right.
    loss = np.flip(np.flip(mean_saved[:, 1:], axis=1).cumsum(axis=1), axis=1)
    dimension = max(1 / max(mean_log_ratio, 1 / points.d), 1)  # between 1 and d
    return Measurement(beam_widths, loss, dimension)


def true_neighbours(points: Points, queries: Distributed) -> Ints:
    """(local queries, SCORED_NEIGHBOURS + 1) keys. Every rank compares all the queries with its own points."""
    packing = KeyPacking(points.total)
    width = SCORED_NEIGHBOURS + 1
    all_queries = points.machine.allgather(
        records(position=queries.local, row=points.local_rows(points.local_indices_of(queries.local)))
    )
    found = np.full((len(all_queries), width), NONE)
    query_side = Members.of(np.ascontiguousarray(all_queries["row"]), found)
    query_side = query_side._replace(ids=all_queries["position"].copy())

    # Some points from everywhere go first. In placed order alone, a neighbour list would improve at every step.
    for part, rows in points.blocks():
        for some in (rows.cut(slice(None, None, 64)), rows):
            indices = as_local_indices(np.ascontiguousarray(some.indices))
            scanned = Members(
                Selection(some.store, indices), points.start + part.start + indices, np.array([len(indices)])
            )
            compare(scanned, query_side, packing.mask)
        del rows, some, scanned

    nearest = NeighbourLists(len(queries.local), width, packing)
    is_found = found != NONE
    nearest.send(queries, np.nonzero(is_found)[0], found[is_found])
    return nearest.keys


def miss_losses(distances: Floats) -> Floats:
    """Step 2: (queries, SCORED_NEIGHBOURS), the loss if each neighbour is missed."""
    j = np.arange(1, SCORED_NEIGHBOURS + 1)
    return j * (1 - distances[:, :-1] / distances[:, 1:])


def loss_at_one_probe(measured: Measurement, tuning: Tuning) -> Floats:
    """For each beam width, the A of loss = A / nprobe: the mean of loss * nprobe over the nprobe that are allowed."""
    nprobes = np.arange(tuning.min_probes, tuning.max_probes + 1)
    return (measured.loss[:, nprobes] * nprobes).mean(axis=1)


def _probes_needed(
    points: Points, ivf: IvfIndex, query_and_neighbours: Positions, max_probes: int, beam_widths: list[int]
) -> Ints:
    """Step 3: by beam width, query and neighbour, the least nprobe that finds the pair, or else `max_probes` + 1.

    query_and_neighbours: (local queries, 1 + SCORED_NEIGHBOURS), a query in column 0 and then its true neighbours.
    """
    packing = node_packing(points)
    query_count, columns = query_and_neighbours.shape
    needed = np.empty((len(beam_widths), query_count, SCORED_NEIGHBOURS), np.int64)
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
            is_found[..., :1] |= assigned[:, :1] == assigned[:, 1:]  # two members of one list need no probe
            needed[beam, batch] = np.where(is_found.any(axis=2), is_found.argmax(axis=2), max_probes + 1)
        del rows
    return needed


def _cheapest(measured: Measurement, tuning: Tuning, price: float) -> tuple[int, int]:
    """Step 4: the nprobe and the beam width at which the loss and the price of the work are least together."""
    nprobes = np.arange(tuning.min_probes, tuning.max_probes + 1)
    fitted_loss = loss_at_one_probe(measured, tuning)[:, None] / nprobes  # (beam widths, nprobes), as is the work
    work = BEAM_PRICE * np.array(measured.beam_widths)[:, None] + nprobes
    cost = fitted_loss + price * work
    best_beam, best_nprobe = np.unravel_index(cost.argmin(), cost.shape)
    return int(nprobes[best_nprobe]), measured.beam_widths[best_beam]


def _threshold_for(points: Points, ivf: IvfIndex, queries: Distributed, plan: SearchPlan, mean_probes: float) -> float:
    """Step 5: the least `min_chance`, from the plan's own up, at which the queries make at most `mean_probes` each."""
    local_queries = points.local_indices_of(queries.local)
    mask = node_packing(points).mask
    candidates = nearest_lists(ivf.depths, points.local_rows, local_queries, plan.max_probes + 1, plan.beam_width, mask)

    # The j-th list's chance is at most 1 / j, so the last threshold leaves no query more than `mean_probes`.
    thresholds = np.geomspace(plan.pruning.min_chance, 1 / mean_probes, _THRESHOLDS_TRIED)
    probes_made = np.empty(len(thresholds), np.int64)
    for step, threshold in enumerate(thresholds):
        kept = candidates.copy()
        plan.pruning._replace(min_chance=threshold).prune(kept, local_queries, mask)
        probes_made[step] = np.count_nonzero(kept != NONE)
    probes_made = _sum_over_ranks(points.machine, probes_made)

    # The probes fall as the threshold rises, so the thresholds that allow too many come first.
    too_low = np.count_nonzero(probes_made[:-1] > mean_probes * queries.length)
    return thresholds[too_low]


def _sum_over_ranks(machine: Machine, values: Ints) -> Ints:
    """An all-reduce. Two rounds."""
    return reduce_by_key(machine, np.arange(len(values)), values, np.add)
