"""What the checkpoints of the graph and the tree hold. Users keep these, so a change here needs a new format."""

import numpy as np

from mpimst.arrays import Array, chunks, records
from mpimst.io.checkpoint import State
from mpimst.mpc.machine import Machine
from mpimst.mpc.nesting import Nesting, merges
from mpimst.mst.graph import Graph, numbered_graph
from mpimst.mst.layers import Layers, Tree


def graph_state(graph: Graph, cells: Nesting) -> State:
    edges = {field: graph.edges[field] for field in ("id", "level", "ends")}
    return State(edges | _of_nesting(cells), {"top": graph.top})


def restored_graph(machine: Machine, state: State) -> tuple[Graph, Nesting]:
    """It is thinned again, since fewer ranks need fewer edges. The old ids keep the order that the lengths gave."""
    ids, level, ends = (state.arrays.pop(field) for field in ("id", "level", "ends"))
    batches = (
        records(level=level[part], length=ids[part].astype(np.float64), u=ends[part, 0], v=ends[part, 1])
        for part in (slice(0), *chunks(len(ids), 2**16))
    )
    return numbered_graph(machine, batches, state.values["top"]), _nesting(machine, state)


def tree_state(tree: Tree) -> State:
    """Of a weighed tree."""
    edges = {field: tree.edges[field] for field in ("weight", "ends")}
    if tree.layers is None:
        return State(edges, {"weight": tree.weight, "depth": None})
    layers = {"layer": tree.edges["layer"]} | _of_nesting(tree.layers.components)
    return State(edges | layers, {"weight": tree.weight, "depth": tree.layers.depth})


def restored_tree(machine: Machine, state: State) -> Tree:
    arrays, depth, weight = state.arrays, state.values["depth"], state.values["weight"]
    ends = arrays["ends"]
    fields = {"weight": arrays["weight"], "u": ends.min(axis=1), "v": ends.max(axis=1), "ends": ends}
    if depth is None:
        return Tree(records(**fields), None, weight)
    return Tree(records(**fields, layer=arrays["layer"]), Layers(_nesting(machine, state), depth), weight)


def _of_nesting(nesting: Nesting) -> dict[str, Array]:
    return {"names": nesting.names, "levels": nesting.levels, "leaders": nesting.leaders}


def _nesting(machine: Machine, state: State) -> Nesting:
    return Nesting(machine, merges(*(state.arrays.pop(key) for key in ("names", "levels", "leaders"))))
