import json
import shutil
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray

from pkm_dask import PKMeans
from pkm_dask.errors import DamagedStoreError, InputError, OutputBusyError
from pkm_dask.events import Connected, Iteration, Stage
from tests.pipeline.conftest import steps_done

FIXTURE = Path(__file__).parents[1] / "fixtures" / "pipeline_v1"


def stop_at_iteration(number):
    def watch(event):
        if isinstance(event, Iteration) and event.number == number:
            raise KeyboardInterrupt

    return watch


@pytest.fixture
def set_zone(monkeypatch):
    """The zones 12 hours behind UTC and 14 ahead are never on the same date."""

    def set_zone(zone):
        patch.setenv("TZ", zone)
        time.tzset()

    with monkeypatch.context() as patch:
        yield set_zone
    time.tzset()


def test_only_the_steps_that_a_change_touches_are_done_again(project):
    project.configure(report=True)
    first = project.run()
    assert steps_done(first) == ["ingest", "fit", "evaluate", "export", "report"]
    stored = xarray.open_zarr(first["outputs"]["result"])
    assert pd.read_csv(first["outputs"]["labels"])["label"].tolist() == stored["labels"].values.tolist()
    assert first["sse"] == pytest.approx(stored.attrs["sse"])
    assert first["settings"]["fit"]["k"] == "3"
    assert first["versions"]["numpy"] == np.__version__

    again = project.run()
    assert (again["outcome"], again["metrics"]) == ("skipped", first["metrics"])
    (project.out / "labels.csv").unlink()
    assert steps_done(project.run()) == ["export"]
    project.configure(report={"image_shape": "2x2"}, export="parquet")
    assert steps_done(project.run()) == ["export", "report"]
    project.configure(fit={"k": 2}, report=False, export=False)
    assert steps_done(project.run()) == ["fit", "evaluate"]
    project.write_rows(200)
    last = project.run()
    assert (steps_done(last), last["n_samples"]) == (["ingest", "fit", "evaluate"], 200)
    assert [record["outcome"] for record in project.records()] == ["done", "skipped", *["done"] * 4]
    assert json.loads((project.out / "records" / "latest.json").read_text()) == last


def test_outputs_of_an_earlier_result_do_not_outlive_it(project):
    project.run()
    project.configure(fit={"k": 2}, export="parquet")
    project.run()
    assert not (project.out / "labels.csv").exists()


def test_a_second_firing_finds_the_first_at_work(project):
    def fire_again(event):
        if event == Stage("write"):
            with pytest.raises(OutputBusyError):
                project.run()

    project.run(fire_again)
    assert [record["outcome"] for record in project.records()] == ["done", "busy"]


def test_a_run_interrupted_before_midnight_resumes_after_it(project, set_zone):
    project.configure(fit={"k": 3, "checkpoint_every": 0}, runs={"dated": True})
    set_zone("WEST+12")
    with pytest.raises(KeyboardInterrupt):
        project.run(stop_at_iteration(3))
    yesterday = time.strftime("%Y-%m-%d")
    set_zone("EAST-14")
    record = project.run()
    assert record["resumed"]
    assert record["steps"]["ingest"]["outcome"] == "skipped"
    assert project.dated_folders() == [yesterday]
    assert project.records()[0]["outcome"] == "interrupted"
    project.write_rows(200)
    project.run()
    assert project.dated_folders() == [yesterday, time.strftime("%Y-%m-%d")]


def test_an_unfinished_run_gives_way_to_new_data(project, set_zone):
    project.configure(fit={"k": 3, "checkpoint_every": 0}, runs={"dated": True})
    set_zone("WEST+12")
    with pytest.raises(KeyboardInterrupt):
        project.run(stop_at_iteration(3))
    set_zone("EAST-14")
    project.write_rows(200)
    assert not project.run()["resumed"]
    assert project.dated_folders() == [time.strftime("%Y-%m-%d")]


@pytest.mark.parametrize("runs", [{}, {"dated": True, "keep": 1}])
def test_clusters_keep_their_numbers_and_their_movement_is_reported(project, runs):
    project.configure(runs={**runs, "start_from_previous": True})
    first = project.run()
    before = pd.read_csv(first["outputs"]["labels"])["label"].to_numpy()
    # Every row moves by 0.5. The rows and the columns are reversed, and the seed would number them anew.
    project.write_rows(change=lambda table: table.add([0.3, 0.4, 0, 0]).iloc[::-1, ::-1])
    project.configure(fit={"k": 3, "seed": 1}, report=True)
    second = project.run()
    assert pd.read_csv(second["outputs"]["labels"])["label"].tolist() == before[::-1].tolist()
    assert second["drift"]["center_shift"] == pytest.approx([0.5] * 3)
    assert second["drift"]["sizes_before"] == second["drift"]["sizes_after"] == first["cluster_sizes"]
    assert "Since the previous run" in Path(second["outputs"]["report"]).read_text()
    assert project.run()["outcome"] == "skipped"


def test_a_previous_run_that_does_not_fit_is_not_passed_over_in_silence(project):
    project.configure(runs={"start_from_previous": True})
    project.run()
    project.configure(fit={"k": 2})
    assert project.run()["drift"] is None
    assert "Cluster numbers start anew, because k has changed." in project.notices
    project.write_rows(change=lambda table: table.rename(columns={"a": "z"}))
    with pytest.raises(InputError, match="--afresh"):
        project.run()
    assert steps_done(project.run(afresh=True))[:2] == ["ingest", "fit"]


