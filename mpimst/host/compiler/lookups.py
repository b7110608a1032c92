"""`vectors.look_up_tile` in LLVM's instructions, for each kind of processor. Only the build imports this."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils

from mpimst.host.compiler.library import has_feature
from mpimst.host.compiler.products import address_in, instruction
from mpimst.host.compiler.vectors import LOOKUP_COLUMNS, LOOKUP_ROWS, LOOKUPS_IN_A_BYTE

_INT8 = ir.IntType(8)
_INT32 = ir.IntType(32)
_INT64 = ir.IntType(64)
TABLE = ir.VectorType(_INT8, 16)


class Way(NamedTuple):
    """How one kind of processor looks up a vector of bytes in a table of 16."""

    lanes: int
    look_up: Callable[[Any, Any, Any], Any]  # from the builder, the table and the indices


def _shuffle(name: str, builder: Any, table: Any, indices: Any) -> Any:
    """x86's instruction has a table for each 16 lanes."""
    lanes = indices.type.count
    repeated = builder.shuffle_vector(table, table, ir.VectorType(_INT32, lanes)([lane % 16 for lane in range(lanes)]))
    return instruction(builder, name, indices.type, repeated, indices)


def _by_neon(builder: Any, table: Any, indices: Any) -> Any:
    return instruction(builder, "aarch64.neon.tbl1.v16i8", TABLE, table, indices)


def _plainly(builder: Any, table: Any, indices: Any) -> Any:
    found = TABLE(None)
    for lane in map(_INT32, range(TABLE.count)):
        entry = builder.extract_element(table, builder.extract_element(indices, lane))
        found = builder.insert_element(found, entry, lane)
    return found


WAYS = {
    "avx512bw": Way(64, partial(_shuffle, "x86.avx512.pshuf.b.512")),
    "avx2": Way(32, partial(_shuffle, "x86.avx2.pshuf.b")),
    "neon": Way(16, _by_neon),
    "plain": Way(16, _plainly),
}


def best_lookup() -> Way:
    return WAYS[next(filter(has_feature, WAYS), "plain")]


def emit_lookups(builder: Any, arrays: list[Any], top: Any, left: Any, way: Way) -> None:
    """Emit the loop over a tile. Its sums stay in registers as bytes, and are widened after each run."""
    tables, offsets, panel, sums = arrays
    narrow = ir.VectorType(_INT8, way.lanes)
    wide = ir.VectorType(_INT32, way.lanes)
    rows = [builder.add(top, _INT64(row)) for row in range(LOOKUP_ROWS)]
    columns = [_INT64(column) for column in range(0, LOOKUP_COLUMNS, way.lanes)]
    length = builder.extract_value(panel.shape, 0)

    with cgutils.for_range_slice(builder, _INT64(0), length, _INT64(LOOKUPS_IN_A_BYTE)) as (start, _):
        stop = builder.add(start, _INT64(LOOKUPS_IN_A_BYTE))
        stop = builder.select(builder.icmp_signed("<", stop, length), stop, length)
        slots = [[cgutils.alloca_once_value(builder, narrow(None)) for _ in columns] for _ in rows]
        with cgutils.for_range_slice(builder, start, stop, _INT64(1)) as (k, _):
            indices = [builder.load(address_in(builder, panel, k, column, narrow), align=1) for column in columns]
            for row, slots_of_row in zip(rows, slots, strict=True):
                offset = builder.zext(builder.load(address_in(builder, offsets, row, k, _INT32)), _INT64)
                table = builder.load(builder.bitcast(builder.gep(tables.data, [offset]), TABLE.as_pointer()), align=1)
                for some, slot in zip(indices, slots_of_row, strict=True):
                    builder.store(builder.add(builder.load(slot), way.look_up(builder, table, some)), slot)

        is_first = builder.icmp_signed("==", start, _INT64(0))
        with builder.if_else(is_first) as branches:
            for branch, adds in zip(branches, (False, True), strict=True):
                with branch:
                    for row, slots_of_row in zip(rows, slots, strict=True):
                        for column, slot in zip(columns, slots_of_row, strict=True):
                            address = address_in(builder, sums, row, builder.add(left, column), wide)
                            total = builder.zext(builder.load(slot), wide)
                            if adds:
                                total = builder.add(total, builder.load(address, align=1))
                            builder.store(total, address, align=1)
