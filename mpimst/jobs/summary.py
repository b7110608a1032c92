"""A manifest in words, for the terminal and the report."""

import math
import re
import shlex
from collections.abc import Mapping
from typing import Any

from mpimst.base.kept import kept_names
from mpimst.base.options import MOST_EFFORT
from mpimst.base.units import format_size
from mpimst.kdtree.boxes import MOST_DIMENSIONS
from mpimst.mst.audit import CONFIDENCE
from mpimst.mst.shortcuts import are_ample

_ID = re.compile(r"left out .*?'(?P<name>(?:[\w .-]*[_ .])?(?:id|uuid|key|url|name))'", re.IGNORECASE)


def headlines(manifest: Mapping[str, Any]) -> dict[str, str]:
    """The text of each line by its label. Manifests of earlier versions lack some entries."""
    lines = {}
    if "input" in manifest:
        lines["input"] = str(manifest["input"])
    if keeping := about_keeping(manifest.get("keep"), lines.get("input", "")):
        lines["kept"] = keeping
    lines["points"] = f"{manifest['n']:,} x {manifest['d']:,}"
    lines["method"] = _method(manifest)
    if manifest["min_samples"]:
        lines["weights"] = f"{manifest['metric']}, by mutual reachability with {manifest['min_samples']} samples"
    elif manifest["metric"] != "euclidean":
        lines["weights"] = manifest["metric"]
    if manifest.get("neighbours"):
        lines["neighbours"] = f"{manifest['neighbours']} for each row"
    lines["ranks"] = f"{manifest['ranks']:,}, each with a budget of {format_size(manifest['memory_budget'])}"
    written, read, reads = (_sum_of_stages(manifest, f"scratch_{key}") for key in ("written", "read", "reads"))
    if reads:
        mean = format_size(read // reads)
        lines["scratch"] = f"{format_size(written)} written, and {format_size(read)} read at {mean} a time"
    lines["tree weight"] = f"{manifest['mst_weight']:.10g}"
    if "estimated_excess" in manifest:
        lines["accuracy"] = _accuracy(manifest)
    if manifest.get("search_capped"):
        lines["warning"] = capped_search(manifest)
    if "ratio_bound" in manifest:
        lines["audit"] = _verdict(manifest["ratio_bound"], manifest["audit"], manifest["n"])
    if manifest["tour_length"] is not None:
        lines["tour length"] = _tour_length(manifest)
    return lines


def about_keeping(keep: str | None, about_the_input: str) -> str:
    """The kept columns; or without any, advice if the readers say that they have left out an id."""
    if keep:
        return ", ".join(name for name, _ in kept_names(keep))
    left_out = _ID.search(about_the_input)
    if not left_out:
        return ""
    return f"no column. --keep {shlex.quote(left_out['name'])} would carry that id to the output"


def stages_and_total(manifest: Mapping[str, Any]) -> list[dict[str, Any]]:
    total = {key: sum(stage[key] for stage in manifest["stages"]) for key in ("rounds", "bytes", "seconds")}
    return [*manifest["stages"], {"name": "total", "memory_peak": manifest["memory_peak"], **total}]


def _sum_of_stages(manifest: Mapping[str, Any], key: str) -> int:
    return sum(stage.get(key, 0) for stage in manifest["stages"])


def _method(manifest: Mapping[str, Any]) -> str:
    """The option that chose it, and what that ran."""
    method = manifest["method"]
    if manifest.get("paper"):
        return "the paper's algorithm, as its theorem states it (--paper)"
    if method == "exact":
        return "exact: the minimum spanning tree over all pairs"
    if method == "quadtree":
        return "quadtree: the tree embedding of a randomly shifted quadtree"

    is_lsh = manifest["spanner"] == "lsh"
    if is_lsh:
        graph = "the LSH 2-hop spanners"
    elif manifest["d"] <= MOST_DIMENSIONS:
        graph = "the edges that a k-d tree finds"
    else:
        graph = "an IVF neighbour graph"
    if method == "hierarchy" and not are_ample(manifest["steps"], manifest["n"]):
        return f"hierarchy: the paper's three parts on {graph}, with --steps {manifest['steps']}"
    if method == "hierarchy" and is_lsh:
        return f"hierarchy: the paper's three parts on {graph}, each run to its end"
    return f"{method}: the minimum spanning tree of {graph}"


def _accuracy(manifest: Mapping[str, Any]) -> str:
    excess = manifest["estimated_excess"]
    recall = manifest["estimated_recall"]
    if excess is None:
        parts = ["the tree's excess was not estimated"]
    elif manifest["method"] == "exact":
        parts = ["the tree is exact"]
    else:
        parts = [f"an estimated {excess:.2%} over the exact tree"]
    if recall is not None:
        k = max(manifest["neighbours"], (manifest["min_samples"] or 1) - 1)
        parts.append(f"{recall:.1%} of the {f'{k} nearest' if k > 1 else 'nearest'} neighbours found")
    return "; ".join(parts)


def capped_search(manifest: Mapping[str, Any]) -> str:
    """What to tell a user whose manifest has `search_capped`."""
    effort = manifest["effort"]
    remedy = f"Raise --effort from {effort}" if effort < MOST_EFFORT else "Only --method exact does more"
    return f"the search stopped at its cap on work, short of the accuracy that it aims at. {remedy}"


def _tour_length(manifest: Mapping[str, Any]) -> str:
    length = manifest["tour_length"]
    weight = manifest["mst_weight"]
    # The tour is in plain distances, so its ratio to a tree of mutual reachability would mean nothing.
    if manifest["min_samples"] or not weight:
        return f"{length:.10g}"
    ratios = f"{length / weight:.3f} times the tree"
    unpolished = manifest.get("shortcut_length")
    if unpolished not in (None, length):
        ratios += f"; {unpolished / weight:.3f} before polishing"
    return f"{length:.10g} ({ratios})"


def _verdict(bound: float | None, samples: int, n: int) -> str:
    if bound is None:
        return f"{min(samples, n):,} sampled points support no bound: take more, or the tree is far from exact"
    basis = "for certain: every point was examined"
    if samples < n:
        basis = f"with {CONFIDENCE:.0%} confidence, from {samples:,} sampled points"
    # Up to four places, so that it stays a bound. `round` keeps a last bit of error from adding 0.0001.
    rounded_up = math.ceil(round(bound * 1e4, 6)) / 1e4
    return f"at most {rounded_up:.4f} times the exact tree, {basis}"
