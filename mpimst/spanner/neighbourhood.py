"""What a run keeps from the search beside its edges: neighbour lists, and with `--min-samples`, core distances.

Core distances turn an edge's length into HDBSCAN's mutual reachability, which is the greatest of the length and the
core distances of its two ends.
"""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Records
from mpimst.arrays.indices import as_positions
from mpimst.arrays.store import RowStore
from mpimst.base.options import Options
from mpimst.geometry.lengths import reachability
from mpimst.geometry.points import Points
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import Shape
from mpimst.spanner.cores import core_distances
from mpimst.spanner.ivf import edges_to
from mpimst.spanner.neighbour_lists import KEY_BYTES, KeyPacking, NeighbourLists
from mpimst.spanner.tuning import Tuning

NEAREST = 8  # the least width of the neighbour lists, from which the polish takes its candidates
_BYTES_FOR_A_CORE = 2 * np.dtype(np.float64).itemsize  # a core distance, and a working copy


class Neighbourhood(NamedTuple):
    points: Points  # with their core distances, under mutual reachability
    keys: RowStore | None  # by local index, those of a neighbour list

    def lists(self) -> NeighbourLists:
        """In memory."""
        assert self.keys is not None
        return NeighbourLists.of(self.keys.read(), KeyPacking(self.points.total))


def list_width(options: Options) -> int:
    """The neighbours that the search must return for each point. It is 0 if no later stage uses any."""
    return max(Tuning.of(options).listed, NEAREST) if options.needs_neighbours else 0


def memory_held(shape: Shape, options: Options) -> int:
    """Bytes that stay in use through the stages of the tree and the tours."""
    for_a_point = KEY_BYTES * list_width(options)
    if options.min_samples:  # the lists' edges join the graph, so even with scratch files they are read back
        return shape.share * (for_a_point + _BYTES_FOR_A_CORE)
    return 0 if shape.spills else shape.share * for_a_point


def neighbourhood(machine: Machine, points: Points, keys: RowStore, options: Options) -> Neighbourhood:
    """Add core distances, if the options ask for them."""
    if not options.min_samples:
        return Neighbourhood(points, keys)
    lists = Neighbourhood(points, keys).lists()
    cores = core_distances(machine, points, lists, options.min_samples, exact=options.method == "exact")
    return Neighbourhood(points.with_cores(cores), machine.put_away(lists.keys))


def reweighed(batches: Iterable[Records], neighbours: Neighbourhood) -> Iterator[Records]:
    """The `batches` of edges. Under mutual reachability they get that weight, and the neighbour lists' edges follow."""
    points, keys = neighbours
    if points.cores is None or keys is None:
        yield from batches
        return
    for edges in chain(batches, edges_to(points, neighbours.lists())):
        edges["length"] = reachability(
            points, as_positions(np.stack([edges["u"], edges["v"]], axis=1)), edges["length"]
        )
        yield edges
