"""What the checkpoints hold. Users keep these, so a change here needs a new format."""

from functools import partial

import numpy as np

from mpimst.arrays import Array, chunks, records
from mpimst.base.options import Options
from mpimst.geometry.points import Points
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.partitions import Partitions, merges
from mpimst.mst.candidates import Candidates
from mpimst.mst.graph import numbered_graph
from mpimst.mst.layers import Layers, Tree
from mpimst.pipeline.stages import Saved
from mpimst.spanner.lists import KeyPacking, NeighbourLists
from mpimst.spanner.neighbourhood import Neighbourhood
from mpimst.store.checkpoint import State
from mpimst.store.manifest import ARCS

_BOUND = "ratio_bound"


def _graph_state(candidates: Candidates) -> State:
    graph, cells = candidates
    edges = {field: graph.edges[field] for field in ("id", "level", "ends")}
    return State(edges | _of_partitions(cells), {"top": graph.top})


def _restored_graph(machine: Machine, state: State) -> Candidates:
    """It is thinned again, since fewer ranks need fewer edges. The old ids keep the order that the lengths gave."""
    ids, level, ends = (state.arrays.pop(field) for field in ("id", "level", "ends"))
    batches = (
        records(level=level[part], length=ids[part].astype(np.float64), u=ends[part, 0], v=ends[part, 1])
        for part in (slice(0), *chunks(len(ids), 2**16))
    )
    return Candidates(numbered_graph(machine, batches, state.values["top"]), _partitions(machine, state))


def _tree_state(tree: Tree) -> State:
    """Of a weighed tree."""
    edges = {field: tree.edges[field] for field in ("weight", "ends")}
    if tree.layers is None:
        return State(edges, {"weight": tree.weight, "depth": None})
    layers = {"layer": tree.edges["layer"]} | _of_partitions(tree.layers.components)
    return State(edges | layers, {"weight": tree.weight, "depth": tree.layers.depth})


def _restored_tree(machine: Machine, state: State) -> Tree:
    arrays, depth, weight = state.arrays, state.values["depth"], state.values["weight"]
    ends = arrays["ends"]
    fields = {"weight": arrays["weight"], "u": ends.min(axis=1), "v": ends.max(axis=1), "ends": ends}
    if depth is None:
        return Tree(records(**fields), None, weight)
    return Tree(records(**fields, layer=arrays["layer"]), Layers(_partitions(machine, state), depth), weight)


def _of_partitions(partitions: Partitions) -> dict[str, Array]:
    return {"names": partitions.names, "levels": partitions.levels, "leaders": partitions.leaders}


def _partitions(machine: Machine, state: State) -> Partitions:
    return Partitions(machine, merges(*(state.arrays.pop(key) for key in ("names", "levels", "leaders"))))


def _neighbours_state(found: Neighbourhood) -> State:
    assert found.lists is not None
    return State({"keys": found.lists.keys} | ({"cores": found.points.cores.local} if found.points.cores else {}), {})


def _restored_neighbours(points: Points, machine: Machine, state: State) -> Neighbourhood:
    cores = state.arrays.get("cores")
    weighted = points if cores is None else points.with_cores(Distributed(machine, cores))
    return Neighbourhood(weighted, NeighbourLists.of(state.arrays["keys"], KeyPacking(points.length)))


GRAPH = Saved("graph", _graph_state, _restored_graph)


class StoredForms:
    def __init__(self, points: Points, options: Options) -> None:
        self.neighbours = Saved("neighbours", _neighbours_state, partial(_restored_neighbours, points))
        self.tree = Saved("tree", _tree_state, _restored_tree)
        self.audit: Saved[float | None] = Saved(
            f"audit-{options.audit}", lambda bound: State({}, {_BOUND: bound}), lambda _, state: state.values[_BOUND]
        )
        self.arcs: Saved[Array] = Saved(
            f"euler-{options.euler}", lambda arcs: State({ARCS: arcs}, {}), lambda _, state: state.arrays[ARCS]
        )
