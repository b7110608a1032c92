"""The result folder while a job writes to it: the lock, the files written aside, and the swap.

All that is unfinished lies in the hidden folder WORK. A job's files are in WORK/TOKEN, and the earlier result moves to
WORK/TOKEN/old during the swap. So whatever a killed job leaves can be told from a user's files, and can be undone.
"""

import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from mpimst.base.errors import InputError
from mpimst.base.units import format_size
from mpimst.host.hdf5 import open_file
from mpimst.host.locks import Lock, is_taken, make_shared
from mpimst.mpc.machine import Machine
from mpimst.mpc.trace import HEADING
from mpimst.store.manifest import MANIFEST, TOKENS, WHOLE, WORK, files_of

CHECKPOINTS = "mpimst-checkpoints"
TRACE = "trace.csv"
_LOCK = "writer"
DATA_NAME = re.compile(r"part-[0-9]{5,}\.h5|kept-[0-9]{5,}\.arrows|result\.h5")


def part_names(ranks: int) -> list[str]:
    return [f"part-{rank:05d}.h5" for rank in range(ranks)]


def kept_part_names(ranks: int) -> list[str]:
    return [f"kept-{rank:05d}.arrows" for rank in range(ranks)]


class Output:
    """A job's hold on its result folder. Rank 0 owns the folder. It is to be closed once no rank writes any more."""

    def __init__(self, machine: Machine, folder: Path) -> None:
        self._machine = machine
        self.folder = folder
        self.aside = folder / WORK  # where the new files go, once claimed
        self._cleanup = ExitStack()
        self._lock = Lock(folder / WORK / _LOCK)

    def claim(self, reuse: bool, keeps_columns: bool = False) -> None:
        """Make sure, before any work, that this job alone writes here, and that every rank can. Two rounds."""
        token = int.from_bytes(os.urandom(7))  # 14 hexadecimal digits, as TOKENS says. Rank 0's is the one that counts
        if self._machine.rank == 0:
            with writing(self.folder):
                self._take_lock()
                _undo_all(self.folder)
                if not reuse and (self.folder / CHECKPOINTS).exists():
                    raise InputError(f"{self.folder}: holds an unfinished run. Use --resume, or --overwrite")
                if not reuse and any(not path.name.startswith(WORK) for path in self.folder.iterdir()):
                    raise InputError(f"{self.folder}: is not empty. Choose another folder, or use --overwrite")
                ranks = self._machine.ranks
                _earlier_files(self.folder, part_names(ranks) + (kept_part_names(ranks) if keeps_columns else []))
                make_shared(self.aside / f"{token:014x}")
                make_shared(self.aside / f"{token:014x}" / "old")
        self.aside /= f"{self._machine.each(token)[0]:014x}"
        with writing(self.folder), tempfile.TemporaryFile(dir=self.aside):
            pass
        self._machine.barrier()

    def check_room(self, size: int) -> None:
        """Refuse a disk that has fewer than `size` bytes free. Local."""
        if self._machine.rank == 0:
            with writing(self.folder):
                total, _, free = shutil.disk_usage(self.folder)
            if total and free < size:  # some file systems report nothing
                raise InputError(f"{self.folder}: needs {format_size(size)}, and its disk has {format_size(free)} free")

    def publish(self, manifest: Mapping[str, Any]) -> None:
        """Swap in the new files and the trace. The old manifest goes first and the new one comes last. Local."""
        if self._machine.rank == 0:
            if self._lock.is_lost():
                raise InputError(f"{self.folder}: another mpimst job took it over while this one gave no sign of life")
            with writing(self.folder):
                earlier = _earlier_files(self.folder, files_of(manifest))
                (self.aside / TRACE).write_text(self._machine.ledger.trace.as_csv())
                sync(self.aside / TRACE)
                draft = self.aside / "draft"
                draft.write_text(json.dumps(manifest, indent=2) + "\n")
                sync(draft)
                draft.rename(self.aside / MANIFEST)
                _move(earlier, self.folder, self.aside / "old")
                _move([*files_of(manifest), TRACE, MANIFEST], self.aside, self.folder)

    def close(self) -> None:
        """Undo an unfinished swap, and remove all that this job made but a whole result."""
        with suppress(OSError):
            self._cleanup.close()

    def _take_lock(self) -> None:
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"{self.folder}: is a file, and the result is a folder")
        missing = [path for path in (self.folder, *self.folder.parents) if not path.exists()]
        for path in reversed(missing):
            path.mkdir(exist_ok=True)
            self._cleanup.callback(_remove_if_empty, path)
        work = self.folder / WORK
        _set_aside_if_foreign(work)
        with suppress(FileExistsError):
            make_shared(work)
        self._cleanup.callback(_remove_if_empty, work)
        if not self._lock.take():
            raise InputError(f"{self.folder}: another mpimst job is writing to it")
        self._cleanup.callback(self._lock.release)
        self._cleanup.callback(self._undo_unless_taken_over)
        with suppress(OSError):
            (work / "lock").unlink()  # of a killed job of version 0.1

    def _undo_unless_taken_over(self) -> None:
        if not self._lock.is_lost():
            _undo_all(self.folder)


