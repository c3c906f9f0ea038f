import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchcal.core.errors import InputError
from torchcal.formats.tables.cells import column_dates
from torchcal.formats.tables.sheets import read_sheet, read_table, write_table
from torchcal.formats.text import read_bytes, read_text

CLEAN = "site,n,q\nSüd,0.03,1200.5\nNord,0.045,950\nOst,0.05,1.125\n"
EXPECTED = {"site": ["Süd", "Nord", "Ost"], "n": [0.03, 0.045, 0.05], "q": [1200.5, 950, 1.125]}
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


SPELLINGS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "code page": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", "  "),
    "grouping points": GERMAN.replace("1200", "1.200"),
    "grouping spaces": GERMAN.replace("1200", "1\xa0200"),
    "grouping commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "aligned": CLEAN.replace(",", "    "),
    "stray spaces": CLEAN.replace(",", " , "),
    "empty rows": "\n\n" + CLEAN.replace("\n", "\n,,\n\n"),
    "title": "Runs of May 2011\n\n" + CLEAN,
    "padded title": "Runs;;\n;;\n" + GERMAN,
    "title with commas": "Design, second try, final\n" + CLEAN,
    "details": "Exported,2024-05-01\nRows,3\n\n" + CLEAN,
    "comments": "# one\n# two, three\n" + CLEAN,
    "separator line": "sep=;\n" + GERMAN,
    "total": CLEAN + "Total,0.125,2151.625\n",
    "write.csv": '"","site","n","q"\n"1","Süd",0.03,1200.5\n"2","Nord",0.045,950\n3,Ost,.05,1.125',
    "write.table": '"site" "n" "q"\n"1" "Süd" 0.03 1200.5\n"2" "Nord" 0.045 950\n3 Ost 5e-2 1.125',
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "fence": f"```csv\n{CLEAN}```\n",
    "fortran": CLEAN.replace("0.045", "4.5D-02"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_table(saved, spelling):
    assert read_table(saved(SPELLINGS[spelling])).to_dict("list") == EXPECTED


def test_workbook_with_a_title_and_a_sheet_of_notes(tmp_path):
    with pd.ExcelWriter(tmp_path / "runs.xlsx") as book:
        pd.DataFrame({"notes": ["none"]}).to_excel(book, sheet_name="about", index=False)
        pd.DataFrame(EXPECTED).to_excel(book, sheet_name="runs", startrow=2, startcol=1)
        book.sheets["runs"]["A1"] = "Design"
    assert read_table(tmp_path / "runs.xlsx").to_dict("list") == EXPECTED


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("n\n0,5\n1,25\n", {"n": [0.5, 1.25]}),
        ("Title\nn\n0.5\n1.25\n", {"n": [0.5, 1.25]}),
        ("flow rate\n0.5\n1.25\n", {"flow rate": [0.5, 1.25]}),
        ('"n"\n"1" 0.5\n"2" 1.25\n', {"n": [0.5, 1.25]}),
        (",n\n0,0.5\n1,1.25\n", {"n": [0.5, 1.25]}),
        ("a,b\n1,2\n", {"a": [1], "b": [2]}),
        ("# a b\n1 2\n3 4\n", {"a": [1, 3], "b": [2, 4]}),
        ("#,a\n1,2\n3,4\n", {"#": [1, 3], "a": [2, 4]}),
        ("a,2020\n1,2\n3,4\n", {"a": [1, 3], "2020": [2, 4]}),
        ("run,n\n007,1\n010,2\n", {"run": ["007", "010"], "n": [1, 2]}),
        ("run,n\n1_2,1\n1_3,2\n", {"run": ["1_2", "1_3"], "n": [1, 2]}),
        ("event,group\nA1,A\nB1,B\n", {"event": ["A1", "B1"], "group": ["A", "B"]}),
        ("event\nBig one\nA\nB\n", {"event": ["Big one", "A", "B"]}),
        ("site,z\n#1,2\n#2,3\n", {"site": ["#1", "#2"], "z": [2, 3]}),
        ("x,z\nm,ft\n1,2\n3,4\n", {"x (m)": [1, 3], "z (ft)": [2, 4]}),
        ("m,n\n1,2\n3,4\n", {"m": [1, 3], "n": [2, 4]}),
        ("m\n1\n3\n", {"m": [1, 3]}),
        ("a;b\n1,125;2,250\n", {"a": [1.125], "b": [2.25]}),
        ('a,b\n1,"x, y; z"\n2,w\n', {"a": [1, 2], "b": ["x, y; z", "w"]}),
        ("a,b\n1,x; y\n2,w; v\n", {"a": [1, 2], "b": ["x; y", "w; v"]}),
    ],
)
def test_small_and_odd_tables(saved, text, expected):
    assert read_table(saved(text)).to_dict("list") == expected


