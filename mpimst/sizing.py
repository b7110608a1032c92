"""The least budget that a run needs, known from the input's shape alone.

The bytes for each point are the measured peaks of the stages with the smallest waves, plus a margin for uneven
shares and for the allocator. `scripts/awkward.py` runs skewed inputs at exactly this budget.
"""

from mpimst.cluster.linkage import BYTES_FOR_A_POINT, no_room_for_all
from mpimst.geometry.sieve import CHUNK, visitors_in_chunk
from mpimst.io.shards import Shards
from mpimst.kernels.vectors import TILE_COLUMNS, TILE_ROWS
from mpimst.mpc.budget import LEAST_WAVE, MPI_HEADROOM, uncounted
from mpimst.mpc.machine import Machine
from mpimst.mpc.sort import SAMPLES
from mpimst.mst.audit import BATCH
from mpimst.options import Options
from mpimst.spanner.cores import TILE
from mpimst.spanner.lsh import Family, rank_grid
from mpimst.spanner.pivots import CELL_SIZE, MAX_CELL_SIZE, SAMPLE_PER_PIVOT, max_children
from mpimst.spanner.search import visitors_in_block
from mpimst.tsp.candidates import NEAREST
from mpimst.units import format_size

_WAVE_ROOM = 96  # bytes a point, so that waves grow with a rank's share and their number does not


def least_budget(n: int, d: int, itemsize: int, ranks: int, options: Options) -> int:
    """Bytes for each rank: its share of the rows, and the most that any stage adds to that."""
    share = share_of(n, ranks)
    held = 0  # through all stages
    if options.metric == "cosine":
        held, itemsize = share * d * itemsize, 8 if options.method == "exact" else 4
    needs = [_tree_need(n, d, itemsize, ranks, options), share * 800 if options.reaches("euler") else 0]
    if options.polishes or options.min_samples:
        held += share * (16 + 8 * max(options.listed, NEAREST))
        needs.append(_cells_need(n, d, itemsize, share, options))
    history = share * (400 + 40 * n.bit_length())  # and the work of making and sorting it
    if options.method == "exact" or options.min_samples:
        tile = min(n, TILE)
        needs.append(history + tile * d * (4 * itemsize + 48) + tile * tile * 20)
    if options.audit:
        batch = min(n, BATCH)
        needs.append(history + batch * d * (4 * itemsize + 48) + batch * batch * 100)
    return _base(n, d, itemsize, ranks) + held + max(needs)


def _tree_need(n: int, d: int, itemsize: int, ranks: int, options: Options) -> int:
    share = share_of(n, ranks)
    if options.method == "quadtree":
        return share * 1200 + d * 1024
    if options.spanner == "lsh":
        # A rank keeps at most a forest on the points of its row and its column in the grid of ranks.
        forest = min(sum(share_of(n, side) for side in rank_grid(ranks)), n)
        return share * 1000 + forest * 300 + d * 256 * Family.of(n, options.epsilon).projections
    # A rank keeps at most a forest of its edges, so it keeps more for each of its points as the ranks grow.
    return max(_cells_need(n, d, itemsize, share, options), share * min(500 + 110 * ranks, 1400))


def _cells_need(n: int, d: int, itemsize: int, share: int, options: Options) -> int:
    """With its pivots, and its longer lists for core distances."""
    lists = options.listed * 32 * (share + 2 * min(n, MAX_CELL_SIZE) + min(n, visitors_in_block(d * itemsize)))
    return share * d * 16 // CELL_SIZE + lists + _spanner_need(n, d, itemsize, share, options.fan(d))


def least_to_verify(n: int, d: int, itemsize: int, ranks: int, metric: str = "euclidean") -> int:
    """Never more than the least budget of a run."""
    return _base(n, d, itemsize, ranks) + share_of(n, ranks) * (600 + 4 * d * (metric == "cosine"))


def admit(machine: Machine, shards: Shards, least: int) -> None:
    """Refuse at once a budget below `least`. Whatever it has beyond that goes to larger waves. Local."""
    reading = _base(shards.n, shards.d, shards.dtype.itemsize, machine.ranks) + shards.buffer - 3 * LEAST_WAVE
    if reading > max(least, machine.budget.limit):
        raise machine.refusal(f"needs {format_size(reading)} to unpack the input's chunks, pages or lines", reading)
    if least > machine.budget.limit:
        share = f"{share_of(shards.n, machine.ranks):,} x {shards.d:,}"
        raise machine.refusal(f"needs {format_size(least)} to hold and work on a rank's share of {share}", least)
    machine.budget.committed = committed(least, shards.n, machine.ranks)


def admit_result(machine: Machine, n: int, bytes_for_a_point: int, more: int = 0) -> None:
    """`admit`, for work on a stored result."""
    least = _base(n, 0, 0, machine.ranks) + share_of(n, machine.ranks) * bytes_for_a_point + more
    if least > machine.budget.limit:
        raise machine.refusal(f"needs {format_size(least)} to work on a rank's share of {n:,} points", least)
    machine.budget.committed = committed(least, n, machine.ranks)


def admit_whole(machine: Machine, n: int, purpose: str) -> None:
    """`admit_result`, for a step that takes all edges to rank 0."""
    least = _base(n, 0, 0, machine.ranks) + share_of(n, machine.ranks) * 120 + n * BYTES_FOR_A_POINT
    if least > machine.budget.limit:
        raise no_room_for_all(machine, n - 1, purpose, least)
    machine.budget.committed = committed(least, n, machine.ranks)


def committed(least: int, n: int, ranks: int) -> int:
    """The part of a least budget that waves cannot use to grow."""
    return least - share_of(n, ranks) * _WAVE_ROOM


def share_of(n: int, ranks: int) -> int:
    return -(-n // ranks)


def _base(n: int, d: int, itemsize: int, ranks: int) -> int:
    fixed = uncounted(ranks) + MPI_HEADROOM + 3 * LEAST_WAVE + ranks * SAMPLES * 200  # the last is for splitters
    return fixed + share_of(n, ranks) * (d * itemsize + _WAVE_ROOM)


def _spanner_need(n: int, d: int, itemsize: int, share: int, fan: int) -> int:
    """Its lists, and its largest indivisible job: rows as borrowed, copied and coded, and their products."""
    cell, pivots = min(n, MAX_CELL_SIZE), min(max_children(d), -(-n // CELL_SIZE))
    chunk = min(n + TILE_ROWS, visitors_in_chunk(1, d)) * (d * 11 + 64) + min(n * n, CHUNK) * 4
    targets = (max(cell, pivots) + TILE_COLUMNS) * d * (2 * itemsize + 14) + cell * cell * 4
    block = min(n, visitors_in_block(d * itemsize)) * d * itemsize
    sample = pivots * d * (SAMPLE_PER_PIVOT * itemsize * 5 // 4 + 40)
    return chunk + max(share * (460 + 24 * fan) + targets + block, share * (240 + 16 * fan) + sample)
