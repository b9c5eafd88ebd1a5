"""Nights that read only their own files."""

import os
import shutil

import duckdb
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.cluster import KMeans

from pkm_dask import PKMeans
from pkm_dask.errors import DamagedStoreError, InputError
from tests.pipeline.conftest import CENTERS, FEATURES, Feed, day, steps_done
from tests.support import squared_distances, stored_files

slow = pytest.mark.slow


def blank(file):
    """Destroy its bytes, in a way that no listing shows."""
    status, content = file.stat(), file.read_bytes()
    file.write_bytes(bytes(len(content)))
    os.utime(file, ns=(status.st_atime_ns, status.st_mtime_ns))


def sse(table, centers):
    return squared_distances(table[FEATURES], centers).min(axis=1).sum()


def test_a_night_reads_and_labels_only_its_own_file_and_fits_them_all(feed):
    feed.configure(read={"carry": "note"}, runs={"update": "incremental", "dated": True, "keep": 1})
    days = [day(number).assign(note=number) for number in (1, 2, 3)]
    first, _ = feed.add(1, days[0]), feed.night(2, days[1])
    before, numbers = stored_files(feed.out / "labels.parquet"), feed.model().predict(days[0])
    blank(first)
    record, table = feed.night(3, days[2].assign(extra=1.5)), pd.concat(days, ignore_index=True)

    assert before.items() < stored_files(feed.out / "labels.parquet").items()
    assert (record["n_samples"], record["new_rows"], record["files"]["new"]) == (1200, 400, ["day3.parquet"])
    assert record["sse"] == pytest.approx(KMeans(4, init=CENTERS).fit(table[FEATURES]).inertia_)
    assert record["sse"] == pytest.approx(sse(table, feed.model().cluster_centers_))
    labels = feed.labels()
    assert list(labels) == ["row", "id", "note", "label", "distance", "margin", "source_file", "night"]
    assert labels[["id", "note"]].equals(table[["id", "note"]])
    np.testing.assert_array_equal(labels.label, feed.model().predict(table))
    np.testing.assert_array_equal(labels.label[:400], numbers)
    parts = f"{record['outputs']['labels']}/*.parquet"
    query = f"select source_file, night, count(*) from '{parts}' group by all order by 1"
    assert duckdb.sql(query).fetchall() == [
        ("day1.parquet", 1, 400),
        ("day2.parquet", 1, 400),
        ("day3.parquet", 2, 400),
    ]
    assert len(feed.dated_folders()) == 1
    assert not (feed.out / "data.zarr").exists()
    assert feed.run()["outcome"] == "skipped"


def test_a_file_that_is_rewritten_or_removed_takes_its_rows_with_it(feed):
    files = [feed.add(number, day(number).drop(columns="id")) for number in range(1, 7)]
    feed.run()
    files.pop(1).unlink()
    assert feed.run()["files"]["removed"] == ["day2.parquet"]
    record = feed.night(4, day(40, 100).drop(columns="id"))
    table = pd.concat(map(pd.read_parquet, files))
    assert record["n_samples"] == record["labelled_rows"] == len(table)
    assert record["sse"] == pytest.approx(KMeans(4, init=CENTERS).fit(table).inertia_)
    assert feed.labels().row.tolist() == table.index.tolist()


@slow
def test_predict_keeps_the_model(feed):
    feed.configure(runs={"update": "predict"})
    feed.night(1)
    centers = feed.model().cluster_centers_
    moved = day(2).assign(a=lambda table: table.a + 1)
    feed.night(2, moved)
    np.testing.assert_array_equal(feed.model().cluster_centers_, centers)
    labels = feed.labels()
    assert labels.label[400:].tolist() == squared_distances(moved[FEATURES], centers).argmin(axis=1).tolist()
    assert set(labels.night) == {1}

    PKMeans(4, init=CENTERS[::-1]).fit(day(9)[FEATURES]).save(given := feed.folder / "given.zarr")
    feed.configure(fit={"k": 4, "init": "given.zarr"})
    feed.run()
    assert feed.labels().label[:400].tolist() == PKMeans.load(given).predict(day(1)).tolist()


