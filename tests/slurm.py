"""A real SLURM of two unequal nodes, on test hosts, whose daemons are children of the tests."""

import os
import shutil
import subprocess
import time
from contextlib import ExitStack, contextmanager

from tests import hosts
from tests.hosts import HEAD, PATH

CORES = {1: 1, 2: 4}  # of each host


def obstacle():
    """Why no cluster can start here, if none can."""
    if not all(shutil.which(name, path=PATH) for name in ("munged", "slurmctld", "slurmd", "sbatch")):
        return "SLURM is not installed (on Debian: slurm-wlm and munge)"
    return hosts.obstacle()


def wait_for(condition, what, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.1)


@contextmanager
def cluster(folder):
    """Yields a function that runs a command as its user would, and returns what that prints."""
    stack = ExitStack()
    network = stack.enter_context(hosts.hosts(len(CORES), folder))
    environment = network.environment | {"SLURM_CONF": str(folder / "slurm.conf")}

    def ask(*command):
        done = subprocess.run(network.on(HEAD, *command), capture_output=True, text=True, env=environment, cwd=folder)
        return done.stdout.strip()

    @contextmanager
    def daemon(host, *command):
        with (folder / f"{command[0]}-{host}.log").open("w") as log:
            command = network.on(host, *command)
            process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=environment)
        try:
            yield
        finally:
            process.terminate()
            process.wait(30)

    with stack:
        _configure(folder)
        files = (f"--{option}={folder}/munge.{option}" for option in ("socket", "key-file", "pid-file", "seed-file"))
        stack.enter_context(daemon(HEAD, "munged", "--foreground", *files))
        wait_for((folder / "munge.socket").exists, "munged")
        stack.enter_context(daemon(HEAD, "slurmctld", "-D"))
        for host in CORES:
            stack.enter_context(daemon(host, "slurmd", "-D"))
        wait_for(lambda: ask("sinfo", "--noheader", "--format=%T") == "idle", f"the nodes; see {folder}", 30)
        try:
            yield ask
        finally:
            ask("scancel", "--partition=tests")
            wait_for(lambda: not ask("squeue", "--noheader"), "the jobs to end")


def _configure(folder):
    folder.chmod(0o755)  # munged wants its socket within everyone's reach
    (folder / "munge.key-file").touch(0o600)
    (folder / "munge.key-file").write_bytes(os.urandom(64))
    settings = {
        "ClusterName": "tests",
        "SlurmUser": "root",
        "AuthInfo": f"socket={folder}/munge.socket,cred_expire=5",  # which is also how long a requeued job waits
        "SlurmctldHost": f"host{HEAD}",
        **{key: folder / key for key in ("StateSaveLocation", "SlurmctldPidFile")},
        **{key: folder / f"{key}-%n" for key in ("SlurmdSpoolDir", "SlurmdPidFile")},
        "ProctrackType": "proctrack/linuxproc",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_Core_Memory",
        "DefMemPerCPU": 200,
        "SchedulerParameters": "sched_interval=1,batch_sched_delay=0",
        "SlurmdParameters": "config_overrides",  # so that a node may claim more cores than it has
        "MailProg": shutil.which("true"),
    }
    lines = [f"{key}={value}" for key, value in settings.items()]
    lines += [f"NodeName=host{n} CoresPerSocket={cores} ThreadsPerCore=2 RealMemory=4000" for n, cores in CORES.items()]
    (folder / "slurm.conf").write_text("\n".join([*lines, "PartitionName=tests Nodes=ALL Default=YES\n"]))
