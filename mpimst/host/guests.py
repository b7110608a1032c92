"""What the runs inside one program share, when its threads overlap or it forks."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from threadpoolctl import threadpool_limits

from mpimst.host.budget import Budget


class _Keeper(threading.Thread):
    """Holds BLAS to one thread for the whole process. threadpoolctl lets only the thread that set a limit lift it."""

    def __init__(self) -> None:
        super().__init__(name="mpimst-blas", daemon=True)
        self._holding, self._done, self._limit = threading.Event(), threading.Event(), nullcontext()
        self.start()
        self._holding.wait()

    def run(self) -> None:
        try:
            self._limit = threadpool_limits(1, "blas")
        finally:
            self._holding.set()
        with self._limit:
            self._done.wait()

    def release(self) -> None:
        if self.is_alive():
            self._done.set()
            self.join()
        else:  # a fork left it behind
            with self._limit:
                pass


class _Guests:
    def __init__(self) -> None:
        self._keeper: _Keeper | None = None
        self.start_afresh()

    def start_afresh(self) -> None:
        """A forked child has none of its parent's other threads, so nothing would release what they held."""
        self.setting_up = threading.Lock()  # never held while waiting for another rank
        self.turn = threading.RLock()  # held for a whole run, if MPI takes calls from only one thread at a time
        self._visits: set[object] = set()
        self._budgets: set[Budget] = set()
        self._release_blas()

    @contextmanager
    def one_blas_thread(self) -> Iterator[None]:
        """From when the first run comes until the last leaves."""
        visit = object()
        try:
            with self.setting_up:
                self._visits.add(visit)
                self._keeper = self._keeper or _Keeper()
            with threadpool_limits(1, "blas"):  # for the libraries that have a limit for each thread
                yield
        finally:
            with self.setting_up:
                self._visits.discard(visit)
                self._release_blas()

    def _release_blas(self) -> None:
        if self._keeper and not self._visits:
            keeper, self._keeper = self._keeper, None
            keeper.release()

    @contextmanager
    def sharing_memory(self, budget: Budget) -> Iterator[None]:
        """Only the whole process can be measured, so runs that overlap allow for each other's budgets."""
        with self.setting_up:
            for other in self._budgets:
                other.beside += budget.limit
                budget.beside += other.limit
            self._budgets.add(budget)
        try:
            yield
        finally:
            with self.setting_up:
                self._budgets.discard(budget)


guests = _Guests()
os.register_at_fork(after_in_child=guests.start_afresh)
