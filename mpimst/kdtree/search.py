"""The true nearest points of another group, on any rank. Only points that reach past their rank's walls travel."""

from collections.abc import Iterator

import numpy as np

from mpimst.arrays import Floats, Index, Ints, records, select
from mpimst.geometry.lists_loops import NONE, offer
from mpimst.kdtree import search_loops as loops
from mpimst.kdtree.boxes_loops import EMPTY, LEAF, Boxes, label_nodes
from mpimst.mpc.machine import Machine
from mpimst.spanner.lists import KeyPacking

BOXES_IN_ALL = 2**12  # that ranks show each other, unless that is less than four each
_MOST_BOXES = 64  # of one rank
_STRANGER = EMPTY - 1  # the label of a group that has no point here
_DEEPEST = 64
_BYTES_TO_ASK = 48  # beside the point and its list


class Groups:
    """A rank's k-d tree, whose point i is in the group `names[labels[i]]`. Lists of keys are in the tree's order."""

    def __init__(self, machine: Machine, boxes: Boxes, names: Ints, labels: Ints, packing: KeyPacking) -> None:
        self._machine, self._names, self._mask = machine, names, packing.mask
        room = np.empty(_DEEPEST, np.int64), np.empty(_DEEPEST), np.empty(LEAF)
        self._tree = loops.Labelled(boxes, labels, np.empty(len(boxes.low), np.int64), *room)
        label_nodes(labels, self._tree.of_nodes)
        self._index = Index.of(names if machine.ranks > 1 else names[:0])[0]

    def search_here(self, reaches: Floats, floors: Floats, lists: Ints) -> None:
        """See `search_own`. Local."""
        loops.search_own(self._tree, reaches, floors, lists, self._mask, np.empty(len(self._tree.boxes.columns)))

    def meet_envoys(self, reaches: Floats) -> None:
        """Lower the reaches to some points of every other rank. So a group that fills a rank gets one. One round."""
        boxes, labels = self._tree.boxes, self._tree.labels
        places = np.arange(0, len(labels), len(labels) // self._count_boxes() + 1)
        envoys = self._machine.allgather(records(name=self._names[labels[places]], row=boxes.columns.T[places]))
        keys = self._search(envoys["row"], envoys["name"], np.full(len(envoys), np.inf), 1, by_label=True)[:, 0]
        keys = keys[keys != NONE]
        np.minimum.at(reaches, keys & self._mask, (keys | self._mask).view(np.float64))

    def search_abroad(self, reaches: Floats, lists: Ints) -> None:
        """Offer to the lists what other ranks have within each group's reach. Three rounds, and two for each wave."""
        machine, tree, width = self._machine, self._tree, lists.shape[1]
        for places, counts in self._askers(reaches, _BYTES_TO_ASK + 8 * (len(tree.boxes.columns) + width)):
            labels = tree.labels[places]
            asked, back, _, _ = machine.exchange(
                records(name=self._names[labels], reach=reaches[labels], row=tree.boxes.columns.T[places]), counts
            )
            keys = self._search(asked["row"], asked["name"], asked["reach"], width)
            offer(lists, places, machine.exchange(keys, back).rows, self._mask)

    def _search(self, rows: Floats, names: Ints, reaches: Floats, width: int, by_label: bool = False) -> Ints:
        keys, tree = np.full((len(rows), width), NONE), self._tree
        if by_label:
            tree = tree._replace(boxes=tree.boxes._replace(ids=tree.labels))
        loops.search(tree, rows.copy(), self._labels_of(names), reaches.copy(), keys, self._mask)
        return keys

    def _askers(self, reaches: Floats, cost: int) -> Iterator[tuple[Ints, Ints]]:
        """For each wave, the places of points in the order of the ranks that they ask, and how many ask each."""
        machine, tree, abroad = self._machine, self._tree, self._boxes_abroad()
        limits = np.zeros(len(tree.of_nodes))
        loops.spread_reaches(tree.labels, reaches, limits)

        def listed(part: slice, room: int) -> tuple[Ints, Ints]:
            asked = np.full(len(tree.labels), machine.ranks)
            asked[part], counts, places = -1, np.zeros(machine.ranks, np.int64), np.empty(room, np.int64)
            loops.list_askers(tree, reaches, limits, abroad, asked, counts, places)
            return places, counts

        sent = listed(slice(None), 0)[1]
        most = max(sent.sum(), machine.exchange(sent, np.ones(machine.ranks, np.int64)).rows.sum())
        count = -(-int(machine.each(most).max()) * cost // machine.budget.wave)
        for wave in range(count):
            part = slice(wave, None, count)
            yield listed(part, (listed(part, 0)[1] if count > 1 else sent).sum())

    def _boxes_abroad(self) -> loops.Abroad:
        machine, (boxes, _, of_nodes, *_) = self._machine, self._tree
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
