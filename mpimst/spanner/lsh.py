"""The paper's spanner: for each level t, a star on every bucket of a Euclidean locality-sensitive hash.

Two points within t of each other in one quadtree cell are joined by at most two edges, each of length at most
`stretch` * t. At one level, that fails for some pair with probability at most 1/n.

One *repetition* of the hash projects a point on a few random directions, and cuts each into *slabs* whose width is
proportional to t. A *bucket* is the points of one quadtree cell that share all their slabs. Doubling t merges slabs in
pairs, so the projections are computed once and serve all levels, and the buckets of a level nest in those above it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Ints, Records, chunks, records, run_starts
from mpimst.arrays.hashing import Rng, fingerprint, scramble
from mpimst.arrays.indices import Positions, as_positions
from mpimst.arrays.store import BLOCK_BYTES
from mpimst.geometry.distances import lengths_between
from mpimst.geometry.grid import Grid
from mpimst.geometry.lengths import edge_lengths
from mpimst.geometry.points import Points, aligned_blocks
from mpimst.mpc.batches import batches
from mpimst.mpc.machine import Machine
from mpimst.mpc.partitions import Partitions
from mpimst.mpc.scatter import Scatter
from mpimst.mpc.shares import Shape, share_of
from mpimst.mpc.sort import least_in_group
from mpimst.mpc.table import reduce_by_key

_GROUP = 8  # repetitions whose projections share a matrix product whatever the budget, so that they round alike
_SLAB_BITS = 64  # so no level drops more bits than this

# Bytes, as measured with the least batches.
_BYTES_TO_BUCKET = 240  # a point, in one repetition at one level
_BYTES_FOR_A_SLAB = 16
_BYTES_FOR_A_SEEN_PAIR = 32
_BYTES_TO_SEND = 256  # an edge
_BYTES_FOR_A_POINT = 1000
_BYTES_FOR_AN_EDGE = 300
_BYTES_FOR_A_DIRECTION = 32  # for each of its coordinates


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
        n = max(n, 2)
        width = 1 + 1 / epsilon
        near = _collision(width)  # for two points at distance t
        far = _collision(1)  # at distance width * t
        projections = math.ceil(math.log(4 * n) / math.log(near / far))  # so far points spoil at most a quarter
        success = near**projections - n * far**projections
        repetitions = math.ceil(math.log(n**3 / 2) / success)  # so each of n^2 / 2 pairs fails with chance 2 / n^3
        return cls(width + 1, width, projections, repetitions)


class _Scale(NamedTuple):
    """One level, as the hash sees it."""

    dropped_bits: int  # of a slab's number at the grid's side
    cells: Ints  # for each hashed point, the quadtree cell that its buckets stay within


def _collision(width: float) -> float:
    """The chance that two points at distance 1 share a slab of this width."""
    return math.erf(width / math.sqrt(2)) + math.sqrt(2 / math.pi) * math.expm1(-(width**2) / 2) / width


def lsh_spanner(
    machine: Machine,
    points: Points,
    distinct: Positions,
    grid: Grid,
    cells: Partitions,
    levels: Sequence[tuple[int, int]],
    family: Family,
    rng: Rng,
) -> Iterator[Records]:
    """The spanners of all levels on the points `distinct`, as batches of `u` < `v` and true `length`. Edges may repeat.

    levels: from the top down, log2 t and the level of `cells` that t's buckets stay within.

    Memory: at least one repetition's buckets for each local point, and as many more as fit a batch.
    """
    # Points that snap to one grid point share every bucket. A star joins them, and only its centre is hashed.
    leaders = _snapped_leaders(machine, points, distinct, grid)
    yield from _measured(machine, points, leaders[leaders != distinct], distinct[leaders != distinct])
    hashed = distinct[leaders == distinct]

    # A star on point 0 serves the highest levels, whose slabs are far wider than the spread of the points anyway.
    yield from _measured(machine, points, np.zeros_like(hashed[hashed > 0]), hashed[hashed > 0])
    _, first_served = math.frexp(4 * _farthest_from_point_0(machine, points) / family.width)
    levels = [(log_t, cell_level) for log_t, cell_level in levels if log_t >= grid.log_side]
    levels = [(log_t, cell_level) for log_t, cell_level in levels if cell_level != levels[0][1] or log_t < first_served]
    cell_levels = sorted({cell_level for _, cell_level in levels})
    cells_at = {cell_level: cells.find(hashed, cell_level) for cell_level in cell_levels}
    scales = [_Scale(log_t - grid.log_side, cells_at[cell_level]) for log_t, cell_level in levels]

    # Every rank has all the repetitions, so they cut alike without a round. A power of two lines up with the groups.
    fitting = machine.budget.batch_bytes // (points.share * (_BYTES_TO_BUCKET + _BYTES_FOR_A_SLAB * family.projections))
    at_once = 1 << max(fitting.bit_length() - 1, 0)
    most_seen = machine.budget.batch_bytes // _BYTES_FOR_A_SEEN_PAIR
    seen = np.empty(0, np.int64)  # sorted pairs. Most come up again and again, and measuring them is what costs
    for batch in chunks(family.repetitions, at_once):
        machine.ledger.advance("hashing", batch.start, family.repetitions)
        pairs = _stars(machine, points.length, hashed, _slabs(points, hashed, grid, family, batch, rng), scales)
        if len(seen):
            pairs = pairs[seen.take(np.searchsorted(seen, pairs), mode="clip") != pairs]
        seen = np.sort(np.concatenate([seen, pairs[: most_seen - len(seen)]]), kind="stable")
        yield from _measured(machine, points, pairs % points.length, hashed[pairs // points.length])


def _snapped_leaders(machine: Machine, points: Points, distinct: Positions, grid: Grid) -> Ints:
    """For each of `distinct`, the least point that snaps to the same grid point."""
    fingerprints = np.empty((len(points), 2), np.int64)
    for part, inside, block in aligned_blocks(points):
        fingerprints[part] = fingerprint(grid.snap(block[inside]).astype(np.int64))
    return least_in_group(machine, distinct, fingerprints[points.local_indices_of(distinct)])


def _farthest_from_point_0(machine: Machine, points: Points) -> float:
    point_0 = points.take(np.zeros(1, np.int64))
    farthest = 0.0
    for part in chunks(len(points), BLOCK_BYTES // points.taken_bytes):
        rows = points.local_rows(part)
        indices = np.arange(len(rows))
        farthest = max(farthest, lengths_between(rows, point_0, indices, np.zeros_like(indices)).max())
    return float(machine.each(farthest).max())


def _slabs(points: Points, hashed: Positions, grid: Grid, family: Family, batch: slice, rng: Rng) -> Ints:
    """(len(hashed), repetitions in `batch`, projections): the number of the slab, where t is the grid's side.

    Each level up drops one bit of that number. The random shift has a whole part, so that it is uniform at every level.
    """
    columns = _GROUP * family.projections
    slabs = np.empty((len(points), batch.stop - batch.start, family.projections), np.int64)
    for group_start in range(batch.start - batch.start % _GROUP, batch.stop, _GROUP):
        random = rng.derive(group_start)
        directions = random.derive("directions").normal(np.arange(points.d * columns)).reshape(-1, columns)
        directions /= family.width
        shift_fraction = random.derive("fraction").uniform(np.arange(columns))
        shift_whole = (random.derive("whole").bits(np.arange(columns)) >> 2).astype(np.int64)

        # The repetitions that are both in this group and in the batch.
        start = max(group_start, batch.start)
        stop = min(group_start + _GROUP, batch.stop)
        in_group = slice(start - group_start, stop - group_start)
        in_batch = slice(start - batch.start, stop - batch.start)
        for part, inside, block in aligned_blocks(points, columns):
            found = np.floor((grid.snap(block) @ directions)[inside] + shift_fraction).astype(np.int64) + shift_whole
            slabs[part, in_batch] = found.reshape(-1, _GROUP, family.projections)[:, in_group]
    return slabs[points.local_indices_of(hashed)]


def _stars(machine: Machine, n: int, hashed: Positions, slabs: Ints, scales: list[_Scale]) -> Ints:
    """The edges from each point to the centres of its buckets, where a bucket's centre is its least point.

    An edge is returned once, as one number: the point's index in `hashed`, times n, plus the centre's position.

    Buckets nest, so a point that is alone in one takes no part below it. Several levels share their three rounds, and
    their number doubles each time, as far as a batch allows.
    """
    _, repetitions, projections = slabs.shape
    slabs = slabs.reshape(-1, projections)  # an *entry* is a row of this: one point in one repetition
    factors = scramble(np.arange(1, projections + 1), salt=2).view(np.int64)  # which hash an entry's slabs to one word
    active = np.arange(len(slabs))  # the entries that are not yet alone
    pairs = np.empty(0, np.int64)
    done = 0
    while done < len(scales):
        most_active = int(machine.each(len(active)).max())
        if not most_active:
            break
        fitting = machine.budget.batch_bytes // (most_active * _BYTES_TO_BUCKET)
        taken = scales[done : done + max(min(done, fitting), 1)]
        point = active // repetitions  # its index in `hashed`

        buckets = np.empty((len(taken), len(active)), np.int64)  # a hash of the cell, repetition, level and slabs
        for row, (bits, cells) in zip(buckets, taken, strict=True):
            row[:] = scramble((cells[point] * repetitions + active % repetitions) * _SLAB_BITS + bits).view(np.int64)
            for part in chunks(len(active), 2**12):
                row[part] += (slabs.take(active[part], axis=0) >> bits) @ factors

        # One minimum over (position, -position) finds both a bucket's least point and its greatest.
        members = np.tile(hashed[point, None] * [1, -1], (len(taken), 1))
        extremes = reduce_by_key(machine, buckets.ravel(), members, np.minimum)
        least, minus_greatest = extremes.T.reshape(2, *buckets.shape)
        del buckets, members, extremes
        pairs = _sorted_distinct(np.concatenate([pairs, (point * n + least)[least != hashed[point]]]))
        active = active[least[-1] != -minus_greatest[-1]]
        done += len(taken)
    return pairs


def _sorted_distinct(values: Ints) -> Ints:
    """`np.unique`, but sorting in place."""
    values.sort()
    return values[run_starts(values)]


def rank_grid(ranks: int) -> tuple[int, int]:
    """The rows and columns of a nearly square grid of ranks, which may leave a few out."""
    rows = math.isqrt(ranks)
    return rows, ranks // rows


def _measured(machine: Machine, points: Points, u: Ints, v: Ints) -> Iterator[Records]:
    """The edges with their lengths, spread over a grid of ranks so that each sees about 2n / sqrt(ranks) points."""
    rows, columns = rank_grid(machine.ranks)
    for batch in batches(machine, len(u), _BYTES_TO_SEND, "measuring edges"):
        length = edge_lengths(machine, points, as_positions(np.stack([u[batch], v[batch]], axis=1)))
        rank = (scramble(u[batch]) % rows) * columns + scramble(v[batch], salt=1) % columns
        yield Scatter(machine, records(u=u[batch], v=v[batch], length=length), rank.astype(np.int64)).rows


def memory_need(shape: Shape, epsilon: float) -> int:
    """Bytes. A rank keeps at most a forest on the points of its row and its column in the grid of ranks."""
    forest = min(sum(share_of(shape.n, side) for side in rank_grid(shape.ranks)), shape.n)
    directions = shape.d * _GROUP * Family.of(shape.n, epsilon).projections
    return shape.share * _BYTES_FOR_A_POINT + forest * _BYTES_FOR_AN_EDGE + directions * _BYTES_FOR_A_DIRECTION
