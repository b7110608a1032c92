"""A small graph in the plane, by forces."""

from typing import Any

from mpimst.host.compiler.declare import Float64s1D, Float64s2D, Int64s2D, helper, kernel

_LONGEST_STEP = 4.0


@helper
def _push(places: Any, node: int, other: int, force: float, rate: float) -> None:
    for axis in range(2):
        step = force * (places[node, axis] - places[other, axis])
        places[node, axis] += rate * max(-_LONGEST_STEP, min(step, _LONGEST_STEP))


@helper
def _square(places: Any, a: int, b: int) -> float:
    return (places[a, 0] - places[b, 0]) ** 2 + (places[a, 1] - places[b, 1]) ** 2


@kernel
def relax(ends: Int64s2D, pulls: Float64s1D, strangers: Int64s2D, rate: float, places: Float64s2D) -> None:
    """Draw the ends of each link together, and push the first away from that link's `strangers`, as UMAP does."""
    for link in range(len(ends)):
        a, b, step = ends[link, 0], ends[link, 1], rate * pulls[link]
        attraction = -2 / (1 + _square(places, a, b))
        _push(places, a, b, attraction, step)
        _push(places, b, a, attraction, step)
        for stranger in strangers[link]:
            square = _square(places, a, stranger)
            _push(places, a, stranger, 2 / ((0.001 + square) * (1 + square)), step)
