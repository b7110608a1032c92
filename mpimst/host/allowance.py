"""The memory that SLURM, the cgroup or the machine gives, from which the default budget is taken."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from mpimst.base.units import KIB, MIB
from mpimst.host import cgroups, slurm
from mpimst.host.identity import machine_name

START_UP_SIZE = 130 * MIB  # Python, NumPy, HDF5, LLVM and MPI, before any work


class Pool(NamedTuple):
    """Memory that several ranks may draw on: a machine's, a cgroup's, or a job's on one node."""

    name: str | None  # the same for all ranks that draw on it, in whatever containers; None if it is one rank's
    size: int


def pools(environ: Mapping[str, str] = os.environ, root: Path = Path("/")) -> list[Pool]:
    """All that this process draws on."""
    machine = machine_name(root)
    found = [Pool(machine, _available(root))]
    for node, size in slurm.memory(environ):
        found.append(Pool(None if node is None else f"{machine} node {node}", size))
    for inode, size in _cgroups(root):  # a cgroup's path differs between containers, but not its inode
        found.append(Pool(f"{machine} cgroup {inode}", size))
    return found


def share_of(own: Sequence[Pool], sharers: Sequence[int]) -> int:
    """A budget that leaves a tenth of each pool free, if all the ranks that share it take as much."""
    shares = []
    for pool, count in zip(own, sharers, strict=True):
        usable = pool.size * 9 // 10
        shares.append(usable // count if pool.name else usable)
    whole_mib = (min(shares) - START_UP_SIZE) // MIB
    return max(whole_mib, 1) * MIB


def fair_share(ranks: int, environ: Mapping[str, str] = os.environ, root: Path = Path("/")) -> int:
    """The budget of that many children of this process."""
    own = pools(environ, root)
    return share_of(own, [ranks] * len(own))


def _available(root: Path) -> int:
    with suppress(OSError, IndexError):
        return int((root / "proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]) * KIB
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _cgroups(root: Path) -> Iterator[tuple[int, int]]:
    """The inode and the memory limit of this process's cgroup and of each one above it, in version 1 or 2."""
    for folder in cgroups.folders("memory", root):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # absent, or "max"
                yield folder.stat().st_ino, int((folder / name).read_text())
