"""A few points whose nearest neighbours are found by brute force, to tell how many cells each point should visit."""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Floats, Ints, RowStore, Selection, records
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import as_local_indices
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.points import Points
from mpimst.geometry.quantized import Members, compare
from mpimst.mpc.batches import batches
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.table import reduce_by_key
from mpimst.spanner.beam_search import coarse_levels, nearest_cells, node_packing
from mpimst.spanner.kmeans import max_children
from mpimst.spanner.neighbour_lists import KeyPacking, NeighbourLists
from mpimst.spanner.placement import Cells
from mpimst.spanner.probe_pruning import Prospects
from mpimst.spanner.tuning import Tuning

NEAREST = 8  # of a probe's neighbours, whose loss is counted
_PRICE_OF_A_BEAM = 0.5  # a coarse cell takes as long as a visit, but the fit shows only half of what it saves
_SHARE = 0.72  # of evenly dealt visits, which find as much if they go to the best prospects
_SLIMMEST = 1.6  # over the square of those visits: the chance below which none pays
_CHANCES = 128  # that are tried
_UNIT = 2**20  # sums are of integers, which add in any order


class Pilot(NamedTuple):
    visits: int  # at most, for a point
    beam: int
    prospects: Prospects
    introduces: bool  # the neighbours that the visits have found


def count_probes(d: int) -> int:
    """On average. They cost about as much as one more visit for each point."""
    return min(256, max_children(d))


def fly_pilot(machine: Machine, points: Points, cells: Cells, reach: Floats, tuning: Tuning, rng: Rng) -> Pilot:
    """As much work as pays, by the probes' loss. Twelve rounds, as a rule.

    A probe that misses its j-th neighbour loses j times the gap to the next. Each of those stands for the gap after
    the nearest, which is what a miss costs the tree, and all together are far less noisy than the nearest alone.
    """
    ids = cells.home.ids()
    packing = KeyPacking(points.length)
    most = tuning.max_probes
    probes = Distributed(machine, ids[rng.uniform(ids) * cells.home.length < count_probes(points.d)])
    keys = _true_neighbours(machine, points, ids, probes, packing)
    distances = packing.distances(keys).clip(1e-300)
    losses = np.rint(np.arange(1, NEAREST + 1) * (1 - distances[:, :-1] / distances[:, 1:]) * _UNIT).ravel()
    growth = np.rint((np.log(distances[:, -1:]) - np.log(distances[:, :-1])) * _UNIT).sum()

    widest = max((level.length for level in coarse_levels(cells.levels)), default=1)
    beams = sorted({min(beam, widest) for beam in tuning.beams})
    turns = _turns(points, cells, np.hstack([probes.local[:, None], packing.ids(keys[:, :-1])]), most, beams)
    sums = np.append([np.bincount(turn.ravel(), losses, most + 2) for turn in turns], growth).astype(np.int64)
    means = reduce_by_key(machine, np.arange(len(sums)), sums, np.add) / (_UNIT * NEAREST * max(probes.length, 1))
    left = means[:-1].reshape(len(beams), -1)[:, :0:-1].cumsum(axis=1)[:, ::-1]  # by beam and visits
    dimension = max(1 / max(means[-1], 1 / points.d), 1)  # by Levina and Bickel's estimate (2004)
    even, beam = _cheapest(left, beams, tuning, tuning.price(points.d))
    introduces = even == most or tuning.core_neighbours > 1  # the visits are priced by the nearest neighbour alone
    if even == most:  # then half the visits and the introductions find more, and sooner
        even //= 2
    prospects = Prospects(cells.home.local, reach, dimension, _SLIMMEST / even**2)
    pilot = Pilot(even + tuning.spare_probes, beam, prospects, introduces)
    return _rationed(points, cells, probes, pilot, _SHARE * even)


def _rationed(points: Points, cells: Cells, probes: Distributed, pilot: Pilot, mean: float) -> Pilot:
    """With its least chance raised until the probes make no more than this `mean` of visits."""
    places = probes.local - points.start
    mask = node_packing(points).mask
    keys = nearest_cells(cells.levels, points.local, places, pilot.visits + 1, pilot.beam, mask)
    chances = np.geomspace(pilot.prospects.least_chance, 1 / mean, _CHANCES)
    made = np.empty(_CHANCES, np.int64)
    for step, chance in enumerate(chances):
        left = keys.copy()
        pilot.prospects._replace(least_chance=chance).strike(left, places, mask)
        made[step] = np.count_nonzero(left != NONE)
    made = reduce_by_key(points.machine, np.arange(_CHANCES), made, np.add)
    chance = chances[np.count_nonzero(made[:-1] > mean * probes.length)]
    return pilot._replace(prospects=pilot.prospects._replace(least_chance=chance))


def _cheapest(losses: Floats, beams: list[int], tuning: Tuning, price: float) -> tuple[int, int]:
    """The visits and the beam with the least loss and price together.

    Loss falls about as one over the visits. That curve is fitted, since single values are noisy.
    """
    counts = np.arange(tuning.min_probes, tuning.max_probes + 1)
    at_one_visit = (losses[:, counts] * counts).mean(axis=1, keepdims=True)
    costs = at_one_visit / counts + price * np.add.outer(_PRICE_OF_A_BEAM * np.array(beams), counts)
    beam, chosen = divmod(int(costs.argmin()), len(counts))
    return int(counts[chosen]), beams[beam]


def _true_neighbours(machine: Machine, points: Points, ids: Ints, probes: Distributed, packing: KeyPacking) -> Ints:
    """For each local probe, the keys of one more than NEAREST. Every rank compares all probes with its own points."""
    every = machine.allgather(records(id=probes.local, row=points.local.take(probes.local - points.start, axis=0)))
    found = np.full((len(every), NEAREST + 1), NONE)
    targets = Members.of(np.ascontiguousarray(every["row"]), found)._replace(ids=every["id"].copy())
    ids = np.concatenate([ids[::64], ids])  # first some from everywhere, or the lists would improve at every step
    compare(
        Members(Selection(RowStore.of(points.local), as_local_indices(ids - points.start)), ids, np.array([len(ids)])),
        targets,
        packing.mask,
    )
    nearest = NeighbourLists(len(probes.local), NEAREST + 1, packing)
    nearest.send(probes, np.nonzero(found != NONE)[0], found[found != NONE])
    return nearest.keys


def _turns(points: Points, cells: Cells, ids: Ints, most: int, beams: list[int]) -> Ints:
    """For each beam, at how many visits the first of each row of `ids` would meet each other; `most` + 1 if at none."""
    packing = node_packing(points)
    turns = np.empty((len(beams), len(ids), NEAREST), np.int64)
    for batch in batches(points.machine, len(ids), 2 * ids.shape[1] * points.row_bytes):
        rows = points.take(ids[batch].ravel())
        homes = cells.home.take(ids[batch])[..., None]
        for of_beam, beam in zip(turns, beams, strict=True):
            keys = nearest_cells(cells.levels, rows, np.arange(len(rows)), most + 1, beam, packing.mask)
            near = packing.ids(keys).reshape(*ids[batch].shape, keys.shape[1])
            met = (near[:, :1] == homes[:, 1:]) | (near[:, 1:] == homes[:, :1])
            met[..., :1] |= homes[:, :1] == homes[:, 1:]
            of_beam[batch] = np.where(met.any(axis=2), met.argmax(axis=2), most + 1)
        del rows
    return turns
