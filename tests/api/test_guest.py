"""`solve` in a program that forks, or has threads."""

from concurrent.futures import ThreadPoolExecutor
from threading import Event

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import mpimst
from mpimst.jobs import run
from tests.support import SMALL, launch

FORKS = """
import os, sys, numpy as np, mpimst
from mpimst.jobs import run
rows, work = [[0, 0], [3, 4]], run.solve
mpimst.solve(rows)
(asked, ask), (answered, answer) = os.pipe(), os.pipe()
if not os.fork():
    run.solve = lambda *given: (os.write(ask, b"."), os.read(answered, 1), work(*given))[-1]
    try:
        print(mpimst.solve(rows, memory="200M").weights, flush=True)
    finally:
        os._exit(0)
os.close(ask)
os.read(asked, 1)
held = np.empty(2**29, np.uint8)
os.write(answer, b".")
os.wait()
"""

BEGINS_IN_THREADS = """
from concurrent.futures import ThreadPoolExecutor
import mpi4py
mpi4py.rc.thread_level = "{}"
import mpimst
with ThreadPoolExecutor(4) as pool:
    print(list(pool.map(lambda k: int(mpimst.solve([[0], [k]]).weights[0]), range(8))))
"""


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads():
    """Set by a thread that has ended, since threadpoolctl leaves the limit to a living one that set it."""
    with ThreadPoolExecutor(1) as pool:
        limit = pool.submit(threadpool_limits, 2, "blas").result()
    yield
    with limit:
        pass


def test_a_forked_child_does_not_count_its_parents_memory():
    done = launch(program=("-c", FORKS))
    assert done.stdout == "[5.]\n", done.stderr


@pytest.mark.parametrize("level", ["multiple", "serialized"])
def test_the_first_calls_come_from_several_threads(level):
    done = launch(program=("-c", BEGINS_IN_THREADS.format(level)))
    assert done.stdout == f"{list(range(8))}\n", done.stderr


@pytest.mark.mpi
def test_the_first_of_two_runs_ends_first(monkeypatch, two_blas_threads):
    wanted, work, seen = mpimst.solve(SMALL, stop_after="tree").edges, run.solve, []
    began, may_go_on = (Event(), Event()), (Event(), Event())

    def held_up(machine, points, *more):
        number = int(began[0].is_set())
        held = np.ones(number * 80 * 2**20, np.uint8)  # beyond the first one's budget
        began[number].set()
        assert may_go_on[number].wait(60)
        seen.append((blas_threads(), len(held) > 0))
        return work(machine, points, *more)

    monkeypatch.setattr(run, "solve", held_up)
    with ThreadPoolExecutor(2) as pool:
        before, runs = blas_threads(), []
        for memory, event in zip(("64M", "200M"), began, strict=True):
            runs.append(pool.submit(mpimst.solve, SMALL, memory=memory, stop_after="tree"))
            assert event.wait(60)
        for event, running in zip(may_go_on, runs, strict=True):
            event.set()
            assert np.array_equal(running.result().edges, wanted)
        assert blas_threads() == before == {2}
    assert seen == [({1}, False), ({1}, True)]
