"""Every processor's way to multiply codes gives the same numbers. Instructions that this one lacks are emulated."""

import llvmlite.binding as llvm
import numba
import numpy as np
import pytest
from llvmlite import ir

from mpimst.geometry.codes_loops import LARGEST_CODE
from mpimst.host.compiler import intrinsics, products, vectors
from mpimst.host.compiler.library import has_feature

random = np.random.default_rng(0)


def emulated(builder, name, result, *values):
    """As Intel's manual defines the two: unsigned bytes times signed ones, and the sums of neighbours."""
    *sums, unsigned, signed = values
    as_bytes = ir.VectorType(ir.IntType(8), result.count * result.element.width // 8)
    wide, count = ir.VectorType(ir.IntType(32), as_bytes.count), as_bytes.count // result.count
    terms = builder.mul(
        builder.zext(builder.bitcast(unsigned, as_bytes), wide), builder.sext(builder.bitcast(signed, as_bytes), wide)
    )
    lanes = ir.VectorType(ir.IntType(32), result.count)
    total = sums[0] if sums else lanes(0)
    for first in range(count):
        total = builder.add(total, builder.shuffle_vector(terms, terms, lanes(list(range(first, wide.count, count)))))
    if "pmadd" in name:  # which saturates
        for test, limit in ((">", 2**15 - 1), ("<", -(2**15))):
            total = builder.select(builder.icmp_signed(test, total, lanes(limit)), lanes(limit), total)
        return builder.trunc(total, result)
    return total


def tile(d):
    """With codes as long as they may be, of which some are alike or opposite, and some as large as they may be."""
    rows = random.normal(size=(vectors.TILE_COLUMNS, d))
    rows[1], rows[2], rows[3] = -rows[0], np.arange(d) < 4, -1.0 * (np.arange(d) < 4)
    codes = (rows * 181 / np.linalg.norm(rows, axis=1, keepdims=True)).clip(-LARGEST_CODE, LARGEST_CODE).astype(np.int8)
    own, panel = codes[: vectors.TILE_ROWS], (codes.astype(int) + LARGEST_CODE).astype(np.uint8).view(np.int32).T.copy()
    return (own.view(np.int32), panel, -LARGEST_CODE * own.sum(axis=1, dtype=np.int32)), own.astype(int) @ codes.T


@pytest.mark.parametrize("way", products.WAYS)
def test_each_way_is_exact(monkeypatch, way):
    monkeypatch.setattr(intrinsics, "best_way", lambda: products.WAYS[way])
    if not has_feature(way):
        monkeypatch.setattr(products, "instruction", emulated)
    multiply = numba.njit(lambda *arrays: vectors.multiply_tile(arrays[0], arrays[1], arrays[2], arrays[3], 0, 0))
    for arrays, wanted in map(tile, (4, 128, 1000)):
        multiply(*arrays, found := np.empty(wanted.shape, np.int32))
        assert np.array_equal(found, wanted)


@pytest.mark.parametrize(
    ("way", "triple", "features", "instruction"),
    [
        ("plain", "aarch64-linux-gnu", "+neon", "mla"),
        ("avx2", "x86_64-linux-gnu", "+avx2", "vpmaddubsw"),
        ("avx512vnni", "x86_64-linux-gnu", "+avx512vnni", "vpdpbusd"),
    ],
)
def test_each_way_compiles_for_its_processor(way, triple, features, instruction):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        machine = llvm.Target.from_triple(triple).create_target_machine(features=features)
    except RuntimeError:
        pytest.skip(f"this LLVM has no {triple}")
    module, vector = ir.Module(), ir.VectorType(ir.IntType(32), products.WAYS[way].lanes)
    function = ir.Function(module, ir.FunctionType(vector, [vector] * 3), "add")
    builder = ir.IRBuilder(function.append_basic_block())
    builder.ret(products.WAYS[way].add(builder, *function.args))
    assert instruction in machine.emit_assembly(llvm.parse_assembly(str(module)))
