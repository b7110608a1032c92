"""`dedup` from files to a file. To be called inside `machine.agreed`."""

import json
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mpimst.arrays import Array, pieces
from mpimst.base.errors import InputError
from mpimst.base.kept import DEDUP_COLUMNS, kept_names, require_no_clash
from mpimst.base.options import Options
from mpimst.dedup.findings import Findings
from mpimst.dedup.partners import STAYS
from mpimst.jobs.dedup import Input, admitted, deduplicated
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import own_range
from mpimst.readers.kept.columns import InputColumns
from mpimst.store.export import TABLES, new_file, write_table
from mpimst.tables.batches import as_arrow, batch_of, columns_of, empty_batch, shown_value, with_ranges
from mpimst.tables.output import TableFile, needs_arrow, new_table

_SHOWN_CHARACTERS = 200  # of a kept value in an example


class Request(NamedTuple):
    inputs: list[Path]
    against: list[Path] | None
    distance: float
    file: Path
    drops: bool  # whether only the rows that stay are written


class Outcome(NamedTuple):
    findings: Findings
    given: Input
    other: Input | None
    shown: dict[int, list[str]]  # for each input row among the examples, its kept values


def dedup_files(machine: Machine, request: Request, options: Options) -> Outcome:
    path = request.file
    names = kept_names(options.keep)
    require_no_clash(names, DEDUP_COLUMNS)
    is_table = needs_arrow(path, has_kept=bool(names))
    with ExitStack() as stack:
        with machine.stage("survey"):
            with machine.budget.suspended():
                if is_table:
                    table = stack.enter_context(new_table(machine, path))
                else:
                    file = stack.enter_context(new_file(machine, path, TABLES))
            if names and not is_table:
                raise InputError(f"{path}: has no place for the columns of --keep. Write .parquet or .csv")
            given, other = admitted(machine, request.inputs, request.against, options)
            _require_apart(path, given.shards.paths + (other.shards.paths if other else []))
            kept = InputColumns.of(machine, given.shards) if names else None
            if kept:
                table.require_types(kept.schema)

        findings = deduplicated(machine, given, other, request.distance, options)
        shown: dict[int, list[str]] = {}
        with machine.stage("write"):
            if is_table:
                shown = _write_table(machine, table, findings, kept, request)
            else:
                rows, columns = _as_array(machine, findings, request.drops)
                write_table(machine, file, path.suffix, "rows" if request.drops else "duplicates", rows, columns)
    return Outcome(findings, given, other, shown)


def _require_apart(path: Path, inputs: list[Path]) -> None:
    for source in inputs:
        if source.resolve().is_relative_to(path.resolve()):
            raise InputError(f"{path}: would replace the input. Choose another file")


def _as_array(machine: Machine, findings: Findings, drops: bool) -> tuple[Array, list[str]]:
    rows = np.arange(*own_range(machine, findings.rows))
    if drops:
        return rows[findings.duplicate_of == STAYS], ["row"]
    return np.column_stack([rows, findings.duplicate_of, findings.distances]), ["row", "duplicate_of", "distance"]


def _write_table(
    machine: Machine, table: TableFile, findings: Findings, kept: InputColumns | None, request: Request
) -> dict[int, list[str]]:
    """The kept columns pass from the input to the file. Returns those of the examples, which are picked on the way."""
    first, last = own_range(machine, findings.rows)
    examples = findings.examples
    wanted = np.union1d(examples["row"], examples["duplicate_of"][: 0 if request.against else None]) - first
    shown = {}

    def batch(part: slice, columns: dict[str, Any]) -> Any:
        columns = {"row": np.arange(first + part.start, first + part.stop), **columns}
        if request.drops:
            return batch_of(columns).take(as_arrow(np.flatnonzero(findings.duplicate_of[part] == STAYS)))
        return batch_of(columns | {"duplicate_of": findings.duplicate_of[part], "distance": findings.distances[part]})

    def all_batches() -> Iterator[Any]:
        for part, columns in with_ranges(kept.batches(first, last) if kept else None, last - first):
            machine.ledger.advance("rows", part.start, last - first)
            for row in wanted[(part.start <= wanted) & (wanted < part.stop)].tolist():
                shown[first + row] = [
                    shown_value(column[row - part.start])[:_SHOWN_CHARACTERS] for column in columns.values()
                ]
            yield batch(part, columns)

    no_rows = columns_of(empty_batch(kept.schema)) if kept else {}
    table.write(batch(slice(0, 0), no_rows).schema, all_batches())

    message = np.frombuffer(json.dumps(list(shown.items())).encode(), np.uint8)
    lengths = machine.each(len(message))
    return dict(item for data in pieces(machine.allgather(message), lengths) for item in json.loads(data.tobytes()))
