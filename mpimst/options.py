"""What a user can choose about a run."""

from dataclasses import dataclass, fields
from numbers import Integral, Real

from mpimst.errors import InputError

METHODS = ("hierarchy", "boruvka", "quadtree", "exact")
SPANNERS = ("cells", "lsh")
EULERS = ("join", "ranking")
STOPS = ("tree", "euler", "tour")
HEADERS = ("yes", "no")
METRICS = ("euclidean", "cosine")
READING = ("dataset", "columns", "header")  # the options that say how the input is read
MAX_EFFORT, MAX_POLISH, MAX_MIN_SAMPLES = 5, 5, 1000
LEAST_EPSILON = 0.01
CHOICES = {
    "method": METHODS,
    "spanner": SPANNERS,
    "euler": EULERS,
    "stop_after": STOPS,
    "header": HEADERS,
    "metric": METRICS,
}
RANGES = {
    "audit": (0, None),
    "seed": (0, None),
    "effort": (1, MAX_EFFORT),
    "steps": (1, None),
    "polish": (0, MAX_POLISH),
    "min_samples": (1, MAX_MIN_SAMPLES),
}


def whole_number(name: str, value: object, low: int, high: int | None = None) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or not low <= int(value) <= (high or int(value)):
        wanted = f"of {low} or more" if high is None else f"from {low} to {high:,}"
        raise InputError(f"{name} is {value!r}, and must be a whole number {wanted}")
    return int(value)


def _checked(name: str, value: object) -> object:
    """As a plain Python value, which a manifest can hold."""
    if name in RANGES:
        return whole_number(name, value, *RANGES[name])
    if name == "epsilon":
        if isinstance(value, Real) and LEAST_EPSILON <= float(value) <= 1:
            return float(value)
        raise InputError(f"epsilon is {value!r}, and must be a number from {LEAST_EPSILON} to 1")
    if not isinstance(value, str) or value not in CHOICES.get(name, (value,)):
        raise InputError(f"{name} is {value!r}, and must be {' or '.join(map(repr, CHOICES.get(name, ()))) or 'text'}")
    return str(value)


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
    polish: int = 1
    metric: str = "euclidean"
    min_samples: int | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if value is not None or field.default is not None:
                object.__setattr__(self, field.name, _checked(field.name, value))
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
    def uses_cells(self) -> bool:
        """Whether the tree comes from that spanner."""
        return self.spanner == "cells" and self.method != "quadtree"

    @property
    def polishes(self) -> bool:
        return self.polish > 0 and self.reaches("tour")

    @property
    def core_neighbours(self) -> int:
        return (self.min_samples or 1) - 1

    @property
    def listed(self) -> int:
        """Neighbours kept for mutual reachability. Two clusters often meet by an edge just longer than their cores."""
        return 2 * self.core_neighbours + 4 if self.core_neighbours else 0

    @property
    def is_plain(self) -> bool:
        """Whether the stages are the default ones."""
        return (self.method, self.spanner, self.euler, self.audit, self.min_samples) == (
            "hierarchy",
            "cells",
            "join",
            0,
            None,
        )

    def reaches(self, stop: str) -> bool:
        return STOPS.index(stop) <= STOPS.index(self.stop_after)
