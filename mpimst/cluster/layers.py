"""Topics at every scale: three to six nested layers of clusters, by average linkage.

1. The *natural* layer is the clusters that modularity chooses, as without k.
2. Within those the nodes merge anew, into the map's groups and on into the finest topics.
   Their `consensus` gives the layers between.
3. Modularity finds no broader topics: it would gather one giant among tight families. So average linkage goes on from
   the natural layer to a dozen, as if k were given.
4. Groups of nodes, and then single nodes, move to the finest topic that suits them best in all layers together.

Rounds and memory are those of one clustering, which also merges twice and moves twice.
"""

import math
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Ints, inverse, order_by
from mpimst.arrays.store import RowStore
from mpimst.cluster import average
from mpimst.cluster.average import RESOLUTION
from mpimst.cluster.batched import take
from mpimst.cluster.consensus import SmallGraph, consensus
from mpimst.cluster.contraction import contracted
from mpimst.cluster.fallbacks import Within
from mpimst.cluster.links import LinkGraph
from mpimst.cluster.links_loops import Nesting
from mpimst.cluster.merging import Dendrogram, Goal, merged
from mpimst.cluster.moves import refined
from mpimst.cluster.naming import by_first_rows, totals
from mpimst.cluster.row_graph import RowGraph
from mpimst.mpc.distributed import Distributed

FEWEST_LAYERS = 3
MOST_LAYERS = 6
MOST_GROUPS = 20_000
MOST_TOPICS = 2**12  # in a layer
_NODES_IN_A_TOPIC = 16  # of the finest, on average
_BROAD_TOPICS = 12
# Topics serve to find one's way, so they are held to more even sizes than k clusters are. See `Goal`.
_LEAST_SHARE = 1 / 4
_LEAK = 0.02
_FINER = 4  # the factor between the resolutions of two layers
_LEAST_STEP = 1.5  # the factor between the topics of two layers
_WIDEST_STEP = 8  # beyond which the broadest layer gets another below it


class Groups(NamedTuple):
    """Small groups of nodes, which lay within the finest topics before the last moves. The map lays these out."""

    graph: LinkGraph
    of_node: RowStore  # for each local node, in 32 bits
    topics: Array  # the finest, of each local group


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


def topic_layers(rows: RowGraph) -> tuple[Layers, Groups]:
    graph = rows.graph
    machine = graph.machine
    labels = by_first_rows(machine, average.natural_clusters(rows)[0])
    if machine.any((labels >= MOST_TOPICS).any()):
        labels = average.merged_on(rows, labels, average.goal_of(graph, MOST_TOPICS))
    natural = Within(labels.astype(np.int32))
    del labels
    to_groups = _merged_evenly(graph, natural, MOST_GROUPS)
    finest_count = min(graph.count // _NODES_IN_A_TOPIC + 1, MOST_TOPICS)
    to_finest = _merged_evenly(to_groups.top, natural, finest_count)  # `natural` has followed the merges up
    group_of_node = machine.put_away(_tops(to_groups))
    finest_of_node = take(Distributed(machine, _tops(to_finest)), group_of_node.read())

    rules = average.keeping_rules(to_finest)
    finest = _Layer(np.arange(to_finest.top.count, dtype=np.int32), rules.nesting.resolutions[0])
    layers = [finest, *_layers_above(rows, finest_of_node, to_finest.top, machine.allgather(natural.labels))]
    del finest_of_node
    starts = np.cumsum([0, *(layer.topics for layer in layers[:-1])], dtype=np.int32)
    ancestors = np.stack([layer.of_finest for layer in layers], axis=1)
    rules = rules._replace(nesting=Nesting(ancestors + starts, np.array([layer.resolution for layer in layers])))
    of_group = refined(machine, to_finest.layers, to_finest.top.ids(), rules)
    labels = refined(machine, to_groups.layers, of_group, rules)

    # The finest topics take their numbers from their first rows, and each broader one from its first part.
    of_node = by_first_rows(machine, labels).astype(np.int32)
    sums, sizes = totals(machine, labels, np.stack([of_node, np.ones_like(of_node)], axis=1), finest.topics).T
    new_numbers = sums // sizes
    columns = [_by_first_appearance(column) for column in ancestors[inverse(new_numbers)].T]
    columns += [columns[-1]] * (FEWEST_LAYERS - len(columns))  # a few rows have no more scales
    return Layers(of_node, np.stack(columns, axis=1)), Groups(to_groups.top, group_of_node, new_numbers[of_group])


def _even_goal(graph: LinkGraph, k: int) -> Goal:
    return Goal(k, least_volume=_LEAST_SHARE * graph.volume() / k, leak=_LEAK, has_families=True)


def _merged_evenly(graph: LinkGraph, clusters: Within, k: int) -> Dendrogram:
    return merged(graph, clusters, _even_goal(graph, k)._replace(is_hasty=True))


def _tops(dendrogram: Dendrogram) -> Array:
    """The node at the top, for each local node at the bottom."""
    return refined(dendrogram.top.machine, dendrogram.layers.copy(), dendrogram.top.ids(), None)


def _layers_above(rows: RowGraph, of_node: Array, graph: LinkGraph, natural_of_finest: Array) -> list[_Layer]:
    """From the finest topic of each local node, and the graph of those topics. Finest first."""
    natural = _Layer(natural_of_finest, RESOLUTION / graph.volume())
    without_specks = _merged_on(rows, of_node, graph, natural, average.goal_without_specks(rows))
    layers = [natural._replace(of_finest=without_specks.of_finest)]
    for count in _broader_counts(layers[0].topics):
        broader = _merged_on(rows, of_node, graph, layers[-1], _even_goal(graph, count))
        if broader.topics < layers[-1].topics:  # islands stay apart
            layers.append(broader)
    return [*_finer_layers(graph, layers[0], MOST_LAYERS - 1 - len(layers)), *layers]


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
