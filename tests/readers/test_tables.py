"""Tables and folders whose files, rows or columns are not simply the points."""

import json
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from mpimst.base.errors import InputError
from mpimst.readers.text import pieces
from tests.readers.files import arrow, bins, json_lines, npy, parquet, read, read_and_tell, table, vecs, zipped
from tests.support import ROOT, once

pytestmark = pytest.mark.mpi

FAULTS = ROOT / "tests/samples/faults"
ROWS = np.random.default_rng(0).integers(-30, 30, size=(12, 3)).astype(np.float32) / 4
TOP, BOTTOM = np.split(ROWS, 2)


def columns(rows, **more):
    return more | dict(zip("xyz", rows.T, strict=True))


def part(rows):
    return parquet(columns(rows))


def delta_log(*commits):
    """Each commit is a list of actions."""
    return {f"_delta_log/{number:020}.json": json_lines(actions) for number, actions in enumerate(commits)}


def iceberg_metadata(*current_files, schemas=((1, 2, 3),), delete_files=0):
    totals = {
        "total-data-files": str(len(current_files)),
        "total-files-size": str(sum(map(len, current_files))),
        "total-delete-files": str(delete_files),
    }
    return json.dumps(
        {
            "current-snapshot-id": 7,
            "snapshots": [{"snapshot-id": 7, "summary": totals}, {"snapshot-id": 8, "summary": {}}],
            "current-schema-id": len(schemas) - 1,
            "schemas": [{"schema-id": at, "fields": [{"id": id} for id in ids]} for at, ids in enumerate(schemas)],
        }
    )


def below(prefix, files):
    return {f"{prefix}/{name}": content for name, content in files.items()}


PARTS = {"k=1/a.parquet": part(TOP), "k=2/b.parquet": part(BOTTOM)}
ADDED = [{"add": {"path": name}} for name in PARTS]
DELTA = PARTS | delta_log(ADDED)
ICEBERG = below("data", PARTS) | {"metadata/v9.metadata.json": iceberg_metadata(*PARTS.values())}
HUDI = {
    "k=1/f1-0_0-1-1_20240301080000000.parquet": part(TOP),
    "k=2/f2-0_0-1-1_20240301080000000.parquet": part(BOTTOM),
    ".hoodie/timeline/20240301080000000_20240301080000900.commit": "",
}


