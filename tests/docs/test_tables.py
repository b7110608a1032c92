"""The pages' tables of figures are what benchmarks/tables.py makes of the recorded CSV files."""

import shutil

import pytest
import tables
from jobs import read_table, record, write_table

PAGE = "Before.\n\n<!-- table: paper -->\n| stale |\n<!-- end of table -->\n\nAfter.\n"


@pytest.fixture
def docs(tmp_path, monkeypatch):
    """A copy of docs/, from which the tables are made."""
    copy = shutil.copytree(tables.DOCS, tmp_path / "docs")
    monkeypatch.setattr(tables, "DOCS", copy)
    return copy


@pytest.mark.parametrize("path", tables.pages(), ids=lambda path: path.name)
def test_a_page_agrees_with_the_recorded_figures(path):
    page = path.read_text(encoding="utf-8")
    assert page.count("<!-- table") == page.count("<!-- end of table -->")
    assert tables.rewritten(page) == page, "run benchmarks/tables.py"


def test_a_changed_figure_changes_its_page(docs):
    rows = read_table(docs / "benchmark.csv")
    rows[0]["seconds"] = 987.6
    write_table(docs / "benchmark.csv", rows)
    page = (docs / "performance.md").read_text(encoding="utf-8")
    assert "987.6" not in page
    assert "987.6" in tables.rewritten(page)


def test_only_the_block_is_rewritten_and_a_name_stays_text(docs):
    run = {"data": "a|<b>", "n": 5000, "d": 8, "run": "paper", "ranks": 2}
    write_table(docs / "paper.csv", [run | {"tree": 1.1, "tour": 1.5, "rounds": 1200, "seconds": 3}])
    assert tables.rewritten(PAGE) == PAGE.replace(
        "| stale |\n",
        "| a\\|\\<b\\>, 5,000 x 8 | tree ÷ exact | tour ÷ exact tree | rounds | seconds | ranks |\n"
        "|---|---|---|---|---|---|\n"
        "| `--paper` | 1.1000 | 1.500 | 1,200 | 3.0 | 2 |\n",
    )


def test_a_run_that_is_measured_again_replaces_its_row(tmp_path):
    path = tmp_path / "runs.csv"
    for data, seconds in (("=a", 1), ("b", 2), ("=a", 3)):
        record(path, {"data": data, "ranks": 2, "seconds": seconds}, key=("data", "ranks"))
    assert path.read_text() == "data,ranks,seconds\n'=a,2,3\nb,2,2\n"
