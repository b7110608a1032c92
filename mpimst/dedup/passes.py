"""Near duplicates within one set: each dropped row has an earlier partner that stays, and few that stay are near.

One search misses pairs, above all where a group of near copies fills many IVF lists. So a *pass* is repeated on the
rows that still stay, with new IVF lists. Such a group is then far smaller, and fits a few lists. A pass:

1. finds candidates for each of those rows (`earlier.py`), and chooses among them greedily (`greedy.py`);
2. drops each row whose leader is within the limit;
3. hands the rows that had a dropped row as their partner on to that row's own. Those that are too far from it are
   *released*, and are searched again in the next pass.

So the guarantee holds after every pass. The passes end when one changes little. If the cap is reached first, the last
one drops no row that is a partner, and so releases none.
"""

import numpy as np

from mpimst.arrays import Ints, select
from mpimst.arrays.hashing import Rng
from mpimst.dedup.earlier import Candidates, Found, search_earlier
from mpimst.dedup.greedy import greedy_leaders
from mpimst.dedup.partners import STAYS, Partners
from mpimst.mpc.table import Table

SMALLER_LIMITS = (1 / 2, 1 / 5, 1 / 10)  # as shares of the limit. The first pass also counts what would stay at those
_MISSED_FOR_A_DROP = 0.25  # a generous guess at the pairs that a pass misses, for each row that it drops


def drop_near_duplicates(partners: Partners, effort: int, rng: Rng) -> dict[float, int]:
    """Fill in the `partners` of the distinct rows. Returns about how many rows would stay at some smaller limits.

    Each pass is a stage. Each step of effort doubles the probes, halves the tolerance and allows one more pass.
    """
    points = partners.points
    machine = points.machine
    nprobe = 3 * 2 ** (effort - 1)
    tolerance = 0.004 / 2 ** (effort - 1)
    most_passes = effort + 3
    would_stay = {}
    for number in range(most_passes):
        with machine.stage(f"pass {number + 1}"):
            searched = int(machine.each(np.count_nonzero(partners.is_staying)).sum())
            limits = [partners.limit]
            if number == 0:
                limits += [partners.limit * share for share in SMALLER_LIMITS]
            radii = np.array([partners.radius(limit) for limit in limits], np.float64)
            found = search_earlier(points, partners.staying(), radii, nprobe, rng.derive(number))
            for level in range(1, len(limits)):
                would_stay[limits[level]] = searched - _count_dropped(partners, found, level)
            candidates = found.candidates(0)
            del found
            if number == most_passes - 1:
                candidates = _without_partners(partners, candidates)
            leaders = greedy_leaders(points, candidates)
            rows = candidates.rows
            del candidates
            dropped, undone = _drop(partners, rows[leaders != rows], leaders[leaders != rows])
            del rows, leaders
            machine.ledger.note(f"dropped {dropped:,} of {searched:,} rows, and left {undone:,} for the next pass")
        if undone + _MISSED_FOR_A_DROP * dropped <= tolerance * searched:
            break
    return would_stay


def _count_dropped(partners: Partners, found: Found, level: int) -> int:
    candidates = found.candidates(level)
    is_dropped = greedy_leaders(partners.points, candidates) != candidates.rows
    return int(partners.points.machine.each(np.count_nonzero(is_dropped)).sum())


def _without_partners(partners: Partners, candidates: Candidates) -> Candidates:
    """A row that is some row's partner loses its candidates, and so stays. Three rounds."""
    named = partners.of_row[partners.of_row != STAYS]
    is_free = Table(partners.points.machine, named, named).get(candidates.rows, STAYS) == STAYS
    return Candidates(candidates.rows[is_free], select(candidates.earlier, is_free))


def _drop(partners: Partners, rows: Ints, leaders: Ints) -> tuple[int, int]:
    """Steps 2 and 3. Returns how many rows were dropped; and how many were released, or had a guess that failed."""
    points = partners.points
    followers = np.flatnonzero(partners.of_row != STAYS)
    is_dropped = partners.propose(rows, leaders)
    handed_to = Table(points.machine, rows[is_dropped], leaders[is_dropped]).get(partners.of_row[followers], STAYS)
    is_handed_on = handed_to != STAYS
    follows = partners.propose(points.start + followers[is_handed_on], handed_to[is_handed_on])
    undone = int((~is_dropped).sum() + (~follows).sum())
    dropped, undone = points.machine.each([int(is_dropped.sum()), undone]).sum(axis=0).tolist()
    return dropped, undone
