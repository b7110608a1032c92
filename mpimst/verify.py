"""Rechecking a stored result against its input, on any number of ranks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mpimst.arrays import Array, Bools, Floats, Ints, records
from mpimst.errors import InputError
from mpimst.geometry.points import Points, edge_lengths
from mpimst.hashing import Dice
from mpimst.io.result import checksum
from mpimst.io.shards import read_rows, survey
from mpimst.io.stored import manifest_of, read_dataset
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index, roll
from mpimst.mpc.sort import sort
from mpimst.mst.compression import contract
from mpimst.options import READING, Options
from mpimst.sizing import admit, least_to_verify
from mpimst.tsp.shortcut import tour_length

TOLERANCE = 1e-9  # relative; it allows for another machine's order of summation

_PAIRS = np.empty((0, 2), np.int64)


@dataclass(frozen=True)
class _Claims:
    """A result folder and what its manifest says."""

    machine: Machine
    folder: Path
    parts: list[str]
    n: int
    d: int
    options: Options
    totals: dict[str, float]
    checksums: dict[str, str]  # of each dataset that the result should hold

    def read(self, key: str, length: int, like: Array) -> Array:
        return read_dataset(self.machine, self.folder, self.parts, key, length, like)

    def require(self, key: str, good: Bools, fault: str) -> None:
        """Name the first row of a dataset that is not `good`. One round."""
        for row in index(self.machine, len(good))[~good][:1]:
            raise InputError(f"{self.folder}: {key}, row {row}: {fault}")

    def require_total(self, name: str, found: float) -> None:
        if not math.isclose(found, self.totals[name], rel_tol=TOLERANCE):
            raise InputError(f"{self.folder}: the manifest's {name} is {self.totals[name]}, but the data give {found}")

    def require_checksum(self, key: str, rows: Array) -> None:
        """This catches what the other checks allow, such as two equal points that changed places in the tour."""
        if checksum(self.machine, rows) != self.checksums[key]:
            raise InputError(f"{self.folder}: {key} has changed since it was written (its checksum differs)")


def verify(machine: Machine, folder: Path, inputs: Sequence[Path], given: Options) -> list[str]:
    """Raise InputError at the first fault, or return the datasets checked. To be called inside `machine.agreed`.

    The input is read as in the run, unless `given` says how.
    That the tree is valid is checked, and not how light it is. Memory: a rank's share of the points and the result.
    """
    with machine.stage("read"):
        claims = _read_claims(machine, folder)
        reading = given if any(getattr(given, name) is not None for name in READING) else claims.options
        shards = survey(machine, inputs, reading)
        if (shards.n, shards.d) != (claims.n, claims.d):
            raise InputError(
                f"{folder}: is for {claims.n:,} x {claims.d:,} points, and the input has {shards.n:,} x {shards.d:,}"
            )
        admit(machine, shards, least_to_verify(shards.n, shards.d, shards.dtype.itemsize, machine.ranks))
        points = Points(machine, read_rows(machine, shards))
    with machine.stage("tree"):
        edges = _check_tree(machine, claims, points)
    if claims.options.reaches("euler"):
        with machine.stage("euler tour"):
            _check_euler_tour(machine, claims, edges)
    if claims.options.reaches("tour"):
        with machine.stage("tsp tour"):
            _check_tour(machine, claims, points)
    return list(claims.checksums)


def _read_claims(machine: Machine, folder: Path) -> _Claims:
    with manifest_of(folder) as manifest:
        reading: dict[str, Any] = {name: str(manifest[name]) for name in READING if manifest.get(name) is not None}
        options = Options(**reading, stop_after=manifest["stop_after"])
        totals = ["mst_weight", *["tour_length"] * options.reaches("tour")]
        keys = ["mst/edges", "mst/weights", *["euler/arcs"] * options.reaches("euler")]
        keys += ["tsp/order"] * options.reaches("tour")
        return _Claims(
            machine,
            folder,
            list(manifest["parts"]),
            int(manifest["n"]),
            int(manifest["d"]),
            options,
            {name: float(manifest[name]) for name in totals},
            {key: manifest["checksums"][key] for key in keys},
        )


def _check_tree(machine: Machine, claims: _Claims, points: Points) -> Ints:
    edges = claims.read("mst/edges", claims.n - 1, _PAIRS)
    weights = claims.read("mst/weights", claims.n - 1, np.empty(0))
    u, v = edges.T
    claims.require("mst/edges", (u >= 0) & (u < v) & (v < claims.n), "is not a pair 0 <= u < v < n")
    true = edge_lengths(machine, points, edges)
    good = np.isclose(weights, true, rtol=TOLERANCE, atol=0)
    claims.require("mst/weights", good, "is not the distance between the input rows that mst/edges names there")
    ids = index(machine, len(edges))
    claims.require("mst/edges", _ascending(machine, weights, u, v) | (ids == 0), "is not in order of (weight, u, v)")
    joined = contract(machine, ids, edges, Dice(0)).followed
    if (left := claims.n - machine.each(len(joined)).sum()) > 1:
        raise InputError(f"{claims.folder}: mst/edges leaves the points in {left:,} pieces")
    claims.require_total("mst_weight", machine.each(true.sum()).sum())
    claims.require_checksum("mst/edges", edges)
    claims.require_checksum("mst/weights", weights)
    return edges


def _ascending(machine: Machine, weights: Floats, u: Ints, v: Ints) -> Bools:
    above = np.zeros(len(weights), bool)
    for key in (v, u, weights):
        before = roll(machine, key)
        above = (key > before) | ((key == before) & above)
    return above


def _check_euler_tour(machine: Machine, claims: _Claims, edges: Ints) -> None:
    arcs = claims.read("euler/arcs", 2 * claims.n - 2, _PAIRS)
    claims.require("euler/arcs", arcs[:, 0] == roll(machine, arcs[:, 1]), "does not start where the arc before it ends")
    # Sorted together, each edge must be followed by its forward arc and then its backward arc.
    pairs = np.concatenate([edges, arcs])
    kind = np.concatenate([np.zeros(len(edges), np.int8), (1 + (arcs[:, 0] > arcs[:, 1])).astype(np.int8)])
    found = records(u=pairs.min(axis=1), v=pairs.max(axis=1), kind=kind)
    del pairs
    found = sort(machine, found, "u", "v", "kind")
    same = (found["u"] == roll(machine, found["u"])) & (found["v"] == roll(machine, found["v"]))
    good = (found["kind"] == index(machine, len(found)) % 3) & (same | (found["kind"] == 0))
    if machine.any(not good.all()):
        raise InputError(f"{claims.folder}: euler/arcs does not take each edge of the tree once each way")
    claims.require_checksum("euler/arcs", arcs)


def _check_tour(machine: Machine, claims: _Claims, points: Points) -> None:
    order = claims.read("tsp/order", claims.n, np.empty(0, np.int64))
    claims.require("tsp/order", (order >= 0) & (order < claims.n), "is not a row of the input")
    visits = sort(machine, records(point=order, row=index(machine, len(order))), "point")
    again = (visits["point"] == roll(machine, visits["point"])) & (index(machine, len(visits)) > 0)
    for point, row in visits[again][:1].tolist():
        raise InputError(f"{claims.folder}: tsp/order, row {row}: visits point {point} a second time")
    claims.require_total("tour_length", tour_length(machine, points, order))
    claims.require_checksum("tsp/order", order)
