"""How far a tree is from the exact one, from the exact distances of a sample of its points.

Let b(u, v) be the heaviest edge on the tree's path from u to v, and let a point's gain be the most by which
b(u, v) exceeds the distance to any v. Each point but one has an edge to its parent in the exact tree, and the b of
those edges add up to at least the tree's weight. So the tree's excess is at most the sum of the gains.

The same holds within each band of lengths. There the excess is also at most the largest gain times the number of
tree edges that reach into the band. That spares a cluster from paying once a point for one long bridge.
"""

import math

import numpy as np

from mpimst.arrays import Floats, Ints, Records, chunks, records
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import Positions, as_local_indices, as_positions
from mpimst.geometry.distances import distances, lengths_between, tile_need
from mpimst.geometry.points import Points
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import Shape
from mpimst.mpc.sort import sort
from mpimst.mpc.sums import exact_sum
from mpimst.mpc.table import reduce_by_key
from mpimst.mst.bottleneck import PointBatch, bottlenecks, radii
from mpimst.mst.histories import Histories
from mpimst.store.checkpoint import State
from mpimst.store.stage_checkpoint import NO_STAGE_CHECKPOINT, StageCheckpoint

CONFIDENCE = 0.95
_ERRORS = 1.96  # standard errors: each of the two estimates may fail one time in forty
_UNSEEN = 3  # points of a kind that the sample should hold on average, and misses one time in twenty
BATCH = 256  # samples, and local points, on each side of a product
_PRODUCT_ERROR = 2e-3  # relative, and twice what `distances` promises

# For a point, the tree included: while its history is made, and while the samples are examined. Measured peaks.
_BYTES_TO_COMPRESS = 290
_BYTES_TO_EXAMINE = 200
_BYTES_FOR_A_PAIR = 100  # of a product, with all the temporaries of `_examine`: a measured peak


def audit(
    machine: Machine,
    points: Points,
    distinct: Positions,
    edges: Records,
    samples: int,
    rng: Rng,
    checkpoint: StageCheckpoint = NO_STAGE_CHECKPOINT,
) -> float | None:
    """A bound on the weight of the weighed tree `edges` over the exact tree's, or None if the sample supports none.

    `distinct` are this rank's points that repeat no other. With all of them in the sample, the bound is certain.
    Work: 2 * samples * n * d operations. Rounds: the histories', and about ten for each BATCH of samples.
    It passes over the local rows in order, once for each of those. Memory: `memory_need`.
    """
    weights = Distributed(machine, edges["weight"].copy())
    tree_weight = exact_sum(machine, weights.local)
    if not tree_weight:
        return 1.0
    history = Histories(points, edges["ends"], weights)
    drawn = _in_random_order(machine, distinct, rng)

    # The bands, heaviest first: 0, 1, 2, 4, 8, ... edges lie above their tops. Each ends at the next one's top.
    edges_above = np.append(0, 2 ** np.arange((weights.length - 1).bit_length()))
    tops = weights.take(weights.length - 1 - edges_above)
    edges_reaching_in = np.append(edges_above[1:], weights.length)

    moments = _Moments(len(tops) + 1)  # a column for each band's gain, and one for the nearest neighbour's weight
    state = checkpoint.open()
    if state:
        moments.restore(state)
    total = min(samples, drawn.length)
    while moments.count < total:
        machine.ledger.advance("examining samples", moments.count, total)
        sample = as_positions(drawn.take(np.arange(moments.count, min(moments.count + BATCH, total))))
        found = reduce_by_key(machine, sample, _examine(points, distinct, history, sample, tops), np.maximum)
        moments.add(np.abs(found) / tree_weight)
        checkpoint.mark(moments.state)
    exact = _least_exact(moments, drawn.length, edges_reaching_in)
    return max(1 / exact, 1.0) if exact > 0 else None


def _in_random_order(machine: Machine, distinct: Positions, rng: Rng) -> Distributed:
    """The positions by random priority, so that any prefix is a sample."""
    shuffled = sort(machine, records(priority=rng.derive("lot").uniform(distinct), point=distinct), "priority")
    return Distributed(machine, shuffled["point"].copy())


def _examine(points: Points, distinct: Positions, history: Histories, sample: Positions, tops: Floats) -> Floats:
    """Compare the sample, which all ranks share, with this rank's points. Returns (samples, bands + 1).

    A row has the point's gain in each band, and then minus the weight to its nearest, so that one maximum over the
    ranks reduces them all.
    A product's rounding depends on which points share a batch. So it only chooses the pairs, which are then measured.
    """
    sampled = PointBatch.fetched(points, history, sample)
    gains = np.zeros((len(tops), len(sample)))
    nearest = np.full(len(sample), np.inf)
    for part in chunks(len(distinct), BATCH):
        others = _local_batch(points, history, distinct[part])
        width = len(others.positions)
        least = _least_weights(points, sampled, others)  # (samples, width)

        # The pair with the least bound comes first, which leaves few others that may be nearer.
        i = np.flatnonzero(least.min(axis=1) < nearest)
        np.minimum.at(nearest, i, _weights(points, sampled, others, i, least[i].argmin(axis=1)))
        i, j = np.divmod(np.flatnonzero(least < nearest[:, None]), width)
        np.minimum.at(nearest, i, _weights(points, sampled, others, i, j))

        # A pair gains only if it weighs less than its bottleneck, of which the radii are a cheap upper bound.
        radius = np.maximum.outer(*radii(sampled.histories, others.histories))
        i, j = np.divmod(np.flatnonzero(least < radius), width)
        far = bottlenecks(sampled.histories, others.histories, i, j)
        may_gain = least[i, j] < far
        i = i[may_gain]
        near = _weights(points, sampled, others, i, j[may_gain])
        _raise_gains(gains, tops, i, near, far[may_gain])
    return np.vstack([gains, -nearest]).T


