"""Telling machines and processes apart, where host names and MPI's idea of a node cannot."""

import os
from contextlib import suppress
from pathlib import Path


def machine_name(root: Path = Path("/")) -> str:
    """The same in all containers on one kernel."""
    with suppress(OSError):
        return (root / "proc/sys/kernel/random/boot_id").read_text().strip()
    return os.uname().nodename


def own_name() -> str:
    """This process's, which no other ever has."""
    return f"{_process_table()}-{os.getpid()}-{_start_of(os.getpid())}"


def is_running(name: str) -> bool | None:
    """Whether the process of that name is; None if that cannot be seen from here."""
    with suppress(ValueError, OverflowError, PermissionError):
        table, process, start = name.rsplit("-", 2)
        if table == _process_table():
            try:
                os.kill(int(process), 0)
            except ProcessLookupError:
                return False
            return found == start if start and (found := _start_of(int(process))) else None
    return None


def parent_of(process: int) -> int:
    """0 if it has none that can be seen."""
    return int(status[1]) if (status := _status(process)) else 0


def _process_table() -> str:
    namespace = 0
    with suppress(OSError):
        namespace = Path("/proc/self/ns/pid").stat().st_ino
    return f"{machine_name()}.{namespace}"


def _start_of(process: int) -> str:
    status = _status(process)
    return "" if not status else "ended" if status[0] == "Z" else status[19]


def _status(process: int) -> list[str]:
    """The fields of /proc's `stat` that follow the name."""
    with suppress(OSError):
        return Path(f"/proc/{process}/stat").read_bytes().rpartition(b")")[2].decode().split()
    return []
