"""Keeping processes apart, on file systems where `flock` fails or holds on one node only.

A lock is a folder with one file, which names its holder. It is taken by renaming such a folder into place, which works
only if there is none or an empty one. A dead holder's file can be removed with no risk to a later holder's.
"""

import os
import shutil
import stat
import threading
import time
from contextlib import suppress
from pathlib import Path

from mpimst.base.units import KIB
from mpimst.host.identity import is_running, own_name

BEAT = 1.0  # seconds between a holder's heartbeats, each of which rewrites its file
EXPIRY = 30.0  # seconds without one, after which a holder on another machine is dead
_LEAST_WATCH = 4  # beats, however old the last one seems: clocks differ
_TRIES = 5
_STACK = 256 * KIB  # of the thread that beats, since it counts to the budget


class Lock:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._released = threading.Event()
        self._mine = folder  # its file there, once it is taken
        self._beating: threading.Thread | None = None

    def take(self) -> bool:
        """False if a living process has it. Raises OSError if the folder above cannot be written."""
        for _ in range(_TRIES):
            holders = _holders(self._folder)
            if any(map(_is_alive, holders)):
                return False
            for dead in holders:
                with suppress(OSError):
                    dead.unlink()
            if self._move_in():
                self._start_beating()
                return True
            if holders and _holders(self._folder) == holders:
                break
        return not is_taken(self._folder)  # what only another user may clear must not stop this one for good

    def is_lost(self) -> bool:
        """Whether another process took this one for dead, and the lock from it."""
        return bool(self._beating) and not self._mine.exists()

    def release(self) -> None:
        if self._beating:
            self._released.set()
            self._beating.join()
            with suppress(OSError):
                self._mine.unlink()
                self._folder.rmdir()

    def _move_in(self) -> bool:
        """Rename a folder with this holder's file into place. False if another holder's is there."""
        draft = self._folder.with_name(f"{self._folder.name}-{os.urandom(6).hex()}")
        make_shared(draft)
        self._mine = self._folder / f"{own_name()}_{os.urandom(6).hex()}_{_place(self._folder)}"
        try:
            (draft / self._mine.name).touch()
            with suppress(OSError):
                (draft / self._mine.name).chmod(0o644)
            with suppress(OSError):
                draft.replace(self._folder)
                return True
            return False
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    def _start_beating(self) -> None:
        self._beating = threading.Thread(target=self._beat, name="mpimst-lock", daemon=True)
        usual = threading.stack_size(_STACK)
        try:
            self._beating.start()
        finally:
            threading.stack_size(usual)

    def _beat(self) -> None:
        while not self._released.wait(BEAT):
            with suppress(OSError, MemoryError), self._mine.open("r+b", buffering=0) as file:
                file.write(os.urandom(8))


def is_taken(folder: Path) -> bool:
    """By a living process. To tell that of one on another machine takes until its next beat, or its expiry."""
    return any(map(_is_alive, _holders(folder)))


def make_shared(folder: Path) -> None:
    """Whoever may write the folder above may write this one, and so can clear up after a job that was killed."""
    folder.mkdir()
    with suppress(OSError):
        mode = stat.S_IMODE(folder.parent.stat().st_mode)
        mode &= ~stat.S_ISVTX  # the sticky bit would let only a file's owner remove it
        folder.chmod(mode | stat.S_IRWXU)


def _holders(folder: Path) -> list[Path]:
    with suppress(OSError):
        return list(folder.iterdir())
    return []


def _place(folder: Path) -> int:
    """This tells a lock from a copy of it, which its holder does not hold."""
    return folder.parent.stat().st_ino


def _is_alive(holder: Path) -> bool:
    """By the process table where that shows the holder, and else by waiting for its next heartbeat."""
    process_name = holder.name.rsplit("_", 2)[0]
    running = is_running(process_name)
    if running is False:
        return False
    with suppress(OSError):  # it has let go
        if running and holder.name.endswith(f"_{_place(holder.parent)}"):
            return True
        first = holder.read_bytes()  # opening a file makes NFS ask its server
        left = min(EXPIRY - (time.time() - holder.stat().st_mtime), EXPIRY)
        deadline = time.monotonic() + max(left, _LEAST_WATCH * BEAT)
        while time.monotonic() < deadline:
            time.sleep(BEAT / 4)
            if holder.read_bytes() != first:
                return True
    return False
