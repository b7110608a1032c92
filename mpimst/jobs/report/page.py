"""The report's HTML. Every text of the user's passes through `escape`, or through `explorer.py` as JSON."""

from base64 import b64encode
from collections.abc import Iterator, Mapping
from hashlib import sha256
from html import escape
from importlib.resources import files
from typing import Any

import matplotlib.style
import numpy as np

from mpimst.base.units import format_size
from mpimst.jobs.report import plots
from mpimst.jobs.report.facts import Facts, TopicMap
from mpimst.jobs.summary import headlines, stages_and_total


def page(name: str, manifest: Mapping[str, Any], facts: Facts) -> str:
    lines = headlines(manifest)
    lines.setdefault("audit", "none. A run with --audit 1000 bounds how far the tree is from the exact one")
    summary = "".join(f"<dt>{escape(key)}</dt><dd>{escape(text)}</dd>" for key, text in lines.items())
    with matplotlib.style.context("default"):
        figures = "".join([*_weights(manifest, facts), *_drawings(manifest, facts)])

    topics = "<p>A run with --neighbours 15 adds topics by average linkage, which suits embeddings, and their map.</p>"
    scripts = []
    if isinstance(facts.top, TopicMap):
        from mpimst.jobs.report import explorer  # which imports Bokeh

        topics = explorer.markup(facts.top, manifest["n"])
        scripts = explorer.scripts()
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_policy(scripts)}">
<link rel="icon" href="data:,">
<style>{files(__package__).joinpath("page.css").read_text(encoding="utf-8")}</style>
<title>mpimst: {escape(name)}</title></head><body>
<h1>mpimst: {escape(name)}</h1>{topics}
<h2>The run</h2><dl>{summary}</dl><div class="pair">{figures}</div>
<h2>Stages</h2><div class="wide"><table>{"".join(_stages(manifest))}</table></div>
{"".join(f"<script>{script}</script>" for script in scripts)}
</body></html>
"""


def _policy(scripts: list[str]) -> str:
    """The page may fetch nothing, and run only these. Bokeh's WebGL library compiles its drawing commands."""
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    hashes = " ".join(f"'sha256-{b64encode(sha256(script.encode()).digest()).decode()}'" for script in scripts)
    return f"{policy}; script-src 'unsafe-eval' {hashes}" if scripts else policy


def _weights(manifest: Mapping[str, Any], facts: Facts) -> Iterator[str]:
    top = facts.top
    if not isinstance(top, TopicMap):
        yield _figure(plots.dendrogram(top), f"The top of single linkage: its last {len(top.merges)} merges.")
    caption = "The tree's edge weights, heaviest first. A step down after k - 1 edges means k well-parted groups."
    yield _figure(plots.lengths(facts, manifest["n"]), caption)


def _drawings(manifest: Mapping[str, Any], facts: Facts) -> Iterator[str]:
    where = " On the two principal axes of a sample." if manifest["d"] > 2 else ""
    tree = f"One edge in {facts.step:,} of the tree" if facts.step > 1 else "The tree"
    tour = f"One city in {facts.step:,} of the tour" if facts.step > 1 else "The tour"
    if facts.tree is not None:
        yield _figure(plots.drawing(facts.tree, "viridis_r"), f"{tree}, darker where it is heavier.{where}")
    if facts.tour is not None:
        tour_edges = np.stack([facts.tour, np.roll(facts.tour, -1, axis=0)], axis=1)
        yield _figure(plots.drawing(tour_edges, "turbo"), f"{tour}, from blue at its start to red at its end.{where}")


def _figure(png: bytes, caption: str) -> str:
    image = f'<img alt="{escape(caption)}" src="data:image/png;base64,{b64encode(png).decode()}">'
    return f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>"


def _stages(manifest: Mapping[str, Any]) -> Iterator[str]:
    """A bar is a part of the total, or of the budget."""
    stages = stages_and_total(manifest)
    budget = manifest["memory_budget"]
    wholes = stages[-1] | {"memory_peak": budget}
    forms = {"rounds": "{:,}".format, "bytes": format_size, "memory_peak": format_size, "seconds": "{:.2f} s".format}
    titles = "stage", "rounds", "traffic", f"peak memory, of {format_size(budget)}", "time"
    yield f"<tr>{''.join(f'<th>{escape(title)}</th>' for title in titles)}</tr>"
    for stage in stages:
        entries = (
            f'<td style="--part: {stage[key] / (wholes[key] or 1):.1%}">{escape(form(stage[key]))}</td>'
            for key, form in forms.items()
        )
        yield f"<tr><th>{escape(str(stage['name']))}</th>{''.join(entries)}</tr>"