@pytest.mark.parametrize(
    ("files", "name", "wanted"),
    [
        (DELTA, ".", ROWS),
        (DELTA, "k=2", BOTTOM),
        (PARTS | delta_log(ADDED, [{"remove": {"path": "k=1/a.parquet"}}]), "k=2", BOTTOM),
        (DELTA | {"export/c.parquet": part(TOP)}, "export", TOP),
        (ICEBERG, ".", ROWS),
        (ICEBERG, "data", ROWS),
        (ICEBERG, "data/k=1", TOP),
        (HUDI, ".", ROWS),
        (HUDI, "k=2", BOTTOM),
        (HUDI | {"export/c.parquet": part(TOP)}, "export", TOP),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_table_whose_files_are_all_current_is_read(machine, folder, files, name, wanted):
    assert np.array_equal(read(machine, folder, files, name), wanted)


STALE = {
    "Delta, removed": PARTS | delta_log(ADDED, [{"remove": {"path": "k=1/a.parquet"}}]),
    "Delta, uncommitted": DELTA | {"k=1/c.parquet": part(TOP)},
    "Delta, lost": PARTS | delta_log([*ADDED, {"add": {"path": "k=1/c.parquet"}}]),
    "Delta, deleted": PARTS | delta_log(ADDED, [{"add": {"path": "k=1/a.parquet", "deletionVector": {"size": 1}}}]),
    "Delta, checkpoint": DELTA | {"_delta_log/10.checkpoint.parquet": ""},
    "Iceberg, replaced": ICEBERG | {"metadata/v10.metadata.json": iceberg_metadata(part(BOTTOM))},
    "Iceberg, deleted": ICEBERG | {"metadata/v10.metadata.json": iceberg_metadata(*PARTS.values(), delete_files=1)},
    "Iceberg, dropped": ICEBERG
    | {"metadata/v10.gz.metadata.json": zipped(iceberg_metadata(*PARTS.values(), schemas=[(1, 2, 3), (1, 2)]))},
    "Hudi, rewritten": HUDI | {"k=1/f1-0_0-2-2_20240301080000000.parquet": part(TOP)},
    "Hudi, uncommitted": HUDI | {"k=1/f3-0_0-2-2_20240302080000000.parquet": part(TOP)},
    "Hudi, overwritten": HUDI | {".hoodie/20240302080000000.replacecommit": ""},
    "Hudi, merged on read": HUDI | {"k=1/.f1-0_20240301080000000.log.1_0-2-2": ""},
    "Paimon, any": PARTS | {"schema/schema-0": "{}", "snapshot/snapshot-1": "{}"},
    "DuckLake, any": {"k=1/ducklake-0198c0de-1c2b-7a3e-9f00-5d6e7f801234.parquet": part(TOP)},
}


@pytest.mark.parametrize("case", STALE)
def test_any_other_table_is_refused_at_every_depth(machine, folder, case):
    kind = case.split(",")[0]
    inside = ["2024/data", "2024/data/k=1"] if kind == "Iceberg" else [".", "2024/k=1"]
    for name in ("2024", *inside):
        with pytest.raises(InputError, match=f"{kind} table, .* Export it as Parquet: .*points"):
            read(machine, folder, below("2024", STALE[case]), name)


@pytest.mark.parametrize(("name", "kind"), [("hudi", "Hudi"), ("iceberg", "Iceberg"), ("iceberg/data", "Iceberg")])
def test_a_sample_that_was_written_twice_is_refused(machine, name, kind):
    with pytest.raises(InputError, match=f"{kind} table"):
        read(machine, FAULTS, {}, name)


def test_a_file_of_a_table_is_read_if_it_is_named(machine):
    assert len(read(machine, FAULTS, {}, "iceberg/data/00000-0-new.parquet")) == 4


WRITERS = {
    "a.parquet": parquet,
    "a.arrow": arrow,
    "a.csv": lambda data: table([list(data), *pd.DataFrame(data).itertuples(index=False)]),
    "a.jsonl": lambda data: pd.DataFrame(data).to_json(orient="records", lines=True),
}


@pytest.mark.parametrize("name", WRITERS)
def test_partition_keys_in_the_files_are_no_coordinates(machine, folder, name):
    write = WRITERS[name]
    files = {
        f"Year=1999/rate=0.1/{name}": write(columns(TOP, year=[1999] * 6, rate=np.full(6, 0.1, np.float32))),
        f"Year=2021/rate=2/{name}": write(columns(BOTTOM, year=[2021] * 6, rate=np.full(6, 2, np.float32))),
    }
    rows, about = read_and_tell(machine, folder, files)
    assert np.array_equal(rows, ROWS)
    assert about.endswith("left out columns 'year', 'rate'")
    assert np.array_equal(read(machine, folder, {}, *files), ROWS)
    assert read(machine, folder, {}, "Year=2021", columns="year").tolist() == [[2021]] * 6


@pytest.mark.parametrize("name", WRITERS)
def test_a_folder_that_is_merely_named_like_a_column_takes_none_away(machine, folder, name):
    assert np.array_equal(read(machine, folder, {f"z=3/{name}": WRITERS[name](columns(ROWS))}), ROWS)


FRAME = pd.DataFrame(columns(ROWS))
SHUFFLED = np.random.default_rng(1).permutation(len(ROWS))
INDEXES = {
    "named": pd.Index(SHUFFLED * 100, name="sku"),
    "unnamed": pd.Index(SHUFFLED),
    "two levels": pd.MultiIndex.from_arrays([SHUFFLED, SHUFFLED / 2]),
}


@pytest.mark.parametrize("index", INDEXES)
def test_a_declared_index_is_no_coordinate(machine, folder, index):
    frame = FRAME.set_axis(INDEXES[index])
    files = {
        "a.json": frame.to_json(orient="table"),
        "b.parquet": frame.to_parquet(),
        "c.arrow": arrow(pa.Table.from_pandas(frame)),
    }
    for name, content in files.items():
        assert np.array_equal(read(machine, folder, {name: content}, name), ROWS), name


def test_a_declared_index_can_be_chosen(machine):
    assert read(machine, FAULTS, {}, "named-index.json", columns="sku").ravel().tolist() == [700, 20, 310, 5]


def embeddings(rows, order=None):
    order = range(len(rows)) if order is None else map(int, order)
    return [{"object": "embedding", "index": index, "embedding": rows[index].tolist()} for index in order]


def answer(request, rows, order=None):
    return {"custom_id": request, "response": {"status_code": 200, "body": {"data": embeddings(rows, order)}}}


def answers(order):
    return [answer(f"request-{row}", ROWS[row : row + 1]) for row in order]


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "LEAST_PIECE", 50)


IN_ORDER = {
    "response.json": json.dumps({"data": embeddings(ROWS, SHUFFLED)}),
    "bare.json": json.dumps({"data": [{"embedding": ROWS[at].tolist(), "index": at} for at in SHUFFLED.tolist()]}),
    "responses.json": json.dumps([{"data": embeddings(half, range(5, -1, -1))} for half in (TOP, BOTTOM)]),
    "responses.jsonl": json_lines({"data": embeddings(half, range(5, -1, -1))} for half in (TOP, BOTTOM)),
    "joined.jsonl": json_lines(embeddings(TOP) + embeddings(BOTTOM)),
    "batch.jsonl": json_lines([answer("r-9", TOP, [1, 0, 2, 5, 4, 3]), answer("r-10", BOTTOM)]),
    "two jobs.jsonl": json_lines(answer(f"r-{row % 6}", ROWS[row : row + 1]) for row in range(12)),
    "unnumbered.jsonl": json_lines([answer("f3a9", TOP), answer("0b1c", BOTTOM)]),
    "a frame.json": pd.DataFrame({"embedding": ROWS.tolist()}, SHUFFLED).to_json(orient="table"),
    "a frame.jsonl": json_lines({"index": int(SHUFFLED[at]), "embedding": ROWS[at].tolist()} for at in range(12)),
}


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize("name", IN_ORDER)
def test_embeddings_come_in_the_order_of_their_texts(machine, folder, name):
    assert np.array_equal(read(machine, folder, {name: IN_ORDER[name]}), ROWS)


OUT_OF_ORDER = {
    "it's a batch.jsonl": json_lines(answers(SHUFFLED)),
    "batch.json": json.dumps(answers(SHUFFLED)),
    "data.json": json.dumps(embeddings(ROWS, SHUFFLED)),
    "data.jsonl.gz": zipped(json_lines(embeddings(ROWS, np.roll(range(12), 1)))),
    "bedrock.jsonl": json_lines(
        {"recordId": f"ID{row:04}", "modelOutput": {"embedding": ROWS[row].tolist()}} for row in SHUFFLED
    ),
}


@pytest.mark.parametrize("name", OUT_OF_ORDER)
def test_output_that_is_out_of_order_is_refused_with_a_recipe_that_works(machine, folder, name):
    with pytest.raises(InputError, match="is out of order") as refusal:
        read(machine, folder, {name: OUT_OF_ORDER[name]}, name)
    if shutil.which("jq"):
        recipe = re.search("gzip -dcf .*", str(refusal.value))[0]
        assert once(lambda: subprocess.run(recipe, shell=True, cwd=folder).returncode) == 0
        assert np.array_equal(read(machine, folder, {}, "sorted.jsonl"), ROWS)


@pytest.mark.usefixtures("small_pieces")
def test_two_swapped_lines_are_seen_wherever_the_file_is_cut(machine, folder):
    for row in range(len(ROWS) - 1):
        order = list(range(len(ROWS)))
        order[row : row + 2] = row + 1, row
        with pytest.raises(InputError, match=f"custom_id 'request-{row + 1}' comes before 'request-{row}'"):
            read(machine, folder, {"a.jsonl": json_lines(answers(order))})


BENCHMARKS = {
    "whole": {"base1b.fbin": bins(ROWS), "testQuery10K.fbin": bins(TOP), "gt100-heldout.30K.fbin": bins(TOP)},
    "cropped": {"base.1B.fbin.crop_nb_12": bins(ROWS), "query.learn.50M.fbin": bins(TOP), "deep-10M": b"\0"},
    "with its old header": {"base.1B.fbin.crop_nb_12": bins(ROWS.repeat(2, 0))[:8] + ROWS.tobytes()},
    "cuVS": {"a.base.fbin": bins(ROWS), "a.query.fbin": bins(TOP), "a.groundtruth.distances.fbin": bins(TOP)},
    "TEXMEX": {"s_base.fvecs": vecs(ROWS), "s_learn.fvecs": vecs(TOP), "s_query.fvecs": vecs(TOP), "gt.npy": npy(TOP)},
    "shards": {"base-0.fbin": bins(TOP), "base-1.fbin": bins(BOTTOM), "queries.fbin": bins(TOP)},
    "only queries": {"query-0.fbin": bins(TOP), "query-1.fbin": bins(BOTTOM)},
}


@pytest.mark.parametrize("layout", BENCHMARKS)
def test_a_benchmarks_folder_gives_its_base_set(machine, folder, layout):
    assert np.array_equal(read(machine, folder, BENCHMARKS[layout]), ROWS)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"base.1B.fbin.crop_nb_6": bins(TOP), "base.1B.fbin.crop_nb_12": bins(ROWS)}, "may hold the same points"),
        ({"base.1M.fbin": bins(TOP), "base.10M.fbin": bins(ROWS)}, "may hold the same points"),
        ({"base.1B.fbin.part": bins(ROWS), "query.fbin": bins(TOP)}, "may be in .*part or in .*query.fbin"),
        ({"base.1B.fbin.crop_nb_12": bins(ROWS)[:-4], "query.fbin": bins(TOP)}, "is truncated"),
    ],
)
def test_a_benchmarks_folder_without_one_base_set_is_refused(machine, folder, files, message):
    with pytest.raises(InputError, match=message):
        read(machine, folder, files)
