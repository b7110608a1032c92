"""The report's pictures, as PNG. They hold no text of the user's."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import hsv_to_rgb, to_hex, to_rgba_array
from matplotlib.figure import Figure

from mpimst.arrays import Array
from mpimst.jobs.report.facts import Facts, SingleLinkage
from mpimst.jobs.report.topics import Topics

_INK = "#1f5f8b"


def colour(place: int) -> str:
    """Of a cluster, by its place among the largest. Hues a golden angle apart, in three shades."""
    saturation, value = ((0.85, 0.85), (0.55, 0.95), (0.9, 0.6))[place % 3]
    return to_hex(tuple(hsv_to_rgb((place * 0.381966 % 1, saturation, value))))


def cluster_map(topics: Topics) -> bytes:
    axes = Figure((9.6, 7.2)).add_axes((0, 0, 1, 1))
    xy = topics.dots["xy"]
    labels, inverse = np.unique(topics.dots["label"], return_inverse=True)
    places = {label: place for place, label in enumerate(topics.largest["label"].tolist())}
    colours = to_rgba_array([colour(places.get(label, len(places) + label)) for label in labels.tolist()])
    axes.scatter(xy[:, 0], xy[:, 1], c=colours[inverse], s=np.clip(60_000 / len(xy), 3, 40), linewidths=0, alpha=0.8)
    label_box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "alpha": 0.8, "linewidth": 0}
    for label in places:
        own = xy[topics.dots["label"] == label]
        if len(own):  # the label goes on the dot that is nearest to their median
            x, y = own[np.square(own - np.median(own, axis=0)).sum(axis=1).argmin()]
            axes.text(x, y, str(label), ha="center", va="center", fontsize=9, bbox=label_box)
    axes.margins(0.03)
    axes.set_axis_off()
    return _png(axes)


def cluster_dendrogram(topics: Topics) -> bytes:
    axes = _axes()
    gaps = topics.merges[:, 2]
    order = _branches(axes, topics.merges, gaps.min(initial=1) / 2)
    axes.set_xticks(range(len(order)), list(map(str, topics.largest["label"][order])), rotation=90, fontsize=8)
    axes.scatter(range(len(order)), [gaps.min(initial=1) / 2] * len(order), c=list(map(colour, order)), zorder=3)
    axes.set(xlabel="cluster", ylabel="gap", yscale="log")
    return _png(axes)


def dendrogram(top: SingleLinkage) -> bytes:
    axes = _axes()
    heights = top.merges[:, 2]
    order = _branches(axes, top.merges, 0)
    if len(heights) and heights[0] < heights[-1] < 4 * heights[0]:  # from 0, the merges would crowd at the top
        span = heights[-1] - heights[0]
        axes.set_ylim(max(heights[0] - span / 4, 0), heights[-1] + span / 20)
    axes.set_xticks(range(len(order)), [f"{size:,}" for size in top.sizes[order]], rotation=90, fontsize=8)
    axes.set(xlabel="points in the cluster", ylabel="weight")
    return _png(axes)


def _branches(axes: Axes, merges: Array, ground: float) -> list[int]:
    """Draw a linkage matrix, and return its leaves from left to right."""
    count = len(merges) + 1
    pairs = merges[:, :2].astype(int).tolist()
    members = [[leaf] for leaf in range(count)]
    heights = [ground] * count + merges[:, 2].tolist()
    for a, b in pairs:
        members.append(members[a] + members[b])
    x = np.argsort(members[-1]).astype(float).tolist()  # of each node; a merge lies midway between its two
    for (a, b), height in zip(pairs, heights[count:], strict=True):
        axes.plot([x[a], x[a], x[b], x[b]], [heights[a], height, height, heights[b]], color=_INK, linewidth=1.2)
        x.append((x[a] + x[b]) / 2)
    return members[-1]


def lengths(facts: Facts, n: int) -> bytes:
    axes = _axes()
    axes.semilogx(n - 1 - facts.edge_numbers, facts.weights, color=_INK, marker="." if n < 100 else "")
    axes.set(xlabel="edges that weigh at least this", ylabel="weight", xlim=(0.9, max(n, 10)))
    axes.grid(alpha=0.3)
    return _png(axes)


def drawing(segments: Array, colours: str) -> bytes:
    """Coloured in their order. 640 x 640 pixels, so that even noise keeps the page small."""
    axes = Figure((6.4, 6.4)).add_axes((0, 0, 1, 1))
    width = float(np.clip(40 / np.sqrt(len(segments) + 1), 0.45, 1.5))
    lines = LineCollection(list(segments), array=np.arange(len(segments)), cmap=colours, linewidths=width)
    axes.add_collection(lines)
    axes.margins(0.03)
    axes.set_aspect("equal", "datalim")
    axes.set_axis_off()
    return _png(axes)


def _axes() -> Axes:
    axes = Figure((6.4, 3.8), layout="constrained").add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _png(axes: Axes) -> bytes:
    image = io.BytesIO()
    figure = axes.figure
    assert isinstance(figure, Figure)
    figure.savefig(image, format="png", dpi=100, metadata={"Software": None})
    return image.getvalue()
