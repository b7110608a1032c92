"""The levels t, which are the powers of two.

A level is log2 t, counted so that level 0 joins only duplicates and the top level exceeds the diameter. Every
LOG_ALPHA-th level is a checkpoint, t = alpha^k.
"""

from dataclasses import dataclass

import numpy as np

from mpimst.arrays import Array, Floats, Records
from mpimst.mpc.machine import Machine

LOG_ALPHA, LOG_BETA = 16, 4
LEVELS = 4096  # more than float64 has exponents


def checkpoint_level(level: Array) -> Array:
    """The first checkpoint at or above a level."""
    return -(-level // LOG_ALPHA) * LOG_ALPHA


def cell_level(checkpoint: Array) -> Array:
    """Where `Partitions` keep the cells of side t / beta for a checkpoint t: just above the checkpoint before it."""
    return checkpoint - LOG_ALPHA + 1


@dataclass(frozen=True)
class Scale:
    top: int  # the highest level, a checkpoint
    log_unit: int  # level j holds lengths up to 2 ** (j + log_unit)

    @classmethod
    def spanning(cls, machine: Machine, batches: list[Records], diameter: float) -> "Scale":
        """The fewest checkpoints that reach from the shortest edge to the diameter. One round."""
        shortest = min(edges["length"].min(where=edges["length"] > 0, initial=diameter) for edges in batches)
        return cls.between(int(np.frexp(machine.each(shortest).min())[1]), diameter)

    @classmethod
    def between(cls, log_shortest: int, diameter: float) -> "Scale":
        high = int(np.frexp(diameter)[1])
        top = int(checkpoint_level(np.array(high - log_shortest + 1)))
        return cls(top, high - top)

    def level(self, lengths: Floats) -> Array:
        return np.where(lengths > 0, np.frexp(lengths)[1] - self.log_unit, 1).clip(1, self.top).astype(np.int16)

    def grids(self) -> list[tuple[int, int]]:
        """The level and log2 of the side of each checkpoint's cells, and of the root cell above them."""
        checkpoints = np.arange(LOG_ALPHA, self.top + LOG_ALPHA + 1, LOG_ALPHA)
        return list(
            zip(cell_level(checkpoints).tolist(), (checkpoints + self.log_unit - LOG_BETA).tolist(), strict=True)
        )

    def enclosures(self) -> list[tuple[int, int]]:
        """From the top level down: log2 t, and the level of the cells that hold the edges of t's graph."""
        levels = np.arange(self.top, 0, -1)
        return list(zip((levels + self.log_unit).tolist(), (checkpoint_level(levels) + 1).tolist(), strict=True))