@slow
def test_a_new_group_takes_one_number_and_the_stale_labels_are_told_and_renewed(feed):
    feed.configure(fit={"k": 5})
    feed.night(1, day(1, 3000))
    old, far = feed.model(), day(2, 1000)
    far.loc[:99, FEATURES] = 40 + np.random.default_rng(0).standard_normal((100, 6))
    record, model = feed.night(2, far), feed.model()
    (reused,) = record["reused"]
    assert set(feed.labels().label[3000:3100]) == {reused}
    assert f"other rows than before: {reused}" in "".join(record["warnings"])
    before, after = old.predict(day(1, 3000)), model.predict(day(1, 3000))
    assert (before == after)[before != reused].all()
    assert record["stale_share"] == pytest.approx((before != after).sum() / 4000, abs=0.02)
    assert record["stale_share"] > 0.05

    record = feed.run(relabel=True)
    assert record["stale_share"] == 0
    np.testing.assert_array_equal(feed.model().cluster_centers_, model.cluster_centers_)
    np.testing.assert_array_equal(feed.labels().label[:3000], after)


def drifting(number):
    """Each row has a time of its own within the day."""
    table = day(number).assign(a=lambda table: table.a + number / 4)
    return table.assign(when=pd.Timestamp("2026-01-01") + pd.to_timedelta(number + table.index / 400, "D"))


@slow
@pytest.mark.parametrize(
    ("runs", "weight"),
    [
        ({"window": 3}, lambda files, days: files < 3),
        ({"half_life": 2}, lambda files, days: 0.5 ** (files / 2)),
        ({"window": 5, "half_life": 1.5}, lambda files, days: (files < 5) * 0.5 ** (files / 1.5)),
        ({"time": "when", "window": "60h"}, lambda files, days: days < 2.5),
        ({"time": "when", "half_life": "2d"}, lambda files, days: 0.5 ** (days / 2)),
    ],
)
def test_old_rows_count_as_their_age_says_in_whatever_order_they_come(feed, runs, weight):
    feed.configure(runs={"update": "incremental", **runs})
    for numbers in ([3, 4, 5, 6, 8], [10], [1, 9], [2, 7]):
        for number in numbers:
            feed.add(number, drifting(number))
        feed.run()
    table = pd.concat(map(drifting, range(1, 11)))
    weights = weight(
        np.repeat(np.arange(10)[::-1], 400), (table.when.max() - table.when).dt.total_seconds() / 86400
    )
    expected = KMeans(4, init=CENTERS).fit(table[FEATURES], sample_weight=1.0 * weights).cluster_centers_
    found = feed.model().cluster_centers_
    np.testing.assert_allclose(found[squared_distances(expected, found).argmin(axis=1)], expected, atol=1e-9)
    assert len(feed.labels()) == 4000


@slow
@pytest.mark.parametrize("age", ["window", "half_life"])
def test_mistyped_times_do_not_make_all_other_rows_old_in_silence(feed, age):
    feed.configure(runs={"update": "incremental", "time": "when", age: "3d"})
    feed.night(1, drifting(1))
    mistyped, late = drifting(2), pd.Timedelta(days=13_000)
    mistyped.loc[7, "when"] += late
    record = feed.night(2, mistyped)
    assert record["n_samples"] == 800
    assert "day2.parquet has 1 row whose when is far after" in "".join(record["warnings"])
    record = feed.night(3, drifting(3).assign(when=lambda table: table.when + late))
    assert "day3.parquet are so late that all the earlier files" in "".join(record["warnings"])
    assert "day3.parquet are so late that day4.parquet" in "".join(feed.night(4, drifting(4))["warnings"])


@slow
def test_a_file_that_comes_twice_is_named_unless_ids_repeat_as_a_rule(feed):
    feed.add(1), feed.add(2), feed.night(3)
    assert "day4.parquet repeats day1.parquet" in "".join(feed.night(4, day(1))["warnings"])
    assert "day5.parquet repeats day2.parquet" in "".join(
        feed.night(5, day(50).assign(id=day(2).id))["warnings"]
    )
    for number in range(1, 6):
        feed.add(number, day(number).assign(id=day(0).id))
    feed.run()
    assert feed.night(6, day(6).assign(id=day(0).id))["warnings"] == []
    for number in range(1, 6):
        (feed.folder / f"in/day{number}.parquet").unlink()
    assert "5 are gone" in "".join(feed.run()["warnings"])


