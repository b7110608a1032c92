"""The expected rounds and traffic of a whole run: a linear model whose weights `benchmarks/scaling.py fit` prints."""

import math
from dataclasses import dataclass

import numpy as np

from mpimst.base.options import Options
from mpimst.host.budget import MOST_WAVE, budget_for_wave, wave_size
from mpimst.jobs.admission import committed, least_budget
from mpimst.mpc.shares import Shape
from mpimst.spanner.pivots import count_depths
from mpimst.spanner.tuning import Tuning

ROUND_WEIGHTS = (365, 22.4, 80.3, 4.21)
TRAFFIC_WEIGHTS = (0.481, 4800, 359)


@dataclass(frozen=True)
class Job:
    shape: Shape
    options: Options

    @property
    def is_modelled(self) -> bool:
        """Whether its stages are the default ones."""
        names = "method", "spanner", "euler", "audit", "min_samples", "neighbours"
        return all(getattr(self.options, name) == getattr(Options, name) for name in names)

    @property
    def least_budget(self) -> int:
        return least_budget(self.shape, self.options)

    @property
    def comfortable_budget(self) -> int:
        """With this, waves are as large as a rank's share of the points, and more memory saves few rounds."""
        return max(budget_for_wave(min(self._share_bytes, MOST_WAVE), self._committed), self.least_budget)

    def rounds(self, budget: int) -> int:
        return round(np.dot(ROUND_WEIGHTS, self.round_terms(budget)))

    def traffic(self, budget: int) -> int:
        return round(np.dot(TRAFFIC_WEIGHTS, self.traffic_terms(budget)))

    def round_terms(self, budget: int) -> tuple[float, ...]:
        """A constant; compression steps and joins; depths of the tree of pivots; and waves."""
        return 1, math.log2(self.shape.n), self._depths, self._waves(budget)

    def traffic_terms(self, budget: int) -> tuple[float, ...]:
        """Rows fetched; records for each point; and the edges that more ranks cannot drop."""
        # A wave fetches a row once, however many of its jobs use it.
        draws = self._fetches / self.shape.ranks / self._waves(budget)
        rows = self._fetches * self.shape.row_bytes * -math.expm1(-draws) / draws
        leaving = self.shape.n * (1 - 1 / self.shape.ranks)
        return leaving * rows, leaving, leaving * min(self.shape.ranks, 16)

    @property
    def _committed(self) -> int:
        return committed(self.least_budget, self.shape)

    @property
    def _depths(self) -> int:
        return int(count_depths(np.array(self.shape.n), self.shape.d))

    @property
    def _fetches(self) -> int:
        """Of each row: a fan of cells at each depth; and for probes, as a resident, for bridges and for lengths."""
        return Tuning.of(self.options).fan(self.shape.d) * self._depths + 8

    @property
    def _share_bytes(self) -> int:
        return self.shape.share * (self.shape.row_bytes + 100)  # with its ids and answers

    def _waves(self, budget: int) -> float:
        return max(self._fetches * self._share_bytes / wave_size(budget, self._committed), 1)
