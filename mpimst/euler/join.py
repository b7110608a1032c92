"""The Euler tour join (Algorithm 5 of Jayaram et al.), on many tours at once.

The nodes of a tree are grouped into connected *clusters*. Given an *inner* Euler tour of each cluster, and an *outer*
Euler tour of the tree whose nodes are the clusters, the join makes an Euler tour of the whole tree.

A tour is stored on its edges, which never move between ranks. An edge is a record:

    tour       the name of its tour. No node lies on two tours
    ends       its two nodes
    position   for each end, the index on the tour of the arc that leaves that end

A tree is rooted where its tour starts. So the earlier of an outer edge's two arcs goes *down*, from the parent cluster
to the child, and the later goes *up*. The two nodes that an outer edge really joins are its *terminals*.

An example, which tests/euler/test_join.py reads from here and runs:

    cluster A:   1 - 2 - 3      inner tour 1 2 3 2
                     |
    cluster B:       7 - 6 - 5  inner tour 5 6 7 6
                         |
    cluster C:           9      no inner tour           outer tour A B C B

1. Count the arcs that will lie between the two arcs of each outer edge. A-B *encloses* 6: B's four, and the two of
   B-C. B-C encloses none.
2. List the arcs that leave the nodes of each cluster, in the order of its inner tour. An outer arc goes in where its
   terminal first appears. Give each arc a *span*: 1 for an inner arc; for an arc down, the whole detour, which is what
   it encloses plus 2; and for the arc up, minus what it encloses. An arc's *offset* is the sum of the spans before it.
   The negative span reroots the cluster. The other spans sum to just what the arc up encloses, so the arcs listed after
   it get offsets that end at -1. They come first, and the list is rotated with no modulus.
3. Find each cluster's *origin*, the position on the joined tour that its offset 0 stands for. The root's is 0. The
   others follow from the root down, since an arc up comes just after the arcs that its edge encloses.
4. An arc's position is its cluster's origin plus its offset.

    cluster   arc    span   offset   origin   position
    A         1>2    1      0        0        0
    A         2>7    8      1        0        1
    A         2>3    1      9        0        9
    A         3>2    1      10       0        10
    A         2>1    1      11       0        11
    B         5>6    1      0        4        4
    B         6>9    2      1        4        5
    B         6>7    1      3        4        7
    B         7>2    -6     4        4        8
    B         7>6    1      -2       4        2
    B         6>5    1      -1       4        3
    C         9>6    0      0        6        6

The joined tour is 1 2 7 6 5 6 9 6 7 2 3 2. The children of a cluster come in the order of their terminals on its inner
tour, which need not be their order on the outer tour.

The steps are sorts and exclusive prefix sums, of which `prefix_sum_in_sets` is the segmented one. `Sorting.reverse`
sends a value for each sorted arc back to the edge that it came from.
"""

import numpy as np

from mpimst.arrays import Bools, Ints, Records, records
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import prefix_sum, prefix_sum_in_sets
from mpimst.mpc.sort import Sorting
from mpimst.mpc.table import Table, reduce_by_key

# The columns of an array that has a row for each outer edge and a value for each of its two arcs. The arc down leaves
# the parent cluster, and the arc up leaves the child.
_DOWN = 0
_UP = 1


def join(machine: Machine, outer: Records, terminals: Ints, inner: Records) -> None:
    """Change the `outer` and `inner` edges, in place, into the edges of the joined tours.

    outer: this rank's edges of the outer tours. Their `ends` are clusters, and become the terminals.
    terminals: by outer edge, the node in each of those two clusters.
    inner: this rank's edges of the inner tours, each named after its cluster. A cluster of one node has none.

    A joined tour takes the outer tour's name. A cluster on no outer tour keeps its own tour and name.
    Names must not be negative, and no outer tour may have the name of such a cluster. That holds if each tour is named
    after one of its own nodes, as in doubling.py.

    Eighteen rounds. Memory: linear in the local edges.
    """
    is_up_first = outer["position"][:, 0] > outer["position"][:, 1]
    cluster_of_arc = _swapped(outer["ends"], is_up_first)  # the cluster that each arc leaves

    # Step 1.
    outer_order, enclosed = _count_enclosed(machine, outer, is_up_first, cluster_of_arc[:, _UP], inner)

    # Step 2. Until step 4, the inner edges hold offsets in place of positions.
    first_appearance = _first_appearances(machine, inner, _swapped(terminals, is_up_first))
    offset, inner["position"] = _offsets_in_clusters(machine, inner, cluster_of_arc, first_appearance, enclosed)
    del first_appearance

    # Step 3.
    origin = _origins(machine, outer_order, offset, enclosed)
    del outer_order, enclosed

    # Step 4.
    outer["position"] = _swapped(origin + offset, is_up_first)
    outer["ends"] = terminals
    del offset
    _place_inner_tours(machine, inner, cluster_of_arc, origin, outer["tour"])


def _swapped(pairs: Ints, where: Bools) -> Ints:
    """Turns pairs from the order of the edges' `ends` into the order _DOWN, _UP, and back again."""
    return np.where(where[:, None], pairs[:, ::-1], pairs)