def _local_batch(points: Points, history: Histories, positions: Positions) -> PointBatch:
    local = as_local_indices(positions - points.start)
    cores = points.cores.local[local] if points.cores else np.zeros(len(local))
    return PointBatch(positions, points.local_rows(local), history.local.take(local), cores)


def _least_weights(points: Points, a: PointBatch, b: PointBatch) -> Floats:
    """A lower bound on the weight of each pair, by one product. Infinite from a point to itself."""
    least = distances(a.rows, b.rows)
    least *= 1 - _PRODUCT_ERROR
    if points.cores:
        least = np.maximum(least, np.maximum.outer(a.cores, b.cores))
    least[a.positions[:, None] == b.positions] = np.inf
    return points.costs(least)


def _weights(points: Points, a: PointBatch, b: PointBatch, i: Ints, j: Ints) -> Floats:
    lengths = lengths_between(a.rows, b.rows, i, j)
    return points.costs(np.maximum(lengths, np.maximum(a.cores[i], b.cores[j])))


def _raise_gains(gains: Floats, tops: Floats, sampled: Ints, near: Floats, far: Floats) -> None:
    """In each band, to the part of it that lies between a pair's weight `near` and its bottleneck `far`."""
    for band, top, bottom in zip(gains, tops, np.append(tops[1:], 0), strict=True):
        if len(sampled) and near.min() < top and far.max() > bottom:
            np.maximum.at(band, sampled, far.clip(bottom, top) - near.clip(bottom, top))


class _Moments:
    """Enough about the sampled points' columns to bound any weighted sum of them over all points."""

    def __init__(self, columns: int) -> None:
        self.count = 0
        self.sums = np.zeros(columns)
        self.largest = np.zeros(columns)
        self._products = np.zeros((columns, columns))

    def add(self, rows: Floats) -> None:
        self.count += len(rows)
        self.sums += rows.sum(axis=0)
        self.largest = np.maximum(self.largest, rows.max(axis=0))
        self._products += rows.T @ rows

    def state(self) -> State:
        sums = {"sums": self.sums, "largest": self.largest, "products": self._products}
        return State({}, {"count": self.count} | {key: array.tolist() for key, array in sums.items()})

    def restore(self, state: State) -> None:
        self.count = state.values["count"]
        self.sums = np.array(state.values["sums"])
        self.largest = np.array(state.values["largest"])
        self._products = np.array(state.values["products"])

    def total(self, factors: Floats, n: int) -> tuple[float, float]:
        """The estimate of the columns' sum over all n points, each column times its factor; and its margin of error."""
        mean = float(factors @ self.sums) / self.count
        variance = max(float(factors @ self._products @ factors) / self.count - mean**2, 0)
        unsampled = 1 - self.count / n  # the correction for a sample without replacement
        standard_error = math.sqrt(variance / max(self.count - 1, 1) * unsampled)
        return n * mean, n * _ERRORS * standard_error


def _least_exact(moments: _Moments, n: int, edges_reaching_in: Ints) -> float:
    """The least that the exact tree weighs, as a part of this one: by the gains, or by the nearest neighbours."""
    # A band's excess is at most the sum of its gains, and at most its largest gain for each edge that reaches into it.
    summed = moments.sums[:-1] * n / moments.count
    capped = moments.largest[:-1] * edges_reaching_in
    counted = np.divide(capped, summed, out=np.ones_like(summed), where=capped < summed)
    excess, margin = moments.total(np.append(counted, 0), n)
    by_gains = 1 - excess - margin

    # In any tree, each point but the root has an edge of its own, which weighs at least that to its nearest.
    to_nearest, margin = moments.total(np.append(np.zeros_like(counted), 1), n)
    by_neighbours = (to_nearest - margin) * (1 - 1 / n)

    unseen = _UNSEEN / moments.count * (1 - moments.count / n)  # each is charged one edge of average length
    return max(by_gains, by_neighbours) - unseen


def memory_need(shape: Shape) -> int:
    product = tile_need(min(shape.n, BATCH), shape.d, shape.itemsize, _BYTES_FOR_A_PAIR)
    return max(shape.share * _BYTES_TO_COMPRESS, shape.share * _BYTES_TO_EXAMINE + product)
