"""Nearest neighbours among rows that one rank holds, by products of 8-bit codes.

Those run several times as fast as float32's, and are exact, so they do not depend on how the work is cut. Rows are
coded about the targets' own centre, each at its own scale. `quantized_loops.py` says how little that loses.
"""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Floats, Ints, Selection, chunks
from mpimst.geometry import quantized_loops as loops
from mpimst.geometry.codes_loops import NORM, encode, find_centre
from mpimst.geometry.distances import gather
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.products import products_with
from mpimst.host.compiler.vectors import TILE_COLUMNS, TILE_ROWS, WIDTH

CHUNK = 2**19  # numbers in a chunk of visitors and their products
_NONE = np.empty(0, np.int64)


def visitors_in_chunk(targets: int, d: int) -> int:
    return min(max(CHUNK // (targets + d) // TILE_ROWS, 4) * TILE_ROWS, 1024)


class Lists(NamedTuple):
    """Some points' `ids`, and the `places` of their lists among the rows of `keys`."""

    keys: Ints
    places: Ints
    ids: Ints


class QuantizedRows:
    """Some target rows, ready to be compared with others. Lists are rows of sorted keys with ids under `mask`."""

    def __init__(self, targets: Selection) -> None:
        self._rows = gather(targets)
        size, d = self._rows.shape
        self._centre = np.empty(d, self._rows.dtype)
        unit = np.empty(1)
        find_centre(self._rows, self._centre, unit)
        self._unit = float(unit[0]) or 1.0
        self._codes, self._facts = self._encode(self._rows, TILE_COLUMNS)
        self._facts[NORM, size:] = np.inf
        self._dots = products_with(self._codes, d)
        self._work = np.empty_like(self._facts)
        self._step = visitors_in_chunk(size, d)

    def offer(self, rows: Selection, lists: Lists, own: Lists, mask: int) -> None:
        """Offer the targets to the `lists` of `rows`, and those rows to the targets' `own`, among the same keys."""
        targets = self._rows, self._facts, own.ids, own.places
        for part in chunks(len(lists.ids), self._step):
            some = gather(rows.cut(part))
            codes, facts = self._encode(some, TILE_ROWS)
            visitors = some, facts, lists.ids[part], lists.places[part]
            loops.compare(self._dots(codes), *visitors, *targets, lists.keys, self._unit, mask, self._work)

    def nearest(self, rows: Selection, own_ids: Ints, count: int, mask: int) -> Ints:
        """For each row, the keys of the `count` nearest targets."""
        keys = np.full((len(rows.places), count), NONE)
        self.offer(rows, Lists(keys, np.arange(len(keys)), np.full(len(keys), -1)), Lists(keys, _NONE, own_ids), mask)
        return keys

    def tree(self, own: Lists | None = None, mask: int = 0) -> tuple[Ints, Floats]:
        """The ends and lengths of the targets' minimum spanning tree. With lists, offer each target the others."""
        size, dots = len(self._rows), self._dots(self._codes)
        if own is not None:
            side = self._rows, self._facts, own.ids
            loops.compare(dots, *side, own.places, *side, _NONE, own.keys, self._unit, mask, self._work)
        parents, lengths = np.empty(size, np.int64), np.empty(size)
        loops.prim(dots, self._rows, self._facts, self._unit, parents, lengths, parents.copy(), self._work)
        return np.stack([parents[1:], np.arange(1, size)], axis=1), lengths[1:]

    def _encode(self, rows: Array, tile: int) -> tuple[Array, Array]:
        """The codes and facts of the rows, padded with zeros to whole tiles and vectors."""
        size, width = -(-len(rows) // tile) * tile, -(-rows.shape[1] // WIDTH) * WIDTH
        codes, facts = np.zeros((size, width), np.int8), np.zeros((3, size), np.float32)
        encode(rows, self._centre, self._unit, codes, facts)
        return codes, facts


def nearest(rows: Selection, targets: Selection) -> tuple[Ints, Floats]:
    """For each row, the place of the nearest target and its distance."""
    mask = (1 << len(targets.places).bit_length()) - 1
    keys = QuantizedRows(targets).nearest(rows, np.arange(len(targets.places)), 1, mask)[:, 0]
    return keys & mask, (keys & ~mask).view(np.float64)
