"""How hard the `cells` spanner works."""

from dataclasses import dataclass

from mpimst.base.options import Options


@dataclass(frozen=True)
class Tuning:
    effort: int = Options.effort
    core_neighbours: int = 0  # that set a point's core distance, or that the result keeps

    @classmethod
    def of(cls, options: Options) -> "Tuning":
        return cls(options.effort, max((options.min_samples or 1) - 1, options.neighbours))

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
    def listed(self) -> int:
        """Neighbours kept for mutual reachability. Two clusters often meet by an edge just longer than their cores."""
        return 2 * self.core_neighbours + 4 if self.core_neighbours else 0
