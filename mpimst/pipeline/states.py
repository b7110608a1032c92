"""What the checkpoints hold. Users keep these, so a change here needs a new format.

They name points by position, so each also holds the input row at every position. Another release or processor may have
placed the points otherwise, and format 1 did not place them: then its positions are translated as it is read.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from mpimst.arrays import Array, Ints, Records, chunks, records
from mpimst.arrays.indices import InputRows, Positions, as_positions
from mpimst.base.options import Options
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.points import Points
from mpimst.mpc.batches import batches
from mpimst.mpc.distributed import Distributed, reshared
from mpimst.mpc.machine import Machine
from mpimst.mpc.partitions import Partitions, merges
from mpimst.mpc.scatter import in_order
from mpimst.mpc.shares import own_range
from mpimst.mpc.table import reduce_by_key
from mpimst.mst.candidates import CandidateGraph
from mpimst.mst.graph import LEVEL_SHIFT, numbered_graph
from mpimst.mst.layers import Layers, Tree
from mpimst.pipeline.stages import Saved
from mpimst.spanner.accuracy import Accuracy
from mpimst.spanner.neighbour_lists import KeyPacking
from mpimst.spanner.neighbourhood import Neighbourhood, list_width
from mpimst.store.checkpoint import Checkpoints, State
from mpimst.store.manifest import ARCS
from mpimst.store.stage_checkpoint import StageCheckpoint

Value = TypeVar("Value")
_ACCURACY = "accuracy"
_BOUND = "ratio_bound"
_ROWS = "input rows"
_EDGES_AT_ONCE = 2**16  # of a graph that is restored
_BYTES_TO_ASK = 40  # for one row of a table


class _Translation:
    """From the positions of a checkpoint to those of this run. Three rounds, and seven more if they differ."""

    def __init__(self, points: Points, stored_rows: InputRows | None) -> None:
        """`stored_rows` is any share of the input row at each of the checkpoint's positions; None in format 1."""
        assert points.numbering is not None
        machine = points.machine
        rows = points.numbering.input_rows
        self.points = points
        self._new: Distributed | None = None  # for each old position, the new one
        self._old: Ints | None = None  # for each local point, its old position
        stored = rows.ids() if stored_rows is None else reshared(machine, stored_rows, len(rows))
        if machine.any(not np.array_equal(stored, rows.local)):
            position_of_row = Distributed(machine, in_order(machine, rows.ids(), rows.local, points.total))
            self._new = rows.alike(position_of_row.take(stored))
            self._old = reshared(machine, in_order(machine, rows.ids(), self._new.local, points.total), len(points))

    @property
    def differ(self) -> bool:
        return self._new is not None

    def of(self, old: Ints) -> Positions:
        return as_positions(old if self._new is None else self._new.take(old))

    def moved(self, values: Array) -> Array:
        """From any share of a value for each old position, that of each local point. The duplicates' may be missing."""
        machine = self.points.machine
        if self._old is None:
            return reshared(machine, values, len(self.points))
        table = Distributed(machine, values)
        found = table.store.empty(len(self._old))
        for batch in batches(machine, len(found), 2 * table.row_bytes + _BYTES_TO_ASK):
            found[batch] = table.take(self._old[batch])
        return found


class StoredForms:
    """A run's checkpoints. Their names are part of the format, and hold the options that the job does not.

    accuracy: of the search, once that has run. Each later checkpoint carries it, since a resumed run skips the search.
        Those up to format 3 have none.
    """

    def __init__(self, checkpoints: Checkpoints, points: Points, options: Options) -> None:
        self._points = points
        self.accuracy: Accuracy | None = None

        # Progress within the long stages.
        assert points.numbering is not None
        order = points.numbering.input_rows
        self.in_spanner = StageCheckpoint(checkpoints, "spanner", order)
        self.in_exact = StageCheckpoint(checkpoints, "exact", order)
        self.in_audit = StageCheckpoint(checkpoints, f"audit-{options.audit}", order)
        self.in_polish = StageCheckpoint(checkpoints, f"polish-{options.polish}-{options.euler}", order)

        # The values of finished stages.
        self.neighbours = self._placed(
            "neighbours", _neighbours_state, partial(_restored_neighbours, list_width(options))
        )
        self.graph = self._placed("graph", _graph_state, _restored_graph)
        self.tree = self._placed("tree", _tree_state, _restored_tree)
        self.arcs = self._placed(f"euler-{options.euler}", _arcs_state, _restored_arcs)
        self.audit = Saved(f"audit-{options.audit}", _bound_state, _restored_bound)

    def _placed(
        self, name: str, pack: Callable[[Value], State], unpack: Callable[[_Translation, State], Value]
    ) -> Saved[Value]:
        """For a value that holds positions: it is saved with the points' order, and translated as it comes back."""
        points = self._points

        def packed(value: Value) -> State:
            assert points.numbering is not None
            arrays, values = pack(value)
            return State(arrays | {_ROWS: points.numbering.input_rows.local}, values | {_ACCURACY: self.accuracy})

        def unpacked(_: Machine, state: State) -> Value:
            if state.values.get(_ACCURACY):
                self.accuracy = Accuracy(*state.values[_ACCURACY])
            return unpack(_Translation(points, state.arrays.pop(_ROWS, None)), state)

        return Saved(name, packed, unpacked)


