"""The expected rounds and traffic of a whole run: a linear model whose weights `scripts/scaling.py fit` prints."""

import math
from dataclasses import dataclass

import numpy as np

from mpimst.mpc.budget import MOST_WAVE, budget_for_wave, wave_size
from mpimst.options import Options
from mpimst.sizing import committed, least_budget, share_of
from mpimst.spanner.pivots import count_depths

ROUND_WEIGHTS = (365, 22.4, 80.3, 4.21)
TRAFFIC_WEIGHTS = (0.481, 4800, 359)


@dataclass(frozen=True)
class Job:
    n: int
    d: int
    itemsize: int
    ranks: int
    options: Options

    @property
    def least_budget(self) -> int:
        return least_budget(self.n, self.d, self.itemsize, self.ranks, self.options)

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
        return 1, math.log2(self.n), self._depths, self._waves(budget)

    def traffic_terms(self, budget: int) -> tuple[float, ...]:
        """Rows fetched; records for each point; and the edges that more ranks cannot drop."""
        # A wave fetches a row once, however many of its jobs use it.
        draws = self._fetches / self.ranks / self._waves(budget)
        rows = self._fetches * self.d * self.itemsize * -math.expm1(-draws) / draws
        leaving = self.n * (1 - 1 / self.ranks)
        return leaving * rows, leaving, leaving * min(self.ranks, 16)

    @property
    def _committed(self) -> int:
        return committed(self.least_budget, self.n, self.ranks)

    @property
    def _depths(self) -> int:
        return int(count_depths(np.array(self.n), self.d))

    @property
    def _fetches(self) -> int:
        """Of each row: a fan of cells at each depth; and for probes, as a resident, for bridges and for lengths."""
        return self.options.fan(self.d) * self._depths + 8

    @property
    def _share_bytes(self) -> int:
        return share_of(self.n, self.ranks) * (self.d * self.itemsize + 100)  # with its ids and answers

    def _waves(self, budget: int) -> float:
        return max(self._fetches * self._share_bytes / wave_size(budget, self._committed), 1)
