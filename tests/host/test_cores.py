import os
import subprocess
import sys

import pytest

from mpimst.host.cores import usable_cores


def version_1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": 100000}


@pytest.mark.parametrize(
    ("cgroup", "files", "cores"),
    [
        (None, {}, 64),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "400000 100000"}, 4),
        ("0::/", {"cpu.max": "75000 50000"}, 2),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/", {"cpu.max": "12800000 100000"}, 64),
        ("0::/pod/box", {"pod/cpu.max": "300000 100000", "pod/box/cpu.max": "max 100000"}, 3),
        ("0::/pod/box", {"pod/cpu.max": "800000 100000", "pod/box/cpu.max": "500000 100000"}, 5),
        ("0::/pod/box", {"pod/other/cpu.max": "100000 100000"}, 64),
        ("3:cpu,cpuacct:/job", version_1("cpu/job", -1), 64),
        ("3:cpu,cpuacct:/job/step", version_1("cpu/job", 600000) | version_1("cpu/job/step", -1), 6),
        ("3:cpu,cpuacct:/docker/unseen", version_1("cpu,cpuacct", 200000), 2),
        ("4:cpuset:/other\n3:cpu:/job\n0::/", version_1("cpu/job", 700000) | version_1("cpu/other", 100000), 7),
    ],
)
def test_the_tightest_quota_of_the_cgroups_counts(tmp_path, monkeypatch, cgroup, files, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.delenv("SLURM_CPUS_ON_NODE", raising=False)
    contents = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    if cgroup:
        contents["proc/self/cgroup"] = cgroup
    for name, text in contents.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert usable_cores(tmp_path) == cores


def test_slurms_allocation_counts_where_nothing_enforces_it(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    assert usable_cores(tmp_path) == 4


def test_affinity_counts():
    program = (
        "import os; from mpimst.host.cores import usable_cores\n"
        "os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]); print(usable_cores())"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "1\n"
