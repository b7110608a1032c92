"""Telling machines and processes apart, where host names and MPI's idea of a node cannot."""

import os
from contextlib import suppress
from pathlib import Path

# Places among the fields of /proc/PID/stat that follow the name.
_STATE = 0
_PARENT = 1
_START_TIME = 19


def machine_name(root: Path = Path("/")) -> str:
    """The same in all containers on one kernel."""
    with suppress(OSError):
        return (root / "proc/sys/kernel/random/boot_id").read_text().strip()
    return os.uname().nodename


def own_name() -> str:
    """This process's, which no other ever has: an id is reused, but not with the same time of start."""
    return f"{_process_table()}-{os.getpid()}-{_start_of(os.getpid())}"


def is_running(name: str) -> bool | None:
    """Whether the process of that name is; None if that cannot be seen from here."""
    with suppress(ValueError, OverflowError, PermissionError):
        table, process, start = name.rsplit("-", 2)
        if table == _process_table():
            try:
                os.kill(int(process), 0)  # sends nothing, and only asks whether it exists
            except ProcessLookupError:
                return False
            actual_start = _start_of(int(process))
            if start and actual_start:
                return actual_start == start
    return None


def parent_of(process: int) -> int:
    """0 if it has none that can be seen."""
    status = _status(process)
    return int(status[_PARENT]) if status else 0


def _process_table() -> str:
    """The same for all processes that see each other under the same ids."""
    namespace = 0
    with suppress(OSError):
        namespace = Path("/proc/self/ns/pid").stat().st_ino
    return f"{machine_name()}.{namespace}"


def _start_of(process: int) -> str:
    """Empty if it cannot be seen."""
    status = _status(process)
    if not status:
        return ""
    if status[_STATE] == "Z":  # a zombie keeps its id until its parent asks for it
        return "ended"
    return status[_START_TIME]


def _status(process: int) -> list[str]:
    """The fields of /proc's `stat` that follow the name, which is in brackets and may hold any character."""
    with suppress(OSError):
        return Path(f"/proc/{process}/stat").read_bytes().rpartition(b")")[2].decode().split()
    return []
