"""Topics at every scale: three to six nested layers of clusters, by average linkage.

1. The *natural* layer is the clusters that modularity chooses, as without k.
2. Within those the nodes merge anew, into the finest topics. Their `consensus` gives the layers between.
3. Modularity finds no broader topics: it would gather one giant among tight families. So average linkage goes on from
   the natural layer to a dozen, as if k were given.
4. Groups of nodes, and then single nodes, move to the finest topic that suits them best in all layers together.

Rounds and memory are those of one clustering, which also merges twice and moves twice.
"""

import math
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Ints, inverse, order_by
from mpimst.cluster import average
from mpimst.cluster.average import RESOLUTION
from mpimst.cluster.batched import take
from mpimst.cluster.consensus import SmallGraph, consensus
from mpimst.cluster.contraction import contracted
from mpimst.cluster.links import LinkGraph
from mpimst.cluster.links_loops import Nesting
from mpimst.cluster.merging import Dendrogram, Goal, MergeLayer, merged, merged_within
from mpimst.cluster.moves import refined
from mpimst.cluster.naming import by_first_rows, totals
from mpimst.cluster.row_graph import RowGraph
from mpimst.mpc.distributed import Distributed

FEWEST_LAYERS = 3
MOST_LAYERS = 6
MOST_TOPICS = 2**12  # in a layer
_NODES_IN_A_TOPIC = 16  # of the finest, on average
_BROAD_TOPICS = 12
# Broad topics serve to find one's way, so they are held to more even sizes than k clusters are. See `Goal`.
_LEAST_SHARE = 1 / 4
_LEAK = 0.02
_FINER = 4  # the factor between the resolutions of two layers
_LEAST_STEP = 1.5  # the factor between the topics of two layers
_WIDEST_STEP = 8  # beyond which the broadest layer gets another below it


class Layers(NamedTuple):
    of_node: Array  # the finest topic of each local node, in 32 bits
    ancestors: Array  # (finest topics, layers), on every rank: its number in each layer, by the topics' first rows

    @property
    def starts(self) -> Ints:
        """Where each layer begins if the topics of all are numbered together; and then their count."""
        return np.append(0, np.cumsum(self.ancestors.max(axis=0) + 1))


class _Layer(NamedTuple):
    of_finest: Array
    resolution: float  # over the graph's volume

    @property
    def topics(self) -> int:
        return int(self.of_finest.max()) + 1


def topic_layers(rows: RowGraph) -> Layers:
    graph = rows.graph
    machine = graph.machine
    labels = by_first_rows(machine, average.natural_clusters(rows)[0])
    if machine.any((labels >= MOST_TOPICS).any()):
        labels = average.merged_on(rows, labels, average.goal_of(graph, MOST_TOPICS))
    count = min(graph.count // _NODES_IN_A_TOPIC + 1, MOST_TOPICS)
    dendrogram, natural = merged_within(graph, labels.astype(np.int32), count)
    if dendrogram.top.count > MOST_TOPICS:  # since the natural topics are in that many pieces
        count = int(machine.each(labels.max(initial=0)).max()) + 1
        top = contracted(graph, labels, count, use_up=True)
        dendrogram = Dendrogram([MergeLayer(None, machine.put_away(labels.astype(np.int32)))], top, math.inf)
        natural = top.ids().astype(np.int32)
    del labels

    rules = average.keeping_rules(dendrogram)
    finest = _Layer(np.arange(dendrogram.top.count, dtype=np.int32), rules.nesting.resolutions[0])
    layers = _layers_above(rows, dendrogram, finest, machine.allgather(natural))
    starts = np.cumsum([0, *(layer.topics for layer in layers[:-1])], dtype=np.int32)
    ancestors = np.stack([layer.of_finest for layer in layers], axis=1)
    nesting = Nesting(ancestors + starts, np.array([layer.resolution for layer in layers]))
    labels = refined(machine, dendrogram.layers, dendrogram.top.ids(), rules._replace(nesting=nesting))

    # The finest topics take their numbers from their first rows, and each broader one from its first part.
    of_node = by_first_rows(machine, labels).astype(np.int32)
    sums, sizes = totals(machine, labels, np.stack([of_node, np.ones_like(of_node)], axis=1), finest.topics).T
    columns = [_by_first_appearance(column) for column in ancestors[inverse(sums // sizes)].T]
    columns += [columns[-1]] * (FEWEST_LAYERS - len(columns))  # a few rows have no more scales
    return Layers(of_node, np.stack(columns, axis=1))


def _layers_above(rows: RowGraph, dendrogram: Dendrogram, finest: _Layer, natural_of_finest: Array) -> list[_Layer]:
    """All layers, finest first."""
    graph = dendrogram.top
    of_node = refined(graph.machine, dendrogram.layers.copy(), graph.ids(), None)
    natural = _Layer(natural_of_finest, RESOLUTION / graph.volume())
    without_specks = _merged_on(rows, of_node, graph, natural, average.goal_without_specks(rows))
    layers = [natural._replace(of_finest=without_specks.of_finest)]
    for count in _broader_counts(layers[0].topics):
        goal = Goal(count, least_volume=_LEAST_SHARE * graph.volume() / count, leak=_LEAK, has_families=True)
        broader = _merged_on(rows, of_node, graph, layers[-1], goal)
        if broader.topics < layers[-1].topics:  # islands stay apart
            layers.append(broader)
    return [finest, *_finer_layers(graph, layers[0], MOST_LAYERS - 1 - len(layers)), *layers]


def _broader_counts(topics: int) -> list[int]:
    if topics > _WIDEST_STEP * _BROAD_TOPICS:
        return [round(math.sqrt(topics * _BROAD_TOPICS)), _BROAD_TOPICS]
    return [_BROAD_TOPICS] if topics >= _LEAST_STEP * _BROAD_TOPICS else []


def _merged_on(rows: RowGraph, finest_of_node: Array, finest: LinkGraph, below: _Layer, goal: Goal) -> _Layer:
    """Average linkage on the topics of the layer `below`."""
    machine = finest.machine
    topics = contracted(finest, below.of_finest[finest.ids()], below.topics)
    dendrogram = merged(topics, rows.tree_between(below.of_finest[finest_of_node]), goal)
    rules = average.keeping_rules(dendrogram)
    labels = refined(machine, dendrogram.layers, dendrogram.top.ids(), rules if goal.k > 1 else None)
    return _Layer(take(Distributed(machine, labels), below.of_finest), rules.nesting.resolutions[0])


def _finer_layers(finest: LinkGraph, natural: _Layer, most: int) -> list[_Layer]:
    """Those between the two, finest first."""
    small = SmallGraph.of(finest)
    volume = finest.volume()
    layers = [natural]
    resolution = RESOLUTION
    while len(layers) <= most and resolution < finest.count:
        resolution *= _FINER
        labels = consensus(finest.machine, small.within(layers[-1].of_finest), resolution)
        layer = _Layer(labels, resolution / volume)
        if _LEAST_STEP * layer.topics > finest.count:
            break
        if layer.topics >= _LEAST_STEP * layers[-1].topics:
            layers.append(layer)
    return layers[:0:-1]


def _by_first_appearance(labels: Array) -> Array:
    _, first, numbers, _ = np.unique_all(labels)
    return inverse(order_by(first))[numbers].astype(np.int32)
