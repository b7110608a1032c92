"""The part of the page that a user explores: the map, which Bokeh draws, and the tree of topics.

Bokeh gets no text of the user's. That travels as JSON, and `explorer.js` only ever sets it as an element's text.
"""

from importlib.resources import files
from typing import Any

import numpy as np
from bokeh.embed import json_item
from bokeh.models import ColumnDataSource, PanTool, Plot, Range1d, Scatter, WheelZoomTool
from bokeh.resources import Resources

from mpimst.jobs.report.dots import as_json, central_shown
from mpimst.jobs.report.facts import TopicMap

_WORDS_SHOWN = 6
_STEPS = 10_000  # along each side of the map


def markup(found: TopicMap, n: int) -> str:
    sampled = np.count_nonzero(found.dots.rows["is_sampled"])
    which = "Every row" if sampled == n else f"A sample of {sampled:,} rows and each topic's central ones"
    hint = ""
    if not len(found.topics.words.values):
        hint = " For names, keep a column of text in the run, and give the report --words COLUMN."
    return f"""<div class="controls">
<input id="search" type="search" placeholder="Search the topics and the rows" aria-label="Search">
<label>Colour by <select id="colour"><option value="-1">topic</option></select></label>
<span class="zoom"><button id="zoom-in" aria-label="Zoom in">+</button><button id="zoom-out" aria-label="Zoom out">
&minus;</button><button id="reset">Whole map</button></span></div>
<div class="explorer"><div><div id="stage"><div id="map"></div><div id="names"></div><div id="tip" hidden></div></div>
<div id="legend"></div></div>
<nav aria-label="Topics"><p id="status" role="status"></p><ul id="tree"></ul></nav></div>
<p class="note">{which}, laid out so that neighbours lie together. Long distances and areas mean little. Drag to pan,
and scroll to zoom. Topics are numbered as by <code>mpimst export OUT topics</code>.{hint}</p>
<noscript><p>The map and the topics need JavaScript.</p></noscript>
<script id="data" type="application/json">{_data(found)}</script>"""


def scripts() -> list[str]:
    library = Resources(mode="inline", components=["bokeh", "bokeh-gl"], log_level="warn").js_raw
    return [*library, files(__package__).joinpath("explorer.js").read_text(encoding="utf-8")]


def _data(found: TopicMap) -> str:
    topics, dots = found
    x, y = (_STEPS * dots.rows["xy"].T).round().astype(int).tolist()
    words = (topics.words.of_topic(topic)[:_WORDS_SHOWN].tolist() for topic in range(len(topics.size)))
    data = {
        "plot": _empty_plot(),
        "columns": dots.columns,
        "dots": {
            "row": dots.rows["row"].tolist(),
            "x": x,
            "y": y,
            "topic": dots.rows["topic"].tolist(),
            "sampled": dots.rows["is_sampled"].astype(int).tolist(),
        },
        "topics": {
            "layer": topics.layer.tolist(),
            "parent": topics.parent.tolist(),
            "size": topics.size.tolist(),
            "words": [[word.decode() for word in of_topic] for of_topic in words],
            "central": central_shown(topics),
        },
    }
    return f'{as_json(data)[:-1]},"excerpts":[{dots.excerpts[:-1].decode()}]}}'


def _empty_plot() -> Any:
    """With nothing around its frame, so that the script can place the names over it."""
    plot = Plot(
        name="plot",
        x_range=Range1d(start=0, end=_STEPS),
        y_range=Range1d(start=0, end=_STEPS),
        sizing_mode="stretch_both",
        min_border=0,
        outline_line_color=None,
        toolbar_location=None,
        output_backend="webgl",  # where the browser has none, Bokeh draws on a canvas
        lod_threshold=None,
    )
    source = ColumnDataSource(data={"x": [], "y": [], "colour": []})
    plot.add_glyph(source, Scatter(x="x", y="y", fill_color="colour", line_color=None), name="dots")
    zoom = WheelZoomTool()
    plot.add_tools(PanTool(), zoom)
    plot.toolbar.active_scroll = zoom
    return json_item(plot)
