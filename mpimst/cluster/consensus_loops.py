"""The inner loops of `consensus.py`, on a small graph that a rank has whole."""

from mpimst.cluster.links_loops import Links
from mpimst.host.compiler.declare import Int32s1D, Int32s2D, Int64s1D, kernel

_SWEEPS = 10  # at most


@kernel
def move_in_turn(
    links: Links,
    volumes: Int64s1D,
    resolution: float,
    order: Int64s1D,
    totals: Int64s1D,
    tally: Int64s1D,
    labels: Int32s1D,
) -> None:
    """Louvain's local moves: each node in `order` goes to the cluster that gains the most modularity.

    Unlike in `links_loops.vote`, a node sees the moves before its own. `totals` and `tally` are a zero for each node.
    """
    for node in range(len(labels)):
        totals[labels[node]] += volumes[node]
    for _ in range(_SWEEPS):
        moves = 0
        for node in order:
            first = links.starts[node]
            stop = links.starts[node + 1]
            for link in range(first, stop):
                tally[labels[links.targets[link]]] += links.weights[link]

            own = labels[node]
            totals[own] -= volumes[node]
            price = resolution * volumes[node]
            best = own
            most = tally[own] - int(price * totals[own])
            for link in range(first, stop):
                label = labels[links.targets[link]]
                if tally[label]:
                    gain = tally[label] - int(price * totals[label])
                    tally[label] = 0
                    if gain > most:
                        best = label
                        most = gain
            totals[best] += volumes[node]
            labels[node] = best
            moves += best != own
        if not moves:
            return


@kernel
def weaken(links: Links, labels: Int32s2D) -> None:
    """Scale each link by the square of the share of runs that gave its ends one label. `labels` is (nodes, runs)."""
    runs = labels.shape[1]
    for node in range(len(labels)):
        for link in range(links.starts[node], links.starts[node + 1]):
            together = 0
            for run in range(runs):
                together += labels[links.targets[link], run] == labels[node, run]
            links.weights[link] = int(links.weights[link]) * together**2 // runs**2
