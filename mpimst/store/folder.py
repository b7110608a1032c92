"""The result folder while a job writes to it: the lock, the files written aside, and the swap.

All that is unfinished lies in the hidden folder WORK. A job's files are in WORK/TOKEN, and the earlier result moves to
WORK/TOKEN/old during the swap. So whatever a killed job leaves can be told from a user's files, and can be undone.
"""

import fcntl
import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py

from mpimst.base.errors import InputError
from mpimst.base.units import format_size
from mpimst.mpc.machine import Machine
from mpimst.store.manifest import MANIFEST, TOKENS, WHOLE, WORK

CHECKPOINTS = "mpimst-checkpoints"
DATA_NAME = re.compile(r"part-[0-9]{5,}\.h5|result\.h5")


def part_names(ranks: int) -> list[str]:
    return [f"part-{rank:05d}.h5" for rank in range(ranks)]


class Output:
    """Rank 0 owns the folder. It is to be closed once no rank writes any more."""

    def __init__(self, machine: Machine, folder: Path) -> None:
        self._machine, self.folder = machine, folder
        self.aside = folder / WORK  # where the new files go, once claimed
        self._cleanup = ExitStack()

    def claim(self, reuse: bool) -> None:
        """Make sure, before any work, that this job alone writes here, and that every rank can. Two rounds."""
        token = int.from_bytes(os.urandom(7))
        if self._machine.rank == 0:
            with writing(self.folder):
                self._lock()
                _undo_all(self.folder)
                if not reuse and (self.folder / CHECKPOINTS).exists():
                    raise InputError(f"{self.folder}: holds an unfinished run. Use --resume, or --overwrite")
                if not reuse and any(path.name != WORK for path in self.folder.iterdir()):
                    raise InputError(f"{self.folder}: is not empty. Choose another folder, or use --overwrite")
                _earlier_files(self.folder, part_names(self._machine.ranks))
                (self.aside / f"{token:014x}" / "old").mkdir(parents=True)
        self.aside /= f"{self._machine.each(token)[0]:014x}"
        with writing(self.folder), tempfile.TemporaryFile(dir=self.aside):
            pass
        self._machine.barrier()

    def check_room(self, size: int) -> None:
        """Local."""
        if self._machine.rank == 0:
            with writing(self.folder):
                total, _, free = shutil.disk_usage(self.folder)
            if total and free < size:  # some file systems report nothing
                raise InputError(f"{self.folder}: needs {format_size(size)}, and its disk has {format_size(free)} free")

    def publish(self, manifest: Mapping[str, Any]) -> None:
        """Swap in what was written aside. The old manifest goes first and the new one comes last. Local."""
        if self._machine.rank == 0:
            with writing(self.folder):
                earlier, draft = _earlier_files(self.folder, manifest["parts"]), self.aside / "draft"
                draft.write_text(json.dumps(manifest, indent=2) + "\n")
                sync(draft)
                draft.rename(self.aside / MANIFEST)
                _move(earlier, self.folder, self.aside / "old")
                _move([*manifest["parts"], WHOLE, MANIFEST], self.aside, self.folder)

    def close(self) -> None:
        """Undo an unfinished swap, and remove all that this job made but a whole result."""
        with suppress(OSError):
            self._cleanup.close()

    def _lock(self) -> None:
        """The kernel drops the lock when its process ends, so a killed job leaves none."""
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"{self.folder}: is a file, and the result is a folder")
        work, busy = self.folder / WORK, f"{self.folder}: another mpimst job is writing to it"
        for path in reversed([path for path in (work, self.folder, *self.folder.parents) if not path.exists()]):
            path.mkdir(exist_ok=True)
            self._cleanup.callback(_remove_if_empty, path)
        lock = self._cleanup.enter_context((work / "lock").open("a"))
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(busy) from None
        except OSError:  # this file system has no locks
            pass
        if not (work / "lock").exists() or not os.path.samestat(os.fstat(lock.fileno()), (work / "lock").stat()):
            raise InputError(busy)  # its last holder removed it meanwhile
        self._cleanup.callback(_remove_if_empty, work)
        self._cleanup.callback(lock.close)  # on NFS, a removed file that is open keeps its folder
        self._cleanup.callback((work / "lock").unlink)
        self._cleanup.callback(_undo_all, self.folder)


def _earlier_files(folder: Path, parts: list[str]) -> list[str]:
    """What mpimst wrote here before, the manifest first. Any other file in the way of the new ones is an error."""
    named = []
    with suppress(FileNotFoundError, IsADirectoryError, ValueError, KeyError, TypeError):
        manifest = json.loads((folder / MANIFEST).read_bytes())
        named = [*manifest["parts"], WHOLE] if manifest["format"] and "mst_weight" in manifest else []
    present = sorted(path.name for path in folder.iterdir() if DATA_NAME.fullmatch(path.name) and path.is_file())
    listed = {name for name in named if isinstance(name, str)}
    ours = [name for name in present if name in listed or _is_result(folder / name)]
    if (folder / MANIFEST).is_file() and (named or WHOLE in ours):
        ours.insert(0, MANIFEST)
    for name in sorted({*parts, WHOLE, MANIFEST} - set(ours)):
        if os.path.lexists(folder / name):
            raise InputError(f"{folder / name}: is in the way, and mpimst did not write it. Choose another folder")
    return ours


def _is_result(path: Path) -> bool:
    with suppress(OSError, KeyError, RuntimeError), h5py.File(path, "r") as file:
        return "mst/edges" in file and "mst/weights" in file and set(file) <= {"mst", "euler", "tsp", "view"}
    return False


def _undo_all(folder: Path) -> None:
    """Each step can be cut off and taken again."""
    for aside in (folder / WORK).glob(TOKENS):
        if (aside / MANIFEST).exists():  # the swap began, and did not end
            new = [*json.loads((aside / MANIFEST).read_bytes())["parts"], WHOLE]
            moved = [name for name in new if DATA_NAME.fullmatch(name) and not (aside / name).exists()]
            _move([name for name in moved if (folder / name).exists()], folder, aside)
            old = sorted((path.name for path in (aside / "old").iterdir()), key=MANIFEST.__eq__)
            _move(old, aside / "old", folder)
            (aside / MANIFEST).unlink()
        shutil.rmtree(aside)


def _move(names: list[str], source: Path, target: Path) -> None:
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
    handle = os.open(path, os.O_RDONLY)
    try:
        with suppress(*[OSError] * path.is_dir()):  # not every file system can do it for a folder
            os.fsync(handle)
    finally:
        os.close(handle)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from error
