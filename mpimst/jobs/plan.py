"""The expected rounds and traffic of a whole run: a linear model whose weights `benchmarks/scaling.py fit` prints."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mpimst.base.options import Options
from mpimst.host.budget import MOST_BATCH_BYTES, batch_size, budget_for_batch
from mpimst.jobs.admission import committed, least_budget, with_reading
from mpimst.kdtree.boxes import MOST_DIMENSIONS
from mpimst.mpc.ghosts import LARGEST_PIECE, MOST_PLANNED
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import Shape
from mpimst.mst.shortcuts import SMALL_GRAPH
from mpimst.readers.shards import survey
from mpimst.spanner.probes import count_batches
from mpimst.spanner.tuning import Tuning

# Fitted by `benchmarks/scaling.py fit`: one weight for each of `Job.round_terms`, and of `Job.traffic_terms`.
ROUND_WEIGHTS = (120, 84.7, 21.6, 34.9, 26, 29, 135, 95.7, 45.2, 12.2)
TRAFFIC_WEIGHTS = (3.46, 0.233, 0.175, 249, 5.05, 0.062)
_BYTES_WITH_A_ROW = 100  # its position and its neighbour list, there and back
_COPIES_IN_BATCHES = 3  # a rank's ghost rows, in multiples of its share
_FREE_FOR_A_POINT = 100  # about what a stage that fetches rows leaves of the least budget
_PIECES_IN_A_BATCH = 12  # of rows from a scratch file, as mpc/ghosts.py shares out a rank's room. Each is a round
# The more points a rank has, the fewer of their probes leave it. Empirically that goes as this power of the share.
_LOCALITY = 0.2
_USUAL_SHARE = 100_000
_DISK_FOR_A_NEIGHBOUR = 24  # its key, or its position; and its index and its distance in the result


@dataclass(frozen=True)
class Job:
    """A run that is planned, of which only the shape and the options are known.

    buffer: the bytes that reading takes beside the rows, if the input has been looked at.
    searches: 2 if the rows have so many near copies that the stage "clumps" searches again.
    """

    shape: Shape
    options: Options
    buffer: int = 0
    searches: int = 1

    @classmethod
    def of_files(cls, machine: Machine, inputs: Sequence[Path], options: Options, ranks: int) -> "Job":
        """For a later run on so many `ranks`. No row is read, unless the files must be counted."""
        shards = survey(machine, inputs, options)
        return cls(Shape(shards.n, shards.d, shards.dtype.itemsize, ranks), options, shards.buffer)

    def with_scratch(self) -> "Job":
        return replace(self, shape=self.shape._replace(spills=True))

    def at(self, budget: int) -> "Job":
        """As it runs with `--scratch` and this budget: it spills only if it must."""
        spilling = self.with_scratch()
        return spilling if self.least_budget > max(budget, spilling.least_budget) else self

    @property
    def is_modelled(self) -> bool:
        """Whether its stages are the default ones, with the spanner of many dimensions."""
        names = "method", "spanner", "euler", "audit", "min_samples"
        default = all(getattr(self.options, name) == getattr(Options, name) for name in names)
        return default and self.shape.d > MOST_DIMENSIONS

    @property
    def least_budget(self) -> int:
        return with_reading(least_budget(self.shape, self.options), self.shape, self.buffer)

    @property
    def comfortable_budget(self) -> int:
        """With this, a batch holds all the ghost rows of a rank, and more memory saves few rounds."""
        return max(budget_for_batch(min(self._share_bytes, MOST_BATCH_BYTES), self._committed), self.least_budget)

    @property
    def disk(self) -> int:
        """About the most that a rank has in scratch files at once: its rows, a staging file, and the neighbours."""
        shape = self.shape
        return shape.share * ((1 + MOST_PLANNED) * shape.row_bytes + _DISK_FOR_A_NEIGHBOUR * self.options.neighbours)

    def rounds(self, budget: int) -> int:
        return round(np.dot(ROUND_WEIGHTS, self.round_terms(budget)))

    def traffic(self, budget: int) -> int:
        return round(np.dot(TRAFFIC_WEIGHTS, self.traffic_terms(budget)))

    def round_terms(self, budget: int) -> tuple[float, ...]:
        """In the order of the formula in docs/scaling.md."""
        shape = self.shape
        options = self.options
        has_tours = options.reaches("euler")
        steps = math.log2(max(shape.n / SMALL_GRAPH, 1))
        ghost_batches = self._copies_in_rounds / shape.ranks / self._row_batch(budget)
        row_batches = self._share_bytes / self._row_batch(budget)
        pieces = self._share_bytes / min(self._row_batch(budget), _PIECES_IN_A_BATCH * LARGEST_PIECE)
        spilling = (0.0, 0.0)
        if shape.spills:  # in polishing, the more batches there are, the smaller their pieces too
            spilling = (pieces * (self.searches + 2 * options.polishes), row_batches**2 * options.polishes)
        # Some batches are bounded in time, or in size at any budget, and so grow in number with a rank's points.
        search = [self.searches * term for term in (self._probe_batches(budget), ghost_batches, shape.share / 10**6)]
        return 1, has_tours, steps, *search, options.polishes, options.neighbours > 0, *spilling

    def traffic_terms(self, budget: int) -> tuple[float, ...]:
        """Placed rows; copies of rows, and more in more batches; records; polishing's rows; and neighbours'."""
        shape = self.shape
        leaving = shape.n * (1 - 1 / shape.ranks)
        rows = leaving * shape.row_bytes
        copies = math.log2(shape.ranks) ** 1.5 * shape.n * (shape.row_bytes + _BYTES_WITH_A_ROW)
        copies *= (_USUAL_SHARE / shape.share) ** _LOCALITY
        again = copies * math.log2(1 + self._share_bytes / batch_size(budget, self._committed))
        polishing = rows if self.options.polishes else 0
        neighbours = self.options.neighbours * leaving * (shape.row_bytes + _BYTES_WITH_A_ROW)
        return self.searches * rows, self.searches * copies, self.searches * again, leaving, polishing, neighbours

    @property
    def _copies_in_rounds(self) -> float:
        """Bytes of the rows that go to other ranks as queries, as far as they decide the number of batches."""
        shape = self.shape
        return min(math.log2(shape.ranks) ** 1.5, self._probes) * shape.n * shape.row_bytes

    def _row_batch(self, budget: int) -> int:
        """Bytes. From scratch files, a batch of rows also takes room that only other stages need."""
        return batch_size(budget, self._committed) + (_FREE_FOR_A_POINT * self.shape.share if self.shape.spills else 0)

    def _probe_batches(self, budget: int) -> int:
        shape = self.shape
        if shape.spills:
            return count_batches(shape.share, shape.d, self._probes, 2 * self._row_batch(budget), shape.row_bytes)
        room = self._row_batch(budget) + Tuning().room_for_a_point * shape.share
        return count_batches(shape.share, shape.d, self._probes, room)

    @property
    def _committed(self) -> int:
        return committed(least_budget(self.shape, self.options), self.shape)

    @property
    def _probes(self) -> int:
        """IVF lists that a point probes: a third of the cap, as is usual for embeddings."""
        tuning = Tuning.of(self.options)
        return tuning.max_probes // 3

    @property
    def _share_bytes(self) -> int:
        return self.shape.share * (self.shape.row_bytes + _BYTES_WITH_A_ROW) * _COPIES_IN_BATCHES
