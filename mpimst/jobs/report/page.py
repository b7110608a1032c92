"""The report's HTML. Every text passes through `escape`."""

from base64 import b64encode
from collections.abc import Iterator, Mapping
from html import escape
from typing import Any

import matplotlib.style
import numpy as np

from mpimst.base.units import format_size
from mpimst.jobs.report import plots
from mpimst.jobs.report.facts import Facts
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
tr:last-child { font-weight: 600 }
</style>"""


def page(name: str, manifest: Mapping[str, Any], facts: Facts) -> str:
    lines = headlines(manifest)
    lines.setdefault("audit", "none. A run with --audit 1000 bounds how far the tree is from the exact one")
    summary = "".join(f"<dt>{escape(key)}</dt><dd>{escape(text)}</dd>" for key, text in lines.items())
    with matplotlib.style.context("default"):
        drawings, shape = "".join(_drawings(manifest, facts)), "".join(_shape(manifest, facts))
    return f"""{_HEAD}<title>mpimst: {escape(name)}</title></head><body>
<h1>mpimst: {escape(name)}</h1><dl>{summary}</dl>
<h2>Tree and tour</h2><div class="pair">{drawings}</div>
<h2>Clusters</h2><div class="pair">{shape}</div>
<h2>Stages</h2><div class="wide"><table>{"".join(_stages(manifest))}</table></div>
</body></html>
"""


def _drawings(manifest: Mapping[str, Any], facts: Facts) -> Iterator[str]:
    where = " On the two principal axes of a sample." if manifest["d"] > 2 else ""
    edges, stops = (f"One {unit} in {facts.step:,} of the" if facts.step > 1 else "The" for unit in ("edge", "stop"))
    if facts.tree is None:
        yield "<p>This result holds no projection of its points to draw them by.</p>"
    else:
        yield _figure(plots.drawing(facts.tree, "viridis_r"), f"{edges} tree, darker where it is heavier.{where}")
    if facts.tour is not None:
        legs = np.stack([facts.tour, np.roll(facts.tour, -1, axis=0)], axis=1)
        yield _figure(plots.drawing(legs, "turbo"), f"{stops} tour, from blue at its start to red at its end.{where}")


def _shape(manifest: Mapping[str, Any], facts: Facts) -> Iterator[str]:
    yield _figure(plots.dendrogram(facts), f"The top of the dendrogram: its last {len(facts.merges)} merges.")
    caption = "The edge weights, heaviest first. A step down after k - 1 edges suggests k clusters."
    yield _figure(plots.lengths(facts, manifest["n"]), caption)


def _figure(png: bytes, caption: str) -> str:
    image = f'<img alt="{escape(caption)}" src="data:image/png;base64,{b64encode(png).decode()}">'
    return f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>"


def _stages(manifest: Mapping[str, Any]) -> Iterator[str]:
    """A bar is a part of the total, or of the budget."""
    stages, budget = stages_and_total(manifest), manifest["memory_budget"]
    wholes = stages[-1] | {"memory_peak": budget}
    forms = {"rounds": "{:,}".format, "bytes": format_size, "memory_peak": format_size, "seconds": "{:.2f} s".format}
    titles = "stage", "rounds", "traffic", f"peak memory, of {format_size(budget)}", "time"
    yield f"<tr>{''.join(f'<th>{escape(title)}</th>' for title in titles)}</tr>"
    for stage in stages:
        cells = (
            f'<td style="--part: {stage[key] / (wholes[key] or 1):.1%}">{escape(form(stage[key]))}</td>'
            for key, form in forms.items()
        )
        yield f"<tr><th>{escape(str(stage['name']))}</th>{''.join(cells)}</tr>"
