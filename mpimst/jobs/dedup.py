"""`dedup`: from the input, and perhaps another set, to each row's partner. To be called inside `machine.agreed`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mpimst.arrays import bounds
from mpimst.arrays.store import Filling, RowStore, filled
from mpimst.base.errors import InputError
from mpimst.base.options import Options
from mpimst.dedup.findings import Findings, find_duplicates
from mpimst.geometry.points import points_of
from mpimst.geometry.sifted import LEAST_DIMENSIONS, LEAST_DIMENSIONS_TO_RANK
from mpimst.host.compiler.library import expect
from mpimst.jobs.admission import admit, least_to_deduplicate
from mpimst.mpc.batches import batches
from mpimst.mpc.distributed import DistributedStore
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import own_range
from mpimst.readers.memory import share_rows, survey_arrays
from mpimst.readers.objects import Rows, cast_exactly
from mpimst.readers.shards import Shards, read_rows, survey

_OTHER_STAGES = (
    "cluster",
    "topics",
    "tsp",
    "euler",
    "kdtree",
    "mst",
    "within",
    "local_join",
    "scan",
    "walk_loops",
)  # their kernels


class Input(NamedTuple):
    source: list[Path] | Rows
    shards: Shards
    is_other: bool


def admitted(
    machine: Machine, source: list[Path] | Rows, against: list[Path] | Rows | None, options: Options
) -> tuple[Input, Input | None]:
    """The input and the other set, once their shapes are known to fit each other and the budget."""
    given = _surveyed(machine, source, options, is_other=False)
    both = given.shards
    other = None
    if against is not None:
        other = _surveyed(machine, against, options, is_other=True)
        if other.shards.d != both.d:
            raise InputError(f"the rows of --against have {other.shards.d} coordinates, and the input's have {both.d}")
        both = replace(
            both,
            starts=bounds(np.array([other.shards.n, both.n])),
            dtype=np.result_type(both.dtype, other.shards.dtype),
            buffer=max(both.buffer, other.shards.buffer),
        )
    admit(machine, both, partial(least_to_deduplicate, options=options))
    needs = {
        "sifted_loops": both.d >= LEAST_DIMENSIONS,
        "rank": both.d >= LEAST_DIMENSIONS_TO_RANK,
        "measure_chords": options.metric == "cosine",
    }
    expect(both.dtype, [*_OTHER_STAGES, *(name for name, is_needed in needs.items() if not is_needed)])
    return given, other


def deduplicated(machine: Machine, given: Input, other: Input | None, distance: float, options: Options) -> Findings:
    with machine.stage("read"):
        rows = _read(machine, given) if other is None else _joined(machine, other, given)
        points = points_of(machine, rows, options)
        del rows
    return find_duplicates(points, distance, other.shards.n if other else 0, options)


def _surveyed(machine: Machine, source: list[Path] | Rows, options: Options, is_other: bool) -> Input:
    if isinstance(source, list):
        # The options of reading are for the input, and hold for the other set where its format has them.
        return Input(source, survey(machine, source, options, is_strict=not is_other), is_other)
    with _naming(is_other):
        return Input(source, survey_arrays(machine, source, options), is_other)


def _read(machine: Machine, given: Input) -> RowStore | Filling:
    if isinstance(given.source, list):
        return read_rows(machine, given.shards)
    with _naming(given.is_other):
        return share_rows(machine, given.source, given.shards)


@contextmanager
def _naming(is_other: bool) -> Iterator[None]:
    """An array has no file's name, by which a message would tell the two sets apart."""
    try:
        yield
    except InputError as error:
        if is_other:
            raise InputError(f"against: {error}") from None
        raise


def _joined(machine: Machine, *sets: Input) -> RowStore:
    """This rank's even share of the sets' rows, end to end. Two rounds for each batch."""
    first, last = own_range(machine, sum(each.shards.n for each in sets))
    dtype = np.result_type(*(each.shards.dtype for each in sets))
    store = machine.new_store((last - first, sets[0].shards.d), dtype)
    rows_before = 0
    for each in sets:
        table = DistributedStore(machine, filled(_read(machine, each)))
        start, stop = np.clip([first - rows_before, last - rows_before], 0, table.length).tolist()
        # One rank may hold rows that several ask for, and a batch is copied on its way.
        for part in batches(machine, stop - start, 4 * store.row_bytes + 64):
            rows = table.take(np.arange(start + part.start, start + part.stop))
            if len(rows):
                store.write(rows_before + start + part.start - first, cast_exactly(rows, dtype, "the points"))
        rows_before += table.length
        del table
    return store
