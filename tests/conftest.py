import io
import os
import sys
import tempfile

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before NumPy loads
os.environ["UCX_NET_DEVICES"] = "lo"

import pytest
from hypothesis import HealthCheck, settings

from mpimst.host.world import abort, world
from tests.support import SMALL, new_machine, write_shard

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

skipped_mpi_tests = []


@pytest.fixture
def machine():
    return new_machine()


@pytest.fixture(params=["even", "uneven", "one rank"])
def layout(request):
    """How `split` deals an array out. The last two leave ranks empty."""
    return request.param


@pytest.fixture
def small(tmp_path):
    return write_shard(tmp_path / "small.h5", SMALL)


@pytest.fixture
def folder(tmp_path):
    """One temporary folder for all ranks."""
    yield world().bcast(tmp_path)
    world().barrier()


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    if world().size > 1:  # ranks that share pytest's base folder race to clean it
        base = tempfile.TemporaryDirectory()
        config.add_cleanup(base.cleanup)
        config.option.basetemp = base.name


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    if world().rank:
        session.config.get_terminal_writer()._file = io.StringIO()


def pytest_runtest_logreport(report):
    if report.skipped and report.keywords.get("mpi") and "skipif" not in report.keywords:
        skipped_mpi_tests.append(report.nodeid)
    if report.skipped and {"slurm", "hosts", "browser"} & set(report.keywords) and os.environ.get("CI"):
        skipped_mpi_tests.append(report.nodeid)
    if report.failed and world().size > 1:  # the other ranks may be waiting for this one
        print(f"\nFAILED on rank {world().rank}: {report.nodeid}\n{report.longreprtext}", file=sys.__stderr__)
        abort(1)


def pytest_sessionfinish(session):
    if skipped_mpi_tests:
        print(f"\nFAILED: {len(skipped_mpi_tests)} MPI tests were skipped. Run scripts/test, or pass --with-mpi.")
        print("In CI, the tests of SLURM, of several hosts and in a browser must run too.")
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
