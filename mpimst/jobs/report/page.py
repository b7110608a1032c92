"""The report's HTML. Every text of the user's passes through `escape`."""

from base64 import b64encode
from collections.abc import Iterator, Mapping
from html import escape
from typing import Any

import matplotlib.style
import numpy as np

from mpimst.base.units import format_size
from mpimst.jobs.report import plots
from mpimst.jobs.report.facts import Facts
from mpimst.jobs.report.topics import Topics
from mpimst.jobs.summary import headlines, stages_and_total

_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<link rel="icon" href="data:,">
<style>
body { font: 16px/1.45 system-ui, sans-serif; color: #1c2530; max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
h1, dd { overflow-wrap: anywhere } h2 { margin-top: 2rem; border-bottom: 1px solid #d5dbe1 }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .2rem 1.5rem } dd { margin: 0 }
dt, figcaption { color: #55626f } figcaption { font-size: .9rem }
.pair { display: grid; grid-template-columns: repeat(auto-fit, minmax(18rem, 1fr)); gap: 1.5rem }
figure { margin: 0 } img { width: 100%; max-width: 640px } .wide { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { text-align: right; padding: .15rem .6rem; border: 2px solid white } tr > :first-child { text-align: left }
td { background: linear-gradient(to right, #cfe3f1 var(--part), #f4f6f8 var(--part)) }
.map img { max-width: 960px; display: block } .summed tr:last-child { font-weight: 600 }
</style>"""


def page(name: str, manifest: Mapping[str, Any], facts: Facts) -> str:
    lines = headlines(manifest)
    lines.setdefault("audit", "none. A run with --audit 1000 bounds how far the tree is from the exact one")
    summary = "".join(f"<dt>{escape(key)}</dt><dd>{escape(text)}</dd>" for key, text in lines.items())
    with matplotlib.style.context("default"):
        drawings = "".join(_drawings(manifest, facts))
        clusters = _clusters(manifest, facts)
    if drawings:
        drawings = f'<h2>Tree and tour</h2><div class="pair">{drawings}</div>'
    return f"""{_HEAD}<title>mpimst: {escape(name)}</title></head><body>
<h1>mpimst: {escape(name)}</h1><dl>{summary}</dl>
<h2>Clusters</h2>{clusters}{drawings}
<h2>Stages</h2><div class="wide"><table class="summed">{"".join(_stages(manifest))}</table></div>
</body></html>
"""


def _clusters(manifest: Mapping[str, Any], facts: Facts) -> str:
    caption = "The tree's edge weights, heaviest first. A step down after k - 1 edges means k well-parted groups."
    weights = _figure(plots.lengths(facts, manifest["n"]), caption)
    top = facts.top
    if not isinstance(top, Topics):
        merges = _figure(plots.dendrogram(top), f"The top of single linkage: its last {len(top.merges)} merges.")
        hint = "A run with --neighbours 15 adds clusters by average linkage, which suits embeddings, and their map."
        return f'<p>{hint}</p><div class="pair">{merges}{weights}</div>'
    which = "the clusters" if top.found == len(top.largest) else f"the {len(top.largest)} largest clusters"
    dots = f"One row in {top.step:,}" if top.step > 1 else "The rows"
    dots += ", laid out so that neighbours lie together. Long distances and areas mean little."
    merges = _figure(plots.cluster_dendrogram(top), f"How {which} would go on to merge.")
    return f"""<p>Average linkage finds {top.found:,}, numbered as by <code>mpimst cluster --linkage average</code>.</p>
<div class="map">{_figure(plots.cluster_map(top), dots)}</div><div class="pair">{merges}{weights}</div>
<p>The sizes of {which}, and the rows of the input that have the most links within each:</p>
<div class="wide"><table>{"".join(_largest(top))}</table></div>"""


def _largest(topics: Topics) -> Iterator[str]:
    yield "<tr><th>cluster</th><th>rows</th><th>most central rows</th></tr>"
    for place, (label, size) in enumerate(topics.largest[["label", "size"]].tolist()):
        central = ", ".join(map(str, topics.central["row"][topics.central["place"] == place]))
        name = f'<th><span style="color: {plots.colour(place)}">&#9632;</span> {label}</th>'
        part = size / topics.largest["size"][0]
        yield f'<tr>{name}<td style="--part: {part:.1%}">{size:,}</td><td>{central}</td></tr>'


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
