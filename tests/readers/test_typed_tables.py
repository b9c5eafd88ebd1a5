"""Workbooks, Parquet, ARFF and arrays of records."""

import datetime
import decimal
import gzip

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pkm_dask.errors import InputError


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def test_a_sheet_with_a_title_text_numbers_dates_and_a_total(read, workbook):
    day = datetime.date(2024, 1, 31)
    rows = [
        [],
        [None, "Report 2024"],
        [None, "no", "x", "y", "day"],
        [None, 11, 1.234, "2,5", day],
        [],
        [None, 12, "0,5", 0.1, day],
        [None, "Total", 1.734, 2.6],
    ]
    found = read(workbook(notes=[["Made in 2024"]], data=rows), id="no")
    assert (found.names, found.rows) == (["x", "y"], [[1.234, 2.5], [0.5, 0.1]])
    assert found.whole("ids").tolist() == ["11", "12"]
    assert "row 7 ('Total" in found.warnings


@pytest.mark.parametrize(
    ("cell", "fault"), [("oops", "'oops' is not"), (True, "'True' is not"), (None, "the value is")]
)
def test_a_bad_cell_is_named_by_its_sheet_row(read, workbook, cell, fault):
    with pytest.raises(InputError, match=f"row 5, column y: {fault}"):
        read(workbook(data=[[], ["x", "y"], [1, 2], [3, 5], [4, cell]]))


def test_rival_sheets_are_listed(read, workbook):
    path = workbook(a=[[1, 5], [3, 4]], b=[[5, 1], [7, 8]])
    with pytest.raises(InputError, match=r"a \(2 rows\), b \(2 rows\). Choose one with --sheet"):
        read(path)
    assert read(path, sheet="b").rows == read(path, sheet="-1").rows == [[5, 1], [7, 8]]


def test_workbook_limits(read, workbook, monkeypatch):
    path = workbook(data=[[1, 5], [3, 4]])
    book = openpyxl.load_workbook(path)
    book["data"]["XFD1048576"].number_format = "0.0"
    book.save(path)
    assert read(path).rows == [[1, 5], [3, 4]]
    book["data"]["XFD1048576"] = 1
    book.save(path)
    with pytest.raises(InputError, match="column XFD and row 1048576, past the limit"):
        read(path)
    monkeypatch.setattr("pkm_dask.readers.limits.LOADED_BYTES", path.stat().st_size + 1)
    with pytest.raises(InputError, match="must be loaded whole"):
        read(path)


def test_parquet_types(read, tmp_path):
    frame = pd.DataFrame(
        {
            "a": np.array([1.5, 2.5], "float32"),
            "b": np.array([3, 4], "int16"),
            "zip": ["01234", "01234"],
            "kind": pd.Categorical(["u", None]),
            "when": pd.to_datetime(["2024-01-01"] * 2),
        },
        index=pd.Index([70, 90], name="person"),
    )
    frame.to_parquet(tmp_path / "t")
    found = read(tmp_path / "t", label="kind")
    assert (found.rows, found.dataset.dtype, found.labels) == ([[1.5, 3], [2.5, 4]], "float32", ["u", None])
    assert (found.dataset.id_name, found.whole("ids").tolist()) == ("person", [70, 90])
    assert "zip holds numbers" in found.warnings


def test_parquet_vectors_decimals_and_nulls(read, tmp_path):
    path = tmp_path / "t.parquet"
    amounts = [decimal.Decimal("1.25")] * 3
    pq.write_table(pa.table({"v": [[1.0, 2.0], None, [5.0, 6.0]], "d": amounts}), path, row_group_size=2)
    with pytest.raises(InputError, match=r"row 1 \(counting from 0\), column v\[0\]: the value is missing"):
        read(path)
    expected = [[1, 2, 1.25], [np.nan, np.nan, 1.25], [5, 6, 1.25]]
    np.testing.assert_array_equal(read(path, missing="drop").rows, expected)
    assert read(path, drop=("v",)).names == ["d"]
    pq.write_table(pa.table({"v": [[1.0, 2.0], [3.0]]}), path)
    with pytest.raises(InputError, match=r"row 1 .* a list of 1 numbers"):
        read(path)


def test_packed_parquet(read_text):
    assert read_text(gzip.compress(pd.DataFrame({"a": [1.5, 2.5]}).to_parquet())).rows == [[1.5], [2.5]]


ARFF = """% A comment
@RELATION plants
@attribute 'leaf length' REAL
@attribute count integer
@attribute grade {1, 2}
@attribute kind {'tall, thin', short}
@data
"""


@pytest.mark.parametrize(
    "rows",
    [
        "1.5,0,1,'tall, thin'\n% aside\n0,4,2,short\n",
        "1.5, 0, 1, 'tall, thin'\n\n0, 4, 2, 'short'",
        "{0 1.5}\n{1 4, 2 2, 3 short}\n",
    ],
)
def test_arff(read_text, rows):
    found = read_text(ARFF + rows, "plants.txt", label="kind")
    assert (found.names, found.rows) == (["leaf length", "count"], [[1.5, 0], [0, 4]])
    assert found.labels == ["tall, thin", "short"]
    assert "grade (categories)" in found.summary


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ARFF + "1,2,1,short\n1,?,1,short\n", "line 9, column count: the value is missing"),
        (ARFF + "{9 1}\n", "line 8 is not a sparse row"),
        (ARFF.replace("integer", "relational"), "line 4"),
        (ARFF[:50], "cut short|attribute"),
    ],
    ids=["missing", "sparse", "type", "truncated"],
)
def test_arff_faults(read_text, text, message):
    with pytest.raises(InputError, match=message):
        read_text(text, "plants.arff")


def test_an_array_of_records_is_a_table(read, tmp_path):
    records = np.array([("p", 1.5, 2), ("q", 2.5, 7)], [("name", "S4"), ("x", ">f4"), ("y", "i8")])
    np.save(tmp_path / "r.npy", records)
    found = read(tmp_path / "r.npy")
    assert (found.names, found.rows, found.whole("ids").tolist()) == (
        ["x", "y"],
        [[1.5, 2], [2.5, 7]],
        ["p", "q"],
    )


def test_gaps_in_a_lone_column_draw_a_warning(read, read_text, workbook):
    for found in (read_text("x\n\n1\n\n5\n\n"), read(workbook(data=[["x"], [], [1], [], [5]]))):
        assert found.rows == [[1], [5]]
        assert "2 empty rows skipped" in found.summary
        assert "write NA" in found.warnings
