"""The expected rounds and traffic of a whole run: a linear model whose weights `benchmarks/scaling.py fit` prints."""

import math
from dataclasses import dataclass

import numpy as np

from mpimst.base.options import Options
from mpimst.host.budget import MOST_BATCH_BYTES, batch_size, budget_for_batch
from mpimst.jobs.admission import committed, least_budget
from mpimst.kdtree.boxes import MOST_DIMENSIONS
from mpimst.mpc.shares import Shape
from mpimst.mst.shortcuts import SMALL_GRAPH
from mpimst.spanner.probes import ROOM_FOR_A_POINT, count_batches
from mpimst.spanner.tuning import LIST_SIZE, Tuning

# Fitted by `benchmarks/scaling.py fit`: one weight for each of `Job.round_terms`, and of `Job.traffic_terms`.
ROUND_WEIGHTS = (176, 23.8, 6.68, 7.87, 148, 6.69)
TRAFFIC_WEIGHTS = (1.28, 0.977, 0.193, 315, 4.62)
_BYTES_WITH_A_ROW = 100  # its position and its neighbour list, there and back
_COPIES_IN_BATCHES = 3  # a rank's ghost rows, in multiples of its share


@dataclass(frozen=True)
class Job:
    """A run that is planned, of which only the shape and the options are known."""

    shape: Shape
    options: Options

    @property
    def is_modelled(self) -> bool:
        """Whether its stages are the default ones, with the spanner of many dimensions."""
        names = "method", "spanner", "euler", "audit", "min_samples", "neighbours"
        default = all(getattr(self.options, name) == getattr(Options, name) for name in names)
        return default and self.shape.d > MOST_DIMENSIONS

    @property
    def least_budget(self) -> int:
        return least_budget(self.shape, self.options)

    @property
    def comfortable_budget(self) -> int:
        """With this, a batch holds all the ghost rows of a rank, and more memory saves few rounds."""
        return max(budget_for_batch(min(self._share_bytes, MOST_BATCH_BYTES), self._committed), self.least_budget)

    def rounds(self, budget: int) -> int:
        return round(np.dot(ROUND_WEIGHTS, self.round_terms(budget)))

    def traffic(self, budget: int) -> int:
        return round(np.dot(TRAFFIC_WEIGHTS, self.traffic_terms(budget)))

    def round_terms(self, budget: int) -> tuple[float, ...]:
        """A constant; compression steps; batches of probes, and of their rows; and polishing, with its batches."""
        batch = batch_size(budget, self._committed)
        steps = math.log2(max(self.shape.n / SMALL_GRAPH, 1))
        ghost_batches = self._copies / self.shape.ranks / batch
        polishing = (1, self._share_bytes / batch) if self.options.polishes else (0, 0)
        return 1, steps, self._probe_batches(budget), ghost_batches, *polishing

    def traffic_terms(self, budget: int) -> tuple[float, ...]:
        """Rows that are placed; copies of rows, and more in more batches; records; and polishing's rows."""
        leaving = self.shape.n * (1 - 1 / self.shape.ranks)
        rows = leaving * self.shape.row_bytes
        again = self._copies * math.log2(self._probe_batches(budget))
        polishing = rows if self.options.polishes else 0
        return rows, self._copies, again, leaving, polishing

    @property
    def _copies(self) -> float:
        """Bytes of the rows that go to other ranks as queries."""
        shape = self.shape
        depth = math.log2(max(shape.n / LIST_SIZE, 2))
        return min(math.log2(shape.ranks) ** 1.5 * (depth / 12) ** 2, self._probes) * shape.n * shape.row_bytes

    def _probe_batches(self, budget: int) -> int:
        share = self.shape.share
        return count_batches(
            share, self.shape.d, self._probes, batch_size(budget, self._committed) + ROOM_FOR_A_POINT * share
        )

    @property
    def _committed(self) -> int:
        return committed(self.least_budget, self.shape)

    @property
    def _probes(self) -> int:
        """IVF lists that a point probes: halfway between autotuning's bounds."""
        tuning = Tuning.of(self.options)
        return (tuning.min_probes + tuning.max_probes) // 2 + tuning.spare_probes

    @property
    def _share_bytes(self) -> int:
        return self.shape.share * (self.shape.row_bytes + _BYTES_WITH_A_ROW) * _COPIES_IN_BATCHES
