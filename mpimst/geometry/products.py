"""Products of 8-bit codes. They are exact, so every way gives the same numbers."""

import math
from collections.abc import Callable

import numkong
import numpy as np

from mpimst.arrays import Array
from mpimst.geometry.codes_loops import cancel_bias, multiply, pack
from mpimst.host.compiler.library import has_feature
from mpimst.host.compiler.vectors import TILE_COLUMNS

_VNNI = has_feature("avx512vnni")
_OWN_KERNEL = _VNNI or has_feature("avx2")


def products_with(targets: Array, d: int) -> Callable[[Array], Array]:
    """A function from codes to their products with `targets`. Both are padded from `d` columns to whole tiles."""
    return by_tiles(targets, d) if _OWN_KERNEL else by_numkong(targets)


def by_tiles(targets: Array, d: int) -> Callable[[Array], Array]:
    """It needs no sums across a vector, which are most of NumKong's time in few dimensions."""
    panels = _aligned(len(targets) // TILE_COLUMNS, -(-d // (4 if _VNNI else 2)), TILE_COLUMNS)
    pack(_words(targets), 0x80808080 * _VNNI, panels)  # VNNI takes one side unsigned

    def products(codes: Array) -> Array:
        dots, starts = np.empty((len(codes), len(targets)), np.int32), np.zeros(len(codes), np.int32)
        if _VNNI:
            cancel_bias(codes, starts)
        multiply(_words(codes), panels, starts, dots)
        return dots

    return products


def _aligned(*shape: int) -> Array:
    """Words that begin on a cache line, so that no vector straddles two."""
    room = np.empty(math.prod(shape) + 16, np.int32)
    return room[-room.ctypes.data % 64 // 4 :][: math.prod(shape)].reshape(shape)


def _words(codes: Array) -> Array:
    return (codes if _VNNI else codes.astype(np.int16)).view(np.int32)


def by_numkong(targets: Array) -> Callable[[Array], Array]:
    packed = numkong.dots_pack(targets)
    return lambda codes: np.asarray(numkong.dots_packed(codes, packed))
