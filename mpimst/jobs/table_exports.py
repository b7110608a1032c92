"""`export` and `cluster` as tables with the kept columns: Parquet, or CSV. To be called inside `machine.agreed`."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mpimst.arrays import Array, Floats, Ints
from mpimst.mpc.batches import batches
from mpimst.mpc.distributed import reshared
from mpimst.mpc.shares import own_range
from mpimst.readers.arrow.library import arrow
from mpimst.store.manifest import DISTANCES, INDICES, KEPT
from mpimst.store.stored import Stored
from mpimst.tables.batches import as_arrow, batch_of, columns_of, empty_batch, with_ranges
from mpimst.tables.join import Join
from mpimst.tables.stored import StoredColumns

_BYTES_FOR_AN_EDGE = 160  # of the neighbours, while its ends are looked up


class Table(NamedTuple):
    schema: Any
    batches: Iterator[Any]  # this rank's rows. To take them may be collective


def kept_columns(stored: Stored) -> StoredColumns | None:
    return StoredColumns.shared(stored.machine, stored.folder, stored.manifest) if KEPT in stored.manifest else None


def labels_table(stored: Stored, kept: StoredColumns | None, labels: Ints) -> Table:
    first, last = own_range(stored.machine, stored.n)
    labels = reshared(stored.machine, labels, last - first)

    def batch(part: slice, columns: dict[str, Any]) -> Any:
        return batch_of({"row": np.arange(first + part.start, first + part.stop), **columns, "label": labels[part]})

    parts = with_ranges(kept.batches(first, last) if kept else None, len(labels))
    return Table(batch(slice(0, 0), _no_rows(kept)).schema, (batch(*each) for each in parts))


def tour_table(stored: Stored, kept: StoredColumns | None, rows: Ints, steps: Floats | None) -> Table:
    """The results of earlier releases have no steps, which are then null."""

    def batch(part: slice, columns: dict[str, Any]) -> Any:
        step = arrow().nulls(len(rows[part]), arrow().float64()) if steps is None else steps[part]
        return batch_of({"row": rows[part], **columns, "step": step})

    parts = with_ranges(Join(stored.machine, kept).batches(rows[:, None]) if kept else None, len(rows))
    return Table(batch(slice(0, 0), _no_rows(kept)).schema, (batch(*each) for each in parts))


def linkage_table(matrix: Array) -> Table:
    def batch(part: slice) -> Any:
        a, b, size = matrix[part, [0, 1, 3]].T.astype(np.int64)
        return batch_of({"a": a, "b": b, "weight": matrix[part, 2], "size": size})

    return Table(batch(slice(0, 0)).schema, (batch(part) for part, _ in with_ranges(None, len(matrix))))


def tree_table(stored: Stored, kept: StoredColumns | None, edges: Ints, weights: Floats) -> Table:
    return _edge_table(stored, kept, iter([(edges, weights)]))


def neighbours_table(stored: Stored, kept: StoredColumns | None) -> Table:
    return _edge_table(stored, kept, _neighbour_edges(stored))


def _neighbour_edges(stored: Stored) -> Iterator[tuple[Ints, Floats]]:
    indices = stored.store(INDICES, checked=True)
    distances = stored.store(DISTANCES, checked=True)
    first, _ = own_range(stored.machine, stored.n)
    k = indices.shape[1]
    for part in batches(stored.machine, len(indices), k * _BYTES_FOR_AN_EDGE, "writing the neighbours"):
        rows = np.arange(first + part.start, first + part.stop).repeat(k)
        yield np.stack([rows, indices.read(part).ravel()], axis=1), distances.read(part).ravel()


def _edge_table(stored: Stored, kept: StoredColumns | None, blocks: Iterator[tuple[Ints, Floats]]) -> Table:
    """blocks: of edges and their weights, as many on every rank. Each end gets the first kept column."""
    ids = kept.only(kept.schema.names[:1]) if kept else None
    join = Join(stored.machine, ids) if ids else None

    def batch(edges: Ints, weights: Floats, of_ends: dict[str, Any]) -> Any:
        columns = {"u": edges[:, 0], "v": edges[:, 1], "weight": weights}
        for name, values in of_ends.items():
            columns[f"u_{name}"] = values.take(as_arrow(np.arange(0, edges.size, 2)))
            columns[f"v_{name}"] = values.take(as_arrow(np.arange(1, edges.size, 2)))
        return batch_of(columns)

    def all_batches() -> Iterator[Any]:
        for edges, weights in blocks:
            for part, of_ends in with_ranges(join.batches(edges) if join else None, len(edges)):
                own = slice(part.start // 2, part.stop // 2) if join else part
                yield batch(edges[own], weights[own], of_ends)

    return Table(batch(np.empty((0, 2), np.int64), np.empty(0), _no_rows(ids)).schema, all_batches())


def _no_rows(kept: StoredColumns | None) -> dict[str, Any]:
    return columns_of(empty_batch(kept.schema)) if kept else {}
