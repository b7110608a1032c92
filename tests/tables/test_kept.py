"""The kept columns of every kind of input, read by any number of ranks, and joined in any order."""

import csv
import datetime
import decimal
import gzip
import io
import json

import h5py
import numpy as np
import pyarrow as pa
import pytest

from mpimst.base.errors import InputError
from mpimst.base.options import Options
from mpimst.base.units import KIB
from mpimst.host.budget import Budget
from mpimst.host.world import world
from mpimst.mpc.shares import own_range
from mpimst.readers.kept.columns import InputColumns
from mpimst.readers.shards import survey
from mpimst.tables.join import Join
from tests.readers.files import arrow, hdf5, npy, parquet, read
from tests.support import split

pytestmark = pytest.mark.mpi

ROWS = np.arange(24, dtype=np.float32).reshape(6, 4) + 0.5
TEXTS = ["plain", 'say "hi", twice', "two\nlines\r\nand a third", "=1+1", " 日本語 🙂 ", ""]
OF_EVERY_TYPE = {
    "large": pa.array([2**64 - 1 - row for row in range(6)], pa.uint64()),
    "text": pa.array([*TEXTS[:5], None]),
    "blob": pa.array([b"\0\xff" * row for row in range(6)]),
    "flag": pa.array([True, None, False] * 2),
    "when": pa.array([datetime.datetime(2020, 1, 1 + row) for row in range(6)], pa.timestamp("us", "Asia/Tokyo")),
    "price": pa.array([decimal.Decimal(row) / 4 for row in range(6)], pa.decimal128(9, 2)),
    "tags": pa.array([["a"] * row for row in range(6)]),
    "meta": pa.array([{"url": f"u{row}", "size": row} for row in range(6)]),
    "kind": pa.array(list("abcabc")).dictionary_encode(),
    "pairs": pa.array([[("k", row)] for row in range(6)], pa.map_(pa.string(), pa.int8())),
}


def kept_of(machine, folder, files, keep, **options):
    """The kept columns, once the points have been read too."""
    points = read(machine, folder, files, keep=keep, **options)
    with machine.agreed():
        return InputColumns.of(machine, survey(machine, [folder], Options(keep=keep, **options))), points


def table_of(machine, folder, files, keep, points=ROWS, **options):
    kept, found = kept_of(machine, folder, files, keep, **options)
    assert np.array_equal(found, points)
    with machine.agreed():
        return joined(kept.batches(*own_range(machine, kept.n)), kept.schema)


def joined(batches, schema):
    return pa.concat_tables(world().allgather(pa.Table.from_batches(list(batches), schema)))


def as_csv(header, rows, **how):
    csv.writer(text := io.StringIO(), **how).writerows([header, *rows])
    return text.getvalue()


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.parquet", lambda columns: parquet(columns, row_group_size=4)),
        ("a.arrow", lambda columns: arrow(columns, height=4)),
        ("a.arrow", lambda columns: arrow(columns, stream=True, compression="zstd")),
    ],
)
def test_every_type_survives(machine, folder, name, write):
    files = {name: write(OF_EVERY_TYPE | {"embedding": list(ROWS)})}
    table = table_of(machine, folder, files, ",".join(OF_EVERY_TYPE))
    assert table.schema.types == [column.type for column in OF_EVERY_TYPE.values()]
    assert table.to_pydict() == pa.table(OF_EVERY_TYPE).to_pydict()


def test_a_column_can_be_renamed_and_taken_from_a_struct(machine, folder):
    files = {"a.parquet": parquet({"meta": OF_EVERY_TYPE["meta"], "label": list("abcdef"), "embedding": list(ROWS)})}
    table = table_of(machine, folder, files, "meta.url, topic=label")
    assert table.to_pydict() == {"meta.url": [f"u{row}" for row in range(6)], "topic": list("abcdef")}


