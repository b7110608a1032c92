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

_INFO = struct.Struct("=BxBB48xII")  # of tcp_info: state, retransmits, probes, and ms since data and an ack came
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
            state, resent, probes, *quiet = _INFO.unpack(info)
            if state == _ESTABLISHED and max(resent, probes) > 1 and min(quiet) >= 1000 * SILENCE:
                return connection.getpeername()[0]
    return None


def _connections() -> Iterator[socket.socket]:
    with suppress(OSError):
        for entry in list(Path("/proc/self/fd").iterdir()):
            with suppress(OSError):
                if str(entry.readlink()).startswith("socket:"):
                    connection = socket.socket(fileno=int(entry.name))
                    try:
                        if connection.family in (socket.AF_INET, socket.AF_INET6):
                            yield connection
                    finally:
                        connection.detach()
