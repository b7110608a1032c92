"""The account of a run: rounds, traffic, time and memory by stage."""

from collections.abc import Callable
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
