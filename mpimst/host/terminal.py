"""Whether a person is watching stderr, which a launcher hides behind its pipes."""

import os
import re
import sys
from contextlib import suppress
from pathlib import Path

from mpimst.host.identity import parent_of

PASSED_ON = "_MPIMST_COLUMNS"  # by --ranks, whose first rank may be on another host

_USUAL_WIDTH = 80
_LAUNCHER = re.compile(r"mpiexec|mpirun|prterun|orterun|srun")
_GENERATIONS = 4  # between a rank and its launcher: a proxy, and a shell or two


def columns() -> int:
    """The width of the terminal that stderr ends on; 0 if that is none."""
    if os.environ.get("TERM") == "dumb":
        return 0
    if os.environ.get(PASSED_ON, "").isdecimal():
        return int(os.environ[PASSED_ON])
    with suppress(OSError, ValueError, AttributeError):  # a program may have put anything there
        if sys.stderr.isatty():
            return _width(sys.stderr.fileno())
        if sys.stderr is sys.__stderr__ and not Path("/proc/self/fd/2").is_file():
            return _of_launcher()
    return 0


def _of_launcher() -> int:
    """The width of the terminal of a launcher among this process's ancestors; 0 if there is none."""
    process = os.getpid()
    for _ in range(_GENERATIONS):
        process = parent_of(process)
        if _LAUNCHER.match(Path(f"/proc/{process}/comm").read_text()):
            stream = Path(f"/proc/{process}/fd/2")
            if not str(stream.readlink()).startswith(("/dev/pts/", "/dev/tty")):
                return 0
            handle = os.open(stream, os.O_WRONLY | os.O_NOCTTY | os.O_NONBLOCK)
            try:
                return _width(handle)
            finally:
                os.close(handle)
    return 0


def _width(handle: int) -> int:
    return os.get_terminal_size(handle).columns or _USUAL_WIDTH