def test_retention_removes_only_what_the_pipeline_wrote(project):
    project.configure(runs={"dated": True, "keep": 2}, report=False)
    (project.out / "2001-01-01").mkdir(parents=True)
    folders = []
    for n_rows in (100, 110, 120, 130):
        project.write_rows(n_rows)
        folders.append(Path(project.run()["outputs"]["result"]).parent)
        if n_rows == 110:
            (folders[1] / "notes.txt").write_text("mine")
            (folders[1] / "labels.csv").write_text("my,own\n")
            (folders[1] / "report.html").write_text("mine too")
    assert project.dated_folders() == ["2001-01-01", *(folder.name for folder in folders[1:])]
    assert sorted(file.name for file in folders[1].iterdir()) == ["labels.csv", "notes.txt", "report.html"]
    assert (folders[2] / "result.zarr" / "zarr.json").exists()
    assert project.records()[-1]["removed"] == [folders[1].name]


def test_a_failed_run_is_recorded_and_costs_no_earlier_one(project):
    project.configure(runs={"dated": True, "keep": 1, "start_from_previous": True})
    good = project.run()
    project.write_rows(2)
    with pytest.raises(InputError, match="more clusters"):
        project.run()
    failed = project.records()[-1]
    assert (failed["outcome"], failed["steps"]["fit"]["outcome"]) == ("failed", "failed")
    assert "more clusters" in failed["error"]
    assert json.loads((project.out / "records" / "latest.json").read_text()) == good
    project.write_rows(200)
    assert project.run()["drift"]["since"] == good["outputs"]["result"]


def test_damage_is_noticed_and_then_mended(project):
    project.run()
    (project.out / "result.zarr" / "margin" / "c" / "0").unlink()
    with pytest.raises(DamagedStoreError, match="Run the pipeline again"):
        project.run()
    assert "fit" in steps_done(project.run())


def test_an_array_can_be_read_in_place(project):
    np.save(project.folder / "rows.npy", pd.read_csv(project.folder / "rows.csv").to_numpy())
    project.configure(input="rows.npy", ingest=False)
    assert steps_done(project.run()) == ["fit", "evaluate", "export"]
    assert not (project.out / "data.zarr").exists()


def test_an_output_that_would_be_read_or_is_anothers_is_refused(project):
    project.configure(input=".")
    with pytest.raises(InputError, match="would change the input"):
        project.run()
    assert not project.out.exists()
    shutil.copytree(FIXTURE, project.out)
    project.configure(input="rows.csv", name="another")
    with pytest.raises(InputError, match="belongs to the pipeline 'job'"):
        project.run()


def test_state_and_records_of_format_1_are_read(project):
    shutil.copytree(FIXTURE, project.out)
    (project.out / "2026-01-05").mkdir()
    (project.out / "2026-01-05" / "labels.csv").write_text("row,label,distance,margin\n")
    project.configure(runs={"dated": True, "keep": 1})
    assert project.run()["removed"] == ["2026-01-05"]
    assert not (project.out / "2026-01-05").exists()
    killed = project.records()[0]
    assert (killed["outcome"], killed["steps"]["ingest"]["outcome"]) == ("interrupted", "interrupted")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace('"format_version": 1', '"format_version": 4'), "Upgrade"),
        (lambda text: text.replace('"folder": "2026-01-05"', '"folder": "../elsewhere"'), "not a pipeline's"),
        (lambda text: text[:40], "not a pipeline's state"),
    ],
)
def test_a_state_that_cannot_be_trusted_stops_the_run(project, change, message):
    project.out.mkdir()
    state = change((FIXTURE / "pkm-state.json").read_text())
    (project.out / "pkm-state.json").write_text(state)
    with pytest.raises(InputError, match=message):
        project.run()
    assert (project.out / "pkm-state.json").read_text() == state


def test_a_record_holds_no_credentials(project):
    project.configure(input="nowhere://ann:hunter2@127.0.0.1/rows.csv?signature=hunter3")
    with pytest.raises(InputError):
        project.run()
    (record,) = project.records()
    assert record["settings"]["input"] == "nowhere://127.0.0.1/rows.csv"
    assert "hunter" not in json.dumps(record)


def test_ingest_and_fit_share_one_cluster(project):
    connected = []
    project.run(lambda event: isinstance(event, Connected) and connected.append(event))
    assert len(connected) == 1
    assert not (project.out / ".pkm-dask").exists()


def test_another_effort_is_another_fit(project):
    project.run()
    project.configure(fit={"k": 3, "effort": "fast"})
    assert "fit" in steps_done(project.run())
    assert PKMeans.load(project.out / "result.zarr").effort == "fast"


def test_an_export_by_cluster_follows_its_keys(project):
    project.configure(export={"by_cluster": True, "vectors": True, "nearest": 4})
    project.run()
    assert np.stack(pd.read_parquet(project.out / "clusters").vector).shape == (12, 4)
    assert steps_done(project.run()) == []
    project.configure(export={"by_cluster": True, "sample": 7})
    assert steps_done(project.run()) == ["export"]
    assert len(pd.read_parquet(project.out / "clusters")) == 7
    project.configure(fit={"k": 2}, export={"nearest": 1})
    project.run()
    assert len(pd.read_csv(project.out / "labels.csv")) == 2
    assert not (project.out / "clusters").exists()
