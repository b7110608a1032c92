"""Each binary format gives the values that were written, or an error that names the cause."""

import struct
from decimal import Decimal

import h5py
import hdf5plugin
import numpy as np
import pyarrow as pa
import pytest
from hypothesis import strategies as st

from mpimst.base.errors import InputError
from mpimst.readers import matrices
from tests.readers.files import bins, hdf5, idx, matlab, npy, parquet, read, read_and_tell, vecs, zipped
from tests.support import for_all

pytestmark = pytest.mark.mpi

BYTES = np.random.default_rng(0).integers(256, size=(23, 6)).astype(np.uint8)
ROWS = BYTES.astype(np.float32) / 7
COLUMNS = dict(zip("abcdef", ROWS.T, strict=True))
WORDS = ["word"] * len(ROWS)
LISTS = pa.FixedSizeListArray.from_arrays(pa.array(ROWS.ravel()), 6)

GOOD = {
    "zstd.hdf5": hdf5({"a/b": ROWS.astype(">f4")}, b"a user block", chunks=(5, 4), **hdf5plugin.Zstd()),
    "ann.hdf5": hdf5({"train": ROWS, "test": ROWS[:2], "neighbors": BYTES, "distances": ROWS}),
    "turned.mat": matlab({"X": ROWS, "#refs#/a": ROWS}),
    "chunked.mat": matlab({"X": ROWS}, chunks=(4, 5), compression="gzip"),
    "c.npy": npy(ROWS),
    "fortran.npy": npy(np.asfortranarray(ROWS.astype(">f8"))),
    "fortran.npy.gz": zipped(npy(np.asfortranarray(ROWS))),
    "a.fvecs": vecs(ROWS),
    "a.fvecs.gz": zipped(vecs(ROWS)),
    "a.fbin": bins(ROWS),
    "floats.idx": idx(ROWS),
    "lists.parquet": parquet({"number": np.arange(23), "text": WORDS, "vector": ROWS.tolist()}, row_group_size=4),
    "fixed.parquet": parquet({"vector": LISTS}),
    "tensor.parquet": parquet({"vector": pa.FixedShapeTensorArray.from_numpy_ndarray(ROWS)}),
    "columns.pq": parquet(
        {"id": np.arange(23), **COLUMNS, "text": WORDS, "key": np.arange(23)},
        {"pandas": '{"index_columns": ["key"]}'},
        row_group_size=9,
    ),
}
GOOD_BYTES = {"a.bvecs": vecs(BYTES), "a.u8bin": bins(BYTES), "a-idx3-ubyte.gz": zipped(idx(BYTES.reshape(-1, 2, 3)))}


@pytest.mark.parametrize("name", [*GOOD, *GOOD_BYTES])
def test_a_format_gives_its_values(machine, folder, name):
    wanted = ROWS if name in GOOD else BYTES
    assert np.array_equal(read(machine, folder, {name: (GOOD | GOOD_BYTES)[name]}), wanted)


@pytest.mark.parametrize("name", ["zstd.hdf5", "c.npy", "floats.idx", "fixed.parquet"])
def test_a_magic_number_needs_no_suffix(machine, folder, name):
    assert np.array_equal(read(machine, folder, {"data": GOOD[name]}, "data"), ROWS)


def test_a_header_that_looks_like_gzip(machine, folder):
    rows = (np.arange(0x088B1F) % 251).astype(np.uint8)[:, None]
    assert np.array_equal(read(machine, folder, {"a.u8bin": bins(rows)}), rows)


def test_anndata(machine, folder):
    files = {"a.h5ad": {"X/data": ROWS[0], "X/indptr": BYTES[0], "obsm/X_pca": ROWS, "obsm/X_umap": ROWS[:, :2]}}
    assert np.array_equal(read(machine, folder, files, dataset="obsm/X_pca"), ROWS)
    for dataset, message in ((None, "--dataset: obsm/X_pca, obsm/X_umap"), ("X", "'X' is a sparse matrix.*X_pca")):
        with pytest.raises(InputError, match=message):
            read(machine, folder, {}, dataset=dataset)


