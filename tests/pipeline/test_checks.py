"""Nights that raise the alarm, and the ways on from them."""

import os
import time

import numpy as np
import pandas as pd
import pytest

from pkm_dask.errors import InputError
from pkm_dask.events import Notice
from pkm_dask.pipeline.history import run_history
from tests.pipeline.conftest import FEATURES, day, failed
from tests.support import squared_distances, stored_files

slow = pytest.mark.slow
FULL = {"start_from_previous": True}
UPDATES = [
    {"update": "incremental"},
    pytest.param({"update": "predict", "dated": True}, marks=slow),
    pytest.param(FULL, marks=slow),
    pytest.param(FULL | {"dated": True}, marks=slow),
]
every_update = pytest.mark.parametrize("runs", UPDATES, ids=str)


def shifted(number, by=2.0):
    return day(number).assign(c=lambda table: table.c + by)


def age(file, seconds):
    os.utime(file, (time.time() - seconds,) * 2)


@every_update
def test_a_rejected_night_changes_nothing_until_it_is_set_aside_or_accepted(feed, runs):
    feed.configure(runs=runs, checks={"error_ratio": 1.2, "feature_shift": 1})
    good = feed.night(1)
    labels, model, folders = feed.labels(), feed.model(), feed.dated_folders()
    feed.add(2, shifted(2))
    record = feed.rejected()
    errors = (
        squared_distances(each[FEATURES], model.cluster_centers_).min(axis=1).mean()
        for each in (shifted(2), day(1))
    )
    assert failed(record)["error_ratio"]["value"] == pytest.approx(np.divide(*errors))
    assert failed(record)["feature_shift"]["value"] == pytest.approx(2, abs=0.25)
    assert record["outcome"] == record["steps"]["check"]["outcome"] == "rejected"
    assert "above the limit of 1.2, in day2.parquet" in record["error"]
    assert "centres, c lies" in record["error"]
    # A large good file does not outweigh it.
    feed.add(3, day(3, 5000))
    assert {each["file"] for each in failed(feed.rejected()).values()} == {"day2.parquet"}
    assert (feed.latest(), feed.dated_folders()) == (good, folders)
    assert feed.labels().equals(labels)

    record = feed.run(set_aside=(str(feed.folder / "in/day2.parquet"),))
    assert (record["actions"][0][:9], record["files"]["set_aside"]) == ("set aside", ["day2.parquet"])
    assert len(feed.labels()) == 5400
    assert feed.run()["outcome"] == "skipped"
    feed.add(2, shifted(20))
    feed.rejected()
    assert failed(feed.run(accept=True)).keys() == {"error_ratio", "feature_shift"}
    assert len(feed.labels()) == 5800
    assert failed(feed.night(4, shifted(4))) == {}
    outcomes = [(night["outcome"], night["night"]) for night in run_history(str(feed.file), ())]
    assert outcomes[:4] == [("done", 1), ("rejected", None), ("rejected", None), ("done", 2)]


