"""What a person sees of a run, on stderr: a line for each stage, and how far a long task has come."""

import sys
import time
from contextlib import suppress
from datetime import timedelta
from typing import NamedTuple

_ERASE = "\x1b[K"  # the rest of the line
_UP = "\x1b[A"  # the cursor, by one line


class _Task(NamedTuple):
    name: str
    began: float
    done_before: int  # a resumed task does not begin at 0


class _Bar:
    """tqdm's bar, as text.

    No tqdm object is made. It would start a monitor thread, and redraw after a carriage return, which a launcher that
    passes on only whole lines holds back.
    """

    FORMAT = "{desc} {percentage:3.0f}%|{bar}| {remaining} left"
    BESIDE_NAME = 28  # columns, with a bar of at least seven
    WIDEST = 100

    def __init__(self, columns: int) -> None:
        # Only a terminal pays for the import. It comes before the budget is set, so it counts to the start-up size.
        from tqdm import tqdm

        self._format_meter = tqdm.format_meter
        self._width = min(max(columns - 1, 1), self.WIDEST)  # a full line would wrap
        self._is_ascii = "utf" not in str(getattr(sys.stderr, "encoding", "")).lower()

    def text(self, task: _Task, done: int, total: int, now: float) -> str:
        return self._format_meter(
            done,
            total,
            now - task.began,
            ncols=self._width,
            prefix=task.name[: max(self._width - self.BESIDE_NAME, 0)],
            ascii=self._is_ascii,
            bar_format=self.FORMAT,
            initial=task.done_before,
        )


class Progress:
    """A line for each stage, and in a long one a bar on a terminal, or a plain line now and then."""

    PAUSE = 5.0  # seconds between routine lines
    DELAY = 0.5  # before a task's first bar
    FRAME = 0.2  # between bars

    def __init__(self, columns: int = 0) -> None:
        """`columns` is the terminal's width, or 0 for a log."""
        self._bar = _Bar(columns) if columns else None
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
        elif self._bar is None:
            # Ever less often, or a job of a day would fill its log.
            if now - self._spoke >= max(self.PAUSE, (now - self._task.began) / 10):
                self(f"{name}, {self._standing(now, total)}", routine=False)
        elif now - self._drew >= self.FRAME and now - self._task.began >= self.DELAY:
            self._drew = now
            self._draw(self._bar.text(self._task, done, total, now))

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