def test_parquet_columns_of_every_kind_and_by_choice(machine, folder):
    columns = {"flag": [True, False, True], "text": ["a"] * 3, "price": [Decimal("0.3")] * 3, "v": [[1, 2]] * 3}
    files = {"a.parquet": parquet(columns | {"half": np.array([0.5, 1, 2], "f2")})}
    rows, about = read_and_tell(machine, folder, files, columns="flag,2-")
    assert rows.tolist() == [[1, 0.3, 1, 2, 0.5], [0, 0.3, 1, 2, 1], [1, 0.3, 1, 2, 2]]
    assert about.endswith("coordinates from columns 'flag', 'price', 'v', 'half'; left out column 'text'")
    with pytest.raises(InputError, match="column 'text' holds string, not real numbers"):
        read(machine, folder, {}, columns="text")


def claiming(shape):
    return npy(ROWS).replace(b"(23, 6), }".ljust(40), f"{shape}, }}".encode().ljust(40))


BAD = [
    ("a.npy", npy(ROWS)[:-1], "is truncated: 23 x 6 of float32 takes 680 bytes, and it has 679"),
    ("a.npy", npy(ROWS) * 2, "is longer than its header says"),
    ("a.npy", npy(ROWS)[:40], "header is damaged or truncated"),
    ("a.npy", b"\x93NUMPY\x02\x00\xff\xff\xff\xff{", "header is damaged or truncated"),
    ("a.npy", claiming((10**11, 6)), "is truncated: 100,000,000,000 x 6"),
    ("a.npy", claiming((10**20, 6)), "rows, and the limit is"),
    ("a.npy", claiming((-23, -6)), "claims -23 rows"),
    ("a.npy", npy(ROWS[0]), r"has shape \(6,\)"),
    ("a.npy", npy(ROWS.astype(object)), "holds object, not real numbers"),
    ("a.npy", npy(np.asfortranarray(np.where(BYTES[20, 3] == BYTES, np.nan, ROWS))), "row 20, column 3 is NaN"),
    ("a.npy", b"1,2", "not a NumPy file"),
    ("a.npy.gz", zipped(claiming((10**11, 6))), "more than its .* can unpack to"),
    ("a.npy.gz", zipped(npy(ROWS)[:-1]), "is truncated"),
    ("a.npy.gz", zipped(npy(ROWS))[:-9], "is truncated"),
    ("a.npy.gz", zipped(npy(ROWS))[:-8] + bytes(8), "gzip stream is damaged"),
    ("a.npz", b"PK\x03\x04", "is not a whole zip archive"),
    ("a.fvecs", vecs(ROWS)[:-4], "is truncated"),
    ("a.fvecs", vecs([*ROWS[:20], ROWS[0, :5], np.zeros(7, "f4")]), "row 20 claims 5 coordinates, but row 0 has 6"),
    ("a.fvecs", struct.pack("<i", 2**31 - 1), "claims 2,147,483,647 coordinates a row"),
    ("a.fvecs", struct.pack("<i", -1), "claims -1 coordinates a row"),
    ("a.fvecs", b"", "no rows"),
    ("a.fbin", struct.pack("<II", 2**32 - 1, 1000), "is truncated: 4,294,967,295 x 1,000"),
    ("a.fbin", b"abc", "is truncated within its header"),
    ("a.u8bin", bins(ROWS), "is longer than its header says"),
    ("a-idx1-ubyte", idx(BYTES[0]), "of labels, not of points"),
    ("a.idx", b"\0\0\x08\x03" + b"\xff" * 12, "coordinates a row"),
    ("a.mat", b"MATLAB 5.0 MAT-file", "-v7.3"),
    ("a.h5.gz", zipped(hdf5({"points": ROWS})), "cannot be read through gzip"),
    ("a.parquet", GOOD["fixed.parquet"][:-10], "is not a whole Parquet file"),
    ("a.parquet", parquet({"v": [[1, 2], [3, 4], [5]]}), "row 2, column 'v' has 1 numbers, but row 0 has 2"),
    ("a.parquet", parquet({"v": [[1, 2], None]}), "row 1, column 'v' is null"),
    ("a.parquet", parquet({"v": [[1, 2], [3, None]]}), "row 1, column 'v' holds a null"),
    ("a.parquet", parquet({"x": [1, 2], "y": [1, np.inf]}), "row 1, column 'y' is infinite"),
    ("a.parquet", parquet({"x": [0.5], "t": [2**60 + 1]}), "column 't' is 1152921504606846977, which float64 would"),
    ("a.parquet", parquet({"u": LISTS, "v": LISTS}), "choose one of its lists with --columns: u, v"),
    ("a.parquet", parquet({"text": WORDS}), "has no column of coordinates"),
    ("a.parquet", parquet({"v": LISTS[:0]}), "no rows"),
    ("a.bin", bytes(range(256)), "is not text, nor in a binary format"),
]


