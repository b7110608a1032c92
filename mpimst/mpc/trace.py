"""A run round by round: the machines' loads, the spanner's edges, and the components that each step leaves.

It costs no round. A rank knows its own figures only once a round is over, so it reports them in the header of the
next one, from which every rank works out the least, the greatest and the sums.
"""

import csv
import io
from dataclasses import astuple, dataclass, fields, replace
from typing import NamedTuple

MOST_ROWS = 4096  # about 200 kB as text. A longer run's rows each stand for several rounds


class Report(NamedTuple):
    """A rank's own figures, which it sends in a header."""

    load: int
    spanner_edges: int
    components: int
    edges: int


@dataclass(slots=True)
class Row:
    """docs/format.md defines these as the columns of a result's trace."""

    round: int  # the last that it stands for, counted from 1
    rounds: int
    stage: str
    least_load: int
    greatest_load: int
    spanner_edges: int
    step: int | None = None  # this and the next two: only in a round that counts what leader compression has left
    components: int | None = None
    edges: int | None = None


HEADING = ",".join(column.name for column in fields(Row))


@dataclass
class _Unreported:
    """The latest exchange, with this rank's own figures."""

    stage: str
    rounds: int
    load: int  # in each of those rounds
    step: int | None = None
    components: int = 0
    edges: int = 0


class Trace:
    """All methods are local. Every rank ends up with the same rows."""

    def __init__(self) -> None:
        self._rows: list[Row] = []
        self._rounds_in_a_row = 1  # at most
        self._latest: _Unreported | None = None
        self._own_spanner_edges = 0

    def count_rounds(self, stage: str, rounds: int, load: int) -> None:
        """In `rounds` equal batches, this rank has sent and received `load` bytes in all."""
        self._settle_alone()
        self._latest = _Unreported(stage, rounds, load // rounds)

    def count_spanner_edges(self, edges: int) -> None:
        self._own_spanner_edges += edges

    def count_step(self, step: int, components: int, edges: int) -> None:
        """The latest round found that `step` steps have left this rank so many incomplete components and edges."""
        if self._latest:
            self._latest.step = step
            self._latest.components = components
            self._latest.edges = edges

    def report(self) -> Report:
        latest = self._latest or _Unreported("", rounds=0, load=0)
        return Report(latest.load, self._own_spanner_edges, latest.components, latest.edges)

    def settle(self, total: Report, loads: list[int]) -> None:
        """Turn the latest exchange into rows, given the sum of all ranks' `report`, and the load of each."""
        latest = self._latest
        if latest is None:
            return
        self._latest = None
        rounds_before = self._rows[-1].round if self._rows else 0
        for batch in range(1, latest.rounds + 1):
            row = Row(rounds_before + batch, 1, latest.stage, min(loads), max(loads), total.spanner_edges)
            if batch == latest.rounds and latest.step is not None:
                row.step = latest.step
                row.components = total.components
                row.edges = total.edges
            self._append(row)
            if len(self._rows) > MOST_ROWS:
                self._coarsen()

    def rows(self) -> list[Row]:
        """To be called between stages. The round that ends a stage loads all ranks alike, so it needs no reports."""
        if self._latest:
            spanner_edges_of_all = self._rows[-1].spanner_edges if self._rows else 0
            self.settle(Report(self._latest.load, spanner_edges_of_all, 0, 0), [self._latest.load])
        return self._rows

    def as_csv(self) -> str:
        text = io.StringIO()
        text.write(f"{HEADING}\n")
        csv.writer(text, lineterminator="\n").writerows(map(astuple, self.rows()))
        return text.getvalue()

    def _settle_alone(self) -> None:
        """A machine of one rank has no headers, so its latest exchange is still open when the next is counted."""
        if self._latest:
            self.settle(self.report(), [self._latest.load])

    def _append(self, row: Row) -> None:
        """Fold it into the last row if that has room. A row ends with its stage, and at each count of components."""
        last = self._rows[-1] if self._rows else None
        if last and last.stage == row.stage and last.step is None and last.rounds + row.rounds <= self._rounds_in_a_row:
            self._rows[-1] = replace(
                row,
                rounds=last.rounds + row.rounds,
                least_load=min(last.least_load, row.least_load),
                greatest_load=max(last.greatest_load, row.greatest_load),
            )
        else:
            self._rows.append(row)

    def _coarsen(self) -> None:
        rows = self._rows
        self._rows = []
        self._rounds_in_a_row *= 2
        for row in rows:
            self._append(row)
