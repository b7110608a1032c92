"""What a user can choose about a run."""

from dataclasses import dataclass

STOPS = ("tree", "euler", "tour")
MAX_EFFORT = 5


@dataclass(frozen=True)
class Options:
    dataset: str | None = None
    seed: int = 0
    effort: int = 2
    steps: int = 160  # the analysis needs (3/4)^steps * alpha^4 to be small, and alpha is 2^16
    stop_after: str = "tour"

    @property
    def fan(self) -> int:
        """How many cells each point is searched in, its own included."""
        return 2 ** (self.effort + 1)

    @property
    def tolerance(self) -> float:
        """By what part the nearest neighbours found may be too far, on average, before the spanner tries again."""
        return 0.009 / 3 ** (self.effort - 1)

    def reaches(self, stop: str) -> bool:
        return STOPS.index(stop) <= STOPS.index(self.stop_after)
