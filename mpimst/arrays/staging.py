"""Reading many lists of rows from a scratch file, one list after the other, in few and long reads. Local.

A list whose rows lie all over the file costs about a pass over it, however few they are. But all lists are known before
the first is needed. So one *sweep* over the file can serve them all: each row that it meets is appended to a staging
file, in the place of every later list that wants it, and such a list is then one read. The sweep goes no further than
the current list needs, and that list's own rows skip the staging file.

It is a distribution sort of the rows by their next use. Three plans are priced in bytes read, and the cheapest wins:

    no row is swept         for lists that are runs of rows, as IVF lists are
    all rows are swept      for lists that are scattered, or that move along the file and look only back
    the scattered ones are  for lists that are a run and some rows from anywhere
"""

from collections.abc import Iterator, Sequence

import numpy as np

from mpimst.arrays import Array, Bools, Ints, bounds, chunks, run_sizes
from mpimst.arrays.store import GAP_BYTES, FileStore

_DENSE = 0.75  # a read is worth making for one list if this part of its cost is for rows of that list


def take_in_turn(store: FileStore, lists: Sequence[Array], piece: int) -> Iterator[Array]:
    """The rows of each list of indices, each of which must rise. Memory: a few times a list, and `piece` rows."""
    plans = [
        [np.zeros(len(indices), bool) for indices in lists],
        [~_is_held(store, indices) for indices in lists],
        [_is_scattered(store, indices) for indices in lists],
    ]
    are_swept = min(plans, key=lambda plan: _plan_cost(store, lists, plan))
    del plans
    sweep = _Sweep(store, [indices[is_swept] for indices, is_swept in zip(lists, are_swept, strict=True)], piece)
    for turn, indices in enumerate(lists):
        # The disk can fetch the next list while the caller works on this one.
        if turn + 1 < len(lists):
            sweep.will_take(turn + 1)
            store.will_take(lists[turn + 1][~are_swept[turn + 1]])
        yield _joined(store, indices, are_swept[turn], sweep.take(turn))


def _joined(store: FileStore, indices: Array, is_swept: Bools, swept_rows: Array) -> Array:
    if is_swept.all():
        return swept_rows
    if not is_swept.any():
        return store.take(indices)
    rows = store.empty(len(indices))
    rows[is_swept] = swept_rows
    rows[~is_swept] = store.take(indices[~is_swept])
    return rows


class _Sweep:
    def __init__(self, store: FileStore, lists: list[Array], piece: int) -> None:
        self._store = store
        self._lists = lists
        self._piece = piece
        self._is_wanted = _union(store, lists)
        self._starts = bounds(np.array([len(indices) for indices in lists], np.int64))  # in the staging file
        self._staged = FileStore(store.scratch, (int(self._starts[-1]), *store.shape[1:]), store.dtype)
        self._swept = 0  # the rows before this one have been staged

    def take(self, turn: int) -> Array:
        indices = self._lists[turn]
        rows = self._store.empty(len(indices))
        self._staged.read_into(int(self._starts[turn]), rows[: np.count_nonzero(indices < self._swept)])
        stop = max(int(indices.max(initial=-1)) + 1, self._swept)
        ahead = (self._swept + np.flatnonzero(self._is_wanted[self._swept : stop])).astype(indices.dtype)
        for part in chunks(len(ahead), self._piece):
            self._hand_out(ahead[part], turn, rows)
        self._swept = stop
        return rows

    def will_take(self, turn: int) -> None:
        start = int(self._starts[turn])
        self._staged.will_read(start, start + int(np.count_nonzero(self._lists[turn] < self._swept)))

    def _hand_out(self, met: Array, turn: int, rows: Array) -> None:
        """Read the rows `met`. Those of this turn go to `rows`, and those of later turns to the staging file."""
        block = self._store.take(met)
        span = np.array([met[0], met[-1] + 1], met.dtype)
        for later in range(turn, len(self._lists)):
            low, high = self._lists[later].searchsorted(span).tolist()
            if low == high:
                continue
            places = places_among(met, self._lists[later][low:high])
            if later == turn:
                block.take(places, axis=0, out=rows[low:high], mode="clip")  # "raise" would buffer
            else:
                self._staged.write(int(self._starts[later]) + low, block.take(places, axis=0))


def places_among(indices: Array, some: Array) -> Ints:
    """Where `some` of the rising `indices` stand among them."""
    if len(some) == len(indices):
        return np.arange(len(some))
    if indices[-1] - indices[0] == len(indices) - 1:
        return (some - indices[0]).astype(np.int64)
    return indices.searchsorted(some)


def _plan_cost(store: FileStore, lists: Sequence[Array], are_swept: list[Bools]) -> int:
    cost = 0
    swept_lists = []
    reached = 0
    for indices, is_swept in zip(lists, are_swept, strict=True):
        swept = indices[is_swept]
        cost += _read_costs(store, indices[~is_swept & ~_is_held(store, indices)])[0].sum()
        cost += np.count_nonzero(swept < reached) * store.row_bytes
        reached = max(reached, int(swept.max(initial=0)))
        swept_lists.append(swept)
    is_wanted = _union(store, swept_lists)
    for part in chunks(len(is_wanted), 2**18):
        cost += _read_costs(store, np.flatnonzero(is_wanted[part]))[0].sum()
    return cost


def _read_costs(store: FileStore, indices: Array) -> tuple[Array, Array]:
    """For each read that these rows would take: its bytes with those that a call is worth, and how many it is for."""
    starts = store.starts_of_reads(indices)
    counts = run_sizes(starts)
    firsts = np.flatnonzero(starts)
    spans = (indices[firsts + counts - 1] - indices[firsts]).astype(np.int64) + 1
    return spans * store.row_bytes + GAP_BYTES, counts


def _is_scattered(store: FileStore, indices: Array) -> Bools:
    costs, counts = _read_costs(store, indices)
    is_dense = counts * store.row_bytes + GAP_BYTES >= _DENSE * costs
    is_dense &= counts * store.row_bytes >= 4 * GAP_BYTES
    return ~is_dense.repeat(counts) & ~_is_held(store, indices)


def _is_held(store: FileStore, indices: Array) -> Bools:
    return (indices >= store.held.start) & (indices < store.held.stop)


def _union(store: FileStore, lists: Sequence[Array]) -> Bools:
    is_wanted = np.zeros(len(store), bool)
    for indices in lists:
        is_wanted[indices] = True
    return is_wanted
