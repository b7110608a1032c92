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
from mpimst.spanner.probes import count_batches
from mpimst.spanner.tuning import LIST_SIZE, Tuning

# The first two are as fitted, less the rounds of a quadtree and Parts 1 and 2, which most recorded runs include and the
# default skips. On wordnet, fashion and sift those are 44 rounds, and 3.4 more for each doubling of the points.
ROUND_WEIGHTS = (190, 19.4, 7.41, 10.5, 142, 7.97)
TRAFFIC_WEIGHTS = (1.34, 0.976, 0.203, 307, 4.57)
_BYTES_WITH_A_ROW = 100  # its id and its list, there and back
_COPIES_IN_BATCHES = 3  # of a rank's share that it borrows


@dataclass(frozen=True)
class Job:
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
        """With this, a batch holds all that a rank borrows, and more memory saves few rounds."""
        return max(budget_for_batch(min(self._share_bytes, MOST_BATCH_BYTES), self._committed), self.least_budget)

    def rounds(self, budget: int) -> int:
        return round(np.dot(ROUND_WEIGHTS, self.round_terms(budget)))

    def traffic(self, budget: int) -> int:
        return round(np.dot(TRAFFIC_WEIGHTS, self.traffic_terms(budget)))

    def round_terms(self, budget: int) -> tuple[float, ...]:
        """A constant; compression steps; batches of visits, and of their rows; and polishing, with its batches."""
        batch = batch_size(budget, self._committed)
        steps = math.log2(max(self.shape.n / SMALL_GRAPH, 1))
        ghost_batches = self._copies / self.shape.ranks / batch
        polishing = (1, self._share_bytes / batch) if self.options.polishes else (0, 0)
        return 1, steps, self._visit_batches(budget), ghost_batches, *polishing

    def traffic_terms(self, budget: int) -> tuple[float, ...]:
        """Rows that are placed; copies of rows, and more in more batches; records; and polishing's rows."""
        leaving = self.shape.n * (1 - 1 / self.shape.ranks)
        rows = leaving * self.shape.row_bytes
        again = self._copies * math.log2(self._visit_batches(budget))
        polishing = rows if self.options.polishes else 0
        return rows, self._copies, again, leaving, polishing

    @property
    def _copies(self) -> float:
        """Bytes of the rows that visit other ranks."""
        shape = self.shape
        depth = math.log2(max(shape.n / LIST_SIZE, 2))
        return min(math.log2(shape.ranks) ** 1.5 * (depth / 12) ** 2, self._visits) * shape.n * shape.row_bytes

    def _visit_batches(self, budget: int) -> int:
        share = self.shape.share
        return count_batches(share, share, self.shape.d, self._visits, batch_size(budget, self._committed))

    @property
    def _committed(self) -> int:
        return committed(self.least_budget, self.shape)

    @property
    def _visits(self) -> int:
        """Halfway between the pilot's bounds."""
        tuning = Tuning.of(self.options)
        return (tuning.min_probes + tuning.max_probes) // 2 + tuning.spare_probes

    @property
    def _share_bytes(self) -> int:
        return self.shape.share * (self.shape.row_bytes + _BYTES_WITH_A_ROW) * _COPIES_IN_BATCHES
