"""What else a run takes from the `cells` spanner: each point's nearest neighbours, and its core distance."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Ints, Records
from mpimst.base.options import Options
from mpimst.geometry.points import Points, reachability
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import Shape
from mpimst.spanner.cores import core_distances
from mpimst.spanner.ivf import edges_to
from mpimst.spanner.neighbour_lists import NeighbourLists
from mpimst.spanner.tuning import Tuning

NEAREST = 8  # neighbours that are kept at least
_BYTES_FOR_A_KEY, _BYTES_FOR_A_CORE = 8, 16


class Neighbourhood(NamedTuple):
    points: Points  # with their cores, under mutual reachability
    lists: NeighbourLists | None


def list_width(options: Options) -> int:
    return max(Tuning.of(options).listed, NEAREST) if options.needs_neighbours else 0


def memory_held(shape: Shape, options: Options) -> int:
    return shape.share * (_BYTES_FOR_A_KEY * list_width(options) + _BYTES_FOR_A_CORE * bool(options.min_samples))


def neighbourhood(
    machine: Machine, points: Points, first: Ints, lists: NeighbourLists, options: Options
) -> Neighbourhood:
    """`first` is the first row that equals each local one."""
    if k := options.min_samples:
        points = points.with_cores(core_distances(machine, points, first, lists, k, options.method == "exact"))
    return Neighbourhood(points, lists)


def reweighed(batches: Iterable[Records], neighbours: Neighbourhood) -> Iterator[Records]:
    """Under mutual reachability, those edges and those to all listed neighbours, by that weight."""
    points, lists = neighbours
    if points.cores is None or lists is None:
        yield from batches
        return
    for edges in chain(batches, edges_to(points, lists)):
        edges["length"] = reachability(points, np.stack([edges["u"], edges["v"]], axis=1), edges["length"])
        yield edges
