"""The topics of a stored result, for `export` and `report`. To be called inside `machine.agreed`."""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Ints, Records, bounds
from mpimst.base.errors import InputError
from mpimst.base.units import MIB
from mpimst.cluster import row_graph
from mpimst.cluster.layers import Layers, topic_layers
from mpimst.cluster.naming import totals
from mpimst.jobs.admission import admit_result
from mpimst.mpc.distributed import reshared
from mpimst.mpc.shares import own_range
from mpimst.readers.arrow.library import arrow
from mpimst.readers.columns import listed
from mpimst.store.manifest import require_neighbours
from mpimst.store.stored import Stored
from mpimst.tables.stored import StoredColumns
from mpimst.topics.central import central_rows
from mpimst.topics.layout import node_places
from mpimst.topics.words import topic_words

_FIXED_BYTES = 48 * MIB  # for the map's groups, or for what is known of each topic. A measured peak, with a margin


class Lists(NamedTuple):
    """A list for each topic."""

    starts: Ints
    values: Array

    @classmethod
    def of(cls, entries: Records, field: str, count: int) -> "Lists":
        return cls(bounds(np.bincount(entries["topic"], minlength=count)), np.ascontiguousarray(entries[field]))

    def of_topic(self, topic: int) -> Array:
        return self.values[self.starts[topic] : self.starts[topic + 1]]


class TopicList(NamedTuple):
    """The topics of all layers, finest first. The same on every rank."""

    layer: Ints
    label: Ints
    parent: Ints  # its label in the next layer, or -1 in the last
    size: Ints  # in rows, copies included
    central: Lists  # of rows
    words: Lists  # in UTF-8


class Topics(NamedTuple):
    """The arrays are for this rank's even share of the rows."""

    ancestors: Array  # as in `Layers`
    of_row: Array  # the finest topic
    xy: Array | None
    described: TopicList | None


def text_column(stored: Stored, kept: StoredColumns | None, name: str | None) -> StoredColumns | None:
    """The one that --words names."""
    if name is None:
        return None
    if kept is None or name not in kept.schema.names:
        has = f"It has {listed(list(map(repr, kept.schema.names)), 40)}" if kept else "It has none"
        raise InputError(f"{stored.folder}: has no kept column {name!r} for --words. {has}: see --keep of its run")
    kind = kept.schema.field(name).type
    types = arrow().types
    values = kind.value_type if types.is_dictionary(kind) else kind
    if not types.is_string(values) and not types.is_large_string(values):
        raise InputError(f"--words needs text, and the column {name!r} holds {kind}")
    return kept.only([name])


def find_topics(
    stored: Stored, mapped: bool, described: bool, texts: StoredColumns | None = None, more_bytes: int = 0
) -> Topics:
    """more_bytes: that the caller needs afterwards."""
    machine = stored.machine
    require_neighbours(stored.manifest, "finding topics")
    in_memory = row_graph.bytes_for_a_point(int(stored.manifest["neighbours"]))
    admit_result(machine, stored.n, in_memory, _FIXED_BYTES + more_bytes, row_graph.BYTES_WITH_SCRATCH)
    share = len(range(*own_range(machine, stored.n)))

    with machine.stage("layers"):
        rows = row_graph.row_graph(machine, stored.manifest, stored)
        layers, groups = topic_layers(rows)
        of_row = reshared(machine, rows.of_rows(layers.of_node), share)
        central = central_rows(rows, layers) if described else None
    xy = None
    if mapped:
        with machine.stage("map"):
            xy = reshared(machine, rows.of_rows(node_places(rows.graph, layers, groups)), share)
    if central is None:
        return Topics(layers.ancestors, of_row, xy, None)

    with machine.stage("words"):
        is_first = reshared(machine, rows.is_first, share)
        del rows, groups
        count = int(layers.starts[-1])
        words = Lists(np.zeros(count + 1, np.int64), np.empty(0, "S1"))
        if texts:
            words = Lists.of(topic_words(machine, texts, np.where(is_first, of_row, -1), layers), "word", count)
        sizes = totals(machine, of_row, np.ones(share, bool), len(layers.ancestors))
    return Topics(layers.ancestors, of_row, xy, _listed(layers, sizes, Lists.of(central, "row", count), words))


def _listed(layers: Layers, finest_sizes: Ints, central: Lists, words: Lists) -> TopicList:
    starts = layers.starts
    topics = layers.ancestors + starts[:-1]
    layer = np.arange(len(starts) - 1).repeat(np.diff(starts))
    parent = np.full(len(layer), -1)
    parent[topics[:, :-1]] = layers.ancestors[:, 1:]
    size = np.zeros(len(layer), np.int64)
    np.add.at(size, topics, finest_sizes[:, None])
    return TopicList(layer, np.arange(len(layer)) - starts[layer], parent, size, central, words)
