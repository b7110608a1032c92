import numpy as np
import pytest

from mpimst.base.units import GIB, MIB
from mpimst.host import budget
from tests.support import launch


@pytest.mark.each_mpi
def test_a_command_asks_mpi_for_one_calling_thread():
    program = "import sys; from mpimst import cli; cli.main(); from mpi4py import MPI"
    program += "; sys.exit(MPI.Query_thread() != MPI.THREAD_FUNNELED)"
    done = launch("plan", "--points", 9, "--dims", 2, ranks=2, program=("-c", program))
    assert done.returncode == 0, done.stderr


def test_without_the_kernels_record_a_peak_is_the_highest_that_a_round_saw(monkeypatch, tmp_path):
    (tmp_path / "status").write_text("Name:\tpython\nVmRSS:\t1 kB\n")
    monkeypatch.setattr(budget, "_STATUS", tmp_path / "status")
    rank = budget.Budget(GIB, 1)
    large = np.ones(300 * MIB, np.uint8)
    rank.need(0)
    del large
    assert 250 * MIB < rank.peak() < 350 * MIB
    rank.reset_peak()
    assert rank.peak() < 50 * MIB
