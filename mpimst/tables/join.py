"""The kept columns of any rows, in any order, within the budget: a join by sample sort.

A rank's rows are cut into *windows* whose values fit a batch. For each window, the requests of all ranks are sorted by
row. So each rank gets an even share of them in one range of the table, which it reads in order, and sends the values to
those that asked. That is one pass over the table for each window.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mpimst.arrays import Ints, Records, bounds, order_by, pieces, records, sorted_unique
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import own_range
from mpimst.mpc.sort import sort
from mpimst.readers.arrow.library import arrow
from mpimst.tables.batches import Kept, as_arrow, as_message, coalesced, empty_batch, from_message, row_sizes

_BYTES_TO_ASK = 64  # for a row: its request on the way through the sort, and its place
_WINDOWS_IN_A_BATCH = 2  # a window's values are held three times: as they came, joined, and in order
_MESSAGES_IN_A_WINDOW = 8
_MOST_MESSAGE_BYTES = 2**24
_NO_MESSAGE = np.empty(0, np.uint8)


class Join:
    def __init__(self, machine: Machine, kept: Kept) -> None:
        """One pass for the rows' sizes, and one round. Memory: a number for each row of a rank's share."""
        self._machine = machine
        self._kept = kept
        sizes = [row_sizes(batch) for batch in kept.batches(*own_range(machine, kept.n))]
        self._sizes = Distributed(machine, np.concatenate([np.empty(0, np.int64), *sizes]))

    def batches(self, rows: Ints) -> Iterator[Any]:
        """The values of `rows`, in as many batches on every rank, of which some may be empty.

        rows: (length, columns). A row of that is never split, and its columns' values follow each other.
        """
        machine = self._machine
        room = machine.budget.batch_bytes // _WINDOWS_IN_A_BATCH
        ends = bounds((self._sizes.take(rows) + _BYTES_TO_ASK).sum(axis=1))
        window_count = int(machine.each(-(-ends[-1] // room)).max())
        cuts = np.searchsorted(ends[:-1], room * np.arange(window_count + 1))
        del ends
        for window in range(window_count):
            machine.ledger.advance("joining the kept columns", window, window_count)
            yield self._window(rows[cuts[window] : cuts[window + 1]].ravel(), room)

    def _window(self, rows: Ints, room: int) -> Any:
        """Two rounds for the sort, and one for each message."""
        machine = self._machine
        distinct, places = sorted_unique(rows)
        requests = sort(machine, records(row=distinct, rank=machine.rank), "row")
        answers = coalesced(self._answers(requests), min(room // _MESSAGES_IN_A_WINDOW, _MOST_MESSAGE_BYTES))
        none = empty_batch(self._kept.schema)
        answered = 0
        arrived: list[list[Any]] = [[] for _ in range(machine.ranks)]  # by sender
        while True:
            batch = next(answers, none)
            askers = requests["rank"][answered : answered + len(batch)]
            answered += len(batch)
            for_ranks = pieces(order_by(askers), np.bincount(askers, minlength=machine.ranks))
            messages = [as_message(batch.take(as_arrow(some))) if len(some) else _NO_MESSAGE for some in for_ranks]
            delivery = machine.exchange(np.concatenate(messages), np.array(list(map(len, messages))))
            del batch, messages
            if not delivery.total:
                break
            for from_sender, data in zip(arrived, pieces(delivery.rows, delivery.counts), strict=True):
                if len(data):
                    from_sender.append(from_message(data))
        # The senders' ranges rise with their ranks, so this is in the order of `distinct`.
        joined = arrow().concat_batches([batch for from_sender in arrived for batch in from_sender] or [none])
        del arrived
        return joined.take(as_arrow(places))

    def _answers(self, requests: Records) -> Iterator[Any]:
        """The values for the sorted requests. Local."""
        if not len(requests):
            return
        rows = np.ascontiguousarray(requests["row"])
        start = int(rows[0])
        for batch in self._kept.batches(start, int(rows[-1]) + 1):
            low, high = np.searchsorted(rows, [start, start + len(batch)])
            if low < high:
                yield batch.take(as_arrow(rows[low:high] - start))
            start += len(batch)
