"""Ways to deal the tour's stops into `count` parts. Their borders are random."""

import math

import numpy as np

from mpimst.arrays import HIGHEST, Bools, Floats, Ints, chunks, records
from mpimst.arrays.hashing import Rng
from mpimst.geometry.distances import widen
from mpimst.geometry.points import Points
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index
from mpimst.mpc.sort import Sorting
from mpimst.mpc.table import reduce_by_key
from mpimst.tsp.shortcut import leg_lengths

RUN = 4  # consecutive stops that stay together in a tile


def stretches(machine: Machine, length: int, count: int, rng: Rng) -> Ints:
    """Each part is one stretch of a cyclic sequence, of which this rank has `length` elements. One round."""
    lengths = machine.each(length)
    total = int(lengths.sum())
    first = lengths[: machine.rank].sum() + int(rng.uniform(np.zeros(1, np.int64))[0] * total)
    return (first + np.arange(length)) % total // -(-total // count)


def tiles(machine: Machine, points: Points, order: Ints, count: int, rng: Rng) -> Ints:
    """Each part is a tile of a random plane, and holds all the strands of the tour that cross it. 11 rounds."""
    x, y = _projected(machine, points, order[::RUN], rng).T
    by_x = Sorting(machine, records(x=x), "x")
    column = by_x.back(stretches(machine, len(by_x.rows), math.isqrt(count), rng.derive("x")))
    by_y = Sorting(machine, records(column=column, y=y), "column", "y")
    return by_y.back(stretches(machine, len(by_y.rows), count, rng.derive("y"))).repeat(RUN)[: len(order)]


def beside_longest(machine: Machine, points: Points, order: Ints, legs: int) -> Bools:
    """The stops at the ends of the tour's longest legs, wherever those lie."""
    lengths = leg_lengths(machine, points, order)
    by_length = Sorting(machine, records(key=-lengths.view(np.int64)), "key")
    after = Distributed(machine, by_length.back(index(machine, len(by_length.rows)) < legs))
    return after.local | after.take((after.ids() + 1) % after.length)


def kept_together(machine: Machine, points: Points, order: Ints, parts: Ints, partners: Ints) -> Ints:
    """For each column of `parts`, how many points share a part with their one of `partners`. Three rounds."""
    asking = np.flatnonzero(partners >= 0)[::8]
    keys = np.concatenate([points.start + asking, partners[asking], order])
    told = np.vstack([np.full((2 * len(asking), parts.shape[1]), -1), parts])
    own, other, _ = np.split(reduce_by_key(machine, keys, told, np.maximum), [len(asking), 2 * len(asking)])
    return machine.allgather((own == other).sum(axis=0, keepdims=True)).sum(axis=0)


def random_plane(d: int, rng: Rng) -> Floats:
    return np.linalg.qr(rng.normal(np.arange(2 * max(d, 2))).reshape(-1, 2))[0][:d]


def _projected(machine: Machine, points: Points, ids: Ints, rng: Rng) -> Ints:
    """As integers, in the order of the two coordinates."""
    plane, found = random_plane(points.d, rng), np.empty((len(points.local), 2))
    for part in chunks(len(found), 2**16 // points.d):
        found[part] = widen(points.local[part]) @ plane
    bits = Distributed(machine, found).take(ids).view(np.int64)
    return np.where(bits < 0, bits ^ HIGHEST, bits)
