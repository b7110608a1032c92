"""Noticing a host that has gone silent, on the TCP connections that MPI has to it. Linux only.

MPI would wait for such a host for ever, and a time limit cannot tell it from a rank with much to do. But a host's
kernel answers TCP's probes however busy its ranks are.
"""

import os
import socket
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

SILENCE = int(os.environ.get("_MPIMST_SILENCE", 60))  # seconds; the tests set it lower

# Five fields of Linux's struct tcp_info: state, retransmits, probes, last_data_recv and last_ack_recv.
_INFO = struct.Struct("=BxBB48xII")
_ESTABLISHED = 1
_MOST_PROBES = 127  # so that the kernel does not give up first, which MPI might not notice


def probe_peers() -> None:
    """From now on. On a connection that has been quiet, the first probe goes out at once."""
    pause = max(SILENCE // 6, 1)
    for connection in _connections():
        with suppress(OSError):
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPCNT, _MOST_PROBES)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, pause)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, pause)


def silent_peer() -> str | None:
    """The address of one that has answered nothing for SILENCE seconds. Probes must have gone out for as long."""
    for connection in _connections():
        with suppress(OSError, struct.error):
            info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _INFO.size)
            state, retransmits, probes, ms_since_data, ms_since_ack = _INFO.unpack(info)
            was_asked = max(retransmits, probes) > 1  # a single one may still be on its way
            is_silent = min(ms_since_data, ms_since_ack) >= 1000 * SILENCE
            if state == _ESTABLISHED and was_asked and is_silent:
                return connection.getpeername()[0]
    return None


def _connections() -> Iterator[socket.socket]:
    """This process's internet sockets. MPI does not hand out its own, so they are found among the open files."""
    with suppress(OSError):
        for entry in list(Path("/proc/self/fd").iterdir()):
            with suppress(OSError):
                if str(entry.readlink()).startswith("socket:"):
                    connection = socket.socket(fileno=int(entry.name))
                    try:
                        if connection.family in (socket.AF_INET, socket.AF_INET6):
                            yield connection
                    finally:
                        connection.detach()  # or Python would close it
