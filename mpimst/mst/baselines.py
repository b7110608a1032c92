"""The two methods that the paper compares itself with: Borůvka on a spanner, and the tree embedding."""

import numpy as np

from mpimst.arrays import Array, Ints, chunks, records
from mpimst.arrays.hashing import Rng
from mpimst.geometry.grid import Grid
from mpimst.geometry.points import Duplicates, Points, aligned_blocks
from mpimst.geometry.quadtree import sketch_matrix
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index, roll
from mpimst.mpc.shares import Shape
from mpimst.mpc.sort import sort
from mpimst.mst.graph import Graph
from mpimst.mst.layers import Tree
from mpimst.mst.shortcuts import forest_edges

_BYTES_FOR_A_POINT, _BYTES_FOR_A_COLUMN = 1200, 1024  # in the tree embedding: its keys, and its sketch


def boruvka(machine: Machine, graph: Graph, rng: Rng) -> Tree:
    """The minimum spanning tree of a connected graph. O(log n) steps of four rounds.

    Components merge in stars, as in the hierarchy, so that a step needs no pointer jumping.
    """
    edges = graph.edges
    chosen = forest_edges(machine, edges["id"], edges["level"], edges["ends"], rng)
    return Tree(records(ends=graph.ends_of_edge.take(chosen)))


def embedding_tree(machine: Machine, points: Points, duplicates: Duplicates, rng: Rng) -> Tree:
    path, equal = _embedding_path(machine, points, duplicates.distinct, rng), duplicates.equal_rows
    return Tree(records(ends=np.concatenate([path, np.stack([equal.names, equal.leaders], axis=1)])))


def _embedding_path(machine: Machine, points: Points, ids: Ints, rng: Rng) -> Ints:
    """A minimum spanning tree of the points `ids` in the metric of a randomly shifted quadtree. Six rounds.

    The path that finishes each cell before it leaves is such a tree, so one sort by cells at all levels finds it.
    """
    grid, projection = Grid(points, rng.derive("grid")), sketch_matrix(points.d, rng.derive("sketch"))
    bits = (points.d << grid.bits).bit_length() + 2  # of a sketched coordinate, once it is shifted
    shift = (rng.derive("shift").bits(np.arange(projection.shape[1])) >> (65 - bits)).astype(np.int64)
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


def embedding_need(shape: Shape) -> int:
    return shape.share * _BYTES_FOR_A_POINT + shape.d * _BYTES_FOR_A_COLUMN
