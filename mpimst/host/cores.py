"""How many cores this process may use, which in a container or a batch job is fewer than the machine has."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mpimst.host import cgroups, slurm


def usable_cores(root: Path = Path("/")) -> int:
    """The cores that affinity, the cgroup's quotas and SLURM allow; at least 1.

    As in joblib, a hardware thread counts as a core, and a quota of 1.5 cores allows 2.
    """
    limits = [_cores_by_affinity()]
    limits += [math.ceil(quota) for quota in _quotas(root)]
    if allocated := slurm.cpus_on_node():
        limits.append(allocated)
    return max(min(limits), 1)


def _cores_by_affinity() -> int:
    if hasattr(os, "sched_getaffinity"):  # macOS has none
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _quotas(root: Path) -> Iterator[float]:
    """The processor time that each cgroup allows, in cores."""
    for folder in cgroups.folders("cpu", root):
        with suppress(OSError, ValueError):  # version 2, where "max" means no limit
            quota, period = (folder / "cpu.max").read_text().split()
            yield int(quota) / int(period)
        with suppress(OSError, ValueError):  # version 1, where -1 does
            quota = (folder / "cpu.cfs_quota_us").read_text()
            period = (folder / "cpu.cfs_period_us").read_text()
            if int(quota) > 0:
                yield int(quota) / int(period)
