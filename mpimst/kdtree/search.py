"""Each point's true nearest points in another group, on any rank.

The points are divided into *groups*: the components of a Borůvka step, or for nearest neighbours each point alone.
A group has a *radius*, beyond which none of its points needs to look. A search takes three steps:

1. `search_local`: each rank searches its own k-d tree, which also lowers the radii.
2. `lower_radii_by_samples`: a group that fills a whole rank has found nothing there, and gets a finite radius here.
3. `search_remote`: the ranks show each other the top boxes of their trees. A point whose radius meets such a box goes
   to that rank as a query. Placement gives each rank a compact region, so only points near its border travel.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Floats, Index, Ints, Records, records, select
from mpimst.geometry.lists_loops import NONE
from mpimst.kdtree import search_loops as loops
from mpimst.kdtree.boxes_loops import EMPTY, LEAF, Boxes, label_nodes
from mpimst.kdtree.search_loops import BITS, FULL_PRECISION, ID
from mpimst.mpc.batches import batches
from mpimst.mpc.machine import Machine

# Every rank holds the boxes that all ranks show. So each shows its part of BOXES_IN_ALL, within these bounds.
BOXES_IN_ALL = 2**12
_LEAST_BOXES = 4
_MOST_BOXES = 64

_NO_NAME = -1  # of a box whose points are in several groups
_ABSENT = EMPTY - 1  # the label of a group that has no point on this rank. It equals no point's or node's label
_MOST_DEPTH = 64  # of a tree, whose nodes are numbered by int64
# Beside its coordinates and its neighbour list: a query's three other fields and its index, at both of its ends.
_BYTES_FOR_A_QUERY = 2 * 4 * np.dtype(np.int64).itemsize


class _RemoteQueries(NamedTuple):
    """The points that this rank sends as queries. A point may go to several ranks."""

    indices: Ints  # in tree order; first those for rank 0, and so on
    counts: Ints  # by rank


class GroupSearch:
    """A rank's k-d tree, whose points are divided into groups.

    Throughout, `radii` are by label. `neighbour_lists` have a row for each point, in tree order, and the form that
    the mask gives them: see `search_loops`. Distances are scaled as the tree's coordinates are.
    """

    def __init__(
        self, machine: Machine, boxes: Boxes, names: Ints, labels: Ints, mask: int, cores: Floats | None = None
    ) -> None:
        """Local.

        names: by label, the name by which all ranks know the group.
        labels: in tree order, each point's group as an index into `names`.
        cores: in tree order, the squared core distances, padded to whole leaves. None for plain distances.
        """
        self._machine = machine
        self._names = names
        self._mask = mask
        node_count = len(boxes.low)
        self._tree = loops.LabelledTree(
            boxes,
            labels,
            node_labels=np.empty(node_count, np.int64),
            cores=np.empty(0) if cores is None else cores,
            least_cores=np.empty(0) if cores is None else _least_in_nodes(cores, node_count),
            stack=np.empty(_MOST_DEPTH, np.int64),
            stack_squares=np.empty(_MOST_DEPTH),
            leaf_squares=np.empty(LEAF),
        )
        label_nodes(labels, self._tree.node_labels)
        # Only names that come from other ranks are looked up.
        self._index_of_names, _, _ = Index.of(names if machine.ranks > 1 else names[:0])

    def search_local(self, radii: Floats, floors: Floats, neighbour_lists: Ints) -> None:
        """Fill the empty neighbour lists from this rank's points, and lower the radii. Local.

        floors: in tree order, as `search_loops.search_own_points` describes them.
        """
        point = np.empty(len(self._tree.boxes.columns))
        loops.search_own_points(self._tree, radii, floors, neighbour_lists, self._mask, point)

    def lower_radii_by_samples(self, radii: Floats) -> None:
        """Lower the radii, in place, by the distances to a few points of every rank. One round."""
        tree = self._tree
        point_count = len(tree.labels)
        sampled = np.arange(0, point_count, point_count // self._boxes_to_show() + 1)
        samples = self._machine.allgather(self._queries(sampled, np.full(len(sampled), np.inf)))

        # Each sample finds its nearest point here in another group, whose radius then need not exceed that distance.
        # With labels in place of the ids, the search reports that group.
        reporting_labels = tree._replace(boxes=tree.boxes._replace(ids=tree.labels))
        nearest = self._answer(reporting_labels, samples, width=2, mask=FULL_PRECISION)
        nearest = nearest[nearest[:, ID] != NONE]
        np.minimum.at(radii, nearest[:, ID], nearest[:, BITS].view(np.float64))

    def search_remote(self, radii: Floats, neighbour_lists: Ints) -> None:
        """Push to the neighbour lists the points of other ranks that are within each group's radius.

        Three rounds, and two for each batch. Memory: linear in the local points, and one batch.
        """
        machine = self._machine
        tree = self._tree
        width = neighbour_lists.shape[1]
        query_bytes = _BYTES_FOR_A_QUERY + len(tree.boxes.columns) * tree.boxes.columns.itemsize
        query_bytes += width * neighbour_lists.itemsize
        for indices, counts in self._query_batches(radii, query_bytes):
            arrived = machine.exchange(self._queries(indices, radii[tree.labels[indices]]), counts)
            answers = self._answer(tree, arrived.rows, width, self._mask)
            loops.merge(neighbour_lists, indices, machine.exchange(answers, arrived.counts).rows, self._mask)

    def _queries(self, indices: Ints, radii: Floats) -> Records:
        """These points of the tree, each with its own radius, as another rank needs them."""
        tree = self._tree
        cores = tree.cores[indices] if len(tree.cores) else np.zeros(len(indices))
        names = self._names[tree.labels[indices]]
        return records(name=names, radius=radii, core=cores, row=tree.boxes.columns.T[indices])

    def _answer(self, tree: loops.LabelledTree, queries: Records, width: int, mask: int) -> Ints:
        """(len(queries), width): a neighbour list for each query, from the points of the `tree`."""
        answers = np.full((len(queries), width), NONE)
        # A kernel takes contiguous arrays, which the fields of records are not.
        rows = queries["row"].copy()
        cores = queries["core"].copy()
        radii = queries["radius"].copy()
        loops.search(tree, rows, self._labels_of(queries["name"]), cores, radii, answers, mask)
        return answers

    def _query_batches(self, radii: Floats, query_bytes: int) -> Iterator[_RemoteQueries]:
        """The queries to send, in as many batches as the rank needs that sends or receives the most. Three rounds."""
        machine = self._machine
        tree = self._tree
        remote = self._remote_boxes()
        node_limits = np.zeros(len(tree.node_labels))
        loops.find_node_limits(tree.labels, radii, node_limits)

        def queries_of(batch: slice, room: int) -> _RemoteQueries:
            """Those among a slice of the points. All are counted, but at most `room` are listed."""
            last_rank_asked = np.full(len(tree.labels), machine.ranks)  # beyond any rank, so these ask none
            last_rank_asked[batch] = -1
            queries = _RemoteQueries(np.empty(room, np.int64), np.zeros(machine.ranks, np.int64))
            loops.list_queries(tree, radii, node_limits, remote, last_rank_asked, queries.counts, queries.indices)
            return queries

        to_send = queries_of(slice(None), room=0).counts
        to_receive = machine.exchange(to_send, np.ones(machine.ranks, np.int64)).rows
        # Interleaved, since the points near a border are consecutive in tree order and would crowd into a few batches.
        for batch in batches(machine, max(to_send.sum(), to_receive.sum()), query_bytes, interleaved=True):
            is_only_batch = batch.step == 1
            counts = to_send if is_only_batch else queries_of(batch, room=0).counts
            yield queries_of(batch, room=counts.sum())

    def _remote_boxes(self) -> loops.RemoteBoxes:
        """Every rank shows the nodes of its tree at one depth. These are the other ranks'. One round."""
        machine = self._machine
        boxes = self._tree.boxes
        node_labels = self._tree.node_labels
        count = min(self._boxes_to_show(), len(node_labels) // 2)
        nodes = np.arange(count, 2 * count)  # in a heap, that is a whole depth
        nodes = nodes[node_labels[nodes] != EMPTY]
        names = np.where(node_labels[nodes] < 0, _NO_NAME, self._names[node_labels[nodes].clip(0)])
        shown = machine.allgather(records(name=names, low=boxes.low[nodes], high=boxes.high[nodes], rank=machine.rank))
        shown = select(shown, shown["rank"] != machine.rank)
        labels = self._labels_of(shown["name"])
        return loops.RemoteBoxes(shown["low"].copy(), shown["high"].copy(), labels, shown["rank"].copy())

    def _boxes_to_show(self) -> int:
        """A power of two."""
        log_ranks = (self._machine.ranks - 1).bit_length()  # rounded up
        return min(max(BOXES_IN_ALL >> log_ranks, _LEAST_BOXES), _MOST_BOXES)

    def _labels_of(self, names: Ints) -> Ints:
        labels = self._index_of_names.find(names)
        return np.where(labels < 0, _ABSENT, labels)


def _least_in_nodes(values: Floats, node_count: int) -> Floats:
    """By node, the least value of its points. The `values` are in tree order, and padded to whole leaves."""
    least = np.full(node_count, np.inf)
    first = node_count // 2  # of the nodes at one depth, from the leaves up
    least[first : first + len(values) // LEAF] = values.reshape(-1, LEAF).min(axis=1)
    while first > 1:
        children = least[first : 2 * first]
        least[first // 2 : first] = np.minimum(children[::2], children[1::2])
        first //= 2
    return least
