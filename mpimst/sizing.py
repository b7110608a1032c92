"""The least budget that a run needs, known before any row is read."""

from mpimst.units import MIB


def least_budget(n: int, d: int, itemsize: int, ranks: int, fan: int) -> int:
    return 20 * MIB
