"""The two methods that the paper compares itself with: Borůvka on a spanner, and the tree embedding."""

import numpy as np

from mpimst.arrays import Array, Ints, chunks, records
from mpimst.geometry.grid import Grid
from mpimst.geometry.points import Points, aligned_blocks
from mpimst.geometry.quadtree import sketch_matrix
from mpimst.hashing import Dice
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index, roll
from mpimst.mpc.sort import sort
from mpimst.mst.compression import contract
from mpimst.mst.graph import Graph
from mpimst.mst.layers import Tree, layered


def boruvka(machine: Machine, graph: Graph, dice: Dice) -> Tree:
    """The minimum spanning tree of a connected graph. O(log n) steps of four rounds.

    Components merge in stars, as in the hierarchy, so that a step needs no pointer jumping.
    """
    return layered(machine, graph.ends_of_edge, contract(machine, graph.edges["id"], graph.edges["ends"], dice))


def embedding_path(machine: Machine, points: Points, ids: Ints, dice: Dice) -> Ints:
    """A minimum spanning tree of the points `ids` in the metric of a randomly shifted quadtree. Six rounds.

    The path that finishes each cell before it leaves is such a tree, so one sort by cells at all levels finds it.
    """
    grid, projection = Grid(points, dice.about("grid")), sketch_matrix(points.d, dice.about("sketch"))
    bits = (points.d << grid.bits).bit_length() + 2  # of a sketched coordinate, once it is shifted
    shift = (dice.about("shift").bits(np.arange(projection.shape[1])) >> (65 - bits)).astype(np.int64)
    keys = np.empty((len(points.local), -(-bits * len(shift) // 64)), np.int64)
    for part, inside, block in aligned_blocks(points):
        sketch = np.floor((grid.snap(block) @ projection)[inside]).astype(np.int64)
        for few in chunks(len(sketch), 256):
            keys[part][few] = _interleaved(sketch[few] + (1 << (bits - 2)) + shift, bits, keys.shape[1])
    words = {f"word{place}": word[ids - points.start] for place, word in enumerate(keys.T)}
    del keys
    path = sort(machine, records(point=ids, **words), *words)["point"]
    return np.stack([roll(machine, path), path], axis=1)[index(machine, len(path)) > 0]


def _interleaved(coordinates: Ints, bits: int, words: int) -> Array:
    """The top bit of every coordinate, then the next, and so on: the path from the root to the point's leaf."""
    digits = np.unpackbits(coordinates.astype(">i8")[..., None].view(np.uint8), axis=2)[:, :, -bits:]
    path = np.packbits(digits.transpose(0, 2, 1).reshape(len(coordinates), -1), axis=1)
    return np.pad(path, ((0, 0), (0, 8 * words - path.shape[1]))).view(">i8")
