"""The headers with which every round opens, and the agreement on errors that they carry.

Every rank sends every rank one `Header`. All have one shape, so that any two can meet. That is how an error is agreed:
a rank that has failed sends a header marked `failed`, and the others receive it in whatever round they have reached.
See `Machine.agreed`. So no other collective may start unless a swap has shown that all ranks are ready for it.

This runs in every round, mostly with cold caches, where each call of NumPy takes tens of microseconds. So the headers
are one plain matrix, which is reduced for all fields at once.
"""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from mpimst.arrays import Array, Ints
from mpimst.base.errors import BY_EXIT_CODE, MpimstError
from mpimst.base.units import KIB
from mpimst.host.world import wait
from mpimst.mpc.trace import Report, Trace

_LONGEST_ERROR = 8 * KIB


class Header(NamedTuple):
    """What a sender tells a receiver. All but `rows_for_receiver` is the same for every receiver."""

    failed: int = 0  # the sender has an error to share, and has left the work
    rows_for_receiver: int = 0
    rows_sent: int = 0  # to all ranks, the sender included
    most_rows_for_one: int = 0
    receivers: int = 0  # how many ranks get any rows
    bytes_leaving: int = 0  # on the wire, to other ranks
    bytes_copied: int = 0  # into a send buffer; 0 if the rows can go from where they are
    widths: int = 0  # how the rows are shortened on the wire: see `wire.widths_of`
    tally: int = 0  # the caller's own number, to be summed


# A row of the matrix is a `Header`, and then the trace's `Report` on the round before.
_COLUMN = {name: column for column, name in enumerate(Header._fields + Report._fields)}
_REPORT = len(Header._fields)
# A round that moves no rows may carry a value instead, in the four words from this byte on.
_VALUE = 8 * _COLUMN["rows_for_receiver"]
_MOST_VALUE_BYTES = 32


class Headers(NamedTuple):
    """Those that have come to this rank."""

    matrix: Ints  # (ranks, fields), by sender
    total: Header  # each field, summed over the senders
    greatest: Header

    def column(self, field: str) -> Ints:
        """By sender."""
        return self.matrix[:, _COLUMN[field]].copy()


class PeerFailed(Exception):
    """A header said that some rank has an expected error. `rank` is the lowest such rank."""

    def __init__(self, rank: int) -> None:
        super().__init__(rank)
        self.rank = rank


class Channel:
    """The ranks' communicator, on which each swap of headers also settles the `trace` of the round before."""

    def __init__(self, comm: MPI.Intracomm, trace: Trace) -> None:
        self.comm = comm
        self._ranks = comm.size
        self._trace = trace

    def swap(self, header: Header, rows_for_receivers: Ints | None = None) -> Headers:
        """The header that each rank has for this one. Raises `PeerFailed` if one is marked so."""
        outgoing = self._for_each_rank(header)
        if rows_for_receivers is not None:
            outgoing[:, _COLUMN["rows_for_receiver"]] = rows_for_receivers
        return self._swap(outgoing)

    def confirm(self) -> None:
        """Return only if no rank has failed, such as one that was refused the buffers of this round."""
        self.swap(Header())

    def each(self, value: Array) -> Array:
        """From a `value` of shape (1, ...) and of a few bytes, those of all ranks."""
        assert value.nbytes <= _MOST_VALUE_BYTES
        place = slice(_VALUE, _VALUE + value.nbytes)
        outgoing = self._for_each_rank(Header())
        outgoing.view(np.uint8)[:, place] = value.view(np.uint8)
        their_bytes = self._swap(outgoing).matrix.view(np.uint8)[:, place]
        return their_bytes.copy().view(value.dtype).reshape(self._ranks, *value.shape[1:])

    def broadcast_error(self, error: MpimstError | None, failed_rank: int) -> MpimstError:
        """That rank's error, made anew on every rank from its exit code and its message."""
        text = f"{error.exit_code} {error}" if error else ""
        buffer = bytearray(text.encode(errors="backslashreplace")[:_LONGEST_ERROR].ljust(_LONGEST_ERROR))
        self.comm.Bcast(buffer, root=failed_rank)
        code, message = buffer.decode(errors="replace").rstrip().split(" ", 1)
        return BY_EXIT_CODE[int(code)](message)

    def _for_each_rank(self, header: Header) -> Ints:
        outgoing = np.empty((self._ranks, len(_COLUMN)), np.int64)
        outgoing[:] = header + self._trace.report()
        return outgoing

    def _swap(self, outgoing: Ints) -> Headers:
        incoming = np.empty(outgoing.shape, np.int64)
        wait(self.comm.Ialltoall(outgoing, incoming), patient=True)
        total = np.add.reduce(incoming).tolist()
        if total[_COLUMN["failed"]]:
            raise PeerFailed(int(incoming[:, _COLUMN["failed"]].argmax()))
        self._trace.settle(Report(*total[_REPORT:]), incoming[:, _COLUMN["load"]].tolist())
        greatest = np.maximum.reduce(incoming).tolist()
        return Headers(incoming, Header(*total[:_REPORT]), Header(*greatest[:_REPORT]))
