"""Every processor's way to multiply codes or look up signs gives the same numbers. What this one lacks is emulated."""

import re

import llvmlite.binding as llvm
import numba
import numpy as np
import pytest
from llvmlite import ir

from mpimst.geometry.codes_loops import LARGEST_CODE
from mpimst.host.compiler import intrinsics, lookups, products, vectors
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


def target(triple, features):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        return llvm.Target.from_triple(triple).create_target_machine(features=features)
    except RuntimeError:
        pytest.skip(f"this LLVM has no {triple}")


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
    machine = target(triple, features)
    module, vector = ir.Module(), ir.VectorType(ir.IntType(32), products.WAYS[way].lanes)
    function = ir.Function(module, ir.FunctionType(vector, [vector] * 3), "add")
    builder = ir.IRBuilder(function.append_basic_block())
    builder.ret(products.WAYS[way].add(builder, *function.args))
    assert instruction in machine.emit_assembly(llvm.parse_assembly(str(module)))


def emulated_shuffle(builder, name, result, table, indices):
    """Each byte is looked up among the 16 of `table` that lie where it does."""
    found = result(None)
    for lane in range(result.count):
        index = builder.add(builder.extract_element(indices, ir.IntType(32)(lane)), ir.IntType(8)(lane // 16 * 16))
        found = builder.insert_element(found, builder.extract_element(table, index), ir.IntType(32)(lane))
    return found


@pytest.mark.parametrize("way", lookups.WAYS)
def test_each_way_to_look_up_is_exact(monkeypatch, way):
    monkeypatch.setattr(intrinsics, "best_lookup", lambda: lookups.WAYS[way])
    if not has_feature(way):
        monkeypatch.setattr(lookups, "instruction", emulated_shuffle)
    look_up = numba.njit(lambda *arrays: vectors.look_up_tile(arrays[0], arrays[1], arrays[2], arrays[3], 0, 0))
    tables = random.integers(9, size=160, dtype=np.uint8)
    for length in (16, 64, 144):
        offsets = 16 * random.integers(10, size=(vectors.LOOKUP_ROWS, length), dtype=np.int32)
        panel = random.integers(16, size=(length, vectors.LOOKUP_COLUMNS), dtype=np.int8)
        found, wanted = np.empty((2, vectors.LOOKUP_ROWS, vectors.LOOKUP_COLUMNS), np.int32)
        look_up(tables, offsets, panel, found)
        vectors.look_up_tile(tables, offsets, panel, wanted, 0, 0)
        assert np.array_equal(found, wanted)


@pytest.mark.parametrize(
    ("way", "triple", "instruction"),
    [
        ("neon", "aarch64-linux-gnu", r"tbl\s"),
        ("avx2", "x86_64-linux-gnu", r"vpshufb\s.*ymm"),
        ("avx512bw", "x86_64-linux-gnu", r"vpshufb\s.*zmm"),
    ],
)
def test_each_way_to_look_up_compiles_for_its_processor(way, triple, instruction):
    machine = target(triple, f"+{way}")
    module, vector = ir.Module(), ir.VectorType(ir.IntType(8), lookups.WAYS[way].lanes)
    function = ir.Function(module, ir.FunctionType(vector, [lookups.TABLE, vector]), "look_up")
    builder = ir.IRBuilder(function.append_basic_block())
    builder.ret(lookups.WAYS[way].look_up(builder, *function.args))
    assert re.search(instruction, machine.emit_assembly(llvm.parse_assembly(str(module))))
