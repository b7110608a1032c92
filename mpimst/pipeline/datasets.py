"""From the values of a run's stages, which name points by position, to a result's datasets, which name input rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mpimst.arrays.hashing import Rng
from mpimst.geometry.points import Points
from mpimst.geometry.view import view
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import roll
from mpimst.store.manifest import ARCS, DISTANCES, EDGES, INDICES, ORDER, STEPS, VIEW, WEIGHTS
from mpimst.store.result import Dataset


def datasets_of(machine: Machine, found: Mapping[str, Any], seed: int, with_view: bool) -> dict[str, Dataset]:
    """This rank's part of each dataset, from the values `found` for the keys of `outline`. A stage of a few rounds."""
    points: Points = found["points"]
    edges = found["tree"].edges  # weighing has given them their input rows, u and v
    arrays: dict[str, Dataset] = {EDGES: np.stack([edges["u"], edges["v"]], axis=1), WEIGHTS: edges["weight"].copy()}
    if "graph" in found:
        arrays[INDICES], arrays[DISTANCES] = found["graph"]
    with machine.unstoppable(), machine.stage("input rows"):
        if "arcs" in found:
            heads = points.input_rows_at(found["arcs"][:, 1])
            arrays[ARCS] = np.stack([roll(machine, heads), heads], axis=1)  # an arc starts where the last one ends
        if "tour" in found:
            arrays[ORDER] = points.input_rows_at(found["tour"].cities)
            arrays[STEPS] = found["tour"].steps
        if with_view:
            arrays[VIEW] = view(points, Rng(seed).derive("view"))
    return arrays


def totals_of(found: Mapping[str, Any]) -> dict[str, float | None]:
    """The manifest's entries for the same values."""
    totals = {"mst_weight": found["tree"].weight, "tour_length": None, "shortcut_length": None}
    if "tour" in found:
        totals["tour_length"] = found["tour"].length
        totals["shortcut_length"] = found["shortcut"].length
    if "bound" in found:
        totals["ratio_bound"] = found["bound"]
    return totals
