import os
import pty
import re
import subprocess
import sys
from types import SimpleNamespace

import pytest

from mpimst.mpc.ledger import Ledger
from mpimst.mpc.progress import Progress
from tests.support import command_line, patched


def shown(monkeypatch, capsys, columns, steps):
    """The lines of a task that resumes at half of its 100 parts, and takes two seconds for each."""
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr("mpimst.mpc.progress.time", clock)
    progress = Progress(columns)
    account = Ledger(progress, progress.advance)
    account.begin("spanner")
    for done in range(50, 50 + steps):
        account.advance("pass 1", done, 100)
        clock.now += 2
    account.begin("tree")
    return capsys.readouterr().err.split("\n")[1:-1]


def test_a_log_gets_a_plain_line_now_and_then(monkeypatch, capsys):
    lines = shown(monkeypatch, capsys, 0, 51)
    assert lines[0] == "[    6.0 s] spanner: pass 1, 53%, 0:01:34 left"
    assert 10 < len(lines) < 20
    assert "\x1b" not in "".join(lines)


def test_a_terminal_gets_a_bar_that_fits_and_is_cleared(monkeypatch, capsys):
    lines = shown(monkeypatch, capsys, 80, 51)
    assert re.fullmatch(r"spanner: pass 1  75%\|█{34}. {11}\| 00:50 left\x1b\[K\x1b\[A", lines[24])
    assert lines[-2:] == ["\x1b[K\x1b[A", "[  102.0 s] tree"]
    bar, after = shown(monkeypatch, capsys, 30, 2)
    assert (len(bar.removesuffix("\x1b[K\x1b[A")), after) == (29, "\x1b[K[    4.0 s] tree")


def test_only_a_terminal_imports_the_library_and_no_thread_starts():
    program = """
import sys, threading
from mpimst.mpc.progress import Progress
Progress.DELAY = Progress.FRAME = Progress.PAUSE = 0
for columns in 0, 80:
    Progress(columns).advance("task", 1, 2)
    print("tqdm" in sys.modules, threading.active_count())
"""
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, env=ascii_only)
    assert done.stdout == "False 1\nTrue 1\n"
    assert "task  50%|###" in done.stderr


@pytest.mark.each_mpi
@pytest.mark.parametrize("launcher", ["mpiexec", "--ranks"])
def test_the_terminal_is_seen_behind_a_launcher(tmp_path, launcher):
    if launcher == "mpiexec":
        command = command_line(ranks=1, program=patched("from mpimst.host.terminal import *; exit(columns())"))
    else:
        (tmp_path / "sitecustomize.py").write_text(
            "import os\nif '_MPIMST_LAUNCHED' in os.environ: os._exit(int(os.environ['_MPIMST_COLUMNS']))"
        )
        command = command_line("run", "in", "-o", "out", "--ranks", 2)
    environment = os.environ | {"TERM": "xterm", "PYTHONPATH": f"{tmp_path}:{os.environ.get('PYTHONPATH', '')}"}
    ends = pty.openpty()
    for stderr, width in (ends[1], 80), (subprocess.PIPE, 0):
        assert subprocess.run(command, stdin=subprocess.DEVNULL, stderr=stderr, env=environment).returncode == width
    for end in ends:
        os.close(end)
