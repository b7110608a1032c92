#!/usr/bin/env python3
"""Estimate the empirical constants of autotune.py and probe_pruning.py in mpimst/spanner, beside their values there.

    fit_autotune.py DATA... [--points N] [--queries Q] [--effort E] [--fan-out F]

Each DATA is a folder of HDF5 shards. On one rank, this builds its IVF index, finds the true neighbours of some queries,
and replays the search for them. The loss is autotune.py's. Every estimate follows its constant's definition:

    PRUNED_SHARE        the pruned probes that lose no more than nprobe probes for every point, over nprobe
    steepness           that at which this share is least (the code's figure is its cap), and that over the dimension
    BREAK_EVEN_CHANCE   the A of loss = A / nprobe, over the loss that the unlikely probes save for each unit of chance
    BEAM_PRICE          the time of one more node in the beam over that of one more probe, times the share of a wider
                        beam's saving that the fitted curve shows

BEAM_PRICE needs an idle machine, and a k-means tree with a coarse depth wider than the narrowest beam. That takes
about half a million points, or a smaller --fan-out. Without one it is nan. All the estimates need data that is large or
hard enough for the fewest probes to miss some neighbours: otherwise there is almost no loss to fit.
"""

import argparse
import math
import time
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from jobs import read_points
from mpi4py import MPI

from mpimst.arrays import Bools, Floats, Ints
from mpimst.arrays.hashing import Rng
from mpimst.geometry.points import Points, first_equal_rows
from mpimst.host.budget import Budget
from mpimst.mpc.machine import Machine
from mpimst.spanner import autotune, kmeans, probe_pruning
from mpimst.spanner.beam_search import nearest_lists, node_packing
from mpimst.spanner.flat_depths import flatten
from mpimst.spanner.ivf import search_radii
from mpimst.spanner.list_trees import search_within_lists
from mpimst.spanner.neighbour_lists import KeyPacking, NeighbourLists
from mpimst.spanner.placement import IvfIndex, place
from mpimst.spanner.probes import probe_lists
from mpimst.spanner.sample import Sample, draw_samples
from mpimst.spanner.tuning import Tuning

BUDGET = 2**32
STEEPNESSES = np.geomspace(0.5, 32, 25)  # that are tried


class Indexed(NamedTuple):
    points: Points
    ivf: IvfIndex
    radii: Floats  # by position
    sample: Sample


class Estimates(NamedTuple):
    beam_price: float
    pruned_share: float
    break_even_chance: float
    steepness: float
    steepness_per_dimension: float


