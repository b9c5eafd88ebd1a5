"""--columns, and the warnings about what is or is not a feature."""

import datetime
import struct
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import pyxlsb
import xlwt

from pkm_dask.errors import InputError
from pkm_dask.readers.api import ingest

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.normal(size=(40, 4)).round(3), columns=["px_1", "px_2", "a,b", "z[m]"])


def saved(table, path):
    {".csv": table.to_csv, ".parquet": table.to_parquet}.get(path.suffix, table.to_excel)(path, index=False)
    return path


@pytest.mark.parametrize(
    ("items", "places"),
    [
        (["px_*"], [0, 1]),
        (["z[m]", "0"], [0, 3]),
        (["a,b"], [2]),
        (["px_2,-1"], [1, 3]),
        (["1:3"], [1, 2]),
        ([":-3", "PX_2"], [0, 1]),
    ],
)
def test_columns_are_chosen_alike_in_a_table_and_in_its_store(read, tmp_path, items, places):
    path = saved(TABLE, tmp_path / "a.csv")
    for source in (path, read(path, using=ingest).store.url):
        assert read(source, columns=tuple(items)).rows == TABLE.iloc[:, places].values.tolist()


def test_columns_beside_the_other_flags(read, tmp_path):
    path = saved(TABLE.assign(name=[f"n{number}" for number in range(40)], kind="a"), tmp_path / "a.csv")
    found = read(path, columns=("*",), drop=("px_2",), label="px_1")
    assert (found.names, found.dataset.id_name) == (["a,b", "z[m]"], "name")
    for item, message in (("q*", "matches no column"), ("px_3", "no such column"), ("kind", "not a number")):
        with pytest.raises(InputError, match=message):
            read(path, columns=(item,))
    with pytest.raises(InputError, match="did not keep column kind"):
        read(read(path, using=ingest).store.url, columns=("kind",))


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".xlsx"])
def test_booleans_are_kept_on_request(read, tmp_path, suffix):
    table = pd.get_dummies(TABLE[["px_1"]].assign(plan=RNG.choice(list("ab"), 40)))
    path = saved(table, tmp_path / f"a{suffix}")
    assert (read(path).names, "--columns '*'" in read(path).warnings) == (["px_1"], True)
    for options in ({"columns": ("*",)}, {"features": tuple(table)}):
        found = read(path, **options)
        assert (found.rows, found.warnings) == (table.to_numpy(float).tolist(), "")


SOME = RNG.permutation(900)[:40]


@pytest.mark.parametrize(
    ("name", "values", "kind"),
    [
        ("Unnamed: 0.1", SOME, "a running id"),
        ("area", [f"{value:05}" for value in SOME], "a code"),
        ("CustomerNo", SOME, "a code"),
        ("postal_code", SOME, "a code"),
        ("card", SOME + 4 * 10**15, "a code"),
        ("when", 20240101 + SOME % 28, "a date"),
        ("when", 202401 + SOME % 12, "a date"),
        ("when", 1_700_000_000_000 + SOME, "a date"),
        ("when", 45_000 + SOME, "a date"),
        ("OrderDate", 30_000.5 + SOME, "a date"),
        ("NO", SOME / 7, None),
        ("income", 100 * SOME, None),
        ("time", SOME, None),
    ],
)
def test_codes_and_dates_draw_a_warning(read, tmp_path, name, values, kind):
    path = saved(TABLE.assign(**{name: values}), tmp_path / "a.csv")
    found = read(path)
    assert found.names[-1] == name
    assert (f"Column {name} looks like {kind}," in found.warnings) if kind else not found.warnings
    assert read(path, columns=(name,)).warnings == ""


def write_xls(path, rows):
    book = xlwt.Workbook()
    sheet, as_date = book.add_sheet("data"), xlwt.easyxf(num_format_str="yyyy-mm-dd")
    for row, cells in enumerate(rows):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell, *[as_date] * isinstance(cell, datetime.date))
    book.save(path)


def write_xlsb(path, rows):
    """No library writes it, so this follows [MS-XLSB]. pyxlsb checks the outcome."""

    def record(kind, content=b""):
        return (
            bytes([kind & 127 | 128, kind >> 7] if kind > 127 else [kind]) + bytes([len(content)]) + content
        )

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    words = rows[0]
    body = b"".join(
        record(0, struct.pack("<I", at) + bytes(13))
        + b"".join(
            record(5, struct.pack("<IId", column, 0, cell))
            if at
            else record(7, struct.pack("<III", column, 0, column))
            for column, cell in enumerate(cells)
        )
        for at, cells in enumerate(rows)
    )
    extent = record(148, struct.pack("<4I", 0, len(rows) - 1, 0, len(words) - 1))
    listed = record(143) + record(156, struct.pack("<II", 0, 1) + text("rId1") + text("data")) + record(144)
    strings = b"".join(record(19, b"\0" + text(word)) for word in words)
    space = "http://schemas.openxmlformats.org"

    def relation(kind, target):
        kind = f"{space}/officeDocument/2006/relationships/{kind}"
        link = f'<Relationship Id="rId1" Type="{kind}" Target="{target}"/>'
        return f'<Relationships xmlns="{space}/package/2006/relationships">{link}</Relationships>'

    members = {
        "_rels/.rels": relation("officeDocument", "xl/workbook.bin"),
        "xl/workbook.bin": record(131) + listed + record(157, bytes(26)) + record(132),
        "xl/_rels/workbook.bin.rels": relation("worksheet", "worksheets/sheet1.bin"),
        "xl/sharedStrings.bin": record(159, struct.pack("<II", len(words), len(words)))
        + strings
        + record(160),
        "xl/worksheets/sheet1.bin": record(129) + extent + record(145) + body + record(146) + record(130),
    }
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.parametrize("suffix", [".xls", ".xlsb", ".ods", ".xlsx"])
def test_workbooks_whose_dates_are_not_features(read, tmp_path, suffix):
    table = TABLE.assign(day=[datetime.date(2024, 1, 1 + at % 9) for at in range(40)])
    path = tmp_path / f"book{suffix}"
    if suffix == ".xls":
        write_xls(path, [list(table), *table.values.tolist()])
    elif suffix == ".xlsb":
        write_xlsb(path, [list(TABLE), *TABLE.values.tolist()])
        with pyxlsb.open_workbook(path) as book, book.get_sheet(1) as sheet:
            assert [[cell.v for cell in row] for row in sheet.rows()][1:] == TABLE.values.tolist()
    else:
        saved(table, path)
    found = read(path.rename(tmp_path / "book"))
    assert (found.rows, found.names) == (TABLE.values.tolist(), list(TABLE))
    (tmp_path / "book").write_bytes((tmp_path / "book").read_bytes()[:900])
    with pytest.raises(InputError, match="cut short"):
        read(tmp_path / "book")


def test_zstandard(read, tmp_path):
    with pa.CompressedOutputStream(path := tmp_path / "a.csv.zst", "zstd") as stream:
        stream.write(TABLE.to_csv(index=False).encode())
    assert read(path).rows == TABLE.values.tolist()
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="cut short"):
        read(path)
