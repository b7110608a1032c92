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
    unit: str = "line"  # what an item is called
    several: bool = False  # whether an item may hold more than one row

    def items(self, piece: Piece) -> Iterator[Any]:
        """All of a piece, with None for a line that holds no row."""
        raise NotImplementedError

    def convert(self, item: Any) -> list[Array]:
        """Its rows. A `FieldError` follows the item's number."""
        raise NotImplementedError

    def count(self, piece: Piece) -> Count:
        rows = items = 0
        for item in self.items(piece):
            items += 1
            if item is not None:
                try:
                    rows += self.rows_in(item)
                except FieldError:
                    rows += 1  # reading it will name the fault, and by then its line is known
        return Count(rows, items)

    def rows_in(self, item: Any) -> int:
        return 1

    def read(self, piece: Piece, first: int, last: int) -> Iterator[Batch]:
        row, held = 0, list[Array]()
        for number, item in enumerate(self.items(piece), piece.line + 1):
            if item is None:
                continue
            if row < first and not self.several:
                row += 1
                continue
            try:
                rows = self.convert(item)
            except FieldError as error:
                self.refuse(f"{self.unit} {number}{error}")
            held += rows[max(first - row, 0) : last - row]
            row = min(row + len(rows), last)
            if held and (row == last or len(held) * self.d >= BATCH_VALUES):
                yield Batch(row - len(held), 0, np.array(held))
                held = []
            if row == last:
                return
