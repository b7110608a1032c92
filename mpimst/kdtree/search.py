"""The true nearest points of another group, on any rank. Only points that reach past their rank's walls travel."""

from collections.abc import Iterator

import numpy as np

from mpimst.arrays import Floats, Index, Ints, Records, records, select
from mpimst.geometry.lists_loops import NONE
from mpimst.kdtree import search_loops as loops
from mpimst.kdtree.boxes_loops import EMPTY, LEAF, Boxes, label_nodes
from mpimst.kdtree.search_loops import BITS, FULL_PRECISION, ID
from mpimst.mpc.batches import batches
from mpimst.mpc.machine import Machine

BOXES_IN_ALL = 2**12  # that ranks show each other, unless that is less than four each
_MOST_BOXES = 64  # of one rank
_STRANGER = EMPTY - 1  # the label of a group that has no point here
_DEEPEST = 64
_BYTES_TO_ASK = 64  # beside the point and its list


class GroupSearch:
    """A rank's k-d tree, whose point i is in the group `names[labels[i]]`.

    Lists are in the tree's order, and of the form that `mask` gives them: see `search_loops`. `cores` are the points'
    squared core distances in that order, padded to whole leaves.
    """

    def __init__(
        self, machine: Machine, boxes: Boxes, names: Ints, labels: Ints, mask: int, cores: Floats | None = None
    ) -> None:
        self._machine = machine
        self._names = names
        self._mask = mask
        self._tree = loops.Labelled(
            boxes,
            labels,
            of_nodes=np.empty(len(boxes.low), np.int64),
            cores=np.empty(0) if cores is None else cores,
            least_cores=np.empty(0) if cores is None else _least_in_nodes(cores, len(boxes.low)),
            waiting=np.empty(_DEEPEST, np.int64),
            gaps=np.empty(_DEEPEST),
            squares=np.empty(LEAF),
        )
        label_nodes(labels, self._tree.of_nodes)
        self._index = Index.of(names if machine.ranks > 1 else names[:0])[0]

    def search_local(self, reaches: Floats, floors: Floats, lists: Ints) -> None:
        """See `search_own`. Local."""
        loops.search_own(self._tree, reaches, floors, lists, self._mask, np.empty(len(self._tree.boxes.columns)))

    def lower_radii_by_samples(self, reaches: Floats) -> None:
        """Lower the reaches to some points of every other rank. So a group that fills a rank gets one. One round."""
        tree = self._tree
        places = np.arange(0, len(tree.labels), len(tree.labels) // self._count_boxes() + 1)
        envoys = self._machine.allgather(self._queries(places, np.full(len(places), np.inf)))
        by_label = tree._replace(boxes=tree.boxes._replace(ids=tree.labels))
        found = self._search(by_label, envoys, 2, FULL_PRECISION)
        found = found[found[:, ID] != NONE]
        np.minimum.at(reaches, found[:, ID], found[:, BITS].view(np.float64))

    def search_remote(self, reaches: Floats, lists: Ints) -> None:
        """Offer to the lists what other ranks have within each group's reach. Three rounds, and two for each batch."""
        tree = self._tree
        width = lists.shape[1]
        for places, counts in self._askers(reaches, _BYTES_TO_ASK + 8 * (len(tree.boxes.columns) + width)):
            asked, back, _, _ = self._machine.exchange(self._queries(places, reaches[tree.labels[places]]), counts)
            found = self._search(tree, asked, width, self._mask)
            loops.merge(lists, places, self._machine.exchange(found, back).rows, self._mask)

    def _queries(self, places: Ints, reaches: Floats) -> Records:
        """The tree's points at `places`, as another rank needs them."""
        tree = self._tree
        cores = tree.cores[places] if len(tree.cores) else np.zeros(len(places))
        names = self._names[tree.labels[places]]
        return records(name=names, reach=reaches, core=cores, row=tree.boxes.columns.T[places])

    def _search(self, tree: loops.Labelled, queries: Records, width: int, mask: int) -> Ints:
        lists = np.full((len(queries), width), NONE)
        rows, cores, reaches = (queries[field].copy() for field in ("row", "core", "reach"))
        loops.search(tree, rows, self._labels_of(queries["name"]), cores, reaches, lists, mask)
        return lists

    def _askers(self, reaches: Floats, cost: int) -> Iterator[tuple[Ints, Ints]]:
        """For each batch, the places of points in the order of the ranks that they ask, and how many ask each."""
        machine = self._machine
        tree = self._tree
        abroad = self._boxes_abroad()
        limits = np.zeros(len(tree.of_nodes))
        loops.spread_reaches(tree.labels, reaches, limits)

        def listed(part: slice, room: int) -> tuple[Ints, Ints]:
            asked = np.full(len(tree.labels), machine.ranks)
            asked[part] = -1
            counts = np.zeros(machine.ranks, np.int64)
            places = np.empty(room, np.int64)
            loops.list_askers(tree, reaches, limits, abroad, asked, counts, places)
            return places, counts

        sent = listed(slice(None), 0)[1]
        most = max(sent.sum(), machine.exchange(sent, np.ones(machine.ranks, np.int64)).rows.sum())
        for part in batches(machine, most, cost, interleaved=True):
            yield listed(part, (listed(part, 0)[1] if part.step > 1 else sent).sum())

    def _boxes_abroad(self) -> loops.Abroad:
        machine = self._machine
        boxes = self._tree.boxes
        of_nodes = self._tree.of_nodes
        first = min(self._count_boxes(), len(of_nodes) // 2)
        nodes = np.arange(first, 2 * first)
        nodes = nodes[of_nodes[nodes] != EMPTY]
        names = np.where(of_nodes[nodes] < 0, -1, self._names[of_nodes[nodes].clip(0)])
        shown = machine.allgather(records(name=names, low=boxes.low[nodes], high=boxes.high[nodes], rank=machine.rank))
        shown = select(shown, shown["rank"] != machine.rank)
        labels = self._labels_of(shown["name"])
        return loops.Abroad(shown["low"].copy(), shown["high"].copy(), labels, shown["rank"].copy())

    def _count_boxes(self) -> int:
        return min(max(BOXES_IN_ALL >> (self._machine.ranks - 1).bit_length(), 4), _MOST_BOXES)

    def _labels_of(self, names: Ints) -> Ints:
        labels = self._index.find(names)
        return np.where(labels < 0, _STRANGER, labels)


def _least_in_nodes(values: Floats, nodes: int) -> Floats:
    """Of each node's points, from `values` that are padded to whole leaves."""
    least = np.full(nodes, np.inf)
    first = nodes // 2  # of the nodes at one depth
    least[first : first + len(values) // LEAF] = values.reshape(-1, LEAF).min(axis=1)
    while first > 1:
        children = least[first : 2 * first]
        least[first // 2 : first] = np.minimum(children[::2], children[1::2])
        first //= 2
    return least
