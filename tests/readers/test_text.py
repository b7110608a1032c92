"""Tables as people save them, word vectors and TSPLIB."""

import csv
import io

import numpy as np
import pytest
from hypothesis import strategies as st

from mpimst.base.errors import InputError
from mpimst.readers.text import lines as lines_module
from mpimst.readers.text import pieces
from tests.readers.files import lines, read, read_and_tell, tsplib, zipped
from tests.support import for_all

pytestmark = pytest.mark.mpi

ROWS = np.random.default_rng(0).normal(size=(30, 3)) * 100
BODY, NAMED = lines(ROWS), "name,x,y,z\n" + lines(ROWS, before="Zoë № {0},")
WORDS = ["the", ",", '"', "#", "1990", ";", "#tag", "a\u00a0b", "%", '"so'] * 3
VECTORS = "".join(f"{word} {line}" for word, line in zip(WORDS, lines(ROWS, " ").splitlines(True), strict=True))


def with_commas(text):
    return text.replace(".", ",")


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    """So that lines straddle blocks and pieces."""
    monkeypatch.setattr(pieces, "LEAST_PIECE", 50)
    monkeypatch.setattr(lines_module, "BLOCK", 300)


GOOD = {
    "plain": BODY,
    "no last newline": BODY[:-1],
    "header": "x,y,z\n" + BODY,
    "tabs": "x\ty\tz\n" + lines(ROWS, "\t"),
    "spaces": lines(ROWS, "   ", "  ", " \n"),
    "bars": lines(ROWS, "|"),
    "comma and space": "x, y, z\n" + lines(ROWS, ", "),
    "crlf": lines(ROWS, end="\r\n"),
    "cr": lines(ROWS, end="\r"),
    "cr cr lf": lines(ROWS, end="\r\r\n"),
    "utf-8 mark": BODY.encode("utf-8-sig"),
    "utf-16": NAMED.encode("utf-16"),
    "utf-16 big-endian, unmarked": NAMED.encode("utf-16-be"),
    "utf-32": NAMED.encode("utf-32"),
    "code page": NAMED.encode("cp1251", "replace"),
    "gzip": zipped(NAMED.encode("utf-16")),
    "decimal commas": "x;y;z\n" + with_commas(lines(ROWS, ";")),
    "decimal commas and tabs": with_commas(lines(ROWS, "\t")),
    "decimal commas and spaces": with_commas(lines(ROWS, " ")),
    "quoted decimal commas": with_commas(lines(ROWS, '","', '"', '"\n')),
    "excel's hint": "sep=;\nx;y;z\n" + lines(ROWS, ";"),
    "comments": '# made in 2024, "by hand\n% 1,2,3\n' + lines(ROWS, end="\n# 4,5,6\n"),
    "title": "Survey 2024\n\nSite:,12\nx,y,z\n" + BODY,
    "padded title": "Survey,,\n,,\nx,y,z\n" + BODY + ",,\n,,\n",
    "title and no header": "Some points\n" + BODY,
    "title and spaces": "Survey of points, 2024 edition\nx y z\n" + lines(ROWS, " "),
    "blank rows": "\n \n" + lines(ROWS, end="\n\n") + "\x1a",
    "trailing commas": "x,y,z,\n" + lines(ROWS, end=",\n"),
    "trailing commas in the rows only": "x,y,z\n" + lines(ROWS, end=",\n"),
    "pandas": ",0,1,2\n" + lines(ROWS, before="{0},"),
    "pandas without its index": "0,1,2\n" + BODY,
    "pandas with names for an index": ",0,1,2\n" + lines(ROWS, before="row {0},"),
    "pandas twice": ",Unnamed: 0,x,y,z\n" + lines(ROWS, before="{0},{0},"),
    "R": '"x" "y" "z"\n' + lines(ROWS, " ", '"{1}" '),
    "ids and labels": "ID,x,y,z,label\n" + lines(ROWS, before="{0}7,", end=",3\n"),
    "names in a comment": "# id,x,y,z\n" + lines(ROWS, before="{0},"),
    "a comment that fits": "# a first class\n" + lines(ROWS, " "),
    "years": "name,2001,2002,2003\n" + lines(ROWS, before="a,"),
    "names": NAMED,
    "quoted names": lines(ROWS, before='"Doe, ""J""; {0}",'),
    "names in another script": lines(ROWS, before="点 {0},"),
    "names with another separator": lines(ROWS, before="a;1;b,"),
    "names with spaces and tabs": lines(ROWS, "\t", "Item {0}\t"),
    "names like comments": "# colours\n" + lines(ROWS, before="#ff00{0:02},"),
    "dates": "day,x,y,z\n" + lines(ROWS, before="2024-01-{1:02},"),
    "dates with dots": "day,x,y,z\n" + lines(ROWS, before="{1:02}.01.2024,"),
    "dates with dots, and decimal commas": with_commas(lines(ROWS, ";", "{1}_1_24;")).replace("_", "."),
    "minus signs": BODY.replace("-", "\N{MINUS SIGN}"),
    "glove": VECTORS,
    "word2vec": "30 3\n" + VECTORS.replace("\n", " \n"),
    "word2vec of numbers": "30 3\n" + lines(ROWS, " ", "{0} "),
    "tsplib": tsplib(ROWS, "EUC_3D"),
    "tsplib, gzipped, with more": zipped(tsplib(ROWS, "EUC_3D", after="DEMAND_SECTION\n1 0\nEOF\n")),
    "tsplib without its end": tsplib(ROWS, "EUC_3D", after="").replace("\n", "\r\n"),
}


