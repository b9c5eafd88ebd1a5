"""Whenever a firing dies, the published night is whole, and the next firing ends with the same bits."""

import json
import os
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from pkm_dask import PKMeans
from pkm_dask.pipeline.history import run_history
from pkm_dask.store import folders
from pkm_dask.store.location import Location
from pkm_dask.store.remote import Storage
from tests.pipeline.conftest import Feed, day
from tests.support import PKM, local_client, pkm, pkm_json, stored_files

pytestmark = pytest.mark.slow
INCREMENTAL = {"update": "incremental"}


def published(record, read=pd.read_parquet):
    """The centres and the labels, once it is certain that they are of the record's night."""
    labels, model = read(record["outputs"]["labels"]), PKMeans.load(record["outputs"]["result"])
    assert len(labels) == labels.id.nunique() == record["n_samples"]
    assert len(model.labels_) == sum(record.get("new_cluster_sizes", record["cluster_sizes"]))
    return model.cluster_centers_.tobytes(), labels.to_csv()


def states_during(feed, monkeypatch):
    """Copies of the output, as a kill would leave it after each of the driver's changes."""
    copies, is_copying = [], []

    def copying_after(function):
        def call(*arguments, **named):
            outcome = function(*arguments, **named)
            if not is_copying and "zarr/" not in str(arguments) and "pkm-work" not in str(arguments):
                is_copying.append(True)
                copies.append(shutil.copytree(feed.out, feed.folder / f"state{len(copies)}"))
                is_copying.clear()
            return outcome

        return call

    with monkeypatch.context() as patch:
        for owner, name in ((os, "replace"), (folders, "_exchange"), (Location, "remove")):
            patch.setattr(owner, name, copying_after(getattr(owner, name)))
        feed.run()
    return copies


@pytest.mark.parametrize(
    ("runs", "n_before"),
    [
        (INCREMENTAL, 1),
        (INCREMENTAL | {"dated": True, "keep": 1, "half_life": 2}, 0),
        ({"start_from_previous": True}, 1),
    ],
    ids=str,
)
def test_a_kill_after_any_change(feed, monkeypatch, runs, n_before):
    feed.configure(runs=runs, fit={"k": 6}, checks={"error_ratio": 2})
    files = [feed.add(number) for number in (1, 2, 3)]
    nights = [published(feed.run()) for _ in range(n_before)]
    files[0].unlink(), feed.add(2, day(20, 300)), feed.add(4, day(4, 5000)), feed.add(5)
    states = states_during(feed, monkeypatch)
    nights.append(published(feed.latest()))
    seen, previous = [], None
    for state in states:
        # Most changes are to records and temporary files.
        telling = {name: content for name, content in stored_files(state).items() if "records/2" not in name}
        if telling == previous:
            continue
        previous = telling
        shutil.rmtree(feed.out), shutil.copytree(state, feed.out)
        if (feed.out / "records/latest.json").exists():
            seen.append(nights.index(published(feed.latest())))
        assert published(feed.run()) == nights[-1]
        assert feed.labels().to_csv() == nights[-1][1]
        assert [night["night"] for night in run_history(str(feed.out), ()) if night["night"]] == [1, 2][
            : n_before + 1
        ]
    assert seen == sorted(seen)
    assert set(seen) == set(range(n_before + 1))


def test_the_command_is_killed_rejects_and_tells_its_history(tmp_path):
    feed, twin = Feed(tmp_path / "feed"), Feed(tmp_path / "twin")
    for each in (feed, twin):
        each.configure(checks={"error_ratio": 1.2}, report=True, cluster={"dashboard": "127.0.0.1:0"})
        each.night(1), each.add(2)
    for words in ("summarizing", "drawing the report"):
        with subprocess.Popen([*PKM, "run", feed.file], stderr=subprocess.PIPE, text=True) as running:
            try:
                assert any(words in line for line in running.stderr)
            finally:
                running.kill()
    assert published(pkm_json("run", feed.file)) == published(twin.run())
    assert "Shares over time" in (feed.out / "report.html").read_text()

    feed.add(3, day(3).assign(a=0))
    record = pkm_json("run", feed.file, status=3)
    assert record == json.loads(Location.of(record["record"]).read_bytes())
    (feed.folder / "in/day3.parquet").write_bytes(day(3).to_parquet()[:1500])
    assert pkm_json("run", feed.file, status=2)["outcome"] == "failed"
    assert "has no value" in pkm_json("run", feed.file, "--set", "x", status=2)["error"]
    lines = [line.split()[2:] for line in pkm("history", feed.file).stdout.splitlines()]
    assert [line[0] for line in lines[1:]] == [
        "done",
        "interrupted",
        "interrupted",
        "done",
        "rejected",
        "failed",
    ]
    assert (lines[4][1:4], lines[5][-1]) == (["2", "800", "400"], "error_ratio")


def test_the_fixed_path_of_dated_labels_follows_unless_it_is_the_users(feed):
    feed.configure(runs={"dated": True}, export="csv")
    feed.night(1), feed.night(2)
    fixed = feed.out / "labels.csv"
    assert len(pd.read_csv(fixed)) == 800
    fixed.unlink()
    fixed.symlink_to(first := feed.out / feed.dated_folders()[0] / "labels.csv")
    feed.night(3)
    assert fixed.is_symlink()
    assert len(pd.read_csv(first)) == 400


def test_a_disk_without_links_gets_copies(feed, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    feed.night(1)
    (part,) = (feed.out / "labels.parquet").iterdir()
    before = part.stat()
    assert len(published(feed.night(2))[1].splitlines()) == 801
    assert (part.stat().st_ino, part.stat().st_nlink) == (before.st_ino, 1)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("runs", [INCREMENTAL, INCREMENTAL | {"dated": True, "keep": 1}, {}], ids=str)
def test_on_s3_every_moment_shows_one_whole_night(minio, tmp_path, monkeypatch, runs):
    def add(number):
        minio.pipe_file(f"bucket/in/day{number}.parquet", day(number).to_parquet())

    def look():
        minio.invalidate_cache()
        record = json.loads(minio.cat_file("bucket/out/records/latest.json"))
        return published(record, lambda url: pd.read_parquet(url.removeprefix("s3://"), filesystem=minio))

    def looking_after(function):
        def call(storage, *arguments):
            function(storage, *arguments)
            if not any(
                name in str(arguments[:2])
                for name in (".pkm-work", "summaries", "nights", "data.zarr", "/2", ".zarr/")
            ):
                seen.append(look())

        return call

    with local_client(1, processes=False, protocol="tcp://") as client:
        feed, seen = Feed(tmp_path, client.scheduler.address), []
        feed.configure(input="s3://bucket/in", output="s3://bucket/out", runs=runs | {"settle": "0.001s"})
        add(1), add(2), feed.run()
        first = look()
        minio.rm("bucket/in/day1.parquet"), add(3), add(4)
        with monkeypatch.context() as patch:
            for name in ("write", "upload", "copy_file", "copy_files", "remove"):
                patch.setattr(Storage, name, looking_after(getattr(Storage, name)))
            feed.run()
        assert feed.run()["outcome"] == "skipped"
    assert list(dict.fromkeys(seen)) == [first, look()]
    np.testing.assert_array_equal(
        pd.read_parquet("bucket/out/labels.parquet", filesystem=minio).id[::400], ["e2-0", "e3-0", "e4-0"]
    )
