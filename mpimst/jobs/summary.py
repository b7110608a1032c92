"""A manifest in words, for the terminal and the report."""

import math
from collections.abc import Mapping
from typing import Any

from mpimst.base.units import format_size
from mpimst.mst.audit import CONFIDENCE


def headlines(manifest: Mapping[str, Any]) -> dict[str, str]:
    weight, length, shortcut = manifest["mst_weight"], manifest["tour_length"], manifest.get("shortcut_length")
    lines = {"input": str(manifest["input"])} if "input" in manifest else {}
    lines["points"] = f"{manifest['n']:,} x {manifest['d']:,}"
    if manifest["metric"] != "euclidean" or manifest["min_samples"]:
        reach = f", by mutual reachability with {manifest['min_samples']} samples" if manifest["min_samples"] else ""
        lines["weights"] = f"{manifest['metric']}{reach}"
    if manifest.get("neighbours"):
        lines["neighbours"] = f"{manifest['neighbours']} for each row"
    lines["ranks"] = f"{manifest['ranks']:,}, each with a budget of {format_size(manifest['memory_budget'])}"
    lines["tree weight"] = f"{weight:.10g}"
    if "ratio_bound" in manifest:
        lines["audit"] = _verdict(manifest["ratio_bound"], manifest["audit"], manifest["n"])
    if length is not None:
        weight *= not manifest["min_samples"]  # the tour is in plain distances, so the ratio would mean nothing
        before = f"; {shortcut / weight:.3f} before polishing" if weight and shortcut not in (None, length) else ""
        lines["tour length"] = f"{length:.10g}" + (f" ({length / weight:.3f} times the tree{before})" if weight else "")
    return lines


def stages_and_total(manifest: Mapping[str, Any]) -> list[dict[str, Any]]:
    total = {key: sum(stage[key] for stage in manifest["stages"]) for key in ("rounds", "bytes", "seconds")}
    return [*manifest["stages"], {"name": "total", "memory_peak": manifest["memory_peak"], **total}]


def _verdict(bound: float | None, samples: int, n: int) -> str:
    if bound is None:
        return f"{min(samples, n):,} sampled points support no bound: take more, or the tree is far from exact"
    basis = "for certain: every point was examined"
    if samples < n:
        basis = f"with {CONFIDENCE:.0%} confidence, from {samples:,} sampled points"
    return f"at most {math.ceil(round(bound * 1e4, 6)) / 1e4:.4f} times the exact tree, {basis}"