@pytest.mark.parametrize("form", GOOD)
def test_a_form_gives_the_values(machine, folder, form):
    assert np.array_equal(read(machine, folder, {"a.txt": GOOD[form]}), ROWS)


@pytest.mark.parametrize(
    ("text", "options", "wanted"),
    [
        ("5", {}, [[5]]),
        ("x\n0\n1.5\n", {}, [[0], [1.5]]),
        ("0\n1\n2\n", {}, [[0], [1], [2]]),
        ("0,1\n2,3\n", {}, [[0, 1], [2, 3]]),
        ("x,y\n1,2", {}, [[1, 2]]),
        ("a,b\nTrue,False\nFALSE,1\n", {}, [[1, 0], [0, 1]]),
        ("1e100,1E-100\n+.5,-5.\n", {}, [[1e100, 1e-100], [0.5, -5]]),
        ("t,k\n1700000000000000001,-2\n3,4\n", {}, [[1700000000000000001, -2], [3, 4]]),
        ("1,234;2\n3;4,567\n", {}, [[1.234, 2], [3, 4.567]]),
        ("0,1,2\n3,4,5\n", {"header": "no"}, [[0, 1, 2], [3, 4, 5]]),
        ("0,1,2\n3,4,5\n", {"header": "yes"}, [[3, 4, 5]]),
        ("x,1,2\n3,4,5\n6,7,8\n", {"header": "yes"}, [[3, 4, 5], [6, 7, 8]]),
        ("id,x,y,z\n1,2,,4\n", {"columns": "z, id"}, [[1, 4]]),
        ("# x y\n1 2\n", {"columns": "y"}, [[2]]),
        ("1,2,3,4,5\n", {"columns": "0,2-3"}, [[1, 3, 4]]),
        (",0,1\n0,1.5,2.5\n", {"columns": "1"}, [[2.5]]),
        ("größe;x\n1;2\n".encode("cp1252"), {"columns": "größe"}, [[1]]),
    ],
)
def test_small_tables(machine, folder, text, options, wanted):
    assert read(machine, folder, {"a.csv": text}, **options).tolist() == wanted


@pytest.mark.parametrize(
    ("form", "words"),
    [
        (
            "pandas",
            "text separated by commas, names on line 1; coordinates from columns '0', '1', '2'; left out column 0",
        ),
        ("ids and labels", "coordinates from columns 'x', 'y', 'z'; left out columns 'ID', 'label'"),
        (
            "decimal commas and tabs",
            "tabs, with decimal commas, no names, from line 1; coordinates from columns 0, 1, 2",
        ),
    ],
)
def test_it_says_what_it_took(machine, folder, form, words):
    assert read_and_tell(machine, folder, {"a.csv": GOOD[form]})[1].endswith(words)


def test_an_index_without_a_name_is_pointed_out(machine, folder):
    rows, about = read_and_tell(machine, folder, {"a.csv": lines(ROWS, before="{0},")})
    assert rows.shape == (30, 4)
    assert "column 0 counts the rows" in about


