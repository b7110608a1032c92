"""The report's pictures, as PNG. They hold no text of the user's."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from mpimst.arrays import Array
from mpimst.jobs.report.facts import Facts, SingleLinkage

_INK = "#1f5f8b"


def dendrogram(top: SingleLinkage) -> bytes:
    axes = _axes()
    heights = top.merges[:, 2]
    order = _branches(axes, top.merges)
    if len(heights) and heights[0] < heights[-1] < 4 * heights[0]:  # from 0, the merges would crowd at the top
        span = heights[-1] - heights[0]
        axes.set_ylim(max(heights[0] - span / 4, 0), heights[-1] + span / 20)
    axes.set_xticks(range(len(order)), [f"{size:,}" for size in top.sizes[order]], rotation=90, fontsize=8)
    axes.set(xlabel="points in the cluster", ylabel="weight")
    return _png(axes)


def _branches(axes: Axes, merges: Array) -> list[int]:
    """Draw a linkage matrix, and return its leaves from left to right."""
    count = len(merges) + 1
    pairs = merges[:, :2].astype(int).tolist()
    members = [[leaf] for leaf in range(count)]
    heights = [0.0] * count + merges[:, 2].tolist()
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
