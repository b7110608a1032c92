"""Each node's lightest edge, where the edges lie on any ranks: the first half of a step of Borůvka's algorithm.

    arc        An edge seen from one of its ends: `2 * id + end`, where `end` is 0 or 1.
    proposal   One rank's lightest edge for one node. A rank sends nothing else, so a hub costs its owner one record
               for each rank.
    owner      The rank that chooses among a node's proposals. It is the rank on which `Scatter.by_key`, `Reduction`
               and `Table` put that node's key, so what they hold can be matched with no further round.

`lightest_edges` does it all. Its two halves, `proposals` and `LightestEdges`, serve callers that have their nodes
numbered already, or that find their proposals by a search.
"""

import numpy as np

from mpimst.arrays import HIGHEST, Array, Bools, Index, Ints, Records, records, unique
from mpimst.mpc.machine import Machine
from mpimst.mpc.scatter import Scatter


class LightestEdges:
    """The least proposal of each node, at that node's owner.

    chosen: one proposal for each node that this rank owns and that has any.
    by_node: finds a node in `chosen`.
    """

    def __init__(self, sent: Scatter, *weight: str) -> None:
        """Choose among the proposals that have arrived, and free them. Local. Memory: linear in those.

        sent: `Scatter.by_key` of the proposals by their field `node`. They may have any other fields.
        weight: the integer fields by which they are compared, in that order. No two of a node may tie in all.
        """
        arrived = sent.rows
        del sent.rows
        self._sent = sent
        self.by_node, winner_of_node, self._node_of_arrived = Index.of(arrived["node"])

        # Field by field, a proposal drops out unless it equals the least of those that its node has left.
        self._has_won = np.ones(len(arrived), bool)
        for field in weight:
            least = np.full(len(winner_of_node), HIGHEST)
            np.minimum.at(least, self._node_of_arrived, np.where(self._has_won, arrived[field], HIGHEST))
            self._has_won &= arrived[field] == least[self._node_of_arrived]
            del least
        winners = np.flatnonzero(self._has_won)
        winner_of_node[self._node_of_arrived[winners]] = winners
        self.chosen = arrived.take(winner_of_node)

    def of(self, nodes: Ints) -> Records:
        """The chosen proposals of nodes that this rank owns, each of which must have one. Local."""
        return self.chosen.take(self.by_node.find(nodes))

    def reverse(self, answers: Array) -> Array:
        """Given an answer for each of `chosen`, the answer for each proposal that this rank made. One round."""
        return self._sent.reverse(answers[self._node_of_arrived])

    def have_won(self) -> Bools:
        """Whether each proposal that this rank made was chosen. One round."""
        return self._sent.reverse(self._has_won)


def lightest_edges(machine: Machine, ids: Ints, ends: Ints, **carried: Array) -> LightestEdges:
    """Each node's lightest edge, at its owner. See `proposals`, but here `ends` are the nodes themselves.

    One round. Memory: linear in the local edges, and in the proposals that arrive.
    """
    nodes, local_ends = unique(ends)
    proposed = proposals(ids, local_ends, nodes, **carried)[1]
    del nodes, local_ends
    sent = Scatter.by_key(machine, proposed, proposed["node"])
    del proposed
    return LightestEdges(sent, "arc")


def proposals(ids: Ints, ends: Ints, nodes: Ints, **carried: Array) -> tuple[Ints, Records]:
    """Which of `nodes` have an edge here; and for each of those its `node`, lightest `arc` and that arc's `target`.

    ids: (edges,) ascending, and distinct over all ranks. A lower id is a lighter edge.
    ends: (edges, 2) indices into `nodes`. An edge's two ends differ.
    carried: (edges,) any further fields, which travel with the edge.

    Local.
    """
    # In the flattened ends, edge e has the places 2e and 2e + 1. So a node's first place is at its lightest edge,
    # and flipping the lowest bit gives the other end.
    first_place = np.full(len(nodes), HIGHEST)
    np.minimum.at(first_place, ends.ravel(), np.arange(ends.size))
    proposers = np.flatnonzero(first_place != HIGHEST)
    first_place = first_place[proposers]
    return proposers, records(
        node=nodes[proposers],
        arc=2 * ids[first_place >> 1] + (first_place & 1),
        target=nodes[ends.ravel()[first_place ^ 1]],
        **{field: values[first_place >> 1] for field, values in carried.items()},
    )


def edge_of(arcs: Ints) -> Ints:
    return arcs >> 1
