"""The paper's spanner: for each level t, a star on every bucket of a Euclidean locality-sensitive hash.

Two points within t of each other in one quadtree cell are joined by at most two edges, each of length at most
`stretch` * t. At one level, that fails for some pair with probability at most 1/n.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mpimst.arrays import Ints, Records, chunks, records, run_starts
from mpimst.arrays.hashing import Rng, fingerprint, scramble
from mpimst.geometry.distances import lengths_between
from mpimst.geometry.grid import Grid
from mpimst.geometry.points import Points, aligned_blocks, edge_lengths
from mpimst.mpc.batches import batches
from mpimst.mpc.machine import Machine
from mpimst.mpc.partitions import Partitions
from mpimst.mpc.scatter import Scatter
from mpimst.mpc.shares import Shape, share_of
from mpimst.mpc.sort import least_in_group
from mpimst.mpc.table import reduce_by_key

_GROUP = 8  # hashes whose projections share a product, whatever the budget
_BYTES_TO_BUCKET, _BYTES_TO_SEND = 240, 256

_BYTES_FOR_A_POINT, _BYTES_FOR_AN_EDGE, _BYTES_FOR_A_DIRECTION = 1000, 300, 32


@dataclass(frozen=True)
class Family:
    """Hashes that cut each of `projections` Gaussian directions into slabs of `width` * t (Datar et al., 2004)."""

    stretch: float
    width: float
    projections: int
    repetitions: int

    @classmethod
    def of(cls, n: int, epsilon: float) -> "Family":
        """A stretch of 2 + 1/epsilon, for about n^epsilon * log n repetitions.

        A repetition serves a near pair if the two share a bucket that holds no point beyond (stretch - 1) * t.
        """
        width, n = 1 + 1 / epsilon, max(n, 2)
        near, far = _collision(width), _collision(1)
        projections = math.ceil(math.log(4 * n) / math.log(near / far))
        success = near**projections - n * far**projections
        return cls(width + 1, width, projections, math.ceil(math.log(n**3 / 2) / success))


def _collision(width: float) -> float:
    """The chance that two points at distance 1 share a slab."""
    return math.erf(width / math.sqrt(2)) + math.sqrt(2 / math.pi) * math.expm1(-(width**2) / 2) / width


def lsh_spanner(
    machine: Machine,
    points: Points,
    ids: Ints,
    grid: Grid,
    cells: Partitions,
    levels: Sequence[tuple[int, int]],
    family: Family,
    rng: Rng,
) -> Iterator[Records]:
    """The spanners of all levels on the points `ids`, as batches of `u` < `v` and true `length`. An edge may repeat.

    `levels` lists, from the top down, log2 t and the level of `cells` that t's buckets stay within.
    Memory: at least one repetition's buckets for each local point, and as many more as fit a batch.
    """
    leaders = _snapped_leaders(machine, points, ids, grid)
    yield from _measured(machine, points, leaders[leaders != ids], ids[leaders != ids])
    ids = ids[leaders == ids]
    yield from _measured(machine, points, np.zeros_like(ids[ids > 0]), ids[ids > 0])
    # That star on point 0 serves the highest levels, whose slabs are far wider than the points anyway.
    served = 4 * _radius(machine, points) / family.width
    levels = [(log_t, cell) for log_t, cell in levels if log_t >= grid.log_side]
    levels = [(log_t, cell) for log_t, cell in levels if cell != levels[0][1] or log_t < math.frexp(served)[1]]
    cell_of_point = {cell: cells.find(ids, cell) for cell in sorted({cell for _, cell in levels})}
    scales = [(log_t - grid.log_side, cell_of_point[cell]) for log_t, cell in levels]
    at_once = machine.budget.batch_bytes // (points.share * (_BYTES_TO_BUCKET + 16 * family.projections))
    seen = ids[:0]
    for batch in chunks(family.repetitions, 1 << max(at_once.bit_length() - 1, 0)):
        machine.ledger.advance("hashing", batch.start, family.repetitions)
        pairs = _stars(machine, points.length, ids, _slabs(points, ids, grid, family, batch, rng), scales)
        if len(seen):  # most edges come up again and again, and measuring is what costs
            pairs = pairs[seen.take(np.searchsorted(seen, pairs), mode="clip") != pairs]
        seen = np.sort(np.concatenate([seen, pairs[: machine.budget.batch_bytes // 32 - len(seen)]]), kind="stable")
        yield from _measured(machine, points, pairs % points.length, ids[pairs // points.length])


def _snapped_leaders(machine: Machine, points: Points, ids: Ints, grid: Grid) -> Ints:
    prints = np.empty((len(points.local), 2), np.int64)
    for part, inside, block in aligned_blocks(points):
        prints[part] = fingerprint(grid.snap(block[inside]).astype(np.int64))
    return least_in_group(machine, ids, prints[ids - points.start])


def _radius(machine: Machine, points: Points) -> float:
    """The distance from point 0 to the farthest."""
    places = np.arange(len(points.local))
    farthest = lengths_between(points.local, points.take(np.zeros(1, np.int64)), places, 0 * places).max(initial=0)
    return float(machine.each(farthest).max())


def _slabs(points: Points, ids: Ints, grid: Grid, family: Family, batch: slice, rng: Rng) -> Ints:
    """By point, repetition and projection, the slab where t is the grid's side. Each level up drops a bit."""
    count = _GROUP * family.projections
    slabs = np.empty((len(points.local), batch.stop - batch.start, family.projections), np.int64)
    for first in range(batch.start - batch.start % _GROUP, batch.stop, _GROUP):
        own = rng.derive(first)
        directions = own.derive("directions").normal(np.arange(points.d * count)).reshape(-1, count) / family.width
        fraction = own.derive("fraction").uniform(np.arange(count))
        whole = (own.derive("whole").bits(np.arange(count)) >> 2).astype(np.int64)
        start, stop = max(first, batch.start), min(first + _GROUP, batch.stop)
        for part, inside, block in aligned_blocks(points, count):
            found = np.floor((grid.snap(block) @ directions)[inside] + fraction).astype(np.int64) + whole
            found = found.reshape(-1, _GROUP, family.projections)
            slabs[part, start - batch.start : stop - batch.start] = found[:, start - first : stop - first]
    return slabs[ids - points.start]


