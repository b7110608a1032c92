"""The settings of the IVF search that follow from the options alone. `autotune.py` chooses the rest from the data."""

from dataclasses import dataclass

from mpimst.base.options import Options

LIST_SIZE = 200  # members of an IVF list, which k-means aims at
MAX_LIST_SIZE = 768  # a node of the k-means tree that has more is split
MIN_INSIDE_WIDTH = 5  # neighbours that a point keeps from its assigned list


@dataclass(frozen=True)
class Tuning:
    """The numbers here define what `--effort` means. Each step of effort halves the targets and doubles the probes."""

    effort: int = Options.effort
    core_neighbours: int = 0  # neighbours that set a point's core distance, or that the result keeps
    neighbours_only: bool = False  # no tree will be built, so no more than those are needed
    for_core_distance: int = 0  # which neighbour's distance that is, if the tree is of mutual reachability

    @classmethod
    def of(cls, options: Options) -> "Tuning":
        for_core_distance = (options.min_samples or 1) - 1  # min_samples counts the point itself
        return cls(options.effort, max(for_core_distance, options.neighbours), for_core_distance=for_core_distance)

    @property
    def has_cores(self) -> bool:
        return self.for_core_distance > 0

    def target_excess(self, is_cosine: bool) -> float:
        """Of the tree's weight. The cosine's weights are squared lengths, so the same tree has twice the excess."""
        return (0.024 if is_cosine else 0.012) / 2 ** (self.effort - 1)

    @property
    def target_recall(self) -> float:
        """It counts only if more neighbours than the nearest are wanted."""
        return 1 - 0.16 / 2 ** (self.effort - 1)

    @property
    def recalled(self) -> int:
        """The neighbours whose recall is estimated."""
        return max(self.core_neighbours, 1)

    @property
    def min_probes(self) -> int:
        """The least nprobe that autotuning may choose. A point's assigned list does not count as a probe."""
        return 4 * 2 ** (self.effort - 1)

    @property
    def max_probes(self) -> int:
        """The greatest nprobe of any pass, which is the cap on work."""
        return 32 * 2 ** (self.effort - 1)

    @property
    def margin(self) -> float:
        """Of the sign bits in the first pass. They miss mostly the last of a list, which only a recall counts."""
        return 0.25 * (self.effort - 1) + (0.75 if self.recalled > 1 else 0)

    @property
    def beam_widths(self) -> list[int]:
        """Those that autotuning chooses from, for the coarse depths of the k-means tree."""
        return [round(width * 2 ** ((self.effort - 2) / 2)) for width in (3, 5, 8, 14, 24)]

    def probe_price(self, d: int) -> float:
        """The fraction of the tree's weight that one more probe for each point must save.

        This is a chosen rate of exchange between weight and time. It follows a probe's share of the job's time, which
        is less for short rows, since most other stages take no less for them. The best nprobe goes as one over the
        price's root, so a quarter of the price doubles it.
        """
        return 0.0006 * min(max(d, 96), 512) / 256 / 4 ** (self.effort - 1)

    @property
    def room_for_a_point(self) -> int:
        """Bytes of the budget, for each local point, that the search's batches may take beside the budget's own.

        A search for neighbours alone comes last in a run, when the result has taken that room.
        """
        return 0 if self.neighbours_only else 64

    @property
    def outside_edges(self) -> int:
        """The spanner's edges from a point to its nearest neighbours outside its assigned list."""
        return self.effort + 1

    @property
    def joined_neighbours(self) -> int:
        """A point's neighbours outside its assigned list that take part in the local join."""
        return 2 * self.effort + 4

    @property
    def listed(self) -> int:
        """The neighbours that the search returns for a point.

        Mutual reachability needs more than set the core distance: two clusters often meet by an edge that is just
        longer than the core distances of its ends.
        """
        if not self.has_cores:
            return self.core_neighbours
        return 2 * self.core_neighbours + 4

    @property
    def inside_width(self) -> int:
        """The neighbours that a point keeps from its assigned list."""
        return max(MIN_INSIDE_WIDTH, self.listed)

    @property
    def outside_width(self) -> int:
        """The neighbours that a point keeps from all other IVF lists."""
        return max(self.joined_neighbours, self.core_neighbours)

    @property
    def searching_width(self) -> int:
        """The most keys that a point has during the search: its list, and the copy that the local join reads."""
        return self.outside_width + self.joined_neighbours