def _by_arc(down: Ints, up: Ints) -> Ints:
    """From a value for each outer edge's arc down and one for its arc up, a flat array of both."""
    return np.stack([down, up], axis=1).ravel()


def _count_enclosed(
    machine: Machine, outer: Records, is_up_first: Bools, child: Ints, inner: Records
) -> tuple[Sorting, Ints]:
    """The outer arcs, sorted along their tours; and by outer edge, the number of arcs that it encloses. Six rounds."""
    # Each outer arc counts itself, and an arc down also the inner arcs of the child that it enters.
    arcs = records(
        tour=outer["tour"].repeat(2),
        position=_swapped(outer["position"], is_up_first).ravel(),
        weight=_by_arc(down=1 + _count_inner_arcs(machine, inner, child), up=np.ones_like(child)),
    )
    outer_order = Sorting(machine, arcs, "tour", "position")
    del arcs
    weight_before = outer_order.reverse(prefix_sum(machine, outer_order.rows["weight"])).reshape(-1, 2)
    del outer_order.rows  # only the way there and back is needed again
    return outer_order, weight_before[:, _UP] - weight_before[:, _DOWN] - 1  # less the arc down itself


def _count_inner_arcs(machine: Machine, inner: Records, clusters: Ints) -> Ints:
    """The number of arcs on the inner tour of each of these clusters. Two rounds."""
    # Each inner edge adds its two arcs to its cluster's count. The given clusters only ask, by adding 0.
    keys = np.concatenate([clusters, inner["tour"]])
    arcs = np.repeat([0, 2], [len(clusters), len(inner)])
    return reduce_by_key(machine, keys, arcs, np.add)[: len(clusters)]


def _first_appearances(machine: Machine, inner: Records, nodes: Ints) -> Ints:
    """For each node, the position of the first arc that leaves it on its inner tour; 0 if it has none. Three rounds."""
    return Table(machine, inner["ends"].ravel(), inner["position"].ravel(), np.minimum).get(nodes, default=0)


def _offsets_in_clusters(
    machine: Machine, inner: Records, cluster_of_arc: Ints, first_appearance: Ints, enclosed: Ints
) -> tuple[Ints, Ints]:
    """The offsets of the two arcs of each outer edge, and those of each inner edge. Four rounds."""
    outer_count = cluster_of_arc.size
    # Positions are doubled, so that an outer arc comes just before the inner arc at its position. Outer arcs at one
    # terminal tie. Any order of theirs gives an Euler tour, and the stable sort takes that of the edges over all ranks.
    arcs = records(
        cluster=np.concatenate([cluster_of_arc.ravel(), inner["tour"].repeat(2)]),
        place=np.concatenate([2 * first_appearance.ravel(), 2 * inner["position"].ravel() + 1]),
        span=1,
    )
    arcs["span"][:outer_count] = _by_arc(down=enclosed + 2, up=-enclosed)
    listed = Sorting(machine, arcs, "cluster", "place")
    del arcs
    offsets = listed.reverse(prefix_sum_in_sets(machine, listed.rows["cluster"], listed.rows["span"]))
    # The copy lets the long array go once the inner edges have taken their part of it.
    return offsets[:outer_count].reshape(-1, 2).copy(), offsets[outer_count:].reshape(-1, 2)


def _origins(machine: Machine, outer_order: Sorting, offset: Ints, enclosed: Ints) -> Ints:
    """For both arcs of each outer edge, the origin of the cluster that the arc leaves. Three rounds."""
    # The arc up lies `enclosed + 1` after the arc down, which sets the child's origin against the parent's:
    #     child's origin + offset up = parent's origin + offset down + enclosed + 1
    shift = offset[:, _DOWN] + enclosed + 1 - offset[:, _UP]
    # Add each shift on the way down and take it off on the way up. The sum before an arc is then that of the shifts
    # from the root to the cluster that it leaves. A whole tour sums to 0, so one prefix sum serves all the tours.
    shifts_in_order = outer_order.forward(_by_arc(down=shift, up=-shift))
    return outer_order.reverse(prefix_sum(machine, shifts_in_order)).reshape(-1, 2)


def _place_inner_tours(machine: Machine, inner: Records, cluster_of_arc: Ints, origin: Ints, outer_tour: Ints) -> None:
    """Add its cluster's origin to the offsets of each inner edge, and give it the outer tour's name. Two rounds."""
    # Each outer arc gives (origin, tour) for the cluster that it leaves. The inner edges only ask, by giving -1,
    # which is below any name. All the arcs that leave a cluster give the same pair, so the maximum is that pair.
    outer_count = cluster_of_arc.size
    given = np.full((outer_count + len(inner), 2), -1)
    given[:outer_count, 0] = origin.ravel()
    given[:outer_count, 1] = outer_tour.repeat(2)
    answers = reduce_by_key(machine, np.concatenate([cluster_of_arc.ravel(), inner["tour"]]), given, np.maximum)
    inner_origin, joined_tour = answers[outer_count:].T
    is_joined = joined_tour >= 0
    inner["position"] += np.where(is_joined, inner_origin, 0)[:, None]
    inner["tour"] = np.where(is_joined, joined_tour, inner["tour"])
