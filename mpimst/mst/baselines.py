"""The two methods that the paper compares itself with: Borůvka on a spanner, and the tree embedding."""

import math

import numpy as np

from mpimst.arrays import Array, Ints, chunks, records
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import Positions, as_positions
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

# Bytes at the peak of the tree embedding, as measured.
_BYTES_FOR_A_POINT = 1200  # its key, as it is sorted
_BYTES_FOR_A_COLUMN = 1024  # its row of the sketch's matrix

_INTERLEAVED_AT_ONCE = 256  # points, since each bit takes a byte there


def boruvka(machine: Machine, graph: Graph, rng: Rng) -> Tree:
    """The minimum spanning tree of a connected graph. O(log n) steps of four rounds.

    Components merge in stars, as in the hierarchy, so that a step needs no pointer jumping.
    """
    edges = graph.edges
    chosen = forest_edges(machine, edges["id"], edges["level"], edges["ends"], rng)
    return Tree(records(ends=graph.ends_of_edge.take(chosen)))


def embedding_tree(machine: Machine, points: Points, duplicates: Duplicates, rng: Rng) -> Tree:
    """The path of `_embedding_path`, and an edge from each duplicate to the first point that equals it."""
    path = _embedding_path(machine, points, duplicates.distinct, rng)
    equal = duplicates.equal_rows
    to_duplicates = np.stack([equal.names, equal.leaders], axis=1)
    return Tree(records(ends=np.concatenate([path, to_duplicates])))


def _embedding_path(machine: Machine, points: Points, positions: Positions, rng: Rng) -> Positions:
    """The (edges, 2) ends of a minimum spanning tree of these points, in the metric of a randomly shifted quadtree.

    The path that finishes each cell before it leaves is such a tree, so one sort by cells at all levels finds it.
    Six rounds. Memory: `embedding_need`.
    """
    grid = Grid(points, rng.derive("grid"))
    projection = sketch_matrix(points.d, rng.derive("sketch"))
    # A sketched coordinate is below 2 ** (bits - 2) in size. It is raised by that, to be positive, and then by a random
    # shift below 2 ** (bits - 1), so that it has `bits` bits.
    bits = (points.d << grid.bits).bit_length() + 2
    random_words = rng.derive("shift").bits(np.arange(projection.shape[1]))
    shift = (1 << (bits - 2)) + (random_words >> (65 - bits)).astype(np.int64)

    word_count = math.ceil(bits * len(shift) / 64)
    keys = np.empty((len(points), word_count), np.int64)
    for part, inside, block in aligned_blocks(points):
        sketch = np.floor((grid.snap(block) @ projection)[inside]).astype(np.int64)
        for few in chunks(len(sketch), _INTERLEAVED_AT_ONCE):
            keys[part][few] = _interleaved(sketch[few] + shift, bits, word_count)
    words = {f"word{place}": word[points.local_indices_of(positions)] for place, word in enumerate(keys.T)}
    del keys

    path = sort(machine, records(point=positions, **words), *words)["point"]
    ends = np.stack([roll(machine, path), path], axis=1)
    return as_positions(ends[index(machine, len(path)) > 0])  # the first point has none before it


def _interleaved(coordinates: Ints, bits: int, words: int) -> Array:
    """The top bit of every coordinate, then the next, and so on: the path from the root to the point's leaf.

    This is the point's Morton code, as (points, words) big-endian words.
    """
    as_bytes = coordinates.astype(">i8")[..., None].view(np.uint8)
    digits = np.unpackbits(as_bytes, axis=2)[:, :, -bits:]  # (points, coordinates, bits)
    path = np.packbits(digits.transpose(0, 2, 1).reshape(len(coordinates), -1), axis=1)
    return np.pad(path, ((0, 0), (0, 8 * words - path.shape[1]))).view(">i8")


def embedding_need(shape: Shape) -> int:
    return shape.share * _BYTES_FOR_A_POINT + shape.d * _BYTES_FOR_A_COLUMN
