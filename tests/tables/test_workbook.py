import datetime
from decimal import Decimal

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from python_calamine import CalamineWorkbook

from pkm_dask.jobs.export import files
from tests.tables.support import RAW, labels_in


@pytest.mark.parametrize("command", [("export", "out.zarr"), ("predict", "out.zarr", "table.csv")])
def test_the_label_stands_beside_the_inputs_own_columns(run, table, command):
    run("fit", "table.csv", "-k", 3, *RAW, "--carry", "note", "-o", "out.zarr")
    for _ in range(2):
        run(*command, "--with", "*", "-o", "rows.xlsx")
    header, *rows = openpyxl.load_workbook("rows.xlsx").active.values
    assert header == (*table.columns, "label", "distance", "margin")
    columns = dict(zip(header, zip(*rows, strict=True), strict=True))
    assert list(columns["label"]) == labels_in("out.zarr").tolist()
    for name in ("customer", "plan", "spend", "région"):
        assert list(columns[name]) == table[name].astype(object).where(table[name].notna(), None).tolist()


def test_text_stays_text_and_nothing_loses_a_digit(run):
    texts = [
        "=1+1",
        "007",
        "{=A1}",
        "<r><t>x</t></r>",
        "https://example.org",
        "a\x07b",
        "_x0041_",
        " padded ",
    ]
    others = {
        "big": (2**62 + 1, str(2**62 + 1)),
        "exact": (Decimal("1234567890.123456789"), "1234567890.123456789"),
        "day": (datetime.date(2024, 2, 29),) * 2,
        "early": (datetime.date(1850, 1, 1), "1850-01-01"),
        "zoned": (datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC), "2024-01-01 00:00:00.000000Z"),
        "truth": (True, True),
        "list": (["a"], "['a']"),
    }
    columns = {name: [value] * len(texts) for name, (value, _) in others.items()}
    pq.write_table(pa.table({"x": np.arange(8.0), "=text": texts, **columns}), "table.parquet")
    run("fit", "table.parquet", "-k", 1, "--columns", "x", "-o", "out.zarr")
    run("export", "out.zarr", "--with", "*", "-o", "rows.xlsx")
    header, *rows = (
        CalamineWorkbook.from_path("rows.xlsx").get_sheet_by_index(0, load_merged_cells=False).to_python()
    )
    found = dict(zip(header, zip(*rows, strict=True), strict=True))
    assert list(found["=text"]) == texts
    assert {name: found[name][0] for name in others} == {name: shown for name, (_, shown) in others.items()}
    assert found["margin"][0] == "inf"
    assert not any(
        cell.data_type == "f" or cell.hyperlink
        for row in openpyxl.load_workbook("rows.xlsx").active
        for cell in row
    )


def test_a_table_too_long_for_a_sheet_is_refused_and_others_work_is_kept(run, table, monkeypatch, tmp_path):
    run("fit", "table.csv", "-k", 3, *RAW, "-o", "out.zarr")
    table.to_excel("mine.xlsx")
    assert "not a pkm-dask table" in run("export", "out.zarr", "-o", "mine.xlsx", status=2)
    monkeypatch.setattr(files, "_MOST_SHEET_ROWS", len(table) - 1)
    for command in (("export", "out.zarr"), ("predict", "out.zarr", "table.csv")):
        assert "a sheet holds 399" in (message := run(*command, "-o", "rows.xlsx", status=2))
        assert "writing" not in message
    assert not list(tmp_path.glob("*rows.xlsx*"))
    assert run("export", "out.zarr", "--sample", 9, "-o", "rows.xlsx")["n_samples"] == 9
    book = openpyxl.load_workbook("rows.xlsx")
    book.create_sheet("Pivot")
    book.save("rows.xlsx")
    assert "not a pkm-dask table" in run("export", "out.zarr", "--sample", 9, "-o", "rows.xlsx", status=2)