BAD = [
    ("x,y,z\n" + BODY + "1,,3\n", "line 32, column 'y' is empty"),
    (BODY + "\n# note\n1,2\n" + BODY, "line 33 has 2 fields, and the table has 3"),
    (BODY + "1,2,3,4\n", "line 31 has 4 fields"),
    ("1,2\n" + BODY, "line 1 has 2 fields"),
    ("5\n" + BODY, "line 1 has 1 field,"),
    ("1,2,3\n4,5\n", "line 2 has 2 fields"),
    (",2.5,3\n" + BODY, "line 1, column 0 is empty"),
    ("1,2x,3\n" + BODY, "line 1, column 1 is '2x', not a plain number"),
    ("Al,1%,2%,3%\n" + lines(ROWS, before="Bo,"), "line 1, column 1 is '1%'"),
    ("NA,NA,NA\n" + BODY, "line 1, column 0 is 'NA'"),
    ("name,x,y,z\nAl,,,\n" + lines(ROWS, before="Bo,"), "line 2, column 'x' is empty"),
    ("x,y\n" + "1,\n" * 500 + "2,3\n", "line 502, column 'y' holds something, and is empty above"),
    ("x,y\n1,nan\n2,nan\n", "line 2, column 'y' is 'nan'"),
    ("x,y\n1,5,2\n7,5,3\n", "line 1 has 2 names, and the rows have 3 fields"),
    (BODY + "#N/A,2,3\n", "line 31, column 0 is '#N/A'"),
    (BODY + "1,inf,3\n", "line 31, column 1 is 'inf'"),
    (BODY + "1,1e300,3\n", "line 31, column 1 is 1e300, beyond"),
    (BODY + "1,2,3\0\0\n", "is not text|line 31, column 2"),
    (BODY + "x,y,z\n" + BODY, "line 31, column 0 is 'x'"),
    (BODY + "1700000000000000001,2,3\n", "line 31, column 0 is 1700000000000000001, which float64 would round"),
    ("1700000000000000001\n" * 500 + "0.5\n", "line 501, column 0 is 0.5, and the rows above are all int64"),
    (lines(ROWS, end=",\n") * 20 + "1,2,3,4\n", "line 601, column 3 holds something"),
    (with_commas(lines(ROWS, ";")) + "1.234,5;2;3\n", "line 31, column 0 is '1.234,5', not a number with a decimal"),
    ("x\ty\n1,234\t5\n2,345\t6\n", "the comma in 1,234 may mark decimals or thousands"),
    ('x,y\n1,"1,234.5"\n2,"2,345.5"\n', "line 2, column 'y' is '1,234.5'"),
    (NAMED + '"two\nlines,1,2,3\n', "line 32 opens a quote and does not close it"),
    (NAMED + '"a,1,2,3\nb,1,2,3\nc",1,2,3\n', "line 32 opens a quote and does not close it"),
    (NAMED + '"a,1,2\n"b,1,2,3\n', "line 32 opens a quote and does not close it"),
    (NAMED + '"two\nlines",1,2,3\n' * 20 + "a,1,2\n", "line 72 has 3 fields"),
    ("0,1,2\n3,4,5\n", "line 1 may be a point or the columns' names. Use --header"),
    ("country,2001,2002\na,1.5,2.5\n", "line 1 may be a point or the columns' names"),
    (NAMED + "Total,1,2,3\n\n", "its last row holds totals"),
    ("x,y\n1,5 €\n2,6 €\n", "line 2, column 'y' is '5 €'"),
    ("some words\nand more\n", "has no column of plain numbers"),
    ("", "no rows"),
    ("x,y,z\n# nothing\n", "no rows"),
    ("31 3\n" + VECTORS, "its header claims 31 rows, and it holds 30"),
    (f"{10**20} 3\n" + VECTORS, "rows, and the limit is"),
    (zipped(BODY)[:-20], "is truncated"),
    (BODY.encode("utf-16")[:-1], "is damaged UTF-16"),
    (tsplib(ROWS[:, :2], "GEO"), "its EDGE_WEIGHT_TYPE is GEO"),
    ("DIMENSION: 2\nEDGE_WEIGHT_TYPE: EXPLICIT\nEDGE_WEIGHT_SECTION\n0 1\n1 0\n", "EDGE_WEIGHT_TYPE is EXPLICIT"),
    (tsplib(ROWS[:, :2], claimed=10**11), "its header claims 100,000,000,000 rows, and it holds 30"),
    (tsplib(ROWS), "line 7 has 4 fields, and the table has 3"),
]