@slow
def test_a_window_cuts_through_a_large_file_nearly_where_it_should(feed):
    feed.configure(runs={"update": "incremental", "time": "when", "window": 100})
    feed.night(1, day(1, 30_000).assign(when=np.arange(30_000) / 100))
    record = feed.night(2, day(2).assign(when=350))
    assert 5400 - 1 <= record["n_samples"] <= 5400 + 100 * 100 / 16


@slow
@pytest.mark.parametrize(
    ("runs", "when", "message"),
    [
        ({"window": "3d"}, 5, "holds numbers, not dates"),
        ({"window": "3"}, "2026-01-01", "holds dates"),
        ({"window": "3d"}, "01/02/2026", "holds '01/02/2026'"),
        ({"window": "3d"}, None, "without a when"),
    ],
)
def test_times_that_cannot_be_counted_are_refused(feed, runs, when, message):
    feed.configure(runs={"update": "incremental", "time": "when", **runs})
    with pytest.raises(InputError, match=message):
        feed.night(1, day(1).assign(when=when))


@slow
@pytest.mark.parametrize(
    "settings",
    [
        {"standardize": True},
        {"metric": "cosine"},
        {"pca": 3, "whiten": True},
        {"kernel": "rbf", "landmarks": 40},
    ],
    ids=lambda settings: next(iter(settings)),
)
def test_the_first_nights_map_is_kept_and_the_centres_are_those_of_all_rows(feed, settings):
    feed.configure(fit={"k": 4, **settings})
    feed.night(1)
    first = shutil.copytree(feed.out / "result.zarr", feed.folder / "first.zarr")
    record, table = feed.night(2, day(2, 9000)), pd.concat([day(1), day(2, 9000)])
    model, before = feed.model(), PKMeans.load(first)
    assert model._fitted.model.feature_map.equals(before._fitted.model.feature_map)
    assert record["sse"] == pytest.approx(-model.score(table), rel=1e-6)
    assert model.score(table) > before.score(table)
    means = table[FEATURES].groupby(model.predict(table)).mean().to_numpy()
    if "metric" in settings:
        units = table[FEATURES].div(np.linalg.norm(table[FEATURES], axis=1), axis=0)
        means = units.groupby(model.predict(table)).mean().to_numpy()
        means = means / np.linalg.norm(means, axis=1, keepdims=True)
    np.testing.assert_allclose(model.cluster_centers_, means, atol=1e-6)


@slow
def test_a_new_level_draws_a_warning_and_gaps_get_the_first_nights_mean(feed):
    feed.configure(read={"categorical": "kind", "missing": "impute"}, fit={"k": 4, "standardize": True})
    feed.night(1, day(1).assign(kind=["x", "y"] * 200))
    later = day(2).assign(kind=["x", "z"] * 200, a=lambda table: table.a.mask(table.index < 5))
    record = feed.night(2, later)
    assert "never saw the level of 200 rows in kind" in "".join(record["warnings"])
    assert record["filled"] == {"a": 5}
    with pytest.warns(UserWarning, match="never saw"):
        np.testing.assert_array_equal(feed.labels().label[400:], feed.model().predict(later))


@slow
def test_sparse_files_go_the_same_way(feed):
    def texts(seed):
        words = np.random.default_rng(seed).integers(50, size=(3000, 8)) + 50 * (np.arange(3000) % 4)[:, None]
        return sparse.csr_array(
            (np.ones(words.size), words.ravel(), np.arange(0, words.size + 1, 8)), (3000, 5000)
        )

    feed.configure(fit={"k": 4, "metric": "cosine"})
    for number in (1, 2, 3):
        sparse.save_npz(feed.folder / f"in/{number}.npz", texts(number))
        record = feed.run()
    assert record["sse"] == pytest.approx(-feed.model().score(sparse.vstack(list(map(texts, (1, 2, 3))))))
    labels = feed.labels()
    assert labels.groupby(labels.row % 4).label.nunique().tolist() == [1] * 4
    feed.configure(checks={"feature_shift": 1})
    sparse.save_npz(feed.folder / "in/4.npz", texts(4))
    with pytest.raises(InputError, match="sparse rows of at most"):
        feed.run()


