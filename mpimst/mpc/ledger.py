"""The account of a run: rounds, traffic, time and memory by stage."""

import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import timedelta
from typing import NamedTuple

from mpimst.mpc.trace import Trace

_BEFORE_ANY_STAGE = "start"
_ERASE = "\x1b[K"  # the rest of the line
_UP = "\x1b[A"  # the cursor, by one line


@dataclass
class Stage:
    name: str
    rounds: int = 0
    seconds: float = 0.0
    bytes: int = 0  # sent from one rank to another, over all ranks
    memory_peak: int = 0  # the highest of any rank
    # Over all ranks: the bytes that went to scratch files and came from them, and the calls that read those.
    scratch_written: int = 0
    scratch_read: int = 0
    scratch_reads: int = 0


@dataclass
class Ledger:
    """Every rank holds the same figures. `listener` hears of notes, and whether they are routine; `meter` of tasks."""

    listener: Callable[[str, bool], None] = lambda text, routine: None
    meter: Callable[[str, int, int], None] = lambda task, done, total: None
    current: Stage = field(default_factory=lambda: Stage(_BEFORE_ANY_STAGE))
    stages: list[Stage] = field(default_factory=list)
    trace: Trace = field(default_factory=Trace)

    def begin(self, name: str) -> Stage:
        self.current = Stage(name)
        self.listener(name, False)
        return self.current

    def count_rounds(self, rounds: int, traffic: int, load: int) -> None:
        """In bytes: `traffic` passed between all ranks, and this rank sent and received `load`."""
        self.current.rounds += rounds
        self.current.bytes += traffic
        if self.current.name != _BEFORE_ANY_STAGE:
            self.trace.count_rounds(self.current.name, rounds, load)

    def note(self, text: str, routine: bool = True) -> None:
        self.listener(f"{self.current.name}: {text}", routine)

    def advance(self, doing: str, done: int, total: int) -> None:
        """Of a long task, `done` parts of `total` are over. Local, and cheap enough for every batch."""
        self.meter(f"{self.current.name}: {doing}", done, total)


class _Task(NamedTuple):
    name: str
    began: float
    done_before: int  # a resumed task does not begin at 0


class Progress:
    """On stderr: a line for each stage, and in a long one a bar on a terminal, or a plain line now and then."""

    PAUSE = 5.0  # seconds between routine lines
    DELAY = 0.5  # before a task's first bar
    FRAME = 0.2  # between bars
    BAR = 20  # characters

    def __init__(self, columns: int = 0) -> None:
        """`columns` is the terminal's width, or 0 for a log."""
        self._columns = columns
        self._has_bar = False
        self._began = time.monotonic()
        self._spoke = self._began  # when the last line was written
        self._drew = self._began  # and the last bar
        self._task = _Task("", self._began, 0)
        self._done = 0

    def __call__(self, text: str, routine: bool) -> None:
        now = time.monotonic()
        if not routine or now - self._spoke >= self.PAUSE:
            self._spoke = now
            over_the_bar = _ERASE if self._has_bar else ""
            self._write(f"{over_the_bar}[{now - self._began:7.1f} s] {text}")
            self._has_bar = False

    def advance(self, name: str, done: int, total: int) -> None:
        now = time.monotonic()
        if name != self._task.name or done < self._done:
            self._task = _Task(name, now, done)
        self._done = done
        if done >= total:
            if self._has_bar:
                self._draw("")
        elif not self._columns:
            # Ever less often, or a job of a day would fill its log.
            if now - self._spoke >= max(self.PAUSE, (now - self._task.began) / 10):
                self(f"{name}, {self._standing(now, total)}", routine=False)
        elif now - self._drew >= self.FRAME and now - self._task.began >= self.DELAY:
            self._drew = now
            bar = ("#" * (self.BAR * done // total)).ljust(self.BAR)
            ending = f" [{bar}] {self._standing(now, total)}"
            width = self._columns - 1  # a full line would wrap
            room_for_name = max(width - len(ending), 0)
            self._draw((name[:room_for_name] + ending)[:width])

    def _standing(self, now: float, total: int) -> str:
        percent = f"{100 * self._done // total}%"
        since = self._done - self._task.done_before
        if since <= 0:
            return percent
        seconds_left = (now - self._task.began) * (total - self._done) / since
        return f"{percent}, {timedelta(seconds=round(seconds_left))} left"

    def _draw(self, bar: str) -> None:
        """A launcher may pass on only whole lines. So this is one, which leaves the cursor where it began."""
        self._has_bar = bool(bar)
        self._write(f"{bar}{_ERASE}{_UP}")

    def _write(self, line: str) -> None:
        with suppress(OSError):  # a closed log is no reason to lose the run
            print(f"{line}\n", end="", file=sys.stderr, flush=True)
