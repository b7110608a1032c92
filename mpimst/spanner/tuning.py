"""How hard the `cells` spanner works."""

from dataclasses import dataclass

from mpimst.base.options import Options

LIST_SIZE = 200  # the aim
MAX_LIST_SIZE = 768
INSIDE = 5  # neighbours that a point keeps in its own cell, at least


@dataclass(frozen=True)
class Tuning:
    effort: int = Options.effort
    core_neighbours: int = 0  # that set a point's core distance, or that the result keeps

    @classmethod
    def of(cls, options: Options) -> "Tuning":
        return cls(options.effort, max((options.min_samples or 1) - 1, options.neighbours))

    @property
    def least_visits(self) -> int:
        """Cells beside its own that a point may be searched in, however easy the pilot finds the data."""
        return round(5.5 * 2 ** (self.effort - 1))

    @property
    def most_visits(self) -> int:
        return 16 * 2 ** (self.effort - 1)

    @property
    def spare_visits(self) -> int:
        """That a point with good prospects may make beyond the pilot's number."""
        return self.least_visits // 2

    @property
    def beams(self) -> list[int]:
        """The numbers of coarse cells, within which a point looks for those to visit, that the pilot chooses from."""
        return [round(width * 2 ** ((self.effort - 2) / 2)) for width in (4, 7, 12, 24)]

    def price(self, d: int) -> float:
        """The loss of the pilot's neighbours that one more visit for each point must save.

        It follows a visit's share of the job's time. That is less for short rows, since most stages take no less.
        """
        return 0.0017 * (d + 48) / (d + 480) / 4 ** (self.effort - 1)

    @property
    def neighbours(self) -> int:
        """Outside its own cell, to which a point has edges."""
        return self.effort + 1

    @property
    def introduced(self) -> int:
        """Of the neighbours outside its cell, those that a point introduces to each other, if it does."""
        return 2 * self.effort + 4

    @property
    def listed(self) -> int:
        """Neighbours kept for mutual reachability. Two clusters often meet by an edge just longer than their cores."""
        return 2 * self.core_neighbours + 4 if self.core_neighbours else 0

    @property
    def widths(self) -> tuple[int, int]:
        """Of a point's lists inside its cell, and outside."""
        return max(INSIDE, self.listed), max(self.neighbours, self.core_neighbours)
