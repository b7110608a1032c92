"""Nearest neighbours among rows that one rank holds, by products of 8-bit codes.

Those run several times as fast as float32's, and are exact, so they do not depend on how the work is cut. Rows are
coded about the targets' own centre, each at its own scale. `kernels/sieve.py` says how little that loses.
"""

import numpy as np

from mpimst.arrays import Array, Floats, Ints, Picked, chunks
from mpimst.geometry.distances import gather
from mpimst.geometry.products import products_with
from mpimst.kernels import sieve
from mpimst.kernels.codes import NORM, encode
from mpimst.kernels.shortlists import NONE
from mpimst.kernels.vectors import TILE_COLUMNS, TILE_ROWS, WIDTH

_CHUNK = 2**17  # numbers in a chunk of visitors and their products, so that both stay in the cache
_NO_LISTS = np.empty((0, 1), np.int64)


class Sieve:
    """Some target rows, ready to be compared with others. Lists are rows of sorted keys with ids under `mask`."""

    def __init__(self, targets: Picked) -> None:
        self._rows = gather(targets)
        size, d = self._rows.shape
        sample = self._rows[:: max(size // 16, 1)].astype(np.float64)
        centre = sample.sum(axis=0) / len(sample)
        self._centre, self._unit = centre.astype(self._rows.dtype), float(np.abs(sample - centre).max()) or 1.0
        self._codes, self._facts = self._encode(self._rows, TILE_COLUMNS)
        self._facts[NORM, size:] = np.inf
        self._dots = products_with(self._codes, d)
        self._work = np.empty_like(self._facts)
        self._step = max(_CHUNK // (size + d) // 64, 1) * 64

    def offer(self, rows: Picked, ids: Ints, lists: Ints, own_ids: Ints, own_lists: Ints | None, mask: int) -> None:
        """Offer the targets to the `lists` of `rows`; and those rows to the targets' `own_lists`, if given."""
        targets = self._rows, self._facts, own_ids, _NO_LISTS if own_lists is None else own_lists
        for part in chunks(len(ids), self._step):
            some = gather(rows.cut(part))
            codes, facts = self._encode(some, TILE_ROWS)
            sieve.compare(
                self._dots(codes), some, facts, ids[part], lists[part], *targets, self._unit, mask, self._work
            )

    def nearest(self, rows: Picked, own_ids: Ints, count: int, mask: int) -> Ints:
        """For each row, the keys of the `count` nearest targets."""
        lists = np.full((len(rows.places), count), NONE)
        self.offer(rows, np.full(len(lists), -1), lists, own_ids, None, mask)
        return lists

    def tree(self, ids: Ints | None = None, lists: Ints | None = None, mask: int = 0) -> tuple[Ints, Floats]:
        """The ends and lengths of the targets' minimum spanning tree. With `lists`, offer each target the others."""
        size, dots = len(self._rows), self._dots(self._codes)
        if ids is not None and lists is not None:
            side = self._rows, self._facts, ids
            sieve.compare(dots, *side, lists, *side, _NO_LISTS, self._unit, mask, self._work)
        parents, lengths = np.empty(size, np.int64), np.empty(size)
        sieve.prim(dots, self._rows, self._facts, self._unit, parents, lengths, parents.copy(), self._work)
        return np.stack([parents[1:], np.arange(1, size)], axis=1), lengths[1:]

    def _encode(self, rows: Array, tile: int) -> tuple[Array, Array]:
        """The codes and facts of the rows, padded with zeros to whole tiles and vectors."""
        size, width = -(-len(rows) // tile) * tile, -(-rows.shape[1] // WIDTH) * WIDTH
        codes, facts = np.zeros((size, width), np.int8), np.zeros((3, size), np.float32)
        encode(rows, self._centre, self._unit, codes, facts)
        return codes, facts


def nearest(rows: Picked, targets: Picked) -> tuple[Ints, Floats]:
    """For each row, the place of the nearest target and its distance."""
    mask = (1 << len(targets.places).bit_length()) - 1
    keys = Sieve(targets).nearest(rows, np.arange(len(targets.places)), 1, mask)[:, 0]
    return keys & mask, (keys & ~mask).view(np.float64)
