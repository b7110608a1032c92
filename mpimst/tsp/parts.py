"""Ways to divide the tour's cities into parts. The borders are random, so that they move from sweep to sweep.

Throughout, `order` is this rank's share of the tour, as positions, and a result has an entry for each of those cities.
Memory: linear in the local cities.
"""

import math

import numpy as np

from mpimst.arrays import HIGHEST, Bools, Floats, Ints, chunks, records
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import Positions, as_local_indices
from mpimst.geometry.distances import widen
from mpimst.geometry.points import Points
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index
from mpimst.mpc.sort import Sorting
from mpimst.mpc.table import reduce_by_key
from mpimst.tsp.shortcut import tour_edge_lengths

_RUN = 4  # consecutive cities that go to one tile, so that a fragment has edges that a move can remove
_SAMPLE_EVERY = 8  # points, in `count_kept_together`
_VALUES_AT_ONCE = 2**16  # coordinates that are widened together to be projected


def stretches(machine: Machine, local_length: int, count: int, rng: Rng) -> Ints:
    """Cut a cyclic sequence into `count` stretches, from a random start. Returns each local element's. One round."""
    lengths = machine.each(local_length)
    total = int(lengths.sum())
    shift = int(rng.uniform(np.zeros(1, np.int64))[0] * total)
    first = lengths[: machine.rank].sum() + shift
    stretch_length = -(-total // count)
    return (first + np.arange(local_length)) % total // stretch_length


def tiles(machine: Machine, points: Points, order: Positions, count: int, rng: Rng) -> Ints:
    """Each city's tile, of `count` equally full ones in a random plane. 11 rounds.

    A tile holds all the strands of the tour that cross it. The plane is cut by x into about √count strips, and the
    strips, laid end to end, by y.
    """
    x, y = _sortable_projection(machine, points, order[::_RUN], rng).T
    by_x = Sorting(machine, records(x=x), "x")
    strip = by_x.reverse(stretches(machine, len(by_x.rows), math.isqrt(count), rng.derive("x")))
    by_y = Sorting(machine, records(strip=strip, y=y), "strip", "y")
    tile_of_run = by_y.reverse(stretches(machine, len(by_y.rows), count, rng.derive("y")))
    return tile_of_run.repeat(_RUN)[: len(order)]


def ends_of_longest_edges(machine: Machine, points: Points, order: Positions, count: int) -> Bools:
    """Whether each city is an end of one of the `count` longest tour edges."""
    lengths = tour_edge_lengths(machine, points, order)
    longest_first = Sorting(machine, records(key=-lengths.view(np.int64)), "key")  # lengths sort as their bits do
    is_long = longest_first.reverse(index(machine, len(longest_first.rows)) < count)  # the edge that leads to each city
    table = Distributed(machine, is_long)
    next_is_long = table.take((table.ids() + 1) % table.length)
    return is_long | next_is_long


def count_kept_together(
    machine: Machine, points: Points, order: Positions, divisions: Ints, partners: Positions
) -> Ints:
    """For each way to divide the tour, how many of a sample of points share a part with their partner. Three rounds.

    divisions: by city, its part in each of the ways.
    partners: by local index of `points`, a position or -1.
    """
    sample = as_local_indices(np.flatnonzero(partners >= 0)[::_SAMPLE_EVERY])
    asked = np.concatenate([points.positions_of(sample), partners[sample]])
    # Each city gives its parts under its position. The sample asks for its own and its partners', by giving -1.
    given = np.vstack([np.full((len(asked), divisions.shape[1]), -1), divisions])
    answers = reduce_by_key(machine, np.concatenate([asked, order]), given, np.maximum)
    is_together = answers[: len(sample)] == answers[len(sample) : len(asked)]
    return machine.allgather(is_together.sum(axis=0, keepdims=True)).sum(axis=0)


def random_plane(d: int, rng: Rng) -> Floats:
    """A (d, 2) matrix that projects onto a random plane. Its columns are orthonormal, unless d is 1."""
    gaussian = rng.normal(np.arange(2 * max(d, 2))).reshape(-1, 2)
    return np.linalg.qr(gaussian)[0][:d]


def _sortable_projection(machine: Machine, points: Points, positions: Positions, rng: Rng) -> Ints:
    """The two coordinates of each of these points in a random plane, as integers that sort as the coordinates do."""
    plane = random_plane(points.d, rng)
    projected = np.empty((len(points), 2))
    for chunk in chunks(len(projected), _VALUES_AT_ONCE // points.d):
        projected[chunk] = widen(points.local_rows(chunk)) @ plane
    bits = Distributed(machine, projected).take(positions).view(np.int64)
    return np.where(bits < 0, bits ^ HIGHEST, bits)  # the bits of negative floats run the wrong way
