"""The memory that SLURM, the cgroup or the node gives, from which the default budget is taken."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from mpimst.base.units import KIB, MIB

START_UP_SIZE = 130 * MIB  # Python, NumPy, HDF5, LLVM and MPI, before any work


def fair_share(ranks_on_node: int, environ: Mapping[str, str] = os.environ, root: Path = Path("/")) -> int:
    """A budget for each rank that leaves a tenth of the node's allowance free."""
    allowance = min(_node(root), *_slurm(environ, ranks_on_node), *_cgroups(root), 2**62)
    share = allowance * 9 // 10 // ranks_on_node - START_UP_SIZE
    return max(share // MIB, 1) * MIB


def _node(root: Path) -> int:
    with suppress(OSError, IndexError):
        return int((root / "proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]) * KIB
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _slurm(environ: Mapping[str, str], ranks_on_node: int) -> Iterator[int]:
    def number(name: str) -> int:
        return int(environ[name]) if environ.get(name, "").isdecimal() else 0

    cpus = number("SLURM_CPUS_ON_NODE") or ranks_on_node * (number("SLURM_CPUS_PER_TASK") or 1)
    if mebibytes := number("SLURM_MEM_PER_NODE") or number("SLURM_MEM_PER_CPU") * cpus:  # 0 means the whole node
        yield mebibytes * MIB


def _cgroups(root: Path) -> Iterator[int]:
    """The memory limit of this process's cgroup and of each one above it, in version 1 or 2."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            mount, file = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            group = Path(name.lstrip("/"))
            for folder in (group, *group.parents):
                with suppress(OSError, ValueError):  # absent, or "max"
                    yield int((root / "sys/fs/cgroup" / mount / folder / file).read_text())
