"""A folder gives its data and nothing else, whatever a late, small, repeated or unfinished file suggests."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from pkm_dask.errors import InputError
from pkm_dask.readers.files import input_files
from tests.readers.test_many_files import write

LEFTOVERS = [
    "b.csv.tmp", "b.csv.BAK", "b.csv~", "#b.csv#", "b.csv.part", "b.csv.crdownload", "b.csv._COPYING_",
    ".b.csv.Gx3k9a", "b.csv.6eF5b5da", "b.csv.tmp.4711", "b.csv.bak-2026-03-01", "b.tmp.csv",
    "c.csv.inprogress.0a1b-2c3d", "_temporary/0/b.csv", "sub.tmp/b.csv",
]  # fmt: skip


def day(number, n_rows=50):
    values = np.random.default_rng(number).random((n_rows, 2))
    events = [f"e{number}-{at}" for at in range(n_rows)]
    return pd.DataFrame(
        {"site": (["u", "v"] * n_rows)[:n_rows], "event": events, "a": values[:, 0], "b": values[:, 1]}
    )


def save(folder, **tables):
    for name, table in tables.items():
        table.to_parquet(folder / f"{name}.parquet", index=False)


def test_leftovers_are_passed_over_unless_they_are_asked_for(read, tmp_path):
    write(tmp_path / "in", {"b.csv": "x,y\n1,2\n", **dict.fromkeys(LEFTOVERS, "x,y\n3,4\n")})
    for source in ("in", "in/*", "in/**/*", shutil.make_archive(tmp_path / "in", "zip", tmp_path / "in")):
        assert read(tmp_path / source).rows == [[1, 2]]
    assert "leftovers passed over" in read(tmp_path / "in").summary
    assert read(tmp_path / "in/*.part").rows == read(tmp_path / "in/b.csv~").rows == [[3, 4]]


def test_data_that_is_named_like_a_note_or_a_leftover(tmp_path):
    names = [
        "_n=1/a.csv", "cru.tmp.nc", "data.csv.20260301", "data.part.1", "license.csv", "license/a.csv",
        "site=bun.sh/a.csv", "site=x.bak/a.csv", "x.json/a.csv",
    ]  # fmt: skip
    write(tmp_path, dict.fromkeys([*names, "LICENSE.txt", "license/README.md", "1.log"], "1"))
    for pattern in ("", "**/*"):
        assert [file.url for file in input_files(str(tmp_path / pattern))] == [
            f"{tmp_path}/{n}" for n in names
        ]
    assert [file.name for file in input_files(str(tmp_path / "*.log"))] == ["1.log"]


def test_classes_of_images_that_are_named_like_notes(read, tmp_path):
    for at, kind in enumerate(["gov.md", "license", "readme", "readme.bak"]):
        (tmp_path / "in" / kind).mkdir(parents=True)
        Image.fromarray(np.full((2, 2), at, "u1")).save(tmp_path / "in" / kind / "1.png")
    for source in ("in", shutil.make_archive(tmp_path / "in", "zip", tmp_path / "in")):
        assert read(tmp_path / source).labels == ["gov.md", "license", "readme"]


@pytest.mark.parametrize("suffix", ["csv", "parquet", "npy"])
def test_a_file_that_loses_all_its_rows_is_named(read, tmp_path, suffix):
    for number, n_gaps in enumerate([0, 50, 49]):
        table, path = day(number)[["a", "b"]], tmp_path / f"{number}.{suffix}"
        table.iloc[:n_gaps, 1] = np.nan
        np.save(path, table) if suffix == "npy" else getattr(table, f"to_{suffix}")(path, index=False)
    assert read(tmp_path, missing="drop").warnings.startswith(f"Every row of 1.{suffix} has a missing")


@pytest.mark.parametrize("most_probes", [8, 1 << 18])
@pytest.mark.parametrize(
    ("tables", "named"),
    [
        ({"d1": day(1), "d2": day(2), "late": day(2)}, "late.parquet repeats ids of d2.parquet"),
        ({"d1": day(1), "d2": day(2), "fix": day(1)[20:23]}, "fix.parquet repeats ids of d1.parquet"),
        ({"d2": day(2), "d2_corrected": day(2)}, "d2_corrected.parquet repeats ids of d2.parquet"),
        ({"d1": day(1), "d2": day(2), "d3": day(3)}, None),
        ({"d1": day(1), "d2": day(1), "d3": day(1)[:40]}, None),
        ({"d1": day(1), "d10": day(1)[:5]}, None),
        ({name: day(1).assign(event=lambda rows: rows.site) for name in ("a", "a_b")}, None),
    ],
    ids=["day", "few", "pair", "distinct", "panel", "numbered anew", "repeats within"],
)
def test_a_file_that_repeats_ids_is_named(read, tmp_path, monkeypatch, tables, named, most_probes):
    monkeypatch.setattr("pkm_dask.readers.folders.file_warnings._MOST_PROBES", most_probes)
    monkeypatch.setattr("pkm_dask.readers.folders.file_warnings._READ_ROWS", 64)
    # Large files have their ids hashed as they are written.
    monkeypatch.setattr("pkm_dask.readers.tables.leader._SMALL_BYTES", most_probes)
    save(tmp_path, **tables)
    assert read(tmp_path, id="event").warnings.partition(" (in event)")[0] == (named or "")


def test_a_file_that_alone_ends_inside_a_line_is_named(read, tmp_path):
    write(tmp_path, {"1.csv": "x,y\n1,13.25", "day=2/2.csv": "x,y\n2,13.5"})
    assert not read(tmp_path).warnings
    write(tmp_path, {"1.csv": "x,y\n1,13.25\r\n"})
    assert "line of day=2/2.csv has no line end" in read(tmp_path).warnings


@pytest.mark.parametrize("sizes", [(1, 200), (2, 1, 1, 1, 1, 1)])
def test_the_id_does_not_hang_on_a_small_file(read, tmp_path, sizes):
    save(tmp_path, **{f"d{at}": day(at, size) for at, size in enumerate(sizes)})
    assert read(tmp_path).dataset.id_name == "event"


@pytest.mark.parametrize("name", ["0", "2"])
@pytest.mark.parametrize(
    ("small", "usual", "row"),
    [
        ("code,x\n123,7\n", "code,x\n" + "a1,1.5\n" * 20, [7]),
        ("x;y\n1,234;5\n", "x;y\n" + "1,5;2\n" * 20, [1.234, 5]),
        ("x\n1,5\n", "x\n" + "2,25\n3\n4\n5\n" * 5, [1.5]),
        ("2019,2020\n2019,2020\n", "2019,2020\n" + "1,2\n" * 20, [2019, 2020]),
        ("0,1,2,3\n5,2,8,1\n", "4,1,7,3\n" * 20, [0, 1, 2, 3]),
        ("x,v\n7,\n", "x,v\n" + '1,"[1,2]"\n' * 20, [7, np.nan, np.nan]),
        ('{"x": 7}\n', '{"x": 1, "y": 2, "v": [3, 4], "t": "a"}\n' * 20, [7, np.nan, np.nan, np.nan]),
    ],
    ids=["type", "decimal mark", "separator", "header", "no header", "vectors", "keys"],
)
def test_other_guesses_do_not_hang_on_a_small_file(read, tmp_path, name, small, usual, row):
    write(tmp_path, {"1": usual})
    flags = {"decimal": ","} if usual.startswith("x\n") else {}
    alone = read(tmp_path, **flags)
    write(tmp_path, {name: small})
    found = read(tmp_path, missing="drop", **flags)
    assert found.names == alone.names
    np.testing.assert_array_equal(found.rows[0 if name == "0" else 20], row)


@pytest.mark.parametrize("n_rows", [1, 150])
def test_columns_without_a_type_in_the_first_file(read, tmp_path, n_rows):
    full = day(2).assign(v=[[1.5, 2.5]] * 50)
    save(tmp_path, d1=day(1, n_rows).assign(b=None, v=None), d2=full)
    assert read(tmp_path, missing="drop").rows[n_rows:] == np.c_[full.a, full.b, list(full.v)].tolist()


def test_the_json_parts_of_spark(read, tmp_path):
    dense, empty = {"type": 1, "values": [1.0, 2.0]}, {"type": 0, "size": 2, "indices": [], "values": []}
    sparse = {"type": 0, "size": 2, "indices": [1], "values": [5.0]}
    parts = [
        [{"v": dense, "w": 1}],
        [{"v": empty, "w": "NaN"}, {"v": empty, "w": 2}],
        [{"v": dense}, {"v": sparse}],
        [],
    ]
    write(
        tmp_path,
        {f"part-{at}.json": "".join(f"{json.dumps(row)}\n" for row in rows) for at, rows in enumerate(parts)},
    )
    expected = [[1, 2, 1], [0, 0, np.nan], [0, 0, 2], [1, 2, np.nan], [0, 5, np.nan]]
    np.testing.assert_array_equal(read(tmp_path, missing="drop").rows, expected)
    assert read(tmp_path / "part-0.json").rows == expected[:1]


def test_a_small_file_of_another_shape_is_still_refused(read, tmp_path):
    write(tmp_path, {"0.csv": "x,z\n1,2\n", "1.csv": "x,y\n" + "1,2\n" * 20})
    with pytest.raises(InputError, match=r"0\.csv does not have the columns of .*1\.csv"):
        read(tmp_path)


def test_json_lines_count_whatever_their_suffix_but_a_document_does_not(read, tmp_path):
    (tmp_path / "1.json").write_text('{"a": 1, "b": 2}\n{"a": 3, "b": 4}\n')
    (tmp_path / "2.jsonl").write_text('{"a": 5, "b": 6}\n{"a": 7, "b": 8}\n')
    (tmp_path / "info.json").write_text('{"a": 0, "b": 0}\n')
    assert read(tmp_path).rows == [[1, 2], [3, 4], [5, 6], [7, 8]]


@pytest.mark.parametrize(
    ("name", "n_rows", "is_copy"),
    [("2 (1).csv", 3, True), ("2 - Copy.csv", 3, True), ("2 (1).csv", 2, False)],
)
def test_a_copy_is_named_though_the_rows_have_no_ids(read, tmp_path, name, n_rows, is_copy):
    for file, count in (("1.csv", 3), ("2.csv", 3), (name, n_rows)):
        (tmp_path / file).write_text("a,b\n" + "0.5,1.5\n" * count)
    assert (f"{name} is a copy" in read(tmp_path).warnings) == is_copy
