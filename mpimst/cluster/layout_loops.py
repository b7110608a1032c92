"""Laying out a small graph in the plane, by forces. `xy` is (nodes, 2), and is moved in place."""

from typing import Any

from mpimst.host.compiler.declare import Float64s1D, Float64s2D, Int64s2D, helper, kernel

# Both are UMAP's.
_LONGEST_STEP = 4.0
_SOFTENING = 0.001  # keeps the repulsion of two nodes in one spot finite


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
def relax(ends: Int64s2D, pulls: Float64s1D, negatives: Int64s2D, rate: float, xy: Float64s2D) -> None:
    """One epoch of UMAP's descent, for a similarity of 1 / (1 + distance^2).

    ends: (links, 2) nodes, which are drawn together with a strength of `pulls`.
    negatives: (links, samples) random nodes, from which the link's first end is driven away.
    """
    for link in range(len(ends)):
        a = ends[link, 0]
        b = ends[link, 1]
        step = rate * pulls[link]
        attraction = -2 / (1 + _square(xy, a, b))
        _move(xy, a, b, attraction, step)
        _move(xy, b, a, attraction, step)
        for other in negatives[link]:
            square = _square(xy, a, other)
            repulsion = 2 / ((_SOFTENING + square) * (1 + square))
            _move(xy, a, other, repulsion, step)
