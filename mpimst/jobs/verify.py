"""Rechecking a stored result against its input, on any number of ranks."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from mpimst.arrays import Bools, Floats, Ints, records
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import InputRows, as_input_rows, as_positions, narrowest_index
from mpimst.base.errors import InputError
from mpimst.base.options import READING, Options
from mpimst.geometry.lengths import distances_to, edge_lengths
from mpimst.geometry.points import Points, points_of
from mpimst.jobs.admission import admit, least_to_verify
from mpimst.mpc.distributed import reshared
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index, roll
from mpimst.mpc.shares import own_range
from mpimst.mpc.sort import sort
from mpimst.mst.compression import contract
from mpimst.readers.nodes import node_numbers
from mpimst.readers.shards import Shards, read_rows, survey
from mpimst.store.manifest import (
    ARCS,
    CLUMP_LINKS,
    CLUMPS,
    DISTANCES,
    EDGES,
    INDICES,
    KEPT,
    NODES,
    ORDER,
    STEPS,
    VIEW,
    WEIGHTS,
    manifest_of,
    require_checksum,
    require_kept_part,
)
from mpimst.store.result import checksum
from mpimst.store.stored import Stored
from mpimst.tsp.shortcut import measured_tour, shortcut_tour

TOLERANCE = 1e-9  # relative; it allows for another machine's order of summation
NEIGHBOUR_TOLERANCE = 1e-5
# Absolute, for each cosine weight. Unit rows are rounded, and not by every release alike: tiny weights have few digits.
_COSINE_TOLERANCE = 1e-20


class _Claims(Stored):
    """A result folder and what its manifest says. Checksums come last, as the other checks say more."""

    def __init__(self, machine: Machine, folder: Path) -> None:
        super().__init__(machine, folder)
        with manifest_of(folder) as manifest:
            names = (*READING, "paper", "stop_after", "metric", "min_samples", "neighbours")
            self.options = Options(**{name: manifest[name] for name in names if manifest.get(name) is not None})
            totals = ["mst_weight", "tour_length"] if self.options.reaches("tour") else ["mst_weight"]
            self.d = int(manifest["d"])
            self.totals = {name: float(manifest[name]) for name in totals}

    @property
    def absolute_tolerance(self) -> float:
        return _COSINE_TOLERANCE if self.options.metric == "cosine" else 0.0

    def require(self, key: str, good: Bools, fault: str) -> None:
        """Name the first row of a dataset that is not `good`. One round."""
        bad_rows = index(self.machine, len(good))[~good]
        if len(bad_rows):
            raise InputError(f"{self.folder}: {key}, row {bad_rows[0]}: {fault}")

    def require_total(self, name: str, found: float) -> None:
        if not math.isclose(found, self.totals[name], rel_tol=TOLERANCE, abs_tol=self.n * self.absolute_tolerance):
            raise InputError(f"{self.folder}: the manifest's {name} is {self.totals[name]}, but the data give {found}")


def verify(machine: Machine, folder: Path, inputs: Sequence[Path], given: Options) -> list[str]:
    """Raise InputError at the first fault, or return the datasets checked. To be called inside `machine.agreed`.

    The input is read as in the run, unless `given` says how.
    That the tree is valid is checked, and not how light it is. Memory: a rank's share of the points and the result.
    """
    with machine.stage("read"):
        claims = _Claims(machine, folder)
        reading = given if any(getattr(given, name) is not None for name in READING) else claims.options
        reading = replace(reading, metric=claims.options.metric)
        shards = survey(machine, inputs, reading)
        if (shards.n, shards.d) != (claims.n, claims.d):
            raise InputError(
                f"{folder}: is for {claims.n:,} x {claims.d:,} points, and the input has {shards.n:,} x {shards.d:,}"
            )
        admit(machine, shards, partial(least_to_verify, neighbours=claims.options.neighbours))
        points = points_of(machine, read_rows(machine, shards), reading)
        points.forget_fingerprints()
    with machine.stage("tree"):
        edges = _check_tree(machine, claims, points)
    if claims.options.reaches("euler"):
        with machine.stage("euler tour"):
            _check_euler_tour(machine, claims, edges)
    del edges
    if claims.options.reaches("tour"):
        with machine.stage("tsp tour"):
            _check_tour(machine, claims, points)
    if INDICES in claims.layouts:
        with machine.stage("neighbours"):
            _check_neighbours(machine, claims, points)
    if NODES in claims.layouts:
        _check_nodes(machine, claims, shards)
    for key in (VIEW, CLUMPS, CLUMP_LINKS):  # of these nothing exact is promised
        if key in claims.layouts:
            deque(claims.checked_blocks(key), maxlen=0)
    kept_parts = claims.manifest.get(KEPT, [])
    for part in kept_parts[slice(*own_range(machine, len(kept_parts)))]:
        require_kept_part(folder, part)
    return [*claims.layouts, *(["the kept columns"] if kept_parts else [])]


def _check_tree(machine: Machine, claims: _Claims, points: Points) -> InputRows:
    """That the edges span the points, in order and with their true weights. Returns this rank's share of them."""
    edges = as_input_rows(claims.read(EDGES))
    weights = claims.read(WEIGHTS)
    u, v = edges.T
    claims.require(EDGES, (u >= 0) & (u < v) & (v < claims.n), "is not a pair 0 <= u < v < n")

    # `verify` does not place the points, so a point's position is its input row.
    measured = points.costs(edge_lengths(machine, points, as_positions(edges)))
    if claims.options.min_samples:  # the core distances are not kept, so a weight may be anything above the distance
        measured = np.fmax(measured, weights)
    good = np.isclose(weights, measured, rtol=TOLERANCE, atol=claims.absolute_tolerance)
    claims.require(WEIGHTS, good, f"is not the distance between the input rows that {EDGES} names there")

    edge_numbers = index(machine, len(edges))
    is_in_order = _ascending(machine, weights, u, v) | (edge_numbers == 0)
    claims.require(EDGES, is_in_order, "is not in order of (weight, u, v)")

    # Each edge that the contraction follows joins two pieces.
    joined = contract(machine, edge_numbers, as_positions(edges), Rng(0)).followed
    pieces = claims.n - machine.each(len(joined)).sum()
    if pieces > 1:
        raise InputError(f"{claims.folder}: {EDGES} leaves the points in {pieces:,} pieces")
    claims.require_total("mst_weight", machine.each(measured.sum()).sum())
    claims.require_checksum(EDGES, edges)
    claims.require_checksum(WEIGHTS, weights)
    return edges


