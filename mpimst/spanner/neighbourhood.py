"""What a run keeps from the search beside its edges: neighbour lists, and with `--min-samples`, core distances.

Core distances turn an edge's length into HDBSCAN's mutual reachability, which is the greatest of the length and the
core distances of its two ends.
"""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Records
from mpimst.arrays.indices import Positions, as_positions
from mpimst.base.options import Options
from mpimst.geometry.points import Points, reachability
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import Shape
from mpimst.spanner.cores import core_distances
from mpimst.spanner.ivf import edges_to
from mpimst.spanner.neighbour_lists import KEY_BYTES, NeighbourLists
from mpimst.spanner.tuning import Tuning

NEAREST = 8  # the least width of the neighbour lists, from which the polish takes its candidates
_BYTES_FOR_A_CORE = 2 * np.dtype(np.float64).itemsize  # a core distance, and a working copy


class Neighbourhood(NamedTuple):
    points: Points  # with their core distances, under mutual reachability
    lists: NeighbourLists | None  # by local index


def list_width(options: Options) -> int:
    """The neighbours that the search must return for each point. It is 0 if no later stage uses any."""
    return max(Tuning.of(options).listed, NEAREST) if options.needs_neighbours else 0


def memory_held(shape: Shape, options: Options) -> int:
    """Bytes that stay in use through all later stages."""
    for_a_point = KEY_BYTES * list_width(options)
    if options.min_samples:
        for_a_point += _BYTES_FOR_A_CORE
    return shape.share * for_a_point


def neighbourhood(
    machine: Machine, points: Points, first: Positions, lists: NeighbourLists, options: Options
) -> Neighbourhood:
    """Add core distances, if the options ask for them. `first` is the first point that equals each local one."""
    if options.min_samples:
        cores = core_distances(machine, points, first, lists, options.min_samples, exact=options.method == "exact")
        points = points.with_cores(cores)
    return Neighbourhood(points, lists)


def reweighed(batches: Iterable[Records], neighbours: Neighbourhood) -> Iterator[Records]:
    """The `batches` of edges. Under mutual reachability they get that weight, and the neighbour lists' edges follow."""
    points, lists = neighbours
    if points.cores is None or lists is None:
        yield from batches
        return
    for edges in chain(batches, edges_to(points, lists)):
        edges["length"] = reachability(
            points, as_positions(np.stack([edges["u"], edges["v"]], axis=1)), edges["length"]
        )
        yield edges
