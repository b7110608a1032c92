"""What the formats share whose rows are converted one by one: JSON and LIBSVM."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpimst.arrays import Array
from mpimst.readers.source import Batch, Count, Piece, Source
from mpimst.readers.vectors import BATCH_VALUES, FieldError


@dataclass(kw_only=True)
class RowwiseSource(Source):
    """A file as a sequence of items, which are its lines or the elements of a JSON array."""

    item_name: str = "line"  # in messages
    has_groups: bool = False  # whether an item may hold more than one row

    def items(self, piece: Piece) -> Iterator[Any]:
        """All of a piece, with None for a line that holds no row."""
        raise NotImplementedError

    def convert(self, item: Any) -> list[Array]:
        """Its rows. The words of a `FieldError` follow the item's number."""
        raise NotImplementedError

    def rows_in(self, item: Any) -> int:
        return 1

    def count(self, piece: Piece) -> Count:
        rows = 0
        items = 0
        for item in self.items(piece):
            items += 1
            if item is not None:
                try:
                    rows += self.rows_in(item)
                except FieldError:
                    rows += 1  # reading it will name the fault, and by then its line is known
        return Count(rows, items)

    def read(self, piece: Piece, first: int, last: int) -> Iterator[Batch]:
        next_row = 0
        pending: list[Array] = []  # the wanted rows just before `next_row`
        for number, item in enumerate(self.items(piece), piece.lines_before + 1):
            if item is None:
                continue
            if next_row < first and not self.has_groups:  # it need not be converted to be skipped
                next_row += 1
                continue
            try:
                rows = self.convert(item)
            except FieldError as error:
                self.refuse(f"{self.item_name} {number}{error}")
            pending += rows[max(first - next_row, 0) : last - next_row]
            next_row = min(next_row + len(rows), last)
            if pending and (next_row == last or len(pending) * self.d >= BATCH_VALUES):
                yield Batch(next_row - len(pending), 0, np.array(pending))
                pending = []
            if next_row == last:
                return
