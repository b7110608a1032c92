"""Test hosts: network namespaces, each with its own name and /dev/shm, joined by a bridge and with no route out."""

import itertools
import json
import os
import shlex
import shutil
import signal
import subprocess
from contextlib import contextmanager, suppress

from tests.support import command_line

PATH = f"{os.environ['PATH']}:/usr/sbin"
NETWORK, HEAD = "10.77.0", 254  # the head has the bridge, and runs the launcher
_numbers = itertools.count()

# It takes an address and a command, as ssh does.
_SHELL = """#!/usr/bin/env bash
while [[ $1 == -* ]]; do shift; done
number=${{1##*.}}
shift
own="hostname host$number && mount -t tmpfs shm /dev/shm && mount --bind '{names}' /etc/hosts"
exec nsenter "--net=/run/netns/{prefix}-$number" unshare --uts --mount sh -c "$own || exit; $*"
"""


def obstacle():
    """Why there can be no hosts here, if there cannot."""
    if not shutil.which("ip", path=PATH):
        return "iproute2 is not installed"
    return "network namespaces need root" if subprocess.run(["unshare", "--net", "true"]).returncode else None


class Hosts:
    def __init__(self, folder):
        self.prefix, self.shell = f"mpimst{os.getpid()}-{next(_numbers)}", folder / "enter"
        self.ssh = folder / "ssh"  # for a launcher, which tells a lost host by this exit code
        self.ssh.write_text(f'#!/bin/sh\n"{self.shell}" "$@" || exit 255\n')
        self.ssh.chmod(0o755)
        names = "".join(f"{NETWORK}.{number} host{number}\n" for number in range(1, HEAD + 1))
        (folder / "hosts").write_text(f"127.0.0.1 localhost\n{names}")
        self.shell.write_text(_SHELL.format(prefix=self.prefix, names=folder / "hosts"))
        self.shell.chmod(0o755)
        self.environment = {name: value for name, value in os.environ.items() if name != "UCX_NET_DEVICES"} | {
            "PATH": PATH,
            "MPIR_CVAR_CH4_NETMOD": "ofi",
            "FI_PROVIDER": "tcp",
            "FI_TCP_IFACE": "eth0",
            "OMPI_MCA_pml": "ob1",
            "OMPI_MCA_btl": "self,sm,tcp",
        }

    def on(self, number, *command):
        return [str(self.shell), str(number), f"exec {shlex.join(map(str, command))}"]

    def ip(self, number, words):
        self._ip(f"-n {self.prefix}-{number} {words}")

    def start(self, numbers, *arguments, each=1, program=("-m", "mpimst"), env=None):
        """The command line, with `each` ranks on each of these hosts."""
        places = ",".join(f"{NETWORK}.{number}:{each}" for number in numbers)
        if "MPI4PY_LIBMPI" in os.environ:
            options = "--mca", "plm_rsh_agent", self.ssh, "--bind-to", "none", "--host", places
        else:
            options = "-launcher", "ssh", "-launcher-exec", self.ssh, "-localhost", f"{NETWORK}.{HEAD}"
            options += "-hosts", places
        launcher, *rest = command_line(*arguments, ranks=len(numbers) * each, program=program)
        command = self.on(HEAD, launcher, *options, *rest)
        streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen(command, text=True, env=self.environment | (env or {}), **streams)

    def run(self, *arguments, **options):
        job = self.start(*arguments, **options)
        said = job.communicate(timeout=150)
        return subprocess.CompletedProcess(job.args, job.returncode, *said)

    def sent_by(self, number):
        (link,) = json.loads(self._ip(f"-n {self.prefix}-{number} -json -stats link show eth0"))
        return link["stats64"]["tx"]["bytes"]

    def cut_off(self, number):
        """Open MPI's launcher waits until TCP gives up on that host, so that takes seconds here and not 15 minutes."""
        subprocess.run(self.on(HEAD, "sh", "-c", "echo 4 > /proc/sys/net/ipv4/tcp_retries2"), check=True)
        self.ip(HEAD, f"link set port{number} nomaster")

    def processes(self, number):
        return list(map(int, self._ip(f"netns pids {self.prefix}-{number}").split()))

    def kill(self, number):
        """All that runs there, which only this test can have started."""
        for process in self.processes(number):
            with suppress(ProcessLookupError):
                os.kill(process, signal.SIGKILL)

    def add(self, number):
        self._ip(f"netns add {self.prefix}-{number}")

    def remove(self, number):
        self.kill(number)
        self._ip(f"netns delete {self.prefix}-{number}")

    def _ip(self, words):
        return subprocess.check_output(["ip", *words.split()], env=self.environment)


@contextmanager
def hosts(count, folder):
    """Hosts 1 to `count`."""
    made, network = [], Hosts(folder)
    try:
        for number in (HEAD, *range(1, count + 1)):
            network.add(number)
            made.append(number)
            if number == HEAD:
                network.ip(HEAD, "link add eth0 type bridge")
            else:
                network.ip(HEAD, f"link add port{number} type veth peer name eth0 netns {network.prefix}-{number}")
                network.ip(HEAD, f"link set port{number} master eth0 up")
            for words in (f"address add {NETWORK}.{number}/24 dev eth0", "link set eth0 up", "link set lo up"):
                network.ip(number, words)
        yield network
    finally:
        for number in made:
            network.remove(number)
