"""The account of a run: rounds, traffic, time and memory by stage."""

import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field


@dataclass
class Stage:
    name: str
    rounds: int = 0
    seconds: float = 0.0
    bytes: int = 0  # sent from one rank to another, over all ranks
    memory_peak: int = 0  # the highest of any rank


@dataclass
class Ledger:
    """Every rank holds the same figures. `listener` hears of progress, and whether it is routine."""

    listener: Callable[[str, bool], None] = lambda text, routine: None
    current: Stage = field(default_factory=lambda: Stage("start"))
    stages: list[Stage] = field(default_factory=list)

    def begin(self, name: str) -> Stage:
        self.current = Stage(name)
        self.listener(name, False)
        return self.current

    def note(self, text: str, routine: bool = True) -> None:
        self.listener(f"{self.current.name}: {text}", routine)


class Progress:
    """Plain lines on stderr, fit for a batch log: one for each stage, and a note now and then in a long one."""

    PAUSE = 5.0  # seconds between routine notes

    def __init__(self) -> None:
        self._began = self._spoke = time.monotonic()

    def __call__(self, text: str, routine: bool) -> None:
        now = time.monotonic()
        if not routine or now - self._spoke >= self.PAUSE:
            self._spoke = now
            with suppress(OSError):  # a closed log is no reason to lose the run
                print(f"[{now - self._began:7.1f} s] {text}", file=sys.stderr, flush=True)