@pytest.mark.parametrize(("name", "content", "message"), BAD, ids=[f"{name} {message}" for name, _, message in BAD])
def test_a_bad_file_is_refused_with_its_cause(machine, folder, name, content, message):
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        read(machine, folder, {name: content}, name)


def half_written(file):
    file.create_dataset("points", (10, 3), "f4", chunks=(5, 3))[:5] = 1


def without_its_source(file):
    layout = h5py.VirtualLayout((10, 3), "f4")
    layout[:] = h5py.VirtualSource("gone.h5", "points", (10, 3))
    file.create_virtual_dataset("points", layout)


def in_an_unknown_filter(file):
    points = file.create_dataset("points", (1, 1), "f4", chunks=(1, 1), compression=399, allow_unknown_filter=True)
    points.id.write_direct_chunk((0, 0), bytes(4))


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda file: file.create_dataset("points", (10**14, 3), "f4", chunks=(5, 3)), "only 0 of its"),
        (lambda file: file.create_dataset("points", (10**9, 3), "f4"), "was never written"),
        (half_written, "only 1 of its 2 chunks were written"),
        (without_its_source, "its source gone.h5 is missing"),
        (in_an_unknown_filter, "is compressed with filter 399"),
    ],
)
def test_what_hdf5_would_make_up_is_refused(machine, folder, write, message):
    if machine.rank == 0:
        with h5py.File(folder / "a.h5", "w") as file:
            write(file)
    with pytest.raises(InputError, match=message):
        read(machine, folder, {})


WRITERS = {
    "a.npy": npy,
    "b.npy": lambda rows: npy(np.asfortranarray(rows)),
    "a.fvecs": vecs,
    "a.fbin": bins,
    "a.idx": idx,
}
SHAPES = st.tuples(st.sampled_from(sorted(WRITERS)), st.integers(1, 40), st.integers(1, 9), st.integers(0, 2**32))


def test_any_matrix_comes_back_and_no_part_of_one_does(machine, folder, monkeypatch):
    monkeypatch.setattr(matrices, "MIB", 50)

    def check(example):
        name, n, d, seed = example
        random = np.random.default_rng(seed)
        rows, pack = random.normal(size=(n, d)).astype(np.float32), zipped if seed % 2 else bytes
        content = WRITERS[name](rows)
        assert np.array_equal(read(machine, folder, {name: pack(content)}, name), rows)
        cut = random.integers(len(content))
        if name != "a.fvecs" or cut % (4 + 4 * d):  # which has no count of its rows
            with pytest.raises(InputError):
                read(machine, folder, {name: pack(content[:cut])}, name)

    for_all(SHAPES, check)


def test_a_damaged_header_is_an_error_or_invents_no_values(machine, folder):
    def check(example):
        name, place, byte = example
        content = bytearray(WRITERS[name](ROWS))
        content[place % (128 if "npy" in name else 12)] = byte
        try:
            rows = read(machine, folder, {name: bytes(content)}, name)
        except InputError as error:
            rows = error
        assert name in str(rows) if isinstance(rows, InputError) else rows.nbytes <= len(content)

    for_all(st.tuples(st.sampled_from(sorted(WRITERS)), st.integers(0, 127), st.integers(0, 255)), check)
