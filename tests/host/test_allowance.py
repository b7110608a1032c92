import os
from types import SimpleNamespace

import pytest

from mpimst.base.units import GIB, MIB
from mpimst.host import slurm
from mpimst.host.allowance import START_UP_SIZE, Pool, fair_share, share_of


@pytest.mark.parametrize(
    ("environ", "files", "allowance"),
    [
        ({}, {}, 80 * GIB),
        ({"SLURM_MEM_PER_NODE": "10240"}, {}, 10 * GIB),
        ({"SLURM_MEM_PER_NODE": "0"}, {}, 80 * GIB),
        ({"SLURM_MEM_PER_CPU": "1024", "SLURM_CPUS_ON_NODE": "20"}, {}, 20 * GIB),
        ({"SLURM_MEM_PER_CPU": "1280", "SLURM_CPUS_PER_TASK": "2"}, {}, 10 * GIB),
        (
            {"SLURM_MEM_PER_NODE": "20480"},
            {
                "proc/self/cgroup": "0::/job/step\n",
                "sys/fs/cgroup/job/step/memory.max": "max\n",
                "sys/fs/cgroup/job/memory.max": f"{5 * GIB}\n",
            },
            5 * GIB,
        ),
        (
            {},
            {
                "proc/self/cgroup": "3:cpu:/other\n4:memory:/job\n",
                "sys/fs/cgroup/memory/job/memory.limit_in_bytes": f"{5 * GIB}\n",
                "sys/fs/cgroup/memory/other/memory.limit_in_bytes": "1\n",
            },
            5 * GIB,
        ),
    ],
)
def test_the_default_budget_is_a_share_of_the_least_allowance(tmp_path, environ, files, allowance):
    for name, text in {"proc/meminfo": f"MemTotal: 1 kB\nMemAvailable: {80 * MIB} kB\n", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert fair_share(4, environ, tmp_path) == allowance * 9 // 40 - START_UP_SIZE


def test_containers_share_the_machine_and_not_each_others_limits():
    own = [Pool("machine", 80 * GIB), Pool("its cgroup", 30 * GIB)]
    assert share_of(own, [2, 1]) == 27 * GIB - START_UP_SIZE
    assert share_of(own, [8, 1]) == 9 * GIB - START_UP_SIZE


@pytest.mark.parametrize(("host", "memory"), [("b10.site", ("b10", 8 * GIB)), ("c", ("c", GIB)), ("x", (None, GIB))])
def test_a_node_that_differs_from_the_first_has_its_own_memory(monkeypatch, host, memory):
    monkeypatch.setattr(os, "uname", lambda: SimpleNamespace(nodename=host))
    job = {"SLURM_JOB_NODELIST": "a[1,3],b[09-10],c", "SLURM_JOB_CPUS_PER_NODE": "2(x3),8,1"}
    assert list(slurm.memory(job | {"SLURM_CPUS_ON_NODE": "2", "SLURM_MEM_PER_CPU": "1024"})) == [memory]
