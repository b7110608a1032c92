"""The exact tree, from an approximate one and a single pass over all pairs.

A pair is *light* if it is nearer than its bottleneck, the heaviest edge on the tree's path between its points. Any
other pair is the heaviest edge of a cycle, so the tree and its light pairs hold an exact tree. The better the tree,
the fewer they are.

The points are cut into batches, and a *job* compares two of those. Jobs are numbered through a triangle:

    job          0       1       2       3       4       5      ...
    batches    (0, 0)  (0, 1)  (1, 1)  (0, 2)  (1, 2)  (2, 2)

Within a job, a *tile* is TILE x TILE pairs, and a *band* is some tiles one below the other.
"""

import math
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from mpimst.arrays import Array, Floats, Ints, Records, chunks, records, select
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import Positions, as_positions
from mpimst.geometry.distances import lengths_between, possibly_within
from mpimst.geometry.points import Points
from mpimst.geometry.quantized import within_by_codes
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.sort import sort
from mpimst.mst.baselines import boruvka
from mpimst.mst.bottleneck import PointBatch, bottlenecks, histories, radii
from mpimst.mst.graph import drop_cycles, one_level
from mpimst.mst.layers import Tree
from mpimst.mst.weights import weigh
from mpimst.spanner.brute_force import TILE
from mpimst.spanner.neighbour_lists import edges_of
from mpimst.store.checkpoint import State
from mpimst.store.stage_checkpoint import NO_STAGE_CHECKPOINT, StageCheckpoint

TIE = 1 - 2.0**-40  # a pair is light below this part of its bottleneck; nearer ties are within float64's rounding
_BAND = 8  # tiles, one below the other, that share the coding of their columns
_LONGEST_BATCH = 16 * TILE  # so that a job takes about a second
_BYTES_BESIDE_A_ROW = 256  # in a batch: its position, its core distance, the look-ups, and its share of light pairs
# In tiles' sides: the most pairs that the quantized codes may leave of a band, and the count from which a finer filter
# is tried before they are measured.
_MOST_BY_CODES = 32
_MANY_PAIRS = 8
_MEASURED_AT_ONCE = 2**14  # pairs


def exact_tree(
    machine: Machine,
    points: Points,
    distinct: Positions,
    edges: Records,
    rng: Rng,
    checkpoint: StageCheckpoint = NO_STAGE_CHECKPOINT,
) -> Tree:
    """The exact tree, given the `edges` of any tree that joins the duplicates to the `distinct` points.

    Work: n^2 d operations in all. Rounds: about 15 for each job of a rank, and Borůvka's.
    Memory: a history for each local point, two batches of rows, and O(n / ranks) edges.
    """
    # An edge must have the same length as a light pair and as part of a tree, or ties would fall by when it joined one.
    points = points.as_euclidean()
    edges = weigh(machine, points, edges)
    history = Distributed(machine, histories(machine, points, edges, rng))
    order = _by_components(machine, distinct, history)
    size = _batch_size(points, history, order)
    jobs = _first_job(math.ceil(order.length / size))

    kept = _as_candidates(edges)  # the best tree so far
    light = edges_of(distinct[:0], distinct[:0], np.empty(0))  # found since then
    first = 0
    state = checkpoint.open()
    if state:
        kept = edges_of(**state.arrays)
        first = _job_after(state.values["done"], state.values["size"], size)

    for done in range(first, jobs, machine.ranks):
        machine.ledger.advance("pairs of batches", done, jobs)
        job = done + machine.rank
        high = _high_batch(job)
        low = job - _first_job(high)
        wanted = size if job < jobs else 0  # a rank without a job still answers the others
        a = _fetch(points, history, order, low * size, wanted)
        b = _fetch(points, history, order, high * size, wanted)
        for found in _light_pairs(a, b, same=low == high):
            machine.heed_signals()
            light = np.concatenate([light, found])
            if len(light) > 4 * size + 2 * points.share:  # seldom, since a forest is much smaller
                light = drop_cycles(light, "length")
        del a, b

        # The histories stay those of the first tree: a pair that was not light then is not light now.
        if machine.any(len(light) > points.share):
            edges = weigh(machine, points, boruvka(machine, one_level(points, [kept, light]), rng).edges)
            kept = _as_candidates(edges)
            light = light[:0].copy()
        checkpoint.mark(partial(_state, [kept, light], done + machine.ranks, size))
    del history, order
    return boruvka(machine, one_level(points, [kept, light]), rng)


def _as_candidates(edges: Records) -> Records:
    """A weighed tree's edges, in the form of a spanner's."""
    return edges_of(edges["ends"][:, 0], edges["ends"][:, 1], edges["weight"])