def _ascending(machine: Machine, weights: Floats, u: Ints, v: Ints) -> Bools:
    """Whether each edge comes after the one before it, by (weight, u, v). The least significant key goes first."""
    above = np.zeros(len(weights), bool)
    for key in (v, u, weights):
        before = roll(machine, key)
        above = (key > before) | ((key == before) & above)
    return above


def _check_euler_tour(machine: Machine, claims: _Claims, edges: InputRows) -> None:
    """That the arcs are a closed walk, which takes each edge once each way."""
    arcs = claims.read(ARCS)
    claims.require(ARCS, arcs[:, 0] == roll(machine, arcs[:, 1]), "does not start where the arc before it ends")
    # Sorted together, each edge must be followed by its forward arc and then its backward arc.
    pairs = np.concatenate([edges, arcs])
    kind = np.zeros(len(pairs), np.int8)  # 0 for an edge, 1 for a forward arc, and 2 for a backward one
    kind[len(edges) :] = np.where(arcs[:, 0] > arcs[:, 1], np.int8(2), np.int8(1))
    found = records(u=pairs.min(axis=1), v=pairs.max(axis=1), kind=kind)
    del pairs
    found = sort(machine, found, "u", "v", "kind")
    same = (found["u"] == roll(machine, found["u"])) & (found["v"] == roll(machine, found["v"]))
    good = (found["kind"] == index(machine, len(found)) % 3) & (same | (found["kind"] == 0))
    if machine.any(not good.all()):
        raise InputError(f"{claims.folder}: euler/arcs does not take each edge of the tree once each way")
    claims.require_checksum(ARCS, arcs)


