"""The rows that are near a row of another set. The points are that set's rows, and after them the input's."""

from mpimst.arrays import records
from mpimst.arrays.hashing import Rng
from mpimst.dedup.partners import Partners
from mpimst.mpc.scatter import Scatter
from mpimst.spanner.range_search import nearest_members
from mpimst.spanner.tuning import MAX_LIST_SIZE

_MARGIN = 1 + 1e-4  # on the radius, since the search measures in float32


def drop_rows_near(partners: Partners, other_count: int, effort: int, rng: Rng) -> None:
    """Give the distinct rows after the first `other_count` their partners among those. Each pass is a stage.

    The rows that have found none are searched again, with new IVF lists and twice the probes, until a pass adds little.
    """
    points = partners.points
    machine = points.machine
    tolerance = 0.04 / 2 ** (effort - 1)
    radius = _MARGIN * partners.radius(partners.limit)
    total = 0
    for number in range(effort + 2):
        with machine.stage(f"pass {number + 1}"):
            staying = partners.staying()
            members = staying[staying < other_count]
            queries = staying[staying >= other_count]
            del staying
            nprobe = 4 * 2 ** (effort - 1 + number)
            rows, nearest = nearest_members(points, members, queries, radius, nprobe, rng.derive(number))
            pairs = Scatter(machine, records(row=rows, nearest=nearest), points.owner(rows)).rows
            del rows, nearest, queries
            is_dropped = partners.propose(pairs["row"], pairs["nearest"])
            dropped, member_count = machine.each([int(is_dropped.sum()), len(members)]).sum(axis=0).tolist()
            del pairs
            machine.ledger.note(f"found {dropped:,} rows")
        total += dropped
        has_compared_all = member_count <= MAX_LIST_SIZE
        if has_compared_all or (number > 0 and dropped <= tolerance * total):
            return
