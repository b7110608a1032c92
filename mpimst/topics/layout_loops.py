"""Laying out a graph in the plane: a small one by forces, and then each node of a large one among its neighbours."""

from typing import Any

from mpimst.cluster.links_loops import Links
from mpimst.host.compiler.declare import Float64s1D, Float64s2D, Int32s1D, Int64s2D, helper, kernel

# These three are UMAP's.
_LONGEST_STEP = 4.0
_SOFTENING = 0.001  # keeps the repulsion of two nodes in one spot finite
_NEGATIVE_SAMPLES = 5  # for each link that is drawn

GRID = 2**15  # steps along each axis. A *spot* is a point of that grid, as y * GRID + x
_WHOLE_WEIGHT = 2**10


@helper
def _move(xy: Any, node: int, other: int, force: float, rate: float) -> None:
    """Move `node` away from `other`, or towards it if the force is negative."""
    for axis in range(2):
        step = force * (xy[node, axis] - xy[other, axis])
        xy[node, axis] += rate * max(-_LONGEST_STEP, min(step, _LONGEST_STEP))


@helper
def _square(xy: Any, a: int, b: int) -> float:
    return (xy[a, 0] - xy[b, 0]) ** 2 + (xy[a, 1] - xy[b, 1]) ** 2


@kernel
def relax(ends: Int64s2D, pulls: Float64s1D, epoch: int, rate: float, xy: Float64s2D) -> None:
    """One epoch of UMAP's descent, for a similarity of 1 / (1 + distance^2). It moves `xy` in place.

    ends: (links, 2) nodes. A link is drawn together in the share `pulls` of the epochs, and its first end is then
        driven away from some random nodes.
    """
    state = epoch
    for link in range(len(ends)):
        if int(epoch * pulls[link]) == int((epoch + 1) * pulls[link]):
            continue
        a = ends[link, 0]
        b = ends[link, 1]
        attraction = -2 / (1 + _square(xy, a, b))
        _move(xy, a, b, attraction, rate)
        _move(xy, b, a, attraction, rate)
        for _ in range(_NEGATIVE_SAMPLES):
            state = (1664525 * state + 1013904223) & 0xFFFFFFFF  # the quick generator of Numerical Recipes
            other = (state * len(xy)) >> 32
            square = _square(xy, a, other)
            _move(xy, a, other, 2 / ((_SOFTENING + square) * (1 + square)), rate)


@kernel
def settle(links: Links, reach: int, spots: Int32s1D) -> None:
    """Move each node to the mean of its own spot and its targets, which here are the far ends' spots.

    One that is much farther than `reach` counts for little, or rows would be strewn between the topics. The sums are
    of integers, so the order of the links does not matter.
    """
    for node in range(len(spots)):
        y = spots[node] // GRID
        x = spots[node] % GRID
        total = _WHOLE_WEIGHT * 64  # as much as the link to a nearest neighbour
        x_shift = 0
        y_shift = 0
        for link in range(links.starts[node], links.starts[node + 1]):
            y_gap = links.targets[link] // GRID - y
            x_gap = links.targets[link] % GRID - x
            nearness = reach**2 / (reach**2 + x_gap**2 + y_gap**2)
            weight = links.weights[link] * int(_WHOLE_WEIGHT * nearness * nearness)
            total += weight
            x_shift += weight * x_gap
            y_shift += weight * y_gap
        spots[node] = (y + y_shift // total) * GRID + x + x_shift // total
