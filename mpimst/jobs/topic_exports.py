"""`export rows` and `export topics`, as tables. To be called inside `machine.agreed`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mpimst.arrays import Array, Ints
from mpimst.jobs.table_exports import Table
from mpimst.jobs.topics import find_topics, text_column
from mpimst.mpc.shares import own_range
from mpimst.readers.arrow.library import arrow, load_conversions
from mpimst.store.manifest import DISTANCES, INDICES
from mpimst.store.stored import Stored
from mpimst.tables.batches import as_arrow, batch_of, columns_of, empty_batch, side_by_side
from mpimst.tables.stored import StoredColumns


def topics_table(stored: Stored, kept: StoredColumns | None, words: str | None) -> Table:
    load_conversions(stored.machine.budget)
    topics = find_topics(stored, mapped=False, described=True, texts=text_column(stored, kept, words)).described
    assert topics is not None
    texts = arrow().array(topics.words.values.tolist(), arrow().binary()).cast(arrow().string())
    batch = batch_of(
        {
            "layer": topics.layer,
            "label": topics.label,
            "parent": topics.parent,
            "size": topics.size,
            "central": _lists(topics.central.starts, as_arrow(topics.central.values)),
            "words": _lists(topics.words.starts, texts),
        }
    )
    return Table(batch.schema, iter([batch] if stored.machine.rank == 0 else []))


def rows_table(stored: Stored, kept: StoredColumns | None) -> Table:
    """The names `x`, `y` and `neighbors` are those that embedding-atlas expects."""
    ancestors, topic_of_row, xy, _ = find_topics(stored, mapped=True, described=False)
    assert xy is not None
    first, last = own_range(stored.machine, stored.n)

    def own_columns(start: int, indices: Array, distances: Array) -> Any:
        part = slice(start, start + len(indices))
        starts = np.arange(len(indices) + 1) * indices.shape[1]
        lists = [_lists(starts, as_arrow(values.ravel())) for values in (indices, distances)]
        labels = ancestors[topic_of_row[part]].astype(np.int64)
        columns = {"row": np.arange(first + part.start, first + part.stop), "x": xy[part, 0], "y": xy[part, 1]}
        columns |= {f"layer_{layer}": column for layer, column in enumerate(labels.T)}
        return batch_of(columns | {"neighbors": arrow().StructArray.from_arrays(lists, ["ids", "distances"])})

    def own_batches() -> Iterator[Any]:
        start = 0
        # Both have rows of one size, so their blocks match. Being strict, `zip` also runs both to their checksums.
        for indices, distances in zip(stored.checked_blocks(INDICES), stored.checked_blocks(DISTANCES), strict=True):
            stored.machine.ledger.advance("rows", start, last - first)
            yield own_columns(start, indices, distances)
            start += len(indices)

    def joined(own: Any, users: Any) -> Any:
        return batch_of({"row": own["row"]} | columns_of(users) | columns_of(own))

    no_rows = own_columns(0, stored.layouts[INDICES][1], stored.layouts[DISTANCES][1])
    if kept is None:
        return Table(no_rows.schema, own_batches())
    pairs = side_by_side(own_batches(), kept.batches(first, last))
    return Table(joined(no_rows, empty_batch(kept.schema)).schema, (joined(*pair) for pair in pairs))


def _lists(starts: Ints, values: Any) -> Any:
    return arrow().ListArray.from_arrays(as_arrow(starts.astype(np.int32)), values)