def test_expected_names_settle_the_header(saved):
    sheet = read_sheet(saved("event,group\nIvan,A\nLee,B\n2011,C\n2012,C\n"), ["Event"])
    assert sheet.header == ["event", "group"]
    assert sheet.lines == [2, 3, 4, 5]


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("a\tb\n1\t1,234\n", r"line 2: '1,234' may be 1234 or 1.234"),
        ("a;b\n0,5;1.234\n", r"line 2: '1.234' may be 1234 or 1.234"),
        ("a,b\n1,2\n3,0,5\n4,5\n", "line 3 has 3 cells"),
        ("a b c\n1 2 3\n4 5\n", "line 3 has 2 cells"),
        ("a,a\n1,2\n", "2 columns named 'a'"),
        ("1,2\n3,4\n", "no header"),
        ('a,b\n1,"x\n2,y\n3,z\n4,w\n', "quotation mark"),
        ("", "empty"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "Save it as .xlsx"),
        (b"PK\x03\x04" + bytes(99), "damaged"),
        (bytes(range(256)), "no format"),
    ],
)
def test_doubtful_tables_are_refused(saved, contents, message):
    with pytest.raises(InputError, match=rf"run\.dat.*{message}"):
        read_table(saved(contents))


def test_one_stray_byte_does_not_spoil_utf8(saved):
    assert read_text(saved("Süd Brücke Köln Caf".encode() + b"\xe9")) == "Süd Brücke Köln Café"


def test_size_limit_holds_after_unzipping(saved):
    with pytest.raises(InputError, match="larger than 1 MB"):
        read_bytes(saved(gzip.compress(bytes(2**21))), 2**20)


@pytest.mark.parametrize("name", ["out.csv", "out.xlsx"])
def test_formulas_are_written_inert_and_read_back(tmp_path, name):
    frame = pd.DataFrame({"=name": ["=1+1", "@x", "-a", "'=b"], "n": [-1.5, 2, 3, 4]})
    write_table(frame, tmp_path / name)
    raw = (pd.read_csv if name.endswith("csv") else pd.read_excel)(tmp_path / name)
    assert raw["'=name"].str.startswith("'").all()
    assert read_table(tmp_path / name).to_dict("list") == frame.to_dict("list")


@given(st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 2), min_size=1, max_size=6))
def test_numbers_survive_a_round_trip(tmp_path_factory, rows):
    path = tmp_path_factory.mktemp("tables") / "numbers.csv"
    write_table(pd.DataFrame(rows, columns=["a", "b"]), path)
    np.testing.assert_array_equal(read_table(path), rows)


@pytest.mark.parametrize(
    "texts",
    [
        ("2011-09-03", "2011-09-13 06:00"),
        ("03/09/2011", "13/09/2011 06:00"),
        ("9/3/2011", "9/13/2011 6:00 AM"),
        ("03.09.2011", "13.09.2011 06:00:00"),
        ("2011/09/03", "2011/9/13 6:00"),
        ("3 Sep 2011", "September 13, 2011 06:00"),
        ("03-Sep-11", "13SEP2011 06:00"),
        ("2011-09-03T02:00+02:00", "2011-09-13T06:00Z"),
        ("2011-09-02 24:00", "2011-09-13 06:00"),
        ("20110903", "201109130600"),
    ],
)
def test_date_spellings(texts):
    expected = np.array(["2011-09-03", "2011-09-13T06"], dtype="datetime64[ms]")
    np.testing.assert_array_equal(column_dates(pd.Series(texts), "gauge"), expected)


def test_day_or_month_first_is_never_guessed():
    column = pd.Series(["01/02/2011", "02/02/2011"])
    with pytest.raises(InputError, match=r"'01/02/2011' may have the day.*date_format"):
        column_dates(column, "gauge")
    assert column_dates(column, "gauge", "%d/%m/%Y")[0] == np.datetime64("2011-02-01")
