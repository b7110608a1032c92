import h5py
import numpy as np
import pytest

from mpimst.base.errors import InputError
from tests.readers.files import npy, read, read_and_tell
from tests.support import write_shard

pytestmark = pytest.mark.mpi

ROWS = np.arange(60).reshape(20, 3)


def test_a_folder_is_read_in_natural_order_and_evenly(machine, folder):
    files = {"s-10.h5": ROWS[19:], "s-2.HDF5": ROWS[1:19], "s-1.h5": ROWS[:1], "s-3.h5": np.empty((0, 9))}
    ignored = {".s-0.h5": b"hidden", "_SUCCESS": b"", "README.txt": b"words", "s-4.h5.tmp": b""}
    rows, about = read_and_tell(machine, folder, files | ignored)
    assert np.array_equal(rows, ROWS)
    assert about == "4 files, such as 's-1.h5': HDF5 dataset 'points'; not read: 's-4.h5.tmp'"


def test_formats_can_be_mixed(machine, folder):
    files = {"1.npy": npy(ROWS[:18]), "2.csv": "x,y,z\n", "3.csv": "x,y,z\n54,55,56", "4.h5": ROWS[19:], "5.csv": ""}
    assert np.array_equal(read(machine, folder, files), ROWS)


@pytest.mark.parametrize(
    ("files", "options", "message"),
    [
        ({"a.csv": "1,2", "a.npy": npy(ROWS)}, {}, "a.csv and .*a.npy may hold the same points"),
        ({"a.csv": "1,2", "b.npy": npy(ROWS)}, {}, "b.npy has 3 coordinates a row, but .*a.csv has 2"),
        ({"a.csv": "x,y\n1,2", "b.csv": "y,x\n1,2"}, {}, "b.csv has the column 'y' where .*a.csv has 'x'"),
        ({"a.h5": ROWS + 2**60 + 1, "b.h5": ROWS / 2}, {}, f"a.h5: row 0, column 0 is {2**60 + 1}, which float64"),
        ({"a.h5": ROWS}, {"columns": "0"}, "--columns is for text, JSON, Parquet and Arrow files"),
        ({"a.csv": "1,2"}, {"dataset": "x"}, "--dataset is for HDF5, .npz and safetensors files"),
    ],
)
def test_files_and_options_must_agree(machine, folder, files, options, message):
    with pytest.raises(InputError, match=message):
        read(machine, folder, files, **options)


def test_files_are_read_in_the_order_given(machine, folder):
    files = {"a 100%.dat": ROWS[2:3], "é.h5": ROWS[:2]}
    assert np.array_equal(read(machine, folder, files, "é.h5", "a 100%.dat"), ROWS[:3])


@pytest.mark.parametrize("dtype", ["?", "i1", "u1", ">i2", "u4", "i8", "u8", "f2", ">f4", "f8", "g"])
def test_any_numeric_type(machine, folder, dtype):
    rows = read(machine, folder, {"a.h5": ROWS.astype(dtype)})
    assert np.array_equal(rows, ROWS.astype(dtype))
    assert rows.dtype.isnative


@pytest.mark.parametrize("chunks", [(1, 1), (7, 2), (1000, 1)])
def test_chunks_of_any_shape(machine, folder, chunks):
    rows = np.arange(3000.0).reshape(-1, 3)
    if machine.rank == 0:
        with h5py.File(folder / "a.h5", "w") as file:
            file.create_dataset("points", data=rows, chunks=chunks, compression="gzip")
    assert np.array_equal(read(machine, folder, {}), rows)


def test_mixed_types_widen(machine, folder):
    files = {"a.h5": np.array([[255]], "u1"), "b.h5": np.array([[-128]], "i1"), "c.h5": np.array([[0.5]], "f2")}
    assert read(machine, folder, files).ravel().tolist() == [255, -128, 0.5]


@pytest.mark.parametrize(
    ("content", "dataset"),
    [
        ({"points": ROWS, "other": -ROWS}, None),
        ({"deep/er": ROWS, "labels": ROWS[:, 0]}, None),
        ({"points": -ROWS, "deep/er": ROWS}, "deep/er"),
    ],
)
def test_the_choice_of_dataset(machine, folder, content, dataset):
    assert np.array_equal(read(machine, folder, {"a.h5": content}, dataset=dataset), ROWS)


def spoiled(*places, dtype="f8"):
    rows = ROWS.astype(dtype)
    for row, value in places:
        rows[row, 1] = value
    return rows


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (spoiled((3, np.nan), (19, np.nan)), r"b.h5: row 3, column 1 is NaN"),
        (spoiled((19, -np.inf), dtype="f2"), r"b.h5: row 19, column 1 is infinite"),
        (spoiled((0, 1e300)), r"b.h5: row 0, column 1 is 1e\+300, beyond"),
        (ROWS[:, :2], r"b.h5 has 2 coordinates a row, but .*a.h5 has 3"),
        (ROWS[:, 0], r"b.h5: dataset 'points' has shape \(20,\)"),
        (ROWS[:, :0], r"b.h5: dataset 'points' has shape \(20, 0\)"),
        (ROWS * 1j, r"b.h5: dataset 'points' holds complex128"),
        (np.array([[b"text"]]), r"b.h5: dataset 'points' holds \|S4"),
        ({"x": ROWS, "y": ROWS}, r"b.h5: choose one of its datasets with --dataset: x, y"),
        ({"labels": ROWS[:, 0]}, r"b.h5: holds no 2-D numeric dataset"),
        (b"1,2,3\n", r"b.h5: not an HDF5 file"),
        (b"", r"b.h5: not an HDF5 file"),
    ],
)
def test_a_bad_shard_is_named_on_every_rank(machine, folder, content, message):
    with pytest.raises(InputError, match=message):
        read(machine, folder, {"a.h5": ROWS, "b.h5": content})


def test_a_truncated_file(machine, folder, tmp_path):
    whole = write_shard(tmp_path / f"whole-{machine.rank}.tmp", np.zeros((500, 8))).read_bytes()
    with pytest.raises(InputError, match=r"a.h5: cannot be read.*truncated"):
        read(machine, folder, {"a.h5": whole[:-100]})


@pytest.mark.parametrize(
    ("files", "inputs", "dataset", "message"),
    [
        ({}, (), None, "holds no file of points"),
        ({}, ("absent.h5",), None, "absent.h5: No such file"),
        ({"a.h5": ROWS[:0]}, (), None, "no rows"),
        ({"a.h5": ROWS}, (), "x", r"has no dataset 'x' \(its 2-D numeric datasets: points\)"),
    ],
)
def test_nothing_to_read(machine, folder, files, inputs, dataset, message):
    with pytest.raises(InputError, match=message):
        read(machine, folder, files, *inputs, dataset=dataset)
