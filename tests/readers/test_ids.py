"""An id comes out as it went in, whatever holds it."""

import datetime
import json
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pkm_dask.errors import InputError
from pkm_dask.jobs.export.files import write_tables
from pkm_dask.readers.ids import restored_ids
from pkm_dask.store.header import stored_attributes
from pkm_dask.store.location import Location

NOON = datetime.datetime(2026, 3, 1, 12)


def ids_of(found):
    return restored_ids(found.whole("ids"), found.dataset.id_name, found.dataset.id_schema)


def save(path, ids):
    """A list is the cells of a CSV file."""
    if isinstance(ids, list):
        path.with_suffix(".csv").write_text("x,id\n" + "".join(f"0.5,{cell}\n" for cell in ids))
    else:
        pq.write_table(pa.table({"x": np.ones(len(ids)), "id": ids}), path.with_suffix(".parquet"))


@pytest.mark.parametrize("names", [("id",), ("id", "x")])
@pytest.mark.parametrize(
    "cells",
    [
        ["a\x1fb", "a\u241fb", "\x1f", "", None, '\x1f["x"]'],
        [2**62 + 1, None, -3],
        [b"\xff\x1f", b"", None],
        [Decimal("12345678901234567890.10"), None],
    ],
    ids=["text", "integers", "bytes", "decimals"],
)
def test_nulls_blanks_and_separators_are_kept(read, tmp_path, names, cells):
    pq.write_table(
        pa.table({"id": cells, "x": np.ones(len(cells)), "y": np.ones(len(cells))}), tmp_path / "a"
    )
    assert ids_of(read(tmp_path / "a", id=names))["id"].to_pylist() == cells


@pytest.mark.parametrize("aside", ["", "# which Python parses\n"])
def test_the_ids_of_a_csv_file_come_back_in_one(read_text, tmp_path, aside):
    cells = ["007", "-8216354716253471625", "+4930123", "\x1fa\x1f", "1.10"]
    found = read_text(f"x,id\n1,a\n{aside}" + "".join(f"2,{cell}\n" for cell in [*cells, "-1+1"]), id="id")
    write_tables([ids_of(found)], Location.of(tmp_path / "out.csv"))
    assert pd.read_csv(tmp_path / "out.csv", dtype=str)["id"].tolist() == ["a", *cells, "'-1+1"]


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (pa.array([NOON]), ["2026-03-01T13:00:00"], [NOON, NOON.replace(hour=13)]),
        (["2026-03-01 12:00:00.000000001"], pa.array([NOON]), pd.Timestamp(NOON) + pd.to_timedelta([1, 0])),
        (pa.array([NOON.date()]), ["2026-03-02"], [NOON.date(), datetime.date(2026, 3, 2)]),
        (
            pa.array([0], pa.timestamp("s", "Asia/Tokyo")),
            pa.array([5000], pa.timestamp("ms", "Europe/Paris")),
            pd.to_datetime([0, 5], unit="s", utc=True),
        ),
        (pa.array([1], pa.duration("s")), pa.array([1], pa.duration("ms")), pd.to_timedelta(["1s", "1ms"])),
        (pa.array([7]), ["8", ""], [7, 8, None]),
        (["007"], pa.array([7]), ["007", "7"]),
        (pa.array([-1]), pa.array([2**64 - 1], pa.uint64()), [-1, 2**64 - 1]),
        (pa.array([1], pa.int8()), pa.array([300]), [1, 300]),
        (pa.array([1]), pa.array([2.0, None]), [1, 2, None]),
        (pa.array([0.1], pa.float32()), ["2.50"], [float(np.float32(0.1)), 2.5]),
    ],
)
def test_files_of_two_types_give_ids_of_one(read, tmp_path, first, second, expected):
    save(tmp_path / "1", first), save(tmp_path / "2", second)
    found = read(tmp_path, id="id")
    assert (ids_of(found)["id"].to_pylist(), found.warnings) == (list(expected), "")


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (pa.array([NOON.date()]), ["2.3.2026"], ["2026-03-01", "2.3.2026"]),
        (pa.array([2**53 + 1]), pa.array([0.5]), [str(2**53 + 1), "0.5"]),
    ],
)
def test_ids_that_no_type_holds_become_text_with_a_warning(read, tmp_path, first, second, expected):
    save(tmp_path / "1", first), save(tmp_path / "2", second)
    found = read(tmp_path, id="id")
    assert ids_of(found)["id"].to_pylist() == expected
    assert "kept as text" in found.warnings


@pytest.mark.parametrize("start", [0, 2**63, -(2**70)])
def test_json_integers_of_any_size(read_text, small_blocks, start):
    ids = [start + at for at in range(20)] + [2**64 - 1 - at for at in range(20)]
    text = "".join(json.dumps({"key": {"id": each}, "kind": each, "x": 1.5}) + "\n" for each in ids)
    found = read_text(text, id="key.id", label="kind")
    assert (ids_of(found)["key.id"].to_pylist(), found.labels) == (ids, list(map(str, ids)))


def test_a_long_number_that_was_stored_as_a_feature_is_no_id(read, read_text):
    store = read_text(f"hash,n,x\n{2**60 + 1},5,1\n{2**60 + 2},6,2\n").store
    assert read(store, id="n").whole("ids").tolist() == ["5", "6"]
    with pytest.raises(InputError, match="again with --id hash"):
        read(store, id="hash")


def test_a_class_is_the_same_in_two_formats(read, tmp_path):
    table = pd.DataFrame({"x": [1.5, 2.5], "flag": [True, False], "at": [NOON, NOON.replace(hour=1)]})
    table.to_csv(tmp_path / "1.csv", index=False), table.to_parquet(tmp_path / "2.parquet")
    for label in ("flag", "at"):
        assert read(tmp_path, label=label).labels == table[label].astype(str).tolist() * 2


@pytest.mark.parametrize("kind", [pl.Categorical, pl.Enum(["y", "x"]), pl.String])
def test_the_views_of_polars_as_labels_and_ids(read, tmp_path, kind):
    cells = ["x", "y", None, "x"]
    frame = pl.DataFrame({"a": np.arange(4.0), "kind": pl.Series(cells, dtype=kind)})
    frame.write_ipc(tmp_path / "a", compat_level=pl.CompatLevel.newest())
    found = read(tmp_path / "a", label="kind", id="kind")
    assert found.labels == ids_of(found)["kind"].to_pylist() == cells


@pytest.mark.parametrize(("cells", "version"), [(["a", "", "b"], 1), (["a", "", None], 3)])
def test_ids_that_an_older_release_would_misread_raise_the_version(run, tmp_path, cells, version):
    pq.write_table(pa.table({"id": cells, "x": [1.0, 2, 4]}), "rows.parquet")
    run("ingest", "rows.parquet", "--id", "id", "-o", "rows.zarr")
    run("fit", "rows.zarr", "-k", 2, "-o", "fit.zarr")
    for name in ("rows.zarr", "fit.zarr"):
        assert stored_attributes(Location.of(tmp_path / name))["format_version"] == version
