"""What SLURM's variables say of this node. A launcher may have copied them from the job's first."""

import os
import re
from collections.abc import Iterator, Mapping

from mpimst.base.units import MIB


def memory(environ: Mapping[str, str]) -> Iterator[tuple[str | None, int]]:
    """The name of this node, and the job's memory there; or None, and one rank's. Nothing if it has the whole node."""

    def number(name: str) -> int:
        return int(environ[name]) if environ.get(name, "").isdecimal() else 0

    counts = cpu_counts(environ.get("SLURM_JOB_CPUS_PER_NODE", ""))
    cpus_of_node = dict(zip(node_names(environ.get("SLURM_JOB_NODELIST", "")), counts, strict=False))
    host = os.uname().nodename
    node = next((name for name in (host, host.split(".")[0]) if name in cpus_of_node), "")
    cpus = cpus_of_node.get(node) if len(set(counts)) > 1 else number("SLURM_CPUS_ON_NODE")
    for_cpu = number("SLURM_MEM_PER_CPU") * MIB
    if for_node := number("SLURM_MEM_PER_NODE") * MIB or for_cpu * (cpus or 0):
        yield node, for_node
    elif for_cpu:
        yield None, for_cpu * (number("SLURM_CPUS_PER_TASK") or 1)


def cpu_counts(text: str) -> list[int]:
    """From the form 8(x2),4."""
    return [int(count) for count, times in re.findall(r"(\d+)(?:\(x(\d+)\))?", text) for _ in range(int(times or 1))]


def node_names(text: str) -> list[str]:
    """From the form a[08-10,12],rack[1-2]-b[1-2]."""
    return [name for pattern in re.findall(r"(?:\[[^]]*]|[^,])+", text) for name in _expanded(pattern)]


def _expanded(pattern: str) -> Iterator[str]:
    if not (found := re.search(r"\[([\d,-]+)]", pattern)):
        yield pattern
        return
    for first, last in re.findall(r"(\d+)(?:-(\d+))?", found[1]):
        for number in range(int(first), int(last or first) + 1):
            yield from _expanded(f"{pattern[: found.start()]}{number:0{len(first)}}{pattern[found.end() :]}")