def _set_aside_if_foreign(work: Path) -> None:
    """Another user's dead job may leave a folder that this user can rename, but not write to."""
    if work.exists() and not os.access(work, os.W_OK | os.X_OK):
        if is_taken(work / _LOCK):
            raise InputError(f"{work.parent}: another mpimst job is writing to it")
        if not any(work.glob(f"{TOKENS}/{MANIFEST}")):  # or it holds the earlier result
            work.rename(work.with_name(f"{WORK}-{os.urandom(4).hex()}"))


def _earlier_files(folder: Path, parts: list[str]) -> list[str]:
    """What mpimst wrote here before, the manifest first. Any other file in the way of the new ones is an error."""
    named = []
    with suppress(FileNotFoundError, IsADirectoryError, ValueError, KeyError, TypeError):
        manifest = json.loads((folder / MANIFEST).read_bytes())
        if manifest["format"] and "mst_weight" in manifest:  # or it is another program's manifest
            named = files_of(manifest)
    present = sorted(path.name for path in folder.iterdir() if DATA_NAME.fullmatch(path.name) and path.is_file())
    listed = {name for name in named if isinstance(name, str)}
    ours = [name for name in present if name in listed or _is_result(folder / name)]
    if (folder / MANIFEST).is_file() and (named or WHOLE in ours):
        ours.insert(0, MANIFEST)
    if _is_trace(folder / TRACE):
        ours.append(TRACE)
    for name in sorted({*parts, WHOLE, TRACE, MANIFEST} - set(ours)):
        if os.path.lexists(folder / name):
            raise InputError(f"{folder / name}: is in the way, and mpimst did not write it. Choose another folder")
    return ours


def _is_result(path: Path) -> bool:
    with suppress(InputError), open_file(path) as file:
        return "mst/edges" in file and "mst/weights" in file and set(file) <= {"mst", "euler", "tsp", "view", "graph"}
    return False


def _is_trace(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(HEADING)) == HEADING.encode()


def _undo_all(folder: Path) -> None:
    """Put back the earlier result if a swap was cut off, and remove what jobs left aside.

    Each step can be cut off and taken again.
    """
    for aside in (folder / WORK).glob(TOKENS):
        if (aside / MANIFEST).exists():  # the swap began, and did not end
            new = files_of(json.loads((aside / MANIFEST).read_bytes()))
            moved = [name for name in new if DATA_NAME.fullmatch(name) and not (aside / name).exists()]
            if _is_trace(folder / TRACE) and not (aside / TRACE).exists():
                moved.append(TRACE)
            _move([name for name in moved if (folder / name).exists()], folder, aside)
            old = [path.name for path in (aside / "old").iterdir()]
            old.sort(key=lambda name: name == MANIFEST)  # the manifest goes last
            _move(old, aside / "old", folder)
            (aside / MANIFEST).unlink()
        shutil.rmtree(aside, ignore_errors=True)  # it may be another user's


def _move(names: list[str], source: Path, target: Path) -> None:
    """Rename in order. The manifest moves only once the earlier moves are on the disk."""
    for name in names:
        if name == MANIFEST:
            sync(target)
        (source / name).rename(target / name)
        if name == MANIFEST:
            sync(source)
            sync(target)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def sync(path: Path) -> None:
    """Wait until a file, or a folder's list of names, is on the disk."""
    handle = os.open(path, os.O_RDONLY)
    try:
        os.fsync(handle)
    except OSError:
        if not path.is_dir():  # not every file system can do it for a folder
            raise
    finally:
        os.close(handle)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Inside, an OSError becomes an InputError that names `path`."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from error
