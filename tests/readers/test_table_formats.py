"""Delta Lake tables give the rows that deltalake gives. Other formats that keep removed rows are refused."""

import datetime
import json
import shutil
import struct
import sys
import uuid
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

from pkm_dask.engine.client import ClientExecutor
from pkm_dask.errors import InputError
from pkm_dask.readers.changes import fingerprint
from tests.readers.test_many_files import write

SITES = ["a b", "x/y%20=é", None, "gov.md"]
ROWS = pa.table(
    {
        "n": np.arange(40),
        "x": np.random.default_rng(0).normal(size=40),
        "site": SITES * 10,
        "day": [datetime.date(2026, 3, 1 + at // 20) for at in range(40)],
    }
)


def their_rows(table, names=("n", "x")):
    return sorted(pa.table(DeltaTable(table).scan(list(names))).to_pandas().values.tolist())


def change(table, **settings):
    write_deltalake(table, ROWS[:30], **settings)
    DeltaTable(table).delete("n % 7 = 0")
    DeltaTable(table).create_checkpoint()
    write_deltalake(table, ROWS[30:], mode="append")
    DeltaTable(table).update({"x": "x + 100"}, predicate="n > 25")


def commit(table, *actions):
    version = DeltaTable(table).version() + 1
    (table / f"_delta_log/{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


def first_action(table, kind):
    lines = (table / f"_delta_log/{0:020}.json").read_text().splitlines()
    return next(action[kind] for action in map(json.loads, lines) if kind in action)


def delete_by_vector(table, rows):
    """As the protocol lays it out, since deltalake writes none: a Roaring bitmap of one array."""
    bitmap = struct.pack(f"<IQIIIHHI{len(rows)}H", 1681511377, 1, 0, 12346, 1, 0, len(rows) - 1, 16, *rows)
    framed = b"\1" + struct.pack(">I", len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    (table / f"deletion_vector_{uuid.UUID(int=0)}.bin").write_bytes(framed)
    vector = {"storageType": "u", "pathOrInlineDv": "0" * 20, "offset": 1, "sizeInBytes": len(bitmap)}
    added = first_action(table, "add")
    commit(
        table,
        {"remove": {"path": added["path"], "dataChange": True}},
        {"add": added | {"deletionVector": vector | {"cardinality": len(rows)}}},
    )


@pytest.mark.parametrize("source", ["lake/t", "lake", "lake/t/*", "lake/**/*.parquet", "lake/*/*/*.parquet"])
def test_only_live_rows_are_read(read, tmp_path, source):
    change(table := tmp_path / "lake/t", partition_by=["site"])
    DeltaTable(table).optimize.compact()
    assert sorted(read(tmp_path / source).rows) == their_rows(table)


def test_one_partition_of_a_table(read, tmp_path):
    change(tmp_path, partition_by=["site"])
    expected = [row for row in their_rows(tmp_path) if row[0] % 4 == 3]
    assert sorted(read(tmp_path / "site=gov.md").rows) == expected


@pytest.mark.slow
@pytest.mark.parametrize("mapping", ["none", "name", "id"])
def test_partition_values_keep_their_types(run, mapping):
    write_deltalake(
        "t", ROWS, partition_by=["site", "day"], configuration={"delta.columnMapping.mode": mapping}
    )
    run("fit", "t", "-k", 2, "--effort", "fast", "--id", "day", "--id", "site", "-o", "out.zarr")
    run("export", "out.zarr", "--with", "n,x", "-o", "out.parquet")
    found = pd.read_parquet("out.parquet", columns=ROWS.column_names).sort_values("n", ignore_index=True)
    pd.testing.assert_frame_equal(found, ROWS.to_pandas())


def test_older_files_lack_a_new_column(read, tmp_path):
    write_deltalake(tmp_path, ROWS[:10])
    wider = ROWS[10:].append_column("v", pa.array([[1.5, at] for at in range(30)]))
    write_deltalake(tmp_path, wider, mode="append", schema_mode="merge")
    found = np.array(read(tmp_path, missing="drop").rows)
    expected = np.c_[ROWS["n"], ROWS["x"], [[np.nan] * 2] * 10 + wider["v"].to_pylist()]
    np.testing.assert_array_equal(found[found[:, 0].argsort()], expected)
    assert sorted(read(tmp_path, drop=("v",)).rows) == their_rows(tmp_path)


def test_a_table_under_an_escaped_folder(read, tmp_path):
    write_deltalake(tmp_path / "t", ROWS, configuration={"delta.enableDeletionVectors": "true"})
    delete_by_vector(tmp_path / "t", [2])
    expected = their_rows(tmp_path / "t")
    (tmp_path / "t").rename(tmp_path / "city=a%20b #[é]")
    found = read(tmp_path, label="city")
    assert (found.rows, set(found.labels)) == (expected, {"a b #[é]"})


def test_a_deletion_vector_changes_the_rows_and_the_fingerprint(read, tmp_path):
    write_deltalake(tmp_path, ROWS, configuration={"delta.enableDeletionVectors": "true"})
    before = fingerprint(str(tmp_path))
    DeltaTable(tmp_path).create_checkpoint()
    assert fingerprint(str(tmp_path)) == before
    delete_by_vector(tmp_path, [0, 3, 17])
    assert fingerprint(str(tmp_path)) != before
    assert read(tmp_path).rows == their_rows(tmp_path)
    assert len(their_rows(tmp_path)) == 37


def test_a_renamed_column(read, tmp_path):
    write_deltalake(tmp_path, ROWS, configuration={"delta.columnMapping.mode": "name"})
    described = first_action(tmp_path, "metaData")
    schema = described["schemaString"].replace('"name":"x"', '"name":"height"')
    commit(tmp_path, {"metaData": described | {"schemaString": schema}})
    found = read(tmp_path)
    assert (found.names, found.rows) == (["n", "height"], their_rows(tmp_path, ["n", "height"]))


def test_what_cannot_be_replayed_is_refused_by_name(read, tmp_path, monkeypatch):
    write_deltalake(tmp_path / "in/t", ROWS)
    shutil.make_archive(tmp_path / "packed", "zip", tmp_path / "in")
    with pytest.raises(InputError, match=r"Delta Lake table\. Unzip"):
        read(tmp_path / "packed.zip")
    features = {"readerFeatures": ["unheardOf"], "writerFeatures": ["unheardOf"]}
    commit(tmp_path / "in/t", {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}})
    with pytest.raises(InputError, match=r"Delta Lake table .*unheardOf"):
        read(tmp_path / "in")
    monkeypatch.setitem(sys.modules, "deltalake.exceptions", None)
    with pytest.raises(InputError, match="its delta extra"):
        read(tmp_path / "in")


@pytest.mark.parametrize(
    ("title", "mark", "data"),
    [
        ("Iceberg", "metadata/00001-a.metadata.json", "data/day=1/0.parquet"),
        ("Hudi", ".hoodie/hoodie.properties", "day=1/0.parquet"),
        ("Paimon", "snapshot/snapshot-1", "bucket-0/data-0.parquet"),
        ("Lance", "_versions/1.manifest", "data/0.lance"),
        ("Hive ACID", "delete_delta_0000002_0000002_0000/bucket_00000", "base_0000001/bucket_00000"),
        ("DuckLake", f"ducklake-{uuid.UUID(int=1)}-delete.parquet", f"ducklake-{uuid.UUID(int=2)}.parquet"),
        ("Spark stream", "_spark_metadata/0", "part-0.parquet"),
    ],
)
def test_other_table_formats_are_refused_by_name(read, tmp_path, title, mark, data):
    write(tmp_path / "lake/t", {mark: "", data: "a,b\n1,2\n"})
    shutil.make_archive(tmp_path / "packed", "zip", tmp_path / "lake")
    for source in ("lake", "lake/t", f"lake/t/{data[:-1]}*", Path("lake/t", data).parent, "packed.zip"):
        with pytest.raises(InputError, match=title):
            read(tmp_path / source)


def test_folders_that_only_sound_like_a_table_format_are_read(read, tmp_path):
    names = ("metadata/1.csv", "snapshot/1.csv", "base_20260301/1.csv", "data/1.csv")
    write(tmp_path, dict.fromkeys(names, "a,b\n1,2\n"))
    assert read(tmp_path).rows == [[1, 2]] * 4


@pytest.mark.slow
def test_a_remote_table_and_worker_processes(read, tmp_path, s3, client):
    change(tmp_path / "changed", partition_by=["site"])
    write_deltalake(tmp_path / "masked", ROWS, configuration={"delta.enableDeletionVectors": "true"})
    delete_by_vector(tmp_path / "masked", [5, 39])
    s3.put(f"{tmp_path}/", "bucket/", recursive=True)
    for source in ("changed", "masked", "changed/*/*.parquet"):
        assert sorted(read(f"s3://bucket/{source}").rows) == their_rows(tmp_path / source.split("/")[0])
    found = read(tmp_path / "changed", executor=ClientExecutor(lambda: client))
    assert sorted(found.rows) == their_rows(tmp_path / "changed")


@pytest.mark.slow
def test_a_pipeline_follows_the_commits(run):
    write_deltalake("t", ROWS)
    Path("p.yaml").write_text("input: t\noutput: out\nfit: {k: 2}\nreport: false\n")
    assert run("run", "p.yaml")["n_samples"] == 40
    DeltaTable("t").delete("n < 15")
    assert run("run", "p.yaml")["n_samples"] == 25


def test_a_link_to_a_partition_gives_its_live_rows(read, tmp_path):
    write_deltalake(tmp_path / "table", ROWS.select(["n", "x", "day"]), partition_by=["day"])
    DeltaTable(tmp_path / "table").delete("n < 30")
    (tmp_path / "latest").symlink_to(tmp_path / "table" / "day=2026-03-02")
    assert sorted(read(tmp_path / "latest").rows) == their_rows(tmp_path / "table")
