"""A real SLURM of one node, on loopback, whose daemons are children of the tests."""

import os
import shutil
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager

PATH = f"{os.environ['PATH']}:/usr/sbin"


def obstacle():
    """Why no cluster can start here, if none can."""
    if not all(shutil.which(name, path=PATH) for name in ("munged", "slurmctld", "slurmd", "sbatch")):
        return "SLURM is not installed (on Debian: slurm-wlm and munge)"
    return "SLURM's daemons need root" if os.geteuid() else None


def wait_for(condition, what, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.1)


@contextmanager
def cluster(folder):
    """Yields a function that runs a command as its user would, and returns what that prints."""
    environment = os.environ | {"PATH": PATH, "SLURM_CONF": str(folder / "slurm.conf")}

    def ask(*command):
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True, env=environment, cwd=folder)
        return done.stdout.strip()

    @contextmanager
    def daemon(*command):
        with (folder / f"{command[0]}.log").open("w") as log:
            process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=environment)
        try:
            yield
        finally:
            process.terminate()
            process.wait(30)

    _configure(folder)
    with ExitStack() as stack:
        files = (f"--{option}={folder}/munge.{option}" for option in ("socket", "key-file", "pid-file", "seed-file"))
        stack.enter_context(daemon("munged", "--foreground", *files))
        wait_for((folder / "munge.socket").exists, "munged")
        stack.enter_context(daemon("slurmctld", "-D"))
        stack.enter_context(daemon("slurmd", "-D"))
        wait_for(lambda: ask("sinfo", "--noheader", "--format=%T") == "idle", f"the node; see {folder}")
        try:
            yield ask
        finally:
            ask("scancel", "--partition=tests")
            wait_for(lambda: not ask("squeue", "--noheader"), "the jobs to end")


def _configure(folder):
    folder.chmod(0o755)  # munged wants its socket within everyone's reach
    (folder / "munge.key-file").touch(0o600)
    (folder / "munge.key-file").write_bytes(os.urandom(64))
    host = socket.gethostname().split(".")[0]
    with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as other:
        ports = one.getsockname()[1], other.getsockname()[1]
    settings = {
        "ClusterName": "tests",
        "SlurmUser": "root",
        "AuthInfo": f"socket={folder}/munge.socket,cred_expire=5",  # which is also how long a requeued job waits
        "SlurmctldHost": f"{host}(127.0.0.1)",
        "CommunicationParameters": "NoInAddrAny,NoCtldInAddrAny",
        **dict(zip(("SlurmctldPort", "SlurmdPort"), ports, strict=True)),
        **{key: folder / key for key in ("StateSaveLocation", "SlurmdSpoolDir", "SlurmctldPidFile", "SlurmdPidFile")},
        "ProctrackType": "proctrack/linuxproc",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU_Memory",
        "DefMemPerCPU": 400,
        "SchedulerParameters": "sched_interval=1,batch_sched_delay=0",
        "SlurmdParameters": "config_overrides",  # so that the node may claim more cores than it has
        "MailProg": shutil.which("true"),
        "NodeName": f"{host} NodeAddr=127.0.0.1 CPUs=8 RealMemory=4000",
        "PartitionName": "tests Nodes=ALL Default=YES",
    }
    (folder / "slurm.conf").write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
