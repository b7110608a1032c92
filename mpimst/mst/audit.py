"""How far a tree is from the exact one, from the exact distances of a sample of its points.

Let b(u, v) be the heaviest edge on the tree's path from u to v, and let a point's gain be the most by which
b(u, v) exceeds the distance to any v. Each point but one has an edge to its parent in the exact tree, and the b of
those edges add up to at least the tree's weight. So the tree's excess is at most the sum of the gains.

The same holds within each band of lengths. There the excess is also at most the largest gain times the number of
tree edges that reach into the band. That spares a cluster from paying once a point for one long bridge.
"""

import math
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Floats, Ints, Records, chunks, records
from mpimst.arrays.hashing import Rng
from mpimst.geometry.distances import distances, lengths_between, tile_need
from mpimst.geometry.points import Points
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import Shape
from mpimst.mpc.sort import sort
from mpimst.mpc.sums import exact_sum
from mpimst.mpc.table import reduce_by_key
from mpimst.mst import bottleneck
from mpimst.mst.bottleneck import bottlenecks, histories, reaches
from mpimst.store.checkpoint import State
from mpimst.store.stage_checkpoint import NO_STAGE_CHECKPOINT, StageCheckpoint

CONFIDENCE = 0.95
_ERRORS = 1.96  # standard errors: each of the two estimates may fail one time in forty
_UNSEEN = 3  # points of a kind that the sample should hold on average, and misses one time in twenty
BATCH = 256  # samples, and local points, on each side of a product
_PRODUCT_ERROR = 2e-3  # relative, and twice what `distances` promises

_BYTES_FOR_A_PAIR = 100


def audit(
    machine: Machine,
    points: Points,
    ids: Ints,
    edges: Records,
    samples: int,
    rng: Rng,
    checkpoint: StageCheckpoint = NO_STAGE_CHECKPOINT,
) -> float | None:
    """A bound on the weight of `edges` over the exact tree's, or None if the sample supports none.

    `ids` are this rank's points that repeat no other. With all of them in the sample, the bound is certain.
    2 * samples * n * d operations. Memory: a history for each local point, and a batch of rows.
    """
    weights = Distributed(machine, edges["weight"].copy())
    weight = exact_sum(machine, weights.local)
    if not weight:
        return 1.0
    history = Distributed(machine, histories(machine, points, edges, rng))
    drawn = Distributed(
        machine, sort(machine, records(lot=rng.derive("lot").uniform(ids), point=ids), "lot")["point"].copy()
    )
    heavier = np.append(0, 2 ** np.arange((weights.length - 1).bit_length()))  # edges above each band's top
    tops = weights.take(weights.length - 1 - heavier)
    moments = _Moments(len(tops) + 1)
    if state := checkpoint.open():
        moments.restore(state)
    total = min(samples, drawn.length)
    while moments.count < total:
        machine.ledger.advance("examining samples", moments.count, total)
        sample = drawn.take(np.arange(moments.count, min(moments.count + BATCH, total)))
        found = reduce_by_key(machine, sample, _examine(points, ids, history, sample, tops), np.maximum)
        moments.add(np.abs(found) / weight)
        checkpoint.mark(moments.state)
    exact = _least_exact(moments, drawn.length, np.append(heavier[1:], weights.length))
    return max(1 / exact, 1.0) if exact > 0 else None


class _Batch(NamedTuple):
    """Some points, with all that the audit needs of them."""

    ids: Ints
    rows: Array
    histories: Records
    cores: Floats


def _examine(points: Points, ids: Ints, history: Distributed, sample: Ints, tops: Floats) -> Floats:
    """Against this rank's points, each sampled point's gain in each band; and last, minus its nearest distance.

    A product's rounding depends on which points share a batch. So it only chooses the pairs, which are then measured.
    """
    cores = points.cores.take(sample) if points.cores else np.zeros(len(sample))
    sampled = _Batch(sample, points.take(sample), history.take(sample), cores)
    gains = np.zeros((len(tops), len(sample)))
    nearest = np.full(len(sample), np.inf)
    for part in chunks(len(ids), BATCH):
        places = ids[part] - points.start
        cores = points.cores.local[places] if points.cores else np.zeros(len(places))
        others = _Batch(ids[part], points.local.take(places, axis=0), history.local.take(places), cores)
        least = _least_weights(points, sampled, others)

        # The pair with the least bound comes first, which leaves few others that may be nearer.
        i = np.flatnonzero(least.min(axis=1) < nearest)
        np.minimum.at(nearest, i, _weights(points, sampled, others, i, least[i].argmin(axis=1)))
        i, j = np.divmod(np.flatnonzero(least < nearest[:, None]), len(places))
        np.minimum.at(nearest, i, _weights(points, sampled, others, i, j))

        reach = np.maximum.outer(*reaches(sampled.histories, others.histories))
        i, j = np.divmod(np.flatnonzero(least < reach), len(places))
        far = bottlenecks(sampled.histories, others.histories, i, j)
        may_gain = least[i, j] < far
        i = i[may_gain]
        near = _weights(points, sampled, others, i, j[may_gain])
        _raise_gains(gains, tops, i, near, far[may_gain])
    return np.vstack([gains, -nearest]).T


def _least_weights(points: Points, a: _Batch, b: _Batch) -> Floats:
    """A lower bound on the weight of each pair, by one product. Infinite from a point to itself."""
    least = distances(a.rows, b.rows)
    least *= 1 - _PRODUCT_ERROR
    if points.cores:
        least = np.maximum(least, np.maximum.outer(a.cores, b.cores))
    least[a.ids[:, None] == b.ids] = np.inf
    return points.costs(least)


def _weights(points: Points, a: _Batch, b: _Batch, i: Ints, j: Ints) -> Floats:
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
        self.sums, self.largest, self._products = (
            np.array(state.values[key]) for key in ("sums", "largest", "products")
        )

    def total(self, factors: Floats, n: int) -> tuple[float, float]:
        """The estimate for n points, and its margin."""
        mean = float(factors @ self.sums) / self.count
        variance = max(float(factors @ self._products @ factors) / self.count - mean**2, 0)
        return n * mean, n * _ERRORS * math.sqrt(variance / max(self.count - 1, 1) * (1 - self.count / n))


def _least_exact(moments: _Moments, n: int, edges_in_band: Ints) -> float:
    """The least that the exact tree weighs, as a part of this one: by the gains, or by the nearest neighbours."""
    summed = moments.sums[:-1] * n / moments.count
    capped = moments.largest[:-1] * edges_in_band
    counted = np.divide(capped, summed, out=np.ones_like(summed), where=capped < summed)
    excess, margin = moments.total(np.append(counted, 0), n)
    neighbours, their_margin = moments.total(np.append(np.zeros_like(counted), 1), n)
    unseen = _UNSEEN / moments.count * (1 - moments.count / n)  # each is charged one edge of average length
    return max(1 - excess - margin, (neighbours - their_margin) * (1 - 1 / n)) - unseen


def memory_need(shape: Shape) -> int:
    return bottleneck.memory_need(shape) + tile_need(min(shape.n, BATCH), shape.d, shape.itemsize, _BYTES_FOR_A_PAIR)
