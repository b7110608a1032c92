"""What SLURM's variables say of this node and this task. A launcher may have copied them from the job's first node."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from mpimst.base.units import MIB

# Prefixes of the variables from which a rank learns its memory and its cores.
_OF_RESOURCES = ("SLURM_MEM_PER_", "SLURM_CPUS_", "SLURM_JOB_CPUS_PER_NODE", "SLURM_JOB_NODELIST")
# Ids from here on are of steps that hold no cores, such as the shell that salloc starts on a node.
_FIRST_SPECIAL_STEP = 0xFFFFFFF0
_SHELLS = ("sh", "bash", "dash", "zsh", "ksh", "csh", "tcsh", "fish")


def in_step() -> bool:
    """Whether this process is, or descends from, a task of srun's."""
    step = os.environ.get("SLURM_STEP_ID", "")
    return step.isdecimal() and int(step) < _FIRST_SPECIAL_STEP and not _in_batch_script()


def is_left_over(name: str) -> bool:
    """Whether this variable of a launcher's describes a step whose other tasks do not run this program.

    That is so in the shell of `srun -n 4 --pty bash`, where only the first task has the terminal; and in a batch
    script that was submitted from a step, and has inherited its variables.
    """
    if not (_in_interactive_shell() or _in_batch_script()):
        return False
    return f"{name}={os.environ.get(name)}" in _of_task("environ")  # else a launcher has set it since


def is_for_launchers(name: str) -> bool:
    """Whether a launcher might tell from this variable that it is in an allocation, and no rank needs it."""
    return name.startswith("SLURM_") and not name.startswith(_OF_RESOURCES)


def _in_batch_script() -> bool:
    """Directly, and not in a step of it. SLURM runs a copy of the script, under a fixed name."""
    return any(Path(word).name == "slurm_script" for word in _of_task("cmdline"))


def _in_interactive_shell() -> bool:
    command = _of_task("cmdline")
    if "SLURM_PTY_PORT" not in os.environ or not command:
        return False
    program, *arguments = command
    has_script = any(not argument.startswith("-") for argument in arguments)
    return Path(program).name in _SHELLS and not has_script


def _of_task(file: str) -> list[str]:
    """The `cmdline` or `environ` of the process that SLURM started, from which this one descends, if it can be seen."""
    try:
        entries = Path("/proc", os.environ["SLURM_TASK_PID"], file).read_bytes()
    except (KeyError, OSError):
        return []
    return [os.fsdecode(entry) for entry in entries.split(b"\0") if entry]


def cpus_on_node() -> int | None:
    """What SLURM has given this step or batch script here. Not every site enforces it by affinity or a cgroup."""
    count = os.environ.get("SLURM_CPUS_ON_NODE", "")
    return int(count) if count.isdecimal() else None


def memory(environ: Mapping[str, str]) -> Iterator[tuple[str | None, int]]:
    """The name of this node, and the job's memory there; or None, and one rank's. Nothing if it has the whole node."""

    def number(name: str) -> int:
        return int(environ[name]) if environ.get(name, "").isdecimal() else 0

    counts = cpu_counts(environ.get("SLURM_JOB_CPUS_PER_NODE", ""))
    cpus_of_node = dict(zip(node_names(environ.get("SLURM_JOB_NODELIST", "")), counts, strict=False))
    hostname = os.uname().nodename
    node = next((name for name in (hostname, hostname.split(".")[0]) if name in cpus_of_node), "")
    # SLURM_CPUS_ON_NODE may be the first node's, so it serves only where all nodes have as many.
    nodes_differ = len(set(counts)) > 1
    cpus = cpus_of_node.get(node, 0) if nodes_differ else number("SLURM_CPUS_ON_NODE")

    per_cpu = number("SLURM_MEM_PER_CPU") * MIB
    per_node = number("SLURM_MEM_PER_NODE") * MIB or per_cpu * cpus
    if per_node:
        yield node, per_node
    elif per_cpu:
        yield None, per_cpu * (number("SLURM_CPUS_PER_TASK") or 1)


def cpu_counts(text: str) -> list[int]:
    """From the form 8(x2),4."""
    counts = []
    for count, times in re.findall(r"(\d+)(?:\(x(\d+)\))?", text):
        counts += [int(count)] * int(times or 1)
    return counts


def node_names(text: str) -> list[str]:
    """From the form a[08-10,12],rack[1-2]-b[1-2]."""
    patterns = re.findall(r"(?:\[[^]]*]|[^,])+", text)  # cut at the commas outside brackets
    return [name for pattern in patterns for name in _expanded(pattern)]


def _expanded(pattern: str) -> Iterator[str]:
    brackets = re.search(r"\[([\d,-]+)]", pattern)
    if not brackets:
        yield pattern
        return
    before = pattern[: brackets.start()]
    after = pattern[brackets.end() :]
    for first, last in re.findall(r"(\d+)(?:-(\d+))?", brackets[1]):
        for number in range(int(first), int(last or first) + 1):
            yield from _expanded(before + str(number).zfill(len(first)) + after)
