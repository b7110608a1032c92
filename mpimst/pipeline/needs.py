"""The memory that the stages need beside the rows, from each algorithm's own figure.

Those are the measured peaks with the smallest batches, plus a margin for uneven shares and for the allocator.
`benchmarks/awkward_inputs.py` runs skewed inputs at exactly their sum.
"""

from collections.abc import Iterator

from mpimst.base.options import Options
from mpimst.cluster import clump_search
from mpimst.euler import tour
from mpimst.kdtree import spanner as kd
from mpimst.kdtree.boxes import MOST_DIMENSIONS
from mpimst.mpc.shares import Shape
from mpimst.mst import audit, baselines, bottleneck, hierarchy
from mpimst.mst.shortcuts import are_ample
from mpimst.spanner import brute_force, graph, ivf, lsh, neighbourhood
from mpimst.spanner.neighbour_lists import KEY_BYTES
from mpimst.spanner.tuning import Tuning

# Bytes for a point that stay while the last stages run.
_TREE_BYTES = 64  # the weighed tree, and the numbering of the points
_DATASET_BYTES = 32  # the tree and the view, as the result has them
_TOUR_BYTES = 56


def memory_need(shape: Shape, options: Options) -> int:
    """The most that any stage holds beside the rows."""
    return max(_stage_needs(shape, options))


def _stage_needs(shape: Shape, options: Options) -> Iterator[int]:
    width = neighbourhood.list_width(options)
    if options.uses_ivf or options.needs_neighbours:
        yield ivf.memory_need(shape, Tuning.of(options), width)
        if shape.d <= MOST_DIMENSIONS:
            yield kd.memory_need(shape, width) + shape.share * width * KEY_BYTES

    for need in _needs_beside_the_lists(shape, options):
        yield neighbourhood.memory_held(shape, options) + need

    if options.neighbours:
        k = options.neighbours
        tours = shape.share * _TOUR_BYTES if options.reaches("euler") else 0
        tree = tours + shape.share * _TREE_BYTES
        yield tree + shape.share * width * (KEY_BYTES + 4) + brute_force.memory_need(shape)
        yield tree + graph.memory_need(shape, k)
        datasets = tours + shape.share * _DATASET_BYTES + graph.graph_bytes(shape, k)
        yield datasets + clump_search.memory_need(shape, options)


def _needs_beside_the_lists(shape: Shape, options: Options) -> Iterator[int]:
    if options.method == "quadtree":
        yield baselines.embedding_need(shape)
    elif options.uses_ivf:
        yield hierarchy.memory_need(shape, options.steps, is_default=options.method == "hierarchy")
    else:
        yield lsh.memory_need(shape, options.epsilon)
    if options.method == "exact" or options.min_samples:
        yield bottleneck.memory_need(shape) + brute_force.memory_need(shape)
    if options.audit:
        yield audit.memory_need(shape)
    if options.reaches("euler"):
        yield tour.memory_need(shape, options.euler == "join" and are_ample(options.steps, shape.n))
