"""The histories of bottleneck.py, kept as a tree of components, so that what many points share is stored once.

They come from Borůvka's steps, which at least halve the components. A rank keeps 16 bytes for each step and each
component that then has one of its points: O(log ranks) for a point however the points lie, and not O(log n).
The bottlenecks are the same on any ranks. The components' names are not, so no order may be taken from them.
"""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Floats, Ints, Records, records, sorted_unique
from mpimst.arrays.indices import Positions
from mpimst.mpc.distributed import Distributed, DistributedStore
from mpimst.mpc.lightest import edge_of
from mpimst.mpc.scatter import Scatter
from mpimst.mst.contraction import Contraction, look_up


class _Step(NamedTuple):
    """What one step does to the components that hold this rank's points. Before the first, those are the points."""

    parent: Array  # by component before the step: its index among those after it
    picked: Floats  # by component before the step: the weight of its lightest edge
    name: Array  # by component after the step


class LocalHistories:
    """Of this rank's points."""

    def __init__(self, steps: list[_Step]) -> None:
        self._steps = steps
        self._dtype = np.dtype([("name", steps[0].name.dtype, (len(steps),)), ("heaviest", float, (len(steps),))])

    def take(self, local_indices: Ints) -> Records:
        """The history of each of these points, written out. Local."""
        found = np.empty(len(local_indices), self._dtype)
        component = local_indices
        heaviest = np.zeros(len(local_indices))
        for number, step in enumerate(self._steps):
            np.maximum(heaviest, step.picked.take(component), out=heaviest)
            component = step.parent.take(component)
            found["name"][:, number] = step.name.take(component)
            found["heaviest"][:, number] = heaviest
        return found


class Histories:
    """Of all points. It is read like a `Distributed` of histories, but none is written out until it is taken."""

    def __init__(self, points: DistributedStore, ends: Ints, weights: Distributed) -> None:
        """`ends` and `weights` are those of a tree's edges, lightest first. It may have more nodes than `points`.

        O(log n) steps, each of the rounds of `Contraction.step` and four more.
        """
        self._points = points
        machine = points.machine
        graph = Contraction(machine, weights.ids(), ends)
        nodes = graph.first_nodes(points.ids())
        steps: list[_Step] = []
        while graph.node_count > 1:
            step = graph.step(len(steps))
            graph.drop_cycles()
            has_edge = step.new_node >= 0
            fates = records(node=step.new_node, picked=0.0)
            fates["picked"][has_edge] = weights.take(edge_of(step.arc[has_edge]))
            fates = look_up(machine, step.bounds, fates, nodes)[0]
            del step, has_edge
            nodes, parent = sorted_unique(fates["node"])
            names = nodes.astype(np.min_scalar_type(weights.length))
            steps.append(_Step(parent.astype(np.int32), fates["picked"].copy(), names))
            del fates, parent
        self.local = LocalHistories(steps)

    def take(self, positions: Positions) -> Records:
        """From whichever ranks hold those points. Two rounds."""
        points = self._points
        asked = Scatter(points.machine, positions, points.owner(positions))
        return asked.reverse(self.local.take(asked.rows - points.start))
