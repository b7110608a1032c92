"""The paper's distance thresholds t, which are the powers of two.

A *level* is log2 t, counted so that level 0 joins only duplicates and the top level exceeds the diameter. Every
LOG_ALPHA-th level is a *checkpoint level*, t = alpha^k, and has a grid of the quadtree, with cells of side t / beta.
"""

from dataclasses import dataclass

import numpy as np

from mpimst.arrays import Array, Floats, Records
from mpimst.mpc.machine import Machine

# log2 of the paper's alpha and beta. Part 2 halves the gap between checkpoint levels, so the first is a power of two.
LOG_ALPHA = 16
LOG_BETA = 4
LEVELS = 4096  # more than float64 has exponents, so `point * LEVELS + level` tells both


def checkpoint_level(level: Array) -> Array:
    """The first checkpoint level at or above a level."""
    return -(-level // LOG_ALPHA) * LOG_ALPHA


def cell_level(checkpoint_levels: Array) -> Array:
    """Where `Partitions` keep the cells of a checkpoint level: just above the checkpoint level before it."""
    return checkpoint_levels - LOG_ALPHA + 1


@dataclass(frozen=True)
class Scale:
    """Which lengths the levels stand for."""

    top: int  # the highest level, which is a checkpoint level
    log_unit: int  # level j holds lengths up to 2 ** (j + log_unit)

    @classmethod
    def spanning(cls, machine: Machine, batches: list[Records], diameter: float) -> "Scale":
        """The fewest checkpoint levels that cover all from the shortest edge to the diameter. One round."""
        shortest = min(edges["length"].min(where=edges["length"] > 0, initial=diameter) for edges in batches)
        return cls.between(int(_exponent(machine.each(shortest).min())), diameter)

    @classmethod
    def between(cls, log_shortest: int, diameter: float) -> "Scale":
        log_diameter = int(_exponent(diameter))
        top = int(checkpoint_level(np.array(log_diameter - log_shortest + 1)))
        return cls(top, log_diameter - top)

    def level(self, lengths: Floats) -> Array:
        """The first level that holds each length. That is never 0, which is kept for equal rows."""
        levels = np.where(lengths > 0, _exponent(lengths) - self.log_unit, 1)
        return levels.clip(1, self.top).astype(np.int16)

    def grids(self) -> list[tuple[int, int]]:
        """The level and log2 of the side of each checkpoint level's cells, and of the root cell above them."""
        checkpoint_levels = np.arange(LOG_ALPHA, self.top + LOG_ALPHA + 1, LOG_ALPHA)
        log_sides = checkpoint_levels + self.log_unit - LOG_BETA
        return list(zip(cell_level(checkpoint_levels).tolist(), log_sides.tolist(), strict=True))

    def enclosures(self) -> list[tuple[int, int]]:
        """From the top level down: log2 t, and the level of the cells that hold the edges of t's graph."""
        levels = np.arange(self.top, 0, -1)
        return list(zip((levels + self.log_unit).tolist(), (checkpoint_level(levels) + 1).tolist(), strict=True))


def _exponent(lengths: Floats | float) -> Array:
    """The least e for which a positive length is below 2 ** e."""
    return np.asarray(np.frexp(lengths)[1])