def _arcs_state(arcs: Array) -> State:
    return State({ARCS: arcs}, {})


def _restored_arcs(new: _Translation, state: State) -> Array:
    return new.of(state.arrays[ARCS])


def _bound_state(bound: float | None) -> State:
    return State({}, {_BOUND: bound})


def _restored_bound(_: Machine, state: State) -> float | None:
    return state.values[_BOUND]


def _neighbours_state(found: Neighbourhood) -> State:
    arrays: dict[str, Array] = {"keys": found.lists().keys}
    if found.points.cores:
        arrays["cores"] = found.points.cores.local
    return State(arrays, {})


def _restored_neighbours(width: int, new: _Translation, state: State) -> Neighbourhood:
    points = new.points
    packing = KeyPacking(points.total)
    keys = np.ascontiguousarray(new.moved(state.arrays.pop("keys")[:, :width]))  # earlier releases kept more
    # A key is a distance in its high bits, and a position in its low ones.
    for column in keys.T:
        found = np.flatnonzero(column != NONE)
        positions = new.of(column[found] & packing.mask)
        # Under the cosine, an earlier release may have listed what is now a duplicate.
        column[found] = np.where(positions < points.length, (column[found] & ~packing.mask) | positions, NONE)
    keys.sort(axis=1)
    if "cores" in state.arrays:
        points = points.with_cores(points.alike(new.moved(state.arrays["cores"])))
    return Neighbourhood(points, points.machine.put_away(keys))


def _graph_state(candidates: CandidateGraph) -> State:
    graph, cells = candidates
    edges = {field: graph.edges[field] for field in ("id", "level", "ends")}
    return State(edges | _of_partitions(cells), {"top": graph.top})


def _restored_graph(new: _Translation, state: State) -> CandidateGraph:
    """It passes the spanning-forest filter again, since fewer ranks need fewer edges."""
    edge_ids = state.arrays.pop("id")  # in order of length, so they can stand for the lengths in a key
    level = state.arrays.pop("level")
    ends = new.of(state.arrays.pop("ends"))

    def batch(part: slice) -> Records:
        key = (level[part].astype(np.int64) << LEVEL_SHIFT) | edge_ids[part]
        return records(key=key, u=ends[part, 0], v=ends[part, 1])

    parts = [slice(0), *chunks(len(edge_ids), _EDGES_AT_ONCE)]  # a rank without edges still has one batch
    graph = numbered_graph(new.points, map(batch, parts), state.values["top"])
    return CandidateGraph(graph, _partitions(new, state))


def _tree_state(tree: Tree) -> State:
    """Of a weighed tree."""
    edges = {field: tree.edges[field] for field in ("weight", "ends")}
    if tree.layers is None:
        return State(edges, {"weight": tree.weight, "depth": None})
    layers = {"layer": tree.edges["layer"]} | _of_partitions(tree.layers.components)
    return State(edges | layers, {"weight": tree.weight, "depth": tree.layers.depth})


def _restored_tree(new: _Translation, state: State) -> Tree:
    """In other positions it goes without its layers, and the Euler tour finds some."""
    depth = state.values["depth"]
    weight = state.values["weight"]
    ends = new.of(state.arrays["ends"])
    rows = new.points.input_rows_at(ends)
    fields = {"weight": state.arrays["weight"], "u": rows.min(axis=1), "v": rows.max(axis=1), "ends": ends}
    if depth is None or new.differ:
        return Tree(records(**fields), None, weight)
    edges = records(**fields, layer=state.arrays["layer"].astype(np.int64))
    return Tree(edges, Layers(_partitions(new, state), depth), weight)


def _of_partitions(partitions: Partitions) -> dict[str, Array]:
    return {"names": partitions.names, "levels": partitions.levels, "leaders": partitions.leaders}


def _partitions(new: _Translation, state: State) -> Partitions:
    """A component is named by its least position. So in other positions each is named anew, a level at a time."""
    machine = new.points.machine
    levels = state.arrays.pop("levels")
    stored = Partitions(machine, merges(state.arrays.pop("names"), levels, state.arrays.pop("leaders")))
    if not new.differ:
        return stored

    # One entry for each component of the level below: its old name, and its new one.
    old = np.arange(*own_range(machine, new.points.total))
    name = new.of(old)
    found = [merges(old[:0], 0, 0)]
    for level in np.unique(machine.allgather(np.unique(levels))):
        old = stored.lift(old, level)
        least = reduce_by_key(machine, old, name, np.minimum)
        leads = least == name
        found.append(merges(name[~leads], level, least[~leads]))
        old = old[leads]
        name = name[leads]
    return Partitions(machine, np.concatenate(found))
