"""The most central rows of a topic: those with the most weight of links inside it. A clump counts by its first row."""

import numpy as np

from mpimst.arrays import Records, chunks, records
from mpimst.cluster.layers import Layers
from mpimst.cluster.links import FarEnds
from mpimst.cluster.links_loops import weigh_links
from mpimst.cluster.row_graph import RowGraph
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.scan import index
from mpimst.topics.best import best_anywhere, best_here

CENTRAL = 5  # rows of each topic
_NODES_AT_ONCE = 2**15  # whose records are sorted together


def central_rows(rows: RowGraph, layers: Layers) -> Records:
    """`topic` and `row`, most central first, on every rank. Topics are numbered as by `Layers.starts`. One pass."""
    graph = rows.graph
    machine = graph.machine
    far_topics = FarEnds(graph, layers.of_node)
    topics_in_layers = (layers.ancestors + layers.starts[:-1]).astype(np.int32).T.copy()
    best = records(topic=np.empty(0, np.int64), score=0, key=0)
    # What a node must score to displace one of the best so far. It spares most of them the sort.
    least = np.zeros(layers.starts[-1], np.int64)
    for nodes, links in graph.blocks():
        far = far_topics.of(links)
        for of_finest in topics_in_layers:
            topics = of_finest[layers.of_node[nodes]]
            inside = np.zeros(len(topics), np.int64)
            weigh_links(links._replace(targets=of_finest[far]), topics, inside)
            for part in chunks(len(topics), _NODES_AT_ONCE):
                good = part.start + np.flatnonzero(inside[part] >= least[topics[part]])
                new = records(
                    topic=topics[good].astype(np.int64), score=inside[good], key=graph.first + nodes.start + good
                )
                best = best_here(np.append(best, new), CENTRAL)
                is_last = best["topic"][CENTRAL - 1 :] == best["topic"][: 1 - CENTRAL]
                last = best[CENTRAL - 1 :][is_last]
                least[last["topic"]] = last["score"]
    best = best_anywhere(machine, best, CENTRAL)
    row_of_node = Distributed(machine, index(machine, len(rows.is_first))[rows.is_first])
    return records(topic=best["topic"], row=row_of_node.take(np.ascontiguousarray(best["key"])))
