"""How rows pass between two or more ranks. Callers use the methods of `Machine`, which describe these.

A round has two parts, and both are collective:

1. The **headers** of headers.py. From those, all ranks work out the same plan: how many rows arrive, and in how many
   batches.
2. The **rows**, in one collective. A rank checks its budget before it allocates for them.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from mpimst.arrays import Array, Ints, Records, bounds, order_by, ranges, records, row_bytes
from mpimst.base.units import GIB, KIB
from mpimst.host.budget import Budget
from mpimst.host.world import wait
from mpimst.mpc import wire
from mpimst.mpc.headers import Channel, Header, Headers
from mpimst.mpc.ledger import Ledger

# MPI's counts and displacements are 32-bit. Half their range leaves room for rounding batches up to whole rows.
MESSAGE_LIMIT = GIB
# A round this small fits the headroom that each rank has checked beforehand, so they need not agree on it again.
SMALL_ROUND = 512 * KIB
# Each message has a fixed cost. So from this many ranks on, messages that average fewer bytes than this go in two hops.
RELAYING_RANKS = 128
SHORT_MESSAGE = 512


class Delivery(NamedTuple):
    rows: Array  # in the order of the senders
    counts: Ints  # from each rank
    total: int  # rows sent by all ranks together
    tally: int  # the sum of all ranks' tallies


class _Sending(NamedTuple):
    """The first `counts[0]` rows of `source[picks]` are for rank 0, and so on."""

    source: Array
    counts: Ints
    picks: Ints | None


class _Plan(NamedTuple):
    """What the headers say of an exchange. The first two fields are this rank's own, and the rest the same on all."""

    own: Header
    counts_from: Ints  # rows from each rank
    widths: Ints  # of each rank's rows on the wire
    total: Header  # summed over the ranks, of which only `rows_for_receiver` differs: the rows that arrive here
    batches: int  # each takes an equal part of every message, and counts as a round
    is_small: bool  # no rank sends or receives more than SMALL_ROUND