class Replay:
    """The probes that each query and each of its true neighbours could make, and the pairs that those would find.

    Arrays over probes have the shape (queries, 1 + neighbours, probes), with the query itself in column 0.
    """

    def __init__(self, indexed: Indexed, beam_width: int, tuning: Tuning) -> None:
        points, ivf, radii, sample = indexed
        self.tuning = tuning
        packing = KeyPacking(points.total)
        losses, edges = autotune.miss_losses(packing.distances(sample.outside).clip(1e-300), sample.stakes)
        self.losses = losses * sample.weights[:, None] / (edges * sample.weights).mean()
        self.losses *= autotune.left_by_join(points.d)
        positions = np.column_stack([sample.queries, packing.ids(sample.outside[:, :-1])])

        nodes = node_packing(points)
        count = autotune.with_spare_probes(tuning.max_probes) + 1
        keys = nearest_lists(ivf.depths, points.local_rows, positions.ravel(), count, beam_width, nodes.mask)
        keys = keys.reshape(*positions.shape, -1)
        probed = nodes.ids(keys)
        assigned = ivf.assigned.local[positions][..., None]
        self.is_probe = (probed >= 0) & (probed != assigned)
        self.query_finds = probed[:, :1] == assigned[:, 1:]
        self.neighbour_finds = probed[:, 1:] == assigned[:, :1]

        distances = nodes.distances(keys).clip(1e-300)
        nearest = distances[..., :1]
        gaps = (distances - nearest) * (1 + nearest / distances)
        self.relative_gaps = np.where(probed >= 0, gaps, 0) / radii[positions][..., None].clip(1e-300)
        self.j = np.arange(1, keys.shape[-1] + 1)

    def chances(self, steepness: float, max_probes: int) -> Floats:
        """By the model of probe_pruning.py; 0 for a probe that is never made."""
        chances = np.exp(-steepness * self.relative_gaps) / self.j
        return np.where(self.is_probe & (self.j <= max_probes + 1), chances, 0)

    def best_finder(self, scores: Floats) -> Floats:
        """For each pair, the highest score of a probe that finds it, or 0 if none does."""
        by_query = np.where(self.query_finds, scores[:, :1], 0).max(axis=2)
        by_neighbour = np.where(self.neighbour_finds, scores[:, 1:], 0).max(axis=2)
        return np.maximum(by_query, by_neighbour)

    def loss_of(self, pairs: Bools) -> float:
        """The mean loss, if these are missed."""
        return float(self.losses[pairs].sum() / self.losses.size)

    def pruned_share(self, steepness: float) -> float:
        """The mean over the nprobe that autotuning may choose. A share is 1 where pruning cannot match the loss."""
        shares = []
        for nprobe in self.nprobes():
            unpruned = self.chances(0, nprobe)
            allowed_loss = self.loss_of(self.best_finder(unpruned) == 0)
            chances = self.chances(steepness, autotune.with_spare_probes(nprobe))

            # Raising the threshold loses the pairs in the order of their best chance. Stop before too much is lost.
            best = self.best_finder(chances).ravel()
            order = np.argsort(best)
            lost = self.losses.ravel()[order].cumsum() / self.losses.size
            threshold = best[order][np.searchsorted(lost[:-1], allowed_loss * (1 + 1e-9), side="right")]
            made = np.count_nonzero(chances[:, 0] >= threshold) / len(chances)
            shares.append(made / nprobe if threshold > 0 else 1.0)
        return float(np.mean(shares))

    def saving_per_chance(self, steepness: float) -> float:
        """Over the unlikely probes, which are those whose chance is below the highest threshold that can be chosen."""
        chances = self.chances(steepness, self.tuning.max_probes)
        highest = 1 / (autotune.PRUNED_SHARE * self.tuning.min_probes)
        best = self.best_finder(chances)
        own = chances[:, 0]
        return ratio(self.loss_of((best > 0) & (best < highest)), own[own < highest].sum() / len(own))

    def nprobes(self) -> Ints:
        """A few that span the range."""
        return np.geomspace(self.tuning.min_probes, self.tuning.max_probes, 5).round().astype(np.int64)


def ratio(numerator: float, denominator: float) -> float:
    """nan where the data gave nothing to measure."""
    return float(numerator / denominator) if denominator > 0 else math.nan


def build_index(rows: np.ndarray, query_count: int, tuning: Tuning) -> Indexed:
    machine = Machine(MPI.COMM_SELF, Budget(BUDGET, 1))
    points = Points(machine, rows)
    points, _, ivf = place(machine, points, first_equal_rows(machine, points), Rng(0))
    if not ivf.depths:
        raise SystemExit(f"{len(rows)} points make a single IVF list, so there is nothing to fit")
    inside = NeighbourLists(len(points), tuning.inside_width, KeyPacking(points.total))
    trees = search_within_lists(points, ivf, inside)
    with patch("mpimst.spanner.sample.TUNING_QUERIES", query_count):
        widths = [autotune.SCORED_NEIGHBOURS + 1, 1]
        sample, _ = draw_samples(points, ivf.assigned.local, inside, trees.stakes, widths, Rng(0))
    radii = search_radii(inside, trees.longest, tuning)
    flatten(ivf, trees.lists, trees.means)
    return Indexed(points, ivf, radii, sample)


