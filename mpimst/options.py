"""What a user can choose about a run."""

from dataclasses import dataclass

from mpimst.errors import InputError

METHODS = ("hierarchy", "boruvka", "quadtree", "exact")
SPANNERS = ("cells", "lsh")
EULERS = ("join", "ranking")
STOPS = ("tree", "euler", "tour")
HEADERS = ("yes", "no")
READING = ("dataset", "columns", "header")  # the options that say how the input is read
MAX_EFFORT = 5
LEAST_EPSILON = 0.01


@dataclass(frozen=True)
class Options:
    dataset: str | None = None
    columns: str | None = None
    header: str | None = None
    method: str = "hierarchy"
    spanner: str = "cells"
    epsilon: float = 0.1
    euler: str = "join"
    audit: int = 0
    seed: int = 0
    effort: int = 2
    steps: int = 160  # the analysis needs (3/4)^steps * alpha^4 to be small, and alpha is 2^16
    stop_after: str = "tour"

    def __post_init__(self) -> None:
        if self.epsilon != Options.epsilon and self.spanner != "lsh":
            raise InputError("--epsilon needs --spanner lsh; the cells spanner takes --effort")

    def fan(self, d: int) -> int:
        """The most cells that a point is searched in, its own included. In few dimensions a cell has few beside it."""
        return min(6 * 2 ** (self.effort - 1), 64, self.effort * d + 1)

    @property
    def visits(self) -> float:
        """The most cells beside its own that the average point is searched in."""
        return 2.4 * 2 ** (self.effort - 1)

    def most_remote(self, dimension: float) -> float:
        """The highest remoteness of a cell that is worth a visit, where the points have this intrinsic dimension."""
        return max(0.25, 3 / dimension) * 2 ** ((self.effort - 1) / 2)

    @property
    def neighbours(self) -> int:
        """That a point keeps outside its own cell."""
        return self.effort + 2

    @property
    def descents(self) -> int:
        """How often each point's neighbours are compared with each other."""
        return 1 if self.effort < 3 else 2

    @property
    def tolerance(self) -> float:
        """By what part the nearest neighbours found may be too far, on average, before the spanner tries again."""
        return 0.009 / 3 ** (self.effort - 1)

    @property
    def is_plain(self) -> bool:
        """Whether the stages are the default ones."""
        return (self.method, self.spanner, self.euler, self.audit) == ("hierarchy", "cells", "join", 0)

    def reaches(self, stop: str) -> bool:
        return STOPS.index(stop) <= STOPS.index(self.stop_after)