class Exchanger:
    """`reserve(size)` raises an expected error unless this rank can allocate so many more bytes."""

    def __init__(self, channel: Channel, budget: Budget, ledger: Ledger, reserve: Callable[[int], None]) -> None:
        self._channel = channel
        self._rank = channel.comm.rank
        self._ranks = channel.comm.size
        self._budget = budget
        self._ledger = ledger
        self._reserve = reserve

    def exchange(self, source: Array, counts: Ints, picks: Ints | None, tally: int) -> Delivery:
        sending = _Sending(source, counts, None if picks is None else np.ascontiguousarray(picks))
        plan = self._plan(sending, tally)
        rows = self._deliver_in_two_hops(sending) if self._is_relayed(plan) else self._deliver(plan, sending)
        return Delivery(rows, plan.counts_from, plan.total.rows_sent, plan.total.tally)

    def allgather(self, rows: Array) -> Array:
        rows = np.ascontiguousarray(rows)
        row_size = row_bytes(rows)
        self._reserve(2 * SMALL_ROUND)
        headers = self._channel.swap(Header(rows_sent=len(rows)))
        size = headers.total.rows_sent * row_size
        if size > MESSAGE_LIMIT:  # only an exchange can go in batches
            all_for_each_rank = np.tile(np.arange(len(rows)), self._ranks)
            return self.exchange(rows, np.full(self._ranks, len(rows)), all_for_each_rank, tally=0).rows
        if size > SMALL_ROUND:
            self._reserve(size)
        gathered = np.empty((headers.total.rows_sent, *rows.shape[1:]), rows.dtype)
        if size > SMALL_ROUND:
            self._channel.confirm()
        if size:
            incoming = wire.packed_message(gathered, headers.column("rows_sent"), row_size)
            wait(self._channel.comm.Iallgatherv(wire.as_bytes(rows), incoming), patient=False)
        self._ledger.count_rounds(1, size * (self._ranks - 1), load=rows.nbytes * self._ranks + size)
        return gathered

    def take_minimum(self, values: Ints) -> None:
        self._reserve(values.nbytes)  # MPI's own buffer
        self._channel.confirm()
        wait(self._channel.comm.Iallreduce(MPI.IN_PLACE, values, MPI.MIN), patient=False)
        # Counted as a reduce-scatter and an allgather, in each of which a rank sends and receives the array once.
        self._ledger.count_rounds(2, 2 * values.nbytes * (self._ranks - 1), load=4 * values.nbytes)

    def _plan(self, sending: _Sending, tally: int) -> _Plan:
        """The first part of a round: tell all ranks what this one will send, and decide with them how."""
        self._reserve(2 * SMALL_ROUND)  # to send and to receive, should the round turn out small
        source, counts, picks = sending
        row_size = row_bytes(source)
        widths = wire.widths_of(source, picks)
        wire_row_bytes = wire.size_on_wire(widths, row_size)
        rows_for = counts.tolist()
        rows_sent = sum(rows_for)
        own = Header(
            rows_sent=rows_sent,
            most_rows_for_one=max(rows_for),
            receivers=self._ranks - rows_for.count(0),
            bytes_leaving=(rows_sent - rows_for[self._rank]) * wire_row_bytes,
            bytes_copied=rows_sent * wire_row_bytes if picks is not None or widths else 0,
            widths=widths,
            tally=tally,
        )
        headers = self._channel.swap(own, counts)

        # These batches cut messages, and not jobs as batches.py does: the headers give their number, with no round.
        # There are enough that none passes MPI's limit, and no send buffer is larger than the budget's batch.
        most_bytes = self._most_bytes_at_a_rank(headers, row_size)
        most_copied = headers.greatest.bytes_copied
        batches = max(math.ceil(most_bytes / MESSAGE_LIMIT), math.ceil(most_copied / self._budget.batch_bytes), 1)
        is_small = batches == 1 and most_bytes <= SMALL_ROUND
        counts_from = headers.column("rows_for_receiver")
        return _Plan(own, counts_from, headers.column("widths"), headers.total, batches, is_small)

    def _most_bytes_at_a_rank(self, headers: Headers, row_size: int) -> int:
        """A bound, the same on all ranks, on what any one of them sends or receives."""
        # At worst one rank gets every sender's largest message. That bound is nearly always low enough.
        most_received = headers.total.most_rows_for_one
        if most_received * row_size > MESSAGE_LIMIT:
            # It would cost batches, so each rank tells the others its true number, in a header that has no other use.
            arriving = Header(rows_for_receiver=headers.total.rows_for_receiver)
            most_received = self._channel.swap(arriving).greatest.rows_for_receiver
        return max(headers.greatest.rows_sent, most_received) * row_size

    def _is_relayed(self, plan: _Plan) -> bool:
        messages = plan.total.receivers
        has_many_messages = messages > self._ranks * math.sqrt(self._ranks)  # more than one hop of a relay would have
        has_short_messages = plan.total.bytes_leaving < messages * SHORT_MESSAGE
        return self._ranks >= RELAYING_RANKS and has_many_messages and has_short_messages

    def _deliver(self, plan: _Plan, sending: _Sending) -> Array:
        """The second part of a round: the rows that come to this rank, in the order of their senders."""
        source = sending.source
        row_size = row_bytes(source)
        rows_arriving = plan.total.rows_for_receiver
        # Rows arrive in their final places, unless those lie further apart than MPI's displacements reach.
        needs_inbox = rows_arriving * row_size > MESSAGE_LIMIT
        if not plan.is_small:
            outbox_bytes = plan.own.bytes_copied
            if plan.batches > 1:  # then even rows that lie ready are copied
                outbox_bytes = outbox_bytes or plan.own.rows_sent * row_size
            inbox_bytes = rows_arriving * row_size if needs_inbox else 0
            self._reserve(rows_arriving * row_size + (outbox_bytes + inbox_bytes) // plan.batches)
        rows = np.empty((rows_arriving, *source.shape[1:]), source.dtype)
        if plan.batches > 1:
            for batch in range(plan.batches):
                self._deliver_batch(plan, sending, batch, rows, needs_inbox)
        elif plan.total.rows_sent:
            self._transfer(plan, sending, rows, bounds(plan.counts_from)[:-1], plan.counts_from)
        load = (plan.own.rows_sent + rows_arriving) * row_size
        self._ledger.count_rounds(plan.batches, plan.total.bytes_leaving, load)
        return rows

    def _deliver_batch(self, plan: _Plan, sending: _Sending, batch: int, rows: Array, needs_inbox: bool) -> None:
        """Fill in this batch's part of the `rows` from each rank."""
        starts_to, counts_to = _part_in_batch(sending.counts, batch, plan.batches)
        picks = ranges(starts_to, counts_to)
        if sending.picks is not None:
            picks = sending.picks[picks]
        part = _Sending(sending.source, counts_to, picks)
        starts, counts_from = _part_in_batch(plan.counts_from, batch, plan.batches)
        if needs_inbox:
            inbox = np.empty_like(rows[: counts_from.sum()])
            self._transfer(plan, part, inbox, bounds(counts_from)[:-1], counts_from)
            rows[ranges(starts, counts_from)] = inbox
        else:
            self._transfer(plan, part, rows, starts, counts_from)

    def _transfer(self, plan: _Plan, sending: _Sending, inbox: Array, starts: Ints, counts_from: Ints) -> None:
        """The rows of rank r end up in `inbox`, from the row `starts[r]` on, at their full width."""
        source, counts_to, picks = sending
        wire_row_bytes = wire.size_on_wire(plan.own.widths, row_bytes(source))
        outbox = wire.outbox(source, picks, plan.own.widths, wire_row_bytes)
        outgoing = wire.packed_message(outbox, counts_to, wire_row_bytes)
        incoming = wire.arriving_message(inbox, starts, counts_from, plan.widths)
        if not plan.is_small:
            # A rank that was refused its buffers has left the round. All must hear of that before they wait for rows.
            self._channel.confirm()
        self._alltoallv(outgoing, incoming)
        wire.restore(inbox, starts, counts_from, plan.widths)

    def _deliver_in_two_hops(self, sending: _Sending) -> Array:
        """The ranks stand in a square, line by line. A row goes along its sender's line, and then down to its receiver.

        So a rank has about 2 sqrt(ranks) messages. This is known as a grid all-to-all.
        """
        source, counts, picks = sending
        side = math.isqrt(self._ranks - 1) + 1
        receiver = np.repeat(np.arange(self._ranks, dtype=np.int32), counts)
        parcels = records(
            to=receiver, sender=np.int32(self._rank), row=source if picks is None else source.take(picks, axis=0)
        )
        relay = self._rank // side * side + receiver % side  # in the sender's line and the receiver's column
        relay[relay >= self._ranks] -= side  # the last line may be short, and then the one before it serves
        parcels = self._hop(parcels, relay)
        parcels = self._hop(parcels, parcels["to"])
        return parcels["row"].take(order_by(parcels["sender"]), axis=0)

    def _hop(self, parcels: Records, destination: Array) -> Records:
        sending = _Sending(parcels, np.bincount(destination, minlength=self._ranks), order_by(destination))
        return self._deliver(self._plan(sending, tally=0), sending)

    def _alltoallv(self, outgoing: wire.Message, incoming: wire.Message) -> None:
        wait(self._channel.comm.Ialltoallv(outgoing, incoming), patient=False)


def _part_in_batch(counts: Ints, batch: int, batches: int) -> tuple[Ints, Ints]:
    """Of messages with `counts` rows that lie end to end: the start and length of each one's part of this batch."""
    before = counts * batch // batches
    through = counts * (batch + 1) // batches
    return counts.cumsum() - counts + before, through - before