def test_shards_agree_on_a_type(machine, folder):
    one = {"id": pa.array([1, 2, 3], pa.int8()), "note": pa.nulls(3), "kind": pa.array(list("aba")).dictionary_encode()}
    two = {"id": [2**40, 5, 6], "note": list("xyz"), "kind": pa.array(list("cca")).dictionary_encode()}
    files = {"a.parquet": parquet(one | {"v": list(ROWS[:3])}), "b.parquet": parquet(two | {"v": list(ROWS[3:])})}
    table = table_of(machine, folder, files, "id,note,kind")
    wanted = {"id": [1, 2, 3, 2**40, 5, 6], "note": [None] * 3 + list("xyz"), "kind": list("abacca")}
    assert table.to_pydict() == wanted


def test_polars_views_of_text_are_kept(machine, folder):
    files = {"a.arrow": arrow({"text": pa.array(TEXTS, pa.string_view()), "embedding": list(ROWS)})}
    assert table_of(machine, folder, files, "text")["text"].to_pylist() == TEXTS


def test_a_kept_column_of_numbers_is_no_coordinate(machine, folder):
    columns = {"year": [1990, 1991, 1992, 1993, 1994, 1995]} | {f"c{axis}": ROWS[:, axis] for axis in range(4)}
    assert table_of(machine, folder, {"a.parquet": parquet(columns)}, "year")["year"].to_pylist() == columns["year"]


@pytest.mark.parametrize("how", [{}, {"delimiter": "\t"}, {"delimiter": ";", "lineterminator": "\n"}])
@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz"])
def test_a_text_tables_fields_stay_as_they_were_written(machine, folder, name, how):
    codes = ["007", "8", "9", "10", "11", "12"]
    rows = [[row, code, text, *point] for row, (code, text, point) in enumerate(zip(codes, TEXTS, ROWS, strict=True))]
    text = as_csv(["id", "code", "text", *"abcd"], rows, **how).encode()
    table = table_of(machine, folder, {name: gzip.compress(text) if "gz" in name else text}, "id,code,text")
    assert table.to_pydict() == {"id": list(range(6)), "code": codes, "text": TEXTS}


def test_a_large_text_table_is_cut_anywhere(machine, folder):
    points = np.arange(60_000.0).reshape(-1, 2)
    texts = [f'{row}\n"' * (row % 40) + "." for row in range(len(points))]
    ids = [*map(str, range(len(points) - 1)), "last"]  # only one rank sees that these are no numbers
    text = as_csv(
        ["id", "text", "a", "b"], ([*fields, *point] for *fields, point in zip(ids, texts, points, strict=True))
    )
    assert table_of(machine, folder, {"a.csv": text}, "id,text", points).to_pydict() == {"id": ids, "text": texts}


def test_a_csv_with_a_column_of_vectors(machine, folder):
    text = as_csv(["text", "embedding"], ([text, point.tolist()] for text, point in zip(TEXTS, ROWS, strict=True)))
    assert table_of(machine, folder, {"a.csv": text}, "text")["text"].to_pylist() == TEXTS


@pytest.mark.parametrize("name", ["a.jsonl", "a.json"])
def test_the_fields_of_json(machine, folder, name):
    records = [
        {"id": 2**53 + row, "text": text, "meta": {"tags": ["t"] * row}, "odd": [1, "a"][row % 2], "embedding": point}
        for row, (text, point) in enumerate(zip(TEXTS, ROWS.tolist(), strict=True))
    ]
    records[4]["rare"] = 0.5
    text = "\n".join(map(json.dumps, records)) if name == "a.jsonl" else json.dumps(records)
    assert table_of(machine, folder, {name: text}, "id,text,meta,odd,rare").to_pydict() == {
        "id": [2**53 + row for row in range(6)],
        "text": TEXTS,
        "meta": [record["meta"] for record in records],
        "odd": ["1", "a"] * 3,
        "rare": [None, None, None, None, 0.5, None],
    }


