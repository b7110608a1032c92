"""`vectors.multiply_tile` in LLVM's instructions, for each kind of processor. Only the build imports this."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils

from mpimst.host.compiler.library import has_feature
from mpimst.host.compiler.vectors import TILE_COLUMNS, TILE_ROWS

_INT32 = ir.IntType(32)
_INT64 = ir.IntType(64)
_HALVES = ir.VectorType(ir.IntType(16), 16)  # eight words, each as two halves


class Way(NamedTuple):
    """How one kind of processor multiplies. A word is 32 bits: four codes, or a sum of their products."""

    lanes: int  # words in a vector
    height: int  # rows whose sums fit the registers, at two vectors each
    add: Callable[[Any, Any, Any, Any], Any]  # to the sums, the products of a word with a vector of columns
    in_halves: bool  # whether a word of the sums is two sums of 16 bits


def _add_by_vnni(builder: Any, sums: Any, columns: Any, word: Any) -> Any:
    return instruction(builder, "x86.avx512.vpdpbusd.512", sums.type, sums, columns, word)


def _add_by_avx2(builder: Any, sums: Any, columns: Any, word: Any) -> Any:
    as_bytes = (builder.bitcast(vector, ir.VectorType(ir.IntType(8), 32)) for vector in (columns, word))
    return _add_halves(builder, sums, instruction(builder, "x86.avx2.pmadd.ub.sw", _HALVES, *as_bytes))


def _add_plainly(builder: Any, sums: Any, columns: Any, word: Any) -> Any:
    """In operations that every vector unit has, ARM's included."""
    columns = builder.bitcast(columns, _HALVES)
    word = builder.bitcast(word, _HALVES)
    eight = _HALVES(8)
    # Widen the low and the high byte of each half: those of `columns` as unsigned, and those of `word` as signed.
    low = builder.mul(builder.and_(columns, _HALVES(255)), builder.ashr(builder.shl(word, eight), eight))
    high = builder.mul(builder.lshr(columns, eight), builder.ashr(word, eight))
    return _add_halves(builder, _add_halves(builder, sums, low), high)


def _add_halves(builder: Any, sums: Any, halves: Any) -> Any:
    return builder.bitcast(builder.add(builder.bitcast(sums, _HALVES), halves), sums.type)


WAYS = {
    "avx512vnni": Way(16, TILE_ROWS, _add_by_vnni, in_halves=False),
    "avx2": Way(8, TILE_ROWS // 2, _add_by_avx2, in_halves=True),
    "plain": Way(8, TILE_ROWS // 2, _add_plainly, in_halves=True),
}


def best_way() -> Way:
    return WAYS[next(filter(has_feature, WAYS), "plain")]


def emit_tile(builder: Any, arrays: list[Any], top: Any, left: Any, way: Way) -> None:
    """Emit the loops over a tile, in blocks of the size that the registers hold."""
    with (
        cgutils.for_range_slice(builder, _INT64(0), _INT64(TILE_COLUMNS), _INT64(2 * way.lanes)) as (column, _),
        cgutils.for_range_slice(builder, _INT64(0), _INT64(TILE_ROWS), _INT64(way.height)) as (row, _),
    ):
        _emit_block(builder, arrays, builder.add(top, row), left, column, way)


def _emit_block(builder: Any, arrays: list[Any], top: Any, left: Any, column: Any, way: Way) -> None:
    """Two vectors of sums for each row, which stay in registers."""
    words, panel, starts, dots = arrays
    vector = ir.VectorType(_INT32, way.lanes)
    rows = [builder.add(top, _INT64(row)) for row in range(way.height)]
    columns = [builder.add(column, _INT64(offset)) for offset in (0, way.lanes)]

    address = partial(address_in, builder)

    first = [builder.load(builder.gep(starts.data, [row])) for row in rows]
    first = [splat(builder, builder.and_(start, _INT32(0xFFFF if way.in_halves else -1)), way.lanes) for start in first]
    sums = [[cgutils.alloca_once_value(builder, start) for _ in columns] for start in first]
    with cgutils.for_range(builder, builder.extract_value(panel.shape, 0)) as loop:
        loaded = [builder.load(address(panel, loop.index, offset, vector), align=1) for offset in columns]
        for row, slots in zip(rows, sums, strict=True):
            word = splat(builder, builder.load(address(words, row, loop.index, _INT32), align=1), way.lanes)
            for some, slot in zip(loaded, slots, strict=True):
                builder.store(way.add(builder, builder.load(slot), some, word), slot)
    for row, slots in zip(rows, sums, strict=True):
        for offset, slot in zip(columns, slots, strict=True):
            total = builder.load(slot)
            if way.in_halves:  # add the low half to the high one, and bring that down with its sign
                total = builder.ashr(builder.add(total, builder.shl(total, vector(16))), vector(16))
            builder.store(total, address(dots, row, builder.add(left, offset), vector), align=1)


def address_in(builder: Any, array: Any, row: Any, column: Any, kind: Any) -> Any:
    """Of `array[row, column]`, as a pointer to a `kind`."""
    index = builder.add(builder.mul(row, builder.extract_value(array.shape, 1)), column)
    return builder.bitcast(builder.gep(array.data, [index]), kind.as_pointer())


def splat(builder: Any, value: Any, lanes: int) -> Any:
    """A vector with `value` in every lane."""
    first = builder.insert_element(ir.VectorType(value.type, lanes)(None), value, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, lanes)(None))


def instruction(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), values)
