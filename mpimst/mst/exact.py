"""The exact tree, from an approximate one and a single pass over all pairs.

A pair is light if it is nearer than the heaviest edge on the tree's path between its points. Any other pair is the
heaviest edge of a cycle, so the tree and its light pairs hold an exact tree. The better the tree, the fewer they are.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from math import isqrt
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Floats, Ints, Records, chunks, records, select
from mpimst.arrays.hashing import Rng
from mpimst.geometry.distances import lengths_between, possibly_within
from mpimst.geometry.points import Points
from mpimst.geometry.quantized import within_by_codes
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.sort import sort
from mpimst.mst.baselines import boruvka
from mpimst.mst.bottleneck import bottlenecks, histories, reaches
from mpimst.mst.graph import drop_cycles, one_level
from mpimst.mst.layers import Tree
from mpimst.mst.weights import weigh
from mpimst.spanner.brute_force import TILE
from mpimst.spanner.neighbour_lists import edges_of
from mpimst.store.checkpoint import State
from mpimst.store.stage_checkpoint import NO_STAGE_CHECKPOINT, StageCheckpoint

TIE = 1 - 2.0**-40  # a pair is light below this part of its bottleneck; nearer ties are within float64's rounding
_BAND = 8  # tiles, one below the other, that share the coding of their columns
_LONGEST_STRIPE = 16 * TILE  # so that a pair of them takes about a second


class _Stripe(NamedTuple):
    ids: Ints
    rows: Array
    histories: Records
    cores: Floats

    def cut(self, part: slice) -> "_Stripe":
        return _Stripe(self.ids[part], self.rows[part], self.histories[part], self.cores[part])


def exact_tree(
    machine: Machine,
    points: Points,
    ids: Ints,
    edges: Records,
    rng: Rng,
    checkpoint: StageCheckpoint = NO_STAGE_CHECKPOINT,
) -> Tree:
    """The exact tree, given the `edges` of any tree that joins the duplicates to the points `ids`.

    n^2 d operations in all. Memory: a history for each local point, two stripes of rows, and O(n / ranks) edges.
    """
    # An edge must have the same length as a light pair and as part of a tree, or ties would fall by when it joined one.
    points = points.as_euclidean()
    edges = weigh(machine, points, edges)
    history = Distributed(machine, histories(machine, points, edges, rng))
    order = _by_components(machine, ids, history)
    fitting = machine.budget.batch_bytes // (2 * (points.row_bytes + history.row_bytes + 256))
    size = max(min(fitting, order.share // 4, _LONGEST_STRIPE) // TILE, 1) * TILE
    stripes = -(-order.length // size)
    jobs = stripes * (stripes + 1) // 2
    kept = edges_of(edges["ends"][:, 0], edges["ends"][:, 1], edges["weight"])
    light = edges_of(ids[:0], ids[:0], np.empty(0))
    first = 0
    if state := checkpoint.open():
        kept = edges_of(**state.arrays)
        first = _job_after(state.values["done"], state.values["size"], size)
    for done in range(first, jobs, machine.ranks):
        machine.ledger.advance("pairs of stripes", done, jobs)
        job = done + machine.rank
        high = _high_stripe(job)
        starts = (job - high * (high + 1) // 2) * size, high * size
        a, b = (_fetch(points, history, order, start, size if job < jobs else 0) for start in starts)
        for found in _light_pairs(a, b, same=starts[0] == starts[1]):
            machine.heed_signals()
            light = np.concatenate([light, found])
            if len(light) > 4 * size + 2 * points.share:
                light = drop_cycles(light, "length")
        del a, b
        if machine.any(len(light) > points.share):
            edges = weigh(machine, points, boruvka(machine, one_level(points, [kept, light]), rng).edges)
            kept = edges_of(edges["ends"][:, 0], edges["ends"][:, 1], edges["weight"])
            light = light[:0].copy()
        checkpoint.mark(partial(_state, [kept, light], done + machine.ranks, size))
    del history, order
    return boruvka(machine, one_level(points, [kept, light]), rng)


def _high_stripe(job: int) -> int:
    """The jobs pair each stripe in turn with those up to itself."""
    return (isqrt(8 * job + 1) - 1) // 2


def _job_after(done: int, old_size: int, size: int) -> int:
    """The first that is left, when so many were `done` with stripes of `old_size`."""
    high = _high_stripe(done) * old_size // size
    return done if size == old_size else high * (high + 1) // 2


def _state(edges: list[Records], done: int, size: int) -> State:
    columns = {field: np.concatenate([some[field] for some in edges]) for field in ("u", "v", "length")}
    return State(columns, {"done": done, "size": size})


def _by_components(machine: Machine, ids: Ints, history: Distributed) -> Distributed:
    """The points in an order that keeps every component together, so that a tile's bottlenecks are low."""
    names = history.local["name"][ids - history.start]
    keys = {f"step{step}": names[:, step] for step in reversed(range(names.shape[1]))}
    return Distributed(machine, sort(machine, records(point=ids, **keys), *keys)["point"].copy())


def _fetch(points: Points, history: Distributed, order: Distributed, start: int, size: int) -> _Stripe:
    ids = order.take(np.arange(start, min(start + size, order.length)))
    return _Stripe(
        ids, points.take(ids), history.take(ids), points.cores.take(ids) if points.cores else np.zeros(len(ids))
    )


def _light_pairs(a: _Stripe, b: _Stripe, same: bool) -> Iterator[Records]:
    for columns in chunks(len(b.ids), TILE):
        for rows in chunks(columns.stop if same else len(a.ids), _BAND * TILE):
            yield from _light_in_band(a.cut(rows), b.cut(columns))


def _light_in_band(a: _Stripe, b: _Stripe) -> Iterator[Records]:
    """Sift the pairs by their codes. If that leaves many, halve the band; and sift a tile in float32, then float64."""
    reach = reaches(a.histories, b.histories)
    by_codes = within_by_codes(a.rows, b.rows, *reach, 32 * TILE)
    pairs = _possibly_light(a, b, [by_codes]) if by_codes else None
    if len(a.ids) > TILE and (pairs is None or len(pairs) >= 8 * TILE):
        for half in chunks(len(a.ids), -(-len(a.ids) // (2 * TILE)) * TILE):
            yield from _light_in_band(a.cut(half), b)
        return
    if pairs is None or len(pairs) >= 8 * TILE:
        pairs = _possibly_light(a, b, possibly_within(a.rows, b.rows, *reach, np.float32))
    if len(pairs) >= 8 * TILE:
        pairs = _possibly_light(a, b, possibly_within(a.rows, b.rows, *reach, np.float64))
    for part in chunks(len(pairs), 2**14):
        i, j = np.divmod(pairs[part].astype(np.int64), TILE)
        length = np.maximum(lengths_between(a.rows, b.rows, i, j), np.maximum(a.cores[i], b.cores[j]))
        yield select(edges_of(a.ids[i], b.ids[j], length), length < TIE * bottlenecks(a.histories, b.histories, i, j))


def _possibly_light(a: _Stripe, b: _Stripe, sifted: Iterable[tuple[Ints, Ints, Floats]]) -> Array:
    """Of pairs (i, j) with a least distance each, as i * TILE + j."""
    left = [np.empty(0, np.int32)]
    for i, j, at_least in sifted:
        at_least = np.maximum(at_least, np.maximum(a.cores[i], b.cores[j]))
        near = (at_least < TIE * bottlenecks(a.histories, b.histories, i, j)) & (a.ids[i] != b.ids[j])
        left.append((i * TILE + j)[near].astype(np.int32))
    return np.concatenate(left)