def _batch_size(points: Points, history: Distributed, order: Distributed) -> int:
    """In points, and a whole number of tiles. `batches` cannot cut these, since any rank may take any two of them."""
    bytes_for_a_point = points.taken_bytes + history.row_bytes + _BYTES_BESIDE_A_ROW
    fitting = points.machine.budget.batch_bytes // (2 * bytes_for_a_point)
    size = min(fitting, order.share // 4, _LONGEST_BATCH)  # four to a rank or more, so that the jobs share out evenly
    return max(size // TILE, 1) * TILE


def _first_job(high: int) -> int:
    """The number of the job (0, high)."""
    return high * (high + 1) // 2


def _high_batch(job: int) -> int:
    """The later of a job's two batches: the inverse of `_first_job`, rounded down."""
    return (math.isqrt(8 * job + 1) - 1) // 2


def _job_after(done: int, old_size: int, size: int) -> int:
    """The first job that is left, when so many were `done` with batches of `old_size`."""
    if size == old_size:
        return done
    compared = _high_batch(done) * old_size  # all pairs among so many points are done
    return _first_job(compared // size)


def _state(edges: list[Records], done: int, size: int) -> State:
    columns = {field: np.concatenate([some[field] for some in edges]) for field in ("u", "v", "length")}
    return State(columns, {"done": done, "size": size})


def _by_components(machine: Machine, distinct: Positions, history: Distributed) -> Distributed:
    """The positions in an order that keeps every component together, so that a tile's bottlenecks are low."""
    names = history.local["name"][distinct - history.start]  # (points, steps)
    keys = {f"step{step}": names[:, step] for step in reversed(range(names.shape[1]))}
    return Distributed(machine, sort(machine, records(point=distinct, **keys), *keys)["point"].copy())


def _fetch(points: Points, history: Distributed, order: Distributed, start: int, size: int) -> PointBatch:
    positions = as_positions(order.take(np.arange(start, min(start + size, order.length))))
    return PointBatch.fetched(points, history, positions)


def _light_pairs(a: PointBatch, b: PointBatch, same: bool) -> Iterator[Records]:
    """As edges. If the batches are the `same`, the tiles below the diagonal are left out."""
    for columns in chunks(len(b.positions), TILE):
        row_count = columns.stop if same else len(a.positions)
        for rows in chunks(row_count, _BAND * TILE):
            yield from _light_in_band(a.cut(rows), b.cut(columns))


def _light_in_band(a: PointBatch, b: PointBatch) -> Iterator[Records]:
    """Filter the pairs with ever finer lower bounds on their distances, and measure those that are left.

    The quantized codes come first. If they leave many, the band is halved; and a single tile is filtered in float32,
    and then in float64.
    """
    many = _MANY_PAIRS * TILE
    a_radii, b_radii = radii(a.histories, b.histories)
    by_codes = within_by_codes(a.rows, b.rows, a_radii, b_radii, _MOST_BY_CODES * TILE)
    pairs = _possibly_light(a, b, [by_codes]) if by_codes else None

    if pairs is None or len(pairs) >= many:
        if len(a.positions) > TILE:
            tiles_in_half = math.ceil(len(a.positions) / (2 * TILE))
            for half in chunks(len(a.positions), tiles_in_half * TILE):
                yield from _light_in_band(a.cut(half), b)
            return
        pairs = _possibly_light(a, b, possibly_within(a.rows, b.rows, a_radii, b_radii, np.float32))
    if len(pairs) >= many:
        pairs = _possibly_light(a, b, possibly_within(a.rows, b.rows, a_radii, b_radii, np.float64))

    for part in chunks(len(pairs), _MEASURED_AT_ONCE):
        i, j = np.divmod(pairs[part].astype(np.int64), TILE)
        length = np.maximum(lengths_between(a.rows, b.rows, i, j), np.maximum(a.cores[i], b.cores[j]))
        is_light = length < TIE * bottlenecks(a.histories, b.histories, i, j)
        yield select(edges_of(a.positions[i], b.positions[j], length), is_light)


def _possibly_light(a: PointBatch, b: PointBatch, bounded: Iterable[tuple[Ints, Ints, Floats]]) -> Array:
    """Of pairs (i, j), each with a lower bound on its distance, those that may be light: as int32 i * TILE + j."""
    left = [np.empty(0, np.int32)]
    for i, j, at_least in bounded:
        at_least = np.maximum(at_least, np.maximum(a.cores[i], b.cores[j]))
        may_be_light = at_least < TIE * bottlenecks(a.histories, b.histories, i, j)
        may_be_light &= a.positions[i] != b.positions[j]
        left.append((i * TILE + j)[may_be_light].astype(np.int32))
    return np.concatenate(left)
