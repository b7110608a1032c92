"""Products of 8-bit codes. They are exact, so both ways give the same numbers."""

from collections.abc import Callable

import numkong
import numpy as np

from mpimst.arrays import Array
from mpimst.kernels.codes import multiply, pack
from mpimst.kernels.library import has_feature
from mpimst.kernels.vectors import TILE_COLUMNS

_OWN_KERNEL = has_feature("avx512vnni")


def products_with(targets: Array, d: int) -> Callable[[Array], Array]:
    """A function from codes to their products with `targets`. Both are padded from `d` columns to whole tiles."""
    return by_tiles(targets, d) if _OWN_KERNEL else by_numkong(targets)


def by_tiles(targets: Array, d: int) -> Callable[[Array], Array]:
    """It needs no sums across a vector, which are most of NumKong's time in few dimensions."""
    panels = np.empty((len(targets) // TILE_COLUMNS, -(-d // 4), TILE_COLUMNS), np.int32)
    pack(targets.view(np.int32), panels)

    def products(codes: Array) -> Array:
        dots = np.empty((len(codes), len(targets)), np.int32)
        multiply(codes, panels, np.empty(len(codes), np.int32), dots)
        return dots

    return products


def by_numkong(targets: Array) -> Callable[[Array], Array]:
    packed = numkong.dots_pack(targets)
    return lambda codes: np.asarray(numkong.dots_packed(codes, packed))