@pytest.mark.parametrize(("text", "message"), BAD, ids=[message for _, message in BAD])
def test_a_flaw_is_an_error_with_its_line(machine, folder, text, message):
    with pytest.raises(InputError, match=f"a.csv: .*({message})"):
        read(machine, folder, {"a.csv": text}, "a.csv")


@pytest.mark.parametrize(
    ("columns", "message"),
    [("w", "has no column 'w'. Its columns are 0 to 3: 'name', 'x'"), ("2-4", "no column '2-4'"), ("x,1", "twice")],
)
def test_a_bad_choice_of_columns(machine, folder, columns, message):
    with pytest.raises(InputError, match=message):
        read(machine, folder, {"a.csv": NAMED}, columns=columns)


def test_a_line_past_the_limit(machine, folder, monkeypatch):
    monkeypatch.setattr(lines_module, "LONGEST_LINE", 1000)
    assert read(machine, folder, {"a.csv": "1,2\n" * 500 + "3," + "0" * 997 + "\n"}).shape == (501, 2)
    with pytest.raises(InputError, match="is longer than the limit of 1000 B"):
        read(machine, folder, {"a.csv": "1,2\n" * 500 + "3," + "0" * 998 + "\n"})


STYLES = st.fixed_dictionaries(
    {
        "n": st.integers(3, 40),
        "d": st.integers(1, 5),
        "seed": st.integers(0, 2**32),
        "separator": st.sampled_from(",;\t|"),
        "end": st.sampled_from(["\n", "\r\n", "\r"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "name": st.none() | st.text('ab1 ,;\t"é#', max_size=6),
        "header": st.booleans(),
        "commas": st.booleans(),
        "gzip": st.booleans(),
    }
)


def styled(style, spoil=None):
    """Random rows, their file, and the line of a cell that is replaced by the cells `spoil`."""
    random, text = np.random.default_rng(style["seed"]), io.StringIO(newline="")
    rows = random.normal(size=(style["n"], style["d"])) * 10.0 ** random.integers(-8, 8)
    writer = csv.writer(text, delimiter=style["separator"], lineterminator=style["end"], quoting=style["quoting"])
    name = [] if style["name"] is None else [f"p{style['name']}q"]
    victim, line = random.integers(1, len(rows)), None
    if style["header"]:
        writer.writerow(["who"] * len(name) + [f"x{column}" for column in range(style["d"])])
    for place, row in enumerate(rows.tolist()):
        text.write(random.choice(["", "", style["end"], f"# a remark{style['end']}"]))
        cells = [repr(value).replace(".", "," if style["commas"] and len(name + row) > 1 else ".") for value in row]
        if spoil is not None and place == victim:
            cells[-1:], line = spoil, text.getvalue().count(style["end"]) + 1
        writer.writerow(name + cells)
    return rows, (zipped if style["gzip"] else bytes)(text.getvalue().encode(style["encoding"])), line


def test_any_style_gives_the_values(machine, folder):
    def check(style):
        rows, content, _ = styled(style)
        assert np.array_equal(read(machine, folder, {"a.csv": content}), rows)

    for_all(STYLES, check)


def test_any_spoiled_cell_is_found_on_its_line(machine, folder):
    def check(example):
        _, content, line = styled(*example)
        with pytest.raises(InputError, match=rf"a.csv: line {line}\b"):
            read(machine, folder, {"a.csv": content})

    for_all(st.tuples(STYLES, st.sampled_from([[""], ["1x"], ["nan"], ["1", "2"]])), check)


def test_any_text_is_read_or_refused(machine, folder):
    def check(text):
        try:
            rows = read(machine, folder, {"a.csv": text}, "a.csv", header=[None, "yes", "no"][len(text) % 3])
        except InputError as error:
            rows = error
        assert "a.csv: " in str(rows) if isinstance(rows, InputError) else 0 < len(rows) <= len(text.splitlines())

    for_all(
        st.lists(st.sampled_from([*'0123\n\n\n,,;\t ."#-xé\r', "1.5", "True", "nan"]), max_size=30).map("".join), check
    )