def search_seconds(indexed: Indexed, nprobe: int, beam_width: int, tuning: Tuning) -> float:
    """Processor time of the probes without pruning: the less of two runs, since the first may link kernels."""
    points, ivf, radii, _ = indexed
    no_pruning = probe_pruning.ProbePruning(ivf.assigned.local, np.full_like(radii, np.inf), 1, 1e-9)
    plan = autotune.SearchPlan(nprobe, beam_width, no_pruning, tuning.margin)
    seconds = []
    for _ in range(2):
        outside = NeighbourLists(points.length, tuning.outside_width, KeyPacking(points.total))
        began = time.process_time()
        probe_lists(points, ivf, plan, outside, tuning, np.zeros(len(points), bool), lambda: None)
        seconds.append(time.process_time() - began)
    return min(seconds)


def beam_price(indexed: Indexed, measured: autotune.Measurement, tuning: Tuning) -> float:
    """Between the narrowest beam and the widest, at the greatest nprobe, where the beam matters most."""
    narrow = measured.beam_widths[0]
    wide = measured.beam_widths[-1]
    if narrow == wide:
        return math.nan
    few = tuning.min_probes
    many = tuning.max_probes
    base = search_seconds(indexed, few, narrow, tuning)
    for_a_node = (search_seconds(indexed, few, wide, tuning) - base) / (wide - narrow)
    for_a_probe = (search_seconds(indexed, many, narrow, tuning) - base) / (many - few)

    fitted = autotune.loss_at_one_probe(measured, tuning) / many
    real = measured.loss[:, many]
    return ratio(for_a_node, for_a_probe) * ratio(fitted[0] - fitted[-1], real[0] - real[-1])


def fit(rows: np.ndarray, query_count: int, tuning: Tuning) -> Estimates:
    indexed = build_index(rows, query_count, tuning)
    points, ivf, radii, sample = indexed
    measured = autotune.measure(points, ivf, sample, tuning)
    replay = Replay(indexed, measured.beam_widths[-1], tuning)

    # The other constants work with the code's steepness, so they are estimated at that.
    steepness = probe_pruning.ProbePruning(ivf.assigned.local, radii, measured.dimension, 1).steepness
    best_steepness = float(min(STEEPNESSES, key=replay.pruned_share))
    loss_at_one_probe = autotune.loss_at_one_probe(measured, tuning)[-1]
    return Estimates(
        beam_price=beam_price(indexed, measured, tuning),
        pruned_share=replay.pruned_share(steepness),
        break_even_chance=ratio(loss_at_one_probe, replay.saving_per_chance(steepness)),
        steepness=best_steepness,
        steepness_per_dimension=best_steepness / measured.dimension,
    )


def show(name: str, estimates: Estimates) -> None:
    columns = [f"{value:{len(field)}.2f}" for field, value in estimates._asdict().items()]
    print(f"{name:12}", *columns, sep="  ", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, nargs="+")
    parser.add_argument("--points", type=int, help="use only the first so many")
    parser.add_argument("--queries", type=int, default=2000)
    parser.add_argument("--effort", type=int, default=Tuning().effort)
    parser.add_argument("--fan-out", type=int, default=kmeans.MAX_FAN_OUT, help="the most children of a k-means node")
    arguments = parser.parse_args()

    print(f"{'':12}", *Estimates._fields, sep="  ")
    in_the_code = Estimates(
        autotune.BEAM_PRICE,
        autotune.PRUNED_SHARE,
        autotune.BREAK_EVEN_CHANCE,
        probe_pruning.MAX_STEEPNESS,
        probe_pruning.STEEPNESS_PER_DIMENSION,
    )
    show("the code", in_the_code)
    with patch.object(kmeans, "MAX_FAN_OUT", arguments.fan_out):
        for folder in arguments.data:
            rows = read_points(folder)[: arguments.points].copy()
            show(folder.name, fit(rows, arguments.queries, Tuning(arguments.effort)))


if __name__ == "__main__":
    main()
