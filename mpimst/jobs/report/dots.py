"""The rows that the map shows, with excerpts of their kept columns, in a size that does not grow with the result."""

import json
import math
from typing import Any, NamedTuple

import numpy as np

from mpimst.arrays import Ints, Records, records
from mpimst.arrays.hashing import Rng
from mpimst.cluster.linkage import on_first_rank
from mpimst.jobs.topics import TopicList, Topics
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import own_range
from mpimst.readers.arrow.library import arrow, load_conversions
from mpimst.tables.batches import as_arrow, shown_value, with_ranges
from mpimst.tables.stored import StoredColumns

CENTRAL_SHOWN = 3  # rows of each topic
EXCERPT_BYTES = 7_000_000  # of all dots together, as the page spells them
_SAMPLE = 30_000  # rows, beside the central ones
_MOST_COLUMNS = 12
_LONGEST_EXCERPT = 400  # characters
_ELLIPSIS = "…"


class Dots(NamedTuple):
    """Whole on rank 0."""

    rows: Records  # `row`, `xy`, its finest `topic`, and `is_sampled`, which a row is not that is only there as central
    columns: list[str]
    excerpts: bytes  # for each row a JSON list of texts, and a comma


def as_json(value: object) -> str:
    """That can stand inside a script element, since no tag or comment can begin in it."""
    return json.dumps(value, ensure_ascii=False, separators=(",", ":")).replace("<", "\\u003c")


def central_shown(topics: TopicList) -> list[list[int]]:
    return [topics.central.of_topic(topic)[:CENTRAL_SHOWN].tolist() for topic in range(len(topics.size))]


def gather_dots(machine: Machine, n: int, topics: Topics, kept: StoredColumns | None) -> Dots:
    assert topics.xy is not None
    assert topics.described is not None
    first, last = own_range(machine, n)
    is_sampled = Rng(0).derive("dots").uniform(np.arange(first, last)) < _SAMPLE / n
    central = np.concatenate(central_shown(topics.described))
    own = np.union1d(np.flatnonzero(is_sampled), central[(first <= central) & (central < last)] - first)
    rows = records(row=first + own, xy=topics.xy[own], topic=topics.of_row[own], is_sampled=is_sampled[own])

    columns = [field.name for field in kept.schema if not _is_vector(field.type)][:_MOST_COLUMNS] if kept else []
    excerpts = b""
    if kept and columns:
        load_conversions(machine.budget)
        room = EXCERPT_BYTES // int(machine.each(len(own)).sum())
        excerpts = _excerpts(machine, kept.only(columns), own, room)
    return Dots(
        on_first_rank(machine, rows), columns, on_first_rank(machine, np.frombuffer(excerpts, np.uint8)).tobytes()
    )


def _is_vector(kind: Any) -> bool:
    types = arrow().types
    is_list = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
    return is_list and types.is_primitive(kind.value_type)


def _excerpts(machine: Machine, kept: StoredColumns, own: Ints, room: int) -> bytes:
    """Of some of this rank's share of the rows, in `room` bytes each. Local."""
    first, last = own_range(machine, kept.n)
    text = bytearray()
    for part, columns in with_ranges(kept.batches(first, last), last - first):
        machine.heed_signals()
        picked = as_arrow(own[slice(*np.searchsorted(own, [part.start, part.stop]))] - part.start)
        for scalars in zip(*(column.take(picked) for column in columns.values()), strict=True):
            text += _fitted([shown_value(scalar) for scalar in scalars], room)
    return bytes(text)


def _fitted(values: list[str], room: int) -> bytes:
    """The longest values are cut until all fit."""
    longest = _LONGEST_EXCERPT
    while True:
        cut = [value if len(value) <= longest else value[: longest - 1] + _ELLIPSIS for value in values]
        spelled = f"{as_json(cut)},".encode(errors="replace")
        if len(spelled) <= room or longest == 1:
            return spelled
        longest = max(math.floor(max(map(len, cut)) * min(room / len(spelled), 0.9)), 1)