def test_datasets_beside_the_points(machine, folder):
    datasets = {
        "points": ROWS,
        "id": np.arange(6, dtype=">i2"),
        "text": np.array(TEXTS, h5py.string_dtype()),
        "code": np.array([b"a", b"bb"] * 3),
        "box": np.arange(12).reshape(6, 2),
    }
    table = table_of(machine, folder, {"a.h5": hdf5(datasets)}, "id,text,code,box")
    wanted = {"id": list(range(6)), "text": TEXTS, "code": ["a", "bb"] * 3, "box": datasets["box"].tolist()}
    assert table.to_pydict() == wanted


def test_a_virtual_dataset_of_text_and_one_whose_source_is_missing(machine, folder):
    texts = np.array(TEXTS, h5py.string_dtype())
    with h5py.File(image := io.BytesIO(), "w") as file:
        file["points"] = ROWS
        file["stored/text"] = texts
        for name, source in (("text", "."), ("lost", "missing.h5")):
            layout = h5py.VirtualLayout(texts.shape, texts.dtype)
            layout[:] = h5py.VirtualSource(source, "stored/text", texts.shape, texts.dtype)
            file.create_virtual_dataset(name, layout)
    assert table_of(machine, folder, {"a.h5": image.getvalue()}, "text")["text"].to_pylist() == TEXTS
    with pytest.raises(InputError, match=r"missing.h5.*is missing"):
        kept_of(machine, folder, {}, "lost")


def test_the_columns_of_an_anndatas_frame(machine, folder):
    datasets = {"X": ROWS, "obs/kind/codes": np.array([0, 1, -1] * 2, np.int8), "obs/kind/categories": [b"T", b"B"]}
    table = table_of(machine, folder, {"a.h5": hdf5(datasets)}, "kind", dataset="X")
    assert table["kind"].to_pylist() == ["T", "B", None] * 2


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"a.parquet": parquet({"key": TEXTS, "v": list(ROWS)})}, "has no column 'id' to keep. Its columns are 'key'"),
        ({"a.csv": "a,b\n1,2\n3,4\n"}, "'id'"),
        ({"a.jsonl": '{"v": [1, 2]}\n{"v": [3, 4]}'}, "has no field 'id'"),
        ({"a.h5": hdf5({"points": ROWS})}, "has no dataset 'id'"),
        ({"a.h5": hdf5({"points": ROWS, "id": np.arange(5)})}, "the points have 6 rows"),
        ({"a.npy": npy(ROWS)}, "has no columns to keep"),
        (
            {
                "a.parquet": parquet({"id": [1], "v": list(ROWS[:1])}),
                "b.parquet": parquet({"id": ["x"], "v": list(ROWS[:1])}),
            },
            "the types int64 and string",
        ),
    ],
)
def test_a_column_that_cannot_be_kept_is_refused(machine, folder, files, words):
    with pytest.raises(InputError, match=words):
        kept_of(machine, folder, files, "id")


@pytest.mark.parametrize("keep", ["", "a,,b", "a=", "id,ID"])
def test_a_malformed_list_is_refused(keep):
    with pytest.raises(InputError, match="--keep"):
        Options(keep=keep)


def test_the_join_gives_any_rows_in_any_order_in_small_windows(machine, folder, layout, monkeypatch):
    random = np.random.default_rng(0)
    texts = ["x" * size + str(row) for row, size in enumerate(random.integers(300, size=3000))]
    texts[5] = "larger than a window" * 20_000
    columns = {name: column.take(np.arange(3000) % 6) for name, column in OF_EVERY_TYPE.items()} | {"text": texts}
    files = {"a.parquet": parquet(columns | {"embedding": list(np.ones((3000, 2)))}, row_group_size=700)}
    kept, _ = kept_of(machine, folder, files, ",".join(columns))
    wanted = np.append(random.permutation(3000), random.integers(10, size=50))
    monkeypatch.setattr(Budget, "batch_bytes", 256 * KIB)
    batches = list(Join(machine, kept).batches(split(wanted, layout)[:, None]))
    assert len(batches) > 3
    assert joined(batches, kept.schema).to_pydict() == pa.table(columns).take(wanted).to_pydict()