@slow
@pytest.mark.parametrize(
    ("checks", "bad", "words"),
    [
        ({"feature_spread": 2}, day(2).assign(e=1.5), "e has stopped varying"),
        ({"feature_spread": 2}, day(2).assign(e=lambda table: 3 * table.e), "times its spread"),
        ({"center_move": 0.2}, shifted(2, 3), "of its cluster's spread"),
        ({"share_change": 0.2}, day(2, 2000).nlargest(400, "a"), "to 100.0% of the rows"),
        ({"dropped": 0.05}, day(2).assign(a=lambda table: table.a.mask(table.index < 30)), "30 got no label"),
        ({"min_rows": 300}, day(2, 7), "day2.parquet has 7 rows"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize("runs", [{"update": "incremental"}, FULL], ids=str)
def test_each_check_rejects_its_own_fault_and_passes_the_corrected_file(feed, runs, checks, bad, words):
    feed.configure(runs=runs, checks=checks, read={"missing": "drop"})
    feed.night(1)
    before = stored_files(feed.out / "result.zarr")
    feed.add(2, bad)
    assert words in feed.rejected()["error"]
    feed.add(3, day(3, 3000))
    (finding,) = failed(feed.rejected()).values()
    assert (finding["check"], finding["file"]) == (*checks, "day2.parquet")
    assert stored_files(feed.out / "result.zarr") == before
    assert failed(feed.night(2)) == {}


@slow
def test_a_creeping_feature_is_caught_though_the_model_follows_it(feed):
    feed.configure(
        runs={"update": "incremental", "window": 2}, checks={"error_ratio": 1.2, "feature_shift": 0.75}
    )
    for night in range(4):
        feed.night(night, shifted(night, 0.2 * night))
    feed.add(5, shifted(5, 1.0))
    (finding,) = failed(feed.rejected()).values()
    assert "Moved most, in deviations: c by +" in finding["message"]


@slow
def test_small_files_raise_no_alarm_by_chance(feed):
    feed.configure(
        checks={"feature_shift": 0.3, "feature_spread": 1.3, "share_change": 0.05, "error_ratio": 1.2}
    )
    feed.night(0, day(0, 2000))
    for number in range(1, 60):
        feed.add(number, day(number, number))
    assert failed(feed.run()) == {}


@slow
def test_one_small_file_is_allowed_its_chance_but_neither_a_wild_row_nor_a_stuck_feature(feed):
    def tailed(number, n_rows):
        return day(number, n_rows).assign(f=np.random.default_rng(number).standard_t(5, n_rows))

    feed.configure(checks={"error_ratio": 1.2, "feature_spread": 2})
    feed.night(0, tailed(0, 200))
    record = feed.night(1, tailed(1, 12).assign(c=lambda table: table.c + 1.5))
    assert record["error_ratio"] > 1.2
    feed.add(2, tailed(2, 200).assign(e=lambda table: table.e.mask(table.index == 0, -9999)))
    assert failed(feed.rejected()).keys() == {"error_ratio"}
    feed.add(2, tailed(2, 200).assign(f=0.1))
    assert "f has stopped varying" in feed.rejected()["error"]


@slow
def test_the_advice_names_every_bad_file(feed):
    feed.configure(checks={"feature_shift": 1})
    feed.night(1)
    feed.add(2, shifted(2)), feed.add(3), feed.add(4, shifted(4, 3))
    assert "--set-aside day4.parquet --set-aside day2.parquet to leave" in feed.rejected()["error"]


def test_a_feed_that_has_stopped_is_rejected_though_nothing_is_new(feed):
    feed.configure(checks={"max_age": "36h"})
    age(feed.add(1), 35 * 3600)
    feed.run()
    feed.configure(checks={"max_age": "1d"})
    assert "max_age is 35h, above the limit of 1d: no file has come since day1" in feed.rejected()["error"]


@slow
def test_without_checks_a_large_drift_draws_a_warning(feed):
    feed.configure(runs=FULL)
    assert feed.night(1)["warnings"] == feed.night(2)["warnings"] == []
    warning, *_ = feed.night(3, day(3).assign(e=lambda table: table.e.mask(table.index < 3, -9999)))[
        "warnings"
    ]
    assert "error_ratio" in warning
    assert "day3.parquet" in warning
    assert "centres, e lies" in warning


@slow
def test_checks_do_not_pass_an_input_that_they_cannot_compare(feed):
    feed.configure(runs={}, checks={"error_ratio": 2})
    feed.night(1)
    feed.add(1, day(1).drop(columns="a"))
    with pytest.raises(InputError, match=r"cannot compare.*--accept"):
        feed.run()
    feed.run(accept=True)
    assert "error_ratio" in feed.night(2, day(2).drop(columns="a"))


@slow
@every_update
def test_going_back_restores_a_nights_model_and_numbers(feed, runs):
    feed.configure(runs=runs)
    feed.night(1), feed.night(2)
    centers, labels = feed.model().cluster_centers_, feed.labels().label
    wild = day(3)
    wild.loc[:99, "a"] = wild.loc[100:199, "b"] = -9999
    feed.night(3, wild), feed.night(4)
    with pytest.raises(InputError, match="Those kept are 1 to 4"):
        feed.run(back_to="9")
    record = feed.run(back_to="2", set_aside=("day3.parquet",))
    assert record["actions"] == ["set aside day3.parquet", "back to night 2"]
    np.testing.assert_array_equal(feed.model().cluster_centers_, centers)
    assert feed.labels().label.tolist() == [*labels, *feed.model().predict(day(4))]
    assert feed.run()["outcome"] == "skipped"
    assert feed.night(5)["warnings"] == []
    assert feed.model().predict(pd.concat([day(1), day(2)])).tolist() == labels.tolist()


@slow
@pytest.mark.parametrize("ingest", [True, False])
@pytest.mark.parametrize("runs", [{"update": "incremental"}, FULL], ids=str)
def test_a_file_that_is_fresh_or_changes_while_it_is_read_waits(feed, runs, ingest):
    feed.configure(runs=runs | {"settle": "10m"}, ingest=ingest)
    first = feed.add(1)
    record = feed.run()
    assert (record["outcome"], record["files"]["waiting"]) == ("skipped", ["day1.parquet"])
    age(first, 700), age(feed.add(2), 700), feed.add(3)

    def rewrite(event):
        if isinstance(event, Notice) and event.text.startswith("Read 800"):
            age(feed.add(2, day(2, 50)), 800)

    record = feed.run(rewrite)
    assert (record["n_samples"], record["files"]["waiting"]) == (400, ["day3.parquet", "day2.parquet"])
    assert record["warnings"] == ["Not counted tonight, since it changed while it was read: day2.parquet."]
    assert feed.run()["n_samples"] == len(feed.labels()) == 450