def _check_tour(machine: Machine, claims: _Claims, points: Points) -> None:
    """That the tour takes each point once, and has the length that is claimed."""
    order = claims.read(ORDER)
    claims.require(ORDER, (order >= 0) & (order < claims.n), "is not a row of the input")
    cities = sort(machine, records(point=order, row=index(machine, len(order))), "point")
    is_repeat = (cities["point"] == roll(machine, cities["point"])) & (index(machine, len(cities)) > 0)
    if is_repeat.any():
        point, row = cities[is_repeat.argmax()].item()
        raise InputError(f"{claims.folder}: tsp/order, row {row}: visits point {point} a second time")
    # The points are not placed here, so ghost rows fill every batch, both ways, while the result is held too.
    with machine.budget.halved_batches():
        tour = measured_tour(machine, points, order)
    claims.require_total("tour_length", tour.length)
    if STEPS in claims.layouts:
        steps = claims.read(STEPS)
        good = np.isclose(steps, tour.steps, rtol=TOLERANCE, atol=claims.absolute_tolerance)
        claims.require(STEPS, good, f"is not the distance from the input row that {ORDER} names there to the next")
    if claims.options.paper:
        shortcut = shortcut_tour(machine, points, claims.read(ARCS)).cities
        shortcut = reshared(machine, shortcut, len(order))
        claims.require(ORDER, order == shortcut, "is not the shortcut of euler/arcs, as --paper says")
    claims.require_checksum(ORDER, order)
    if STEPS in claims.layouts:
        claims.require_checksum(STEPS, steps)


def _check_neighbours(machine: Machine, claims: _Claims, points: Points) -> None:
    """That they are other rows at those distances, and not that they are the nearest."""
    k = claims.options.neighbours
    lists = np.empty((len(points), 1 + k), narrowest_index(claims.n))  # a row, and then its neighbours
    lists[:, 0] = points.positions()
    are_others = np.empty(len(points), bool)
    are_distinct = np.empty(len(points), bool)
    indices = claims.store(INDICES)
    for part, block in indices.blocks():
        are_others[part] = ((block >= 0) & (block < claims.n) & (block != lists[part, :1])).all(axis=1)
        are_distinct[part] = np.diff(np.sort(block)).all(axis=1)
        lists[part, 1:] = block
    claims.require(INDICES, are_others, "names what is not another row of the input")
    claims.require(INDICES, are_distinct, "names a neighbour twice")
    indices_checksum = checksum(machine, indices)
    del indices

    measured = distances_to(points, lists)
    del lists
    are_true = np.empty(len(points), bool)
    are_in_order = np.empty(len(points), bool)
    distances = claims.store(DISTANCES)
    for part, block in distances.blocks():
        is_close = np.isclose(block, measured[part], rtol=NEIGHBOUR_TOLERANCE, atol=claims.absolute_tolerance)
        are_true[part] = is_close.all(axis=1)
        are_in_order[part] = ~(block[:, 1:] < block[:, :-1]).any(axis=1)
    claims.require(DISTANCES, are_true, f"is not the distances to the input rows that {INDICES} names there")
    claims.require(DISTANCES, are_in_order, "is not in order, nearest first")
    require_checksum(claims.folder, INDICES, indices_checksum, claims.manifest["checksums"][INDICES])
    claims.require_checksum(DISTANCES, distances)


def _check_nodes(machine: Machine, claims: _Claims, shards: Shards) -> None:
    stored = claims.read(NODES)
    given = node_numbers(machine, shards)
    if given is not None:  # the same points may come in a format that has none
        claims.require(NODES, stored == given, "is not the number of that node in the input")
    claims.require_checksum(NODES, stored)
