"""The memory that the stages need beside the rows, from each algorithm's own figure.

Those are the measured peaks with the smallest batches, plus a margin for uneven shares and for the allocator.
`benchmarks/awkward.py` runs skewed inputs at exactly their sum.
"""

from collections.abc import Iterator

from mpimst.base.options import Options
from mpimst.euler import tour
from mpimst.kdtree import spanner as kd
from mpimst.kdtree.boxes import MOST_DIMENSIONS
from mpimst.mpc.shares import Shape
from mpimst.mst import audit, baselines, bottleneck, hierarchy
from mpimst.mst.shortcuts import are_ample
from mpimst.spanner import brute_force, graph, ivf, lsh, neighbourhood
from mpimst.spanner.tuning import Tuning

_RESULT_BYTES = 120  # for each point: the tree and the tours, which the last stage finds beside it


def memory_need(shape: Shape, options: Options) -> int:
    """What is held through all stages, and the most that any stage adds to it."""
    return neighbourhood.memory_held(shape, options) + max(_stage_needs(shape, options))


def _stage_needs(shape: Shape, options: Options) -> Iterator[int]:
    if options.uses_ivf or options.needs_neighbours:
        yield ivf.memory_need(shape, Tuning.of(options))
        if shape.d <= MOST_DIMENSIONS:
            yield kd.memory_need(shape, neighbourhood.list_width(options))
    if options.method == "quadtree":
        yield baselines.embedding_need(shape)
    elif options.uses_ivf:
        yield hierarchy.memory_need(shape, options.steps)
    else:
        yield lsh.memory_need(shape, options.epsilon)
    if options.method == "exact" or options.min_samples:
        yield bottleneck.memory_need(shape) + brute_force.memory_need(shape)
    if options.neighbours:
        yield graph.memory_need(shape, options.neighbours) + shape.share * _RESULT_BYTES
    if options.audit:
        yield audit.memory_need(shape)
    if options.reaches("euler"):
        yield tour.memory_need(shape, options.euler == "join" and are_ample(options.steps, shape.n))