@slow
def test_the_parts_stay_one_table_when_types_widen_and_columns_are_renamed(feed):
    feed.configure(read={"id": "id", "carry": "night"}, export={"columns": "b"})
    feed.night(1, day(1).assign(id=range(400), night=1))
    feed.add(2, day(2).assign(night=0.5).rename(columns={"a": "alpha"}))
    with pytest.raises(InputError, match=r"--rename NEW=OLD.*--set-aside FILE"):
        feed.run()
    feed.configure(read=feed.keys["read"] | {"rename": {"alpha": "a"}})
    assert feed.run()["new_rows"] == 400
    labels = feed.labels()
    assert labels.id.tolist() == [*map(str, range(400)), *day(2).id]
    assert labels.night_input.tolist() == [1.0] * 400 + [0.5] * 400
    assert labels.b.tolist() == [*day(1).b, *day(2).b]
    assert labels.night.tolist() == [1] * 400 + [2] * 400


@slow
def test_files_without_usable_rows_stop_nothing(feed):
    feed.configure(read={"missing": "drop"})
    feed.night(1)
    (feed.folder / "in/day2.csv").touch()
    assert "day2.csv" in "".join(feed.run()["warnings"])
    record = feed.night(3, day(3).assign(a=np.nan))
    assert (record["n_samples"], record["n_dropped"]) == (400, 400)
    assert feed.night(4, day(4, 1))["n_samples"] == 401
    assert (feed.labels().label >= 0).sum() == 401
    assert feed.run()["outcome"] == "skipped"


@slow
def test_what_is_lost_or_damaged_is_made_again(feed):
    feed.add(1), feed.night(2)
    expected = feed.labels()
    shutil.rmtree(feed.out / "labels.parquet")
    assert feed.run()["outcome"] == "skipped"
    assert feed.labels().equals(expected)
    for folder in (".pkm-labels", "summaries", "result.zarr"):
        shutil.rmtree(feed.out / folder)
    feed.run()
    assert feed.labels().label.equals(expected.label)
    for file in (feed.out / "summaries").iterdir():
        file.write_bytes(file.read_bytes()[:-200])
    feed.add(3)
    for _ in range(3):
        with pytest.raises(DamagedStoreError, match="Run the pipeline again"):
            feed.run()
    assert feed.run()["n_samples"] == 1200


@slow
def test_the_numbers_last_through_every_change_of_update(feed):
    feed.configure(runs={"start_from_previous": True}, fit={"k": 4, "standardize": True})
    feed.night(1)
    numbers = feed.labels().label
    for night, update in enumerate(["incremental", "predict", "incremental", "full", "predict"], 2):
        feed.configure(runs={"start_from_previous": True, "update": update, "dated": night % 2 == 0})
        feed.night(night)
        assert feed.labels().label[:400].equals(numbers)
        assert feed.labels().id.nunique() == len(feed.labels()) == 400 * night
        assert steps_done(feed.run()) == []


@slow
def test_the_bits_do_not_depend_on_the_workers(feed, tmp_path):
    alone = Feed(tmp_path / "alone")
    alone.configure(cluster={"workers": 1, "dashboard": "127.0.0.1:0"})
    for each in (feed, alone):
        each.configure(fit={"k": 7})
        for number in range(1, 7):
            each.add(number, day(number, 20_000))
        each.run()
        each.night(7, day(7, 20_000))
    assert stored_files(feed.out / "labels.parquet") == stored_files(alone.out / "labels.parquet")


@slow
def test_images_are_refused(feed):
    from PIL import Image

    for number in range(5):
        Image.new("L", (4, 4), number).save(feed.folder / f"in/{number}.png")
    with pytest.raises(InputError, match="each image is only one row"):
        feed.run()
