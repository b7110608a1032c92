"""What the checkpoints hold. Users keep these, so a change here needs a new format.

Ids in them are positions, so each also holds the input row at every position. Another release or processor may have
placed the points otherwise, and format 1 did not place them: then its ids are translated as it is read.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from mpimst.arrays import Array, Ints, chunks, records
from mpimst.arrays.indices import as_positions
from mpimst.base.options import Options
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.points import Points
from mpimst.mpc.distributed import Distributed, reshared
from mpimst.mpc.partitions import Partitions, merges
from mpimst.mpc.permutation import permute
from mpimst.mpc.scatter import in_order
from mpimst.mpc.table import reduce_by_key
from mpimst.mst.candidates import CandidateGraph
from mpimst.mst.graph import LEVEL_SHIFT, numbered_graph
from mpimst.mst.layers import Layers, Tree
from mpimst.pipeline.stages import Saved
from mpimst.spanner.neighbour_lists import KeyPacking, NeighbourLists
from mpimst.spanner.neighbourhood import Neighbourhood
from mpimst.store.checkpoint import Checkpoints, State
from mpimst.store.manifest import ARCS
from mpimst.store.stage_checkpoint import StageCheckpoint

Value = TypeVar("Value")
_BOUND, _ROWS = "ratio_bound", "input rows"


class _Positions:
    """From the positions of a checkpoint to those of this run. Three rounds, and five more if they differ."""

    def __init__(self, points: Points, stored_rows: Ints | None) -> None:
        assert points.input_rows is not None
        machine, rows, self.points, self._new = points.machine, points.input_rows.local, points, None
        stored = points.ids() if stored_rows is None else reshared(machine, stored_rows, len(rows))
        if machine.any(not np.array_equal(stored, rows)):
            of_row = Distributed(machine, in_order(machine, points.ids(), rows, points.length))
            self._new = Distributed(machine, of_row.take(stored))

    @property
    def differ(self) -> bool:
        return self._new is not None

    def of(self, ids: Ints) -> Ints:
        return ids if self._new is None else self._new.take(ids)

    def moved(self, values: Array) -> Array:
        """A value for each point."""
        values = reshared(self.points.machine, values, len(self.points.local))
        if self._new is not None:
            permute(self.points, self._new.local, [values])
        return values


class StoredForms:
    def __init__(self, checkpoints: Checkpoints, points: Points, options: Options) -> None:
        self._points = points
        names = "spanner", "exact", f"audit-{options.audit}", f"polish-{options.polish}-{options.euler}"
        self.visits, self.stripes, self.samples, self.sweeps = (
            StageCheckpoint(checkpoints, name, points.input_rows) for name in names
        )
        self.neighbours = self._placed("neighbours", _neighbours_state, _restored_neighbours)
        self.graph = self._placed("graph", _graph_state, _restored_graph)
        self.tree = self._placed("tree", _tree_state, _restored_tree)
        self.arcs: Saved[Array] = self._placed(
            f"euler-{options.euler}",
            lambda arcs: State({ARCS: arcs}, {}),
            lambda new, state: new.of(state.arrays[ARCS]),
        )
        self.audit: Saved[float | None] = Saved(
            f"audit-{options.audit}", lambda bound: State({}, {_BOUND: bound}), lambda _, state: state.values[_BOUND]
        )

    def _placed(
        self, name: str, pack: Callable[[Value], State], unpack: Callable[[_Positions, State], Value]
    ) -> Saved[Value]:
        points = self._points

        def packed(value: Value) -> State:
            assert points.input_rows is not None
            arrays, values = pack(value)
            return State(arrays | {_ROWS: points.input_rows.local}, values)

        return Saved(name, packed, lambda _, state: unpack(_Positions(points, state.arrays.pop(_ROWS, None)), state))


def _neighbours_state(found: Neighbourhood) -> State:
    assert found.lists is not None
    return State({"keys": found.lists.keys} | ({"cores": found.points.cores.local} if found.points.cores else {}), {})


def _restored_neighbours(new: _Positions, state: State) -> Neighbourhood:
    points, packing, keys = new.points, KeyPacking(new.points.length), new.moved(state.arrays.pop("keys"))
    if new.differ:
        for column in keys.T:
            found = np.flatnonzero(column != NONE)
            column[found] = column[found] & ~packing.mask | new.of(column[found] & packing.mask)
        keys.sort(axis=1)
    if "cores" in state.arrays:
        points = points.with_cores(Distributed(points.machine, new.moved(state.arrays["cores"])))
    return Neighbourhood(points, NeighbourLists.of(keys, packing))


def _graph_state(candidates: CandidateGraph) -> State:
    graph, cells = candidates
    edges = {field: graph.edges[field] for field in ("id", "level", "ends")}
    return State(edges | _of_partitions(cells), {"top": graph.top})


def _restored_graph(new: _Positions, state: State) -> CandidateGraph:
    """It is thinned again, since fewer ranks need fewer edges. The old ids keep the order that the lengths gave."""
    ids, level, ends = (state.arrays.pop(field) for field in ("id", "level", "ends"))
    ends = new.of(ends)
    batches = (
        records(key=level[part].astype(np.int64) << LEVEL_SHIFT | ids[part], u=ends[part, 0], v=ends[part, 1])
        for part in (slice(0), *chunks(len(ids), 2**16))
    )
    return CandidateGraph(numbered_graph(new.points, batches, state.values["top"]), _partitions(new, state))


def _tree_state(tree: Tree) -> State:
    """Of a weighed tree."""
    edges = {field: tree.edges[field] for field in ("weight", "ends")}
    if tree.layers is None:
        return State(edges, {"weight": tree.weight, "depth": None})
    layers = {"layer": tree.edges["layer"]} | _of_partitions(tree.layers.components)
    return State(edges | layers, {"weight": tree.weight, "depth": tree.layers.depth})


def _restored_tree(new: _Positions, state: State) -> Tree:
    """In other positions it goes without its layers, and the Euler tour finds some."""
    arrays, depth, weight, ends = (
        state.arrays,
        state.values["depth"],
        state.values["weight"],
        new.of(state.arrays["ends"]),
    )
    rows = new.points.input_rows_at(as_positions(ends))
    fields = {"weight": arrays["weight"], "u": rows.min(axis=1), "v": rows.max(axis=1), "ends": ends}
    if depth is None or new.differ:
        return Tree(records(**fields), None, weight)
    return Tree(
        records(**fields, layer=arrays["layer"].astype(np.int64)), Layers(_partitions(new, state), depth), weight
    )


def _of_partitions(partitions: Partitions) -> dict[str, Array]:
    return {"names": partitions.names, "levels": partitions.levels, "leaders": partitions.leaders}


def _partitions(new: _Positions, state: State) -> Partitions:
    """In other positions, each component takes the name of its new least point, a level at a time."""
    machine, (names, levels, leaders) = (
        new.points.machine,
        (state.arrays.pop(key) for key in ("names", "levels", "leaders")),
    )
    stored = Partitions(machine, merges(names, levels, leaders))
    if not new.differ:
        return stored
    old = new.points.ids()
    name, found = new.of(old), [merges(old[:0], 0, 0)]
    for level in np.unique(machine.allgather(np.unique(levels))):
        old = stored.lift(old, level)
        least = reduce_by_key(machine, old, name, np.minimum)
        found.append(merges(name[least != name], level, least[least != name]))
        old, name = old[least == name], name[least == name]
    return Partitions(machine, np.concatenate(found))
