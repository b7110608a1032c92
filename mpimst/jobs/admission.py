"""The least budget of a job, known from the input's shape alone, and the refusal of a smaller one before any work."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpimst.arrays.store import BLOCK_BYTES
from mpimst.base.options import Options
from mpimst.base.units import format_size
from mpimst.cluster.linkage import BYTES_FOR_A_POINT, no_room_for_all
from mpimst.dedup import findings
from mpimst.geometry.points import FEW_DIMENSIONS
from mpimst.host.budget import BATCHES_AT_ONCE, LEAST_BATCH_BYTES, MPI_HEADROOM, uncounted
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import Shape
from mpimst.mpc.sort import BYTES_FOR_A_SAMPLE, samples_held
from mpimst.mst import hierarchy
from mpimst.pipeline.needs import memory_need
from mpimst.readers.shards import Shards
from mpimst.store.stored import READING_BYTES

_BATCH_ROOM = 96  # bytes a point, so that batches grow with a rank's share and their number does not
_BLOCKS_AT_ONCE = 2  # between a scratch file and the work on its rows
_BYTES_FOR_A_TOUR_EDGE = 260  # a measured peak of `verify`, with a margin
# In `verify`. A neighbour has a position and a measured distance, and in memory then the distance that is claimed.
_BYTES_FOR_A_LIST = 40
_BYTES_FOR_A_NEIGHBOUR = 12
_BYTES_FOR_A_STORED_NEIGHBOUR = 4
# Bytes of a unit row's coordinate.
_SINGLE = np.dtype(np.float32).itemsize
_DOUBLE = np.dtype(np.float64).itemsize


class Least(NamedTuple):
    """The least budgets of a job, in bytes for each rank."""

    in_memory: int
    with_scratch: int

    def chosen(self, machine: Machine) -> int:
        """The lower of those that are open to this machine."""
        return min(self) if machine.scratch else self.in_memory


def least_budget(shape: Shape, options: Options) -> int:
    """Bytes for each rank: its share of the rows unless it `spills` them, and what the stages add to that."""
    return _base(shape) + memory_need(_as_copied(shape, options), options)


def least_to_deduplicate(shape: Shape, options: Options) -> int:
    return _base(shape) + findings.memory_need(shape, _as_copied(shape, options))


def _as_copied(shape: Shape, options: Options) -> Shape:
    """Under the cosine, what is copied of the rows is unit rows, but a k-means sample travels as stored."""
    if options.metric != "cosine":
        return shape
    is_exact = options.method == "exact" or shape.d <= FEW_DIMENSIONS
    return shape._replace(itemsize=max(_DOUBLE if is_exact else _SINGLE, shape.itemsize))


def least_to_verify(shape: Shape, neighbours: int = 0) -> int:
    """Never more than the least budget of a run."""
    along_a_tour = shape.share * _BYTES_FOR_A_TOUR_EDGE
    for_a_neighbour = _BYTES_FOR_A_NEIGHBOUR + (0 if shape.spills else _BYTES_FOR_A_STORED_NEIGHBOUR)
    of_neighbours = shape.share * (_BYTES_FOR_A_LIST + for_a_neighbour * neighbours)
    return _base(shape) + max(hierarchy.memory_need(shape, Options.steps, is_default=True), along_a_tour, of_neighbours)


def shape_of(machine: Machine, shards: Shards) -> Shape:
    return Shape(shards.n, shards.d, shards.dtype.itemsize, machine.ranks)


def with_reading(least: int, shape: Shape, buffer: int) -> int:
    """A `least` budget, raised to what it takes to read an input whose reader needs so large a `buffer`."""
    return max(least, _base(shape) + buffer - BATCHES_AT_ONCE * LEAST_BATCH_BYTES)


def admit(machine: Machine, shards: Shards, least_for: Callable[[Shape], int]) -> None:
    """Refuse at once a budget below the least for the input's shape. Any more goes to larger batches. Local."""
    shape = shape_of(machine, shards)
    spilling = shape._replace(spills=True)
    to_work = Least(least_for(shape), least_for(spilling))
    least = Least(
        with_reading(to_work.in_memory, shape, shards.buffer),
        with_reading(to_work.with_scratch, spilling, shards.buffer),
    )
    purpose = f"to hold and work on a rank's share of {shape.share:,} x {shape.d:,}"
    if least.chosen(machine) > to_work.chosen(machine):
        purpose = "to unpack the input's chunks, pages or lines"
    _admit(machine, least, purpose)
    need = to_work.with_scratch if machine.spills else to_work.in_memory
    machine.budget.commit(committed(need, shape), is_tight=machine.spills)
    if machine.spills and machine.scratch:
        machine.scratch.require_room(shape.share * shape.row_bytes)


def admit_result(machine: Machine, n: int, bytes_for_a_point: int, more: int = 0, spilled: int | None = None) -> None:
    """`admit`, for work on a stored result. `spilled` is the bytes for a point with scratch files, if those help."""
    shape = Shape(n, 0, 0, machine.ranks)
    in_memory = _base(shape) + shape.share * bytes_for_a_point + more
    with_scratch = in_memory if spilled is None else _base(shape) + shape.share * spilled + more
    _admit(machine, Least(in_memory, with_scratch), f"to work on a rank's share of {n:,} points")
    machine.budget.commit(committed(with_scratch if machine.spills else in_memory, shape), is_tight=machine.spills)


def _admit(machine: Machine, least: Least, purpose: str) -> None:
    """Scratch files are used only if the job does not fit the budget without them."""
    limit = machine.budget.limit
    machine.spills = machine.scratch is not None and least.in_memory > limit and least.with_scratch < least.in_memory
    need = least.with_scratch if machine.spills else least.in_memory
    if need > limit:
        raise machine.refusal(f"needs {format_size(need)} {purpose}", need, least.with_scratch)


def admit_whole(machine: Machine, n: int, purpose: str) -> None:
    """`admit_result`, for a step that takes all edges to rank 0."""
    shape = Shape(n, 0, 0, machine.ranks)
    least = _base(shape) + shape.share * READING_BYTES + n * BYTES_FOR_A_POINT
    if least > machine.budget.limit:
        raise no_room_for_all(machine, n - 1, purpose, least)
    machine.budget.commit(committed(least, shape), is_tight=False)


def committed(least: int, shape: Shape) -> int:
    """The part of a least budget that batches cannot use to grow."""
    return least - shape.share * _BATCH_ROOM


def _base(shape: Shape) -> int:
    """What any job needs: MPI's buffers, the smallest batches, a sort's samples, and the rank's share of the rows."""
    splitters = samples_held(shape.ranks) * BYTES_FOR_A_SAMPLE
    fixed = uncounted(shape.ranks) + MPI_HEADROOM + BATCHES_AT_ONCE * LEAST_BATCH_BYTES + splitters
    rows = _BLOCKS_AT_ONCE * BLOCK_BYTES if shape.spills else shape.share * shape.row_bytes
    return fixed + rows + shape.share * _BATCH_ROOM