def _stars(machine: Machine, n: int, ids: Ints, slabs: Ints, scales: list[tuple[int, Ints]]) -> Ints:
    """Each point's centres, the least ids of its buckets, as distinct numbers: its place in `ids` * n + the centre.

    Buckets nest, so a point that is alone in one takes no part below it. The levels that share their three rounds
    double each time, as far as a batch allows.
    """
    repetitions, projections = slabs.shape[1:]
    slabs, factors = slabs.reshape(-1, projections), scramble(np.arange(projections + 1), salt=2).view(np.int64)
    active, pairs, done = np.arange(len(slabs)), [ids[:0]], 0
    while done < len(scales) and (most := int(machine.each(len(active)).max())):
        taken = scales[done : done + max(min(done, machine.budget.batch_bytes // (most * _BYTES_TO_BUCKET)), 1)]
        place = active // repetitions
        buckets = np.empty((len(taken), len(active)), np.int64)
        for row, (bits, cell) in zip(buckets, taken, strict=True):
            row[:] = scramble((cell[place] * repetitions + active % repetitions) * 64 + bits).view(np.int64)
            for part in chunks(len(active), 2**12):
                row[part] += (slabs.take(active[part], axis=0) >> bits) @ factors[1:]
        members = np.tile(ids[place, None] * [1, -1], (len(taken), 1))
        least, minus_most = reduce_by_key(machine, buckets.ravel(), members, np.minimum).T.reshape(2, *buckets.shape)
        del buckets, members
        pairs = [_distinct(np.concatenate([*pairs, (place * n + least)[least != ids[place]]]))]
        active, done = active[least[-1] != -minus_most[-1]], done + len(taken)
    return pairs[0]


def _distinct(values: Ints) -> Ints:
    values.sort()
    return values[run_starts(values)]


def rank_grid(ranks: int) -> tuple[int, int]:
    return math.isqrt(ranks), ranks // math.isqrt(ranks)


def _measured(machine: Machine, points: Points, u: Ints, v: Ints) -> Iterator[Records]:
    """The edges with their lengths, dealt over a grid of ranks so that each sees about 2n / sqrt(ranks) points."""
    rows, columns = rank_grid(machine.ranks)
    for batch in batches(machine, len(u), _BYTES_TO_SEND, "measuring edges"):
        length = edge_lengths(machine, points, np.stack([u[batch], v[batch]], axis=1))
        rank = scramble(u[batch]) % rows * columns + scramble(v[batch], salt=1) % columns
        yield Scatter(machine, records(u=u[batch], v=v[batch], length=length), rank.astype(np.int64)).rows


def memory_need(shape: Shape, epsilon: float) -> int:
    """A rank keeps at most a forest on the points of its row and its column in the grid of ranks."""
    forest = min(sum(share_of(shape.n, side) for side in rank_grid(shape.ranks)), shape.n)
    directions = shape.d * _GROUP * Family.of(shape.n, epsilon).projections
    return shape.share * _BYTES_FOR_A_POINT + forest * _BYTES_FOR_AN_EDGE + directions * _BYTES_FOR_A_DIRECTION
