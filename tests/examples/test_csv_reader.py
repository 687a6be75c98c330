import importlib
import math
from pathlib import Path

import numpy as np
import pytest

PLAIN = "site,depth,température\nA,1.5,-20.25\nB,1234.5,\nC,3,0.001\n"
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")
VALUES = [[1.5, -20.25], [1234.5, math.nan], [3, 0.001]]


@pytest.fixture
def reader(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    return importlib.import_module("csv_reader")


@pytest.mark.parametrize(
    "raw",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.encode("utf-16-be"),
        EUROPEAN.replace("\n", "\r\n").encode("cp1252"),
        EUROPEAN.replace("1234", "1.234").replace("\n", ";\n\n;;;\n").encode(),
        f"sep=;\nSurvey of 2020;;\n{EUROPEAN}Total;1239;-20\nSource: us\n".encode(),
        PLAIN.replace("1234.5,", '"1,234.5", NA').replace("-", "−").replace("\n", "\r").encode(),
        PLAIN.replace("site,", "").replace("0.001", "1E-3").encode(),
    ],
)
def test_ways_of_saving_give_the_same_table(reader, raw):
    sheet = reader.read_sheet(raw)
    np.testing.assert_array_equal(sheet.values, VALUES)
    assert (sheet.columns, sheet.rows) == (["depth", "température"], ["A", "B", "C"])


def test_bare_numbers_lose_no_row_or_column(reader):
    sheet = reader.read_sheet(b"4  2.5\n 3 1\n7 0\n")
    assert (sheet.values, sheet.rows) == ([[4, 2.5], [3, 1], [7, 0]], None)


def test_the_index_that_pandas_writes_is_no_feature(reader):
    sheet = reader.read_sheet(b",0,1\n0,5,6\n1,7,8\n2,9,1\n")
    assert (sheet.values, sheet.columns) == ([[5, 6], [7, 8], [9, 1]], ["0", "1"])


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (b"", "no columns"),
        (b"PK\x03\x04", "workbook"),
        (b"a,b\n", "no rows"),
        (b"a,b\n5,2\n\n3,4,5\n6,7\n", "Line 4 has 3 cells"),
        (b"a,b\n5,2\n3,4 kg\n", "Line 3, 'b': '4 kg'"),
        (b"a,b\n5,2\n3,inf\n", "Line 3, 'b': 'inf'"),
        (b"a;b\n5,5;2,5\n3.5;4\n", "Line 3, 'a': '3.5'"),
        (b"a;b\n1,234;2\n3;4\n", "1234 or 1.234"),
        (b"site,1990,1991,1992,1993\nA,4,2,3,1\nB,1,5,2,2\n", "header or data"),
    ],
)
def test_a_bad_file_is_named(reader, raw, message):
    with pytest.raises(reader.CsvError, match=message):
        reader.read_sheet(raw)


def test_options_settle_what_the_file_cannot(reader):
    raw = b"id;a;kind\n7;1,234;x\n8;3;y\n"
    sheet = reader.read_sheet(raw, decimal=",", row_names=False, drop=["kind"])
    assert sheet.values == [[7, 1.234], [8, 3]]


def test_what_is_left_out_is_reported(reader):
    sheet = reader.read_sheet(b"a,remark,b\n-,-,-\n5,fine,2\n3,,4\n")
    assert (sheet.values, sheet.columns) == ([[5, 2], [3, 4]], ["a", "b"])
    assert "'remark'" in sheet.notes[0]
    assert "no values: 2" in sheet.notes[1]


def test_written_text_is_no_formula(reader, tmp_path):
    reader.write_sheet(tmp_path / "out.csv", [["@a", "b"], ["=1+2", -1.5], ["-3", 2], ["x;=1", 3]])
    lines = (tmp_path / "out.csv").read_text(encoding="utf-8").splitlines()
    assert lines == ['"\'@a","b"', '"\'=1+2",-1.5', '"-3",2', '"x;=1",3']


def test_a_stray_byte_spoils_no_other_name(reader):
    sheet = reader.read_sheet(PLAIN.encode().replace(b"A", b"A\xff"))
    assert sheet.columns == ["depth", "température"] and "1 stray" in sheet.notes[0]
