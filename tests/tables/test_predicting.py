"""A model reads new input by the rules of its fit, in the command, in Python and from a pipeline."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray
from PIL import Image

from pkm_dask import InputError, PKMeans
from tests.pipeline.conftest import Project, steps_done
from tests.support import blobs
from tests.tables.support import AS_RAW, RAW, by_hand, customers, labels_in, sse_of

X = blobs(60, 2)[0]
NUMBERS = pd.DataFrame(X, columns=["a", "b"])


def predicted(run, source, *flags, model="out.zarr"):
    run("predict", model, source, *flags, "-o", "labels.csv")
    return pd.read_csv("labels.csv")


def test_the_fits_id_is_added_to_the_columns_that_a_table_always_had(run):
    table = NUMBERS.assign(ID=np.arange(60) * 7 + 1000)
    table.to_csv("old.csv", index=False)
    run("fit", "old.csv", "-k", 2, "--id", -1, "-o", "out.zarr")
    table[["ID", "b", "a"]].to_csv("new.csv", index=False)
    rows = predicted(run, "new.csv")
    assert (list(rows)[:3], rows.ID.tolist()) == (["row", "ID", "label"], table.ID.tolist())
    assert list(predicted(run, "new.csv", "--id", "ID"))[:2] == ["ID", "label"]
    table.assign(name=[f"n{row}" for row in range(60)]).to_csv("named.csv", index=False)
    assert list(predicted(run, "named.csv"))[:3] == ["name", "ID", "label"]
    NUMBERS.to_csv("bare.csv", index=False)
    assert list(predicted(run, "bare.csv"))[:2] == ["row", "label"]
    assert "lacks the fit's id, ID" in run.messages


@pytest.mark.parametrize("through_store", [False, True])
def test_marks_and_what_became_of_gaps_carry_over(run, through_store):
    table = NUMBERS.assign(a=NUMBERS.a.where(NUMBERS.index != 5, -999))
    table.to_csv("table.csv", index=False)
    source = ("table.csv", "--missing", "drop", "--missing-mark", "-999")
    if through_store:
        run("ingest", *source, "-o", "data.zarr")
    run("fit", *(["data.zarr"] if through_store else source), "-k", 2, "-o", "out.zarr")
    PKMeans.load("out.zarr").save("saved.zarr")
    assert (labels := labels_in("out.zarr"))[5] == -1
    for name in ("out.zarr", "saved.zarr"):
        assert (predicted(run, "table.csv", model=name).label == labels).all()
        assert (pickle.loads(pickle.dumps(PKMeans.load(name))).predict(table) == labels).all()
    with pytest.warns(UserWarning, match="taken in order"):
        assert (PKMeans.load("out.zarr").predict(table.to_numpy()) == labels).all()
    assert predicted(run, "table.csv", "--missing-mark", "-1").label[5] == -1
    message = run("predict", "out.zarr", "table.csv", "--missing", "error", "-o", "labels.csv", status=2)
    assert "--missing drop" in message
    assert "--drop" not in message
    assert "impute" not in message
    assert "no means" in run("predict", "out.zarr", "table.csv", "--missing", "impute", "-o", "o", status=2)


def two_sheets(name):
    with pd.ExcelWriter(name) as book:
        (NUMBERS * 2).to_excel(book, sheet_name="Draft", index=False)
        NUMBERS.to_excel(book, sheet_name="Final", index=False)


@pytest.mark.parametrize(
    ("name", "write", "flags"),
    [
        ("a.xlsx", two_sheets, ["--sheet", "Final"]),
        (
            "a.npz",
            lambda name: np.savez(name, first=X * 2, second=X.T),
            ["--var", "second", "--feature-dim", 0],
        ),
        ("a.txt", lambda name: np.savetxt(name, np.column_stack([X, np.arange(60) % 3])), ["--label", -1]),
        ("a.npy", lambda name: np.save(name, np.column_stack([np.arange(60) % 3, X])), ["--drop", 0]),
        ("a.csv", lambda name: NUMBERS.to_csv(name, sep="!", index=False), ["--separator", "!"]),
    ],
)
def test_the_flags_that_found_the_table_are_used_where_they_suit(run, name, write, flags):
    write(name)
    run("fit", name, "-k", 3, *flags, "-o", "out.zarr")
    NUMBERS.to_csv("plain.csv", index=False)
    for source in (name, "plain.csv"):
        rows = predicted(run, source)
        np.testing.assert_allclose(rows.distance, xarray.open_zarr("out.zarr").distance)


def test_skipped_rows_cost_a_later_file_none(run):
    Path("old.txt").write_text("9 9\n" + NUMBERS.to_csv(sep=" ", header=False, index=False))
    NUMBERS.to_csv("new.txt", sep=" ", header=False, index=False)
    run("fit", "old.txt", "-k", 3, "--skip-rows", 1, "-o", "out.zarr")
    assert len(predicted(run, "new.txt")) == 60


def test_a_few_new_rows_are_spelled_and_encoded_as_the_fits_were(run):
    Path("old.csv").write_bytes("x;town\n1.200,5;Łódź\n3,5;Żory\n2.000,25;Łódź\n".encode("cp1250"))
    run("fit", "old.csv", "-k", 1, "--categorical", "town", "--encoding", "cp1250", "-o", "out.zarr")
    center = xarray.open_zarr("out.zarr").centers.values[0, 0]
    for encoding in ("cp1250", "utf-8"):
        Path("new.csv").write_bytes("x;town\n1.234;Łódź\n".encode(encoding))
        assert predicted(run, "new.csv").distance[0] == pytest.approx(1234 - center, abs=0.01)
        assert "never saw" not in run.messages


def test_a_raw_file_in_another_order_with_an_unseen_level(run, table):
    run("fit", "table.csv", "-k", 3, *RAW, "--carry", "joined", "-o", "out.zarr")
    new = table[table.columns[::-1]].assign(plan=table.plan.where(table.index > 1, "gold"))
    new.to_csv("new.csv", index=False)
    summary = run("predict", "out.zarr", "new.csv", *RAW[:4], "-o", "new.parquet")
    assert "2 rows in plan (such as 'gold')" in run.messages
    assert summary["filled"] == table[["age", "spend"]].isna().sum().to_dict()
    rows = pd.read_parquet("new.parquet")
    assert list(rows) == ["customer", "joined", "label", "distance", "margin"]
    assert (rows.label[2:] == labels_in("out.zarr")[2:]).all()
    new[:1].drop(columns=["joined", "note"]).assign(age=None, région=7).to_csv("one.csv", index=False)
    assert predicted(run, "one.csv").label[0] >= 0
    assert "in région" not in run.messages
    new.drop(columns="plan").to_csv("less.csv", index=False)
    assert "lacks 'plan'" in run("predict", "out.zarr", "less.csv", "-o", "o.csv", status=2)


def test_an_estimator_saves_its_encoding_and_its_parameters(run, table):
    options = AS_RAW | {"categorical": ["auto", "joined"], "log": ["spend"], "column_weights": {"age": 2.0}}
    model = PKMeans(3, **options).fit(table.drop(columns=["customer", "note"]))
    model.save("model.zarr", table)
    loaded = PKMeans.load("model.zarr")
    assert loaded.get_params() == model.get_params()
    assert (loaded.predict(table) == model.labels_).all()
    assert (predicted(run, "table.csv", model="model.zarr").label == model.labels_).all()
    with pytest.raises(InputError, match="'spend' of X has 'plenty'"):
        loaded.predict(table.assign(spend="plenty"))
    flags = "--log", "spend", "--column-weights", "age,plan=2,3=0.5"
    summary = run("fit", "table.csv", "-k", 3, *RAW, *flags, "-o", "out.zarr")
    expected = by_hand(table, logged=["spend"], weights={"age": 2, "plan": 2, "spend": 0.5})
    assert summary["sse"] == pytest.approx(sse_of(expected, labels_in("out.zarr")), rel=1e-4)
    with pytest.warns(UserWarning, match="were left out"):
        assert PKMeans.load("out.zarr").fit(table).inertia_ == pytest.approx(summary["sse"])


@pytest.mark.parametrize("maps", [{}, {"pca": 4}])
def test_a_pipeline_carries_columns_and_keeps_its_numbers_when_levels_change(tmp_path, client, maps):
    project, first = Project(tmp_path, client.scheduler.address), customers()
    first.to_csv(tmp_path / "rows.csv", index=False)
    project.configure(
        read={"categorical": "auto", "missing": "impute", "carry": ["joined", "note"]},
        fit={"k": 3, "standardize": True, "log": "spend", "column_weights": {"age": 2}, **maps},
        runs={"start_from_previous": True}, export="xlsx", report=True,
    )  # fmt: skip
    record = project.run()
    before = pd.read_excel(record["outputs"]["labels"], engine="openpyxl")
    assert (before.note.tolist(), record["filled"]["age"]) == (first.note.tolist(), first.age.isna().sum())
    page = Path(record["outputs"]["report"]).read_text()
    assert f"{first.age.isna().sum()} in age" in page
    assert '<td class="level">plus, yearly</td>' in page
    first.replace({"West": "Ost"})[first.columns[::-1]].to_csv(tmp_path / "rows.csv", index=False)
    record = project.run()
    assert (pd.read_excel(record["outputs"]["labels"], engine="openpyxl").label == before.label).mean() > 0.97
    assert max(record["drift"]["relative_shift"]) < 0.2
    assert any("never saw" in text for text in project.notices) == bool(maps)


def test_images_are_checked_and_turned_as_the_model_has_them(run, tmp_path, client):
    rng = np.random.default_rng(0)
    faces = (rng.integers(0, 200, (4, 6, 8))[np.arange(24) % 4] + rng.integers(0, 20, (24, 6, 8))).astype(
        np.uint8
    )
    scipy.io.savemat("faces.mat", {"fea": np.stack([face.ravel(order="F") for face in faces])})
    for folder, images in (("png", faces), ("turned", faces.transpose(0, 2, 1))):
        Path(folder).mkdir()
        for at, image in enumerate(images):
            Image.fromarray(image).save(f"{folder}/{at}.png")
    project, result = Project(tmp_path, client.scheduler.address), "out/result.zarr"
    project.configure(input="faces.mat", fit={"k": 4}, report={"image_shape": "6x8"})
    project.run()
    project.configure(report={"image_shape": "6x8", "column_major": True})
    assert steps_done(project.run()) == ["report"]
    assert steps_done(project.run()) == []
    distances = xarray.open_zarr(result).distance
    np.testing.assert_allclose(predicted(run, "png", "--with", "path", model=result).distance, distances)
    assert "--resize 6x8x1" in run("predict", result, "turned", "-o", "labels.csv", status=2)

    run("fit", "faces.mat", "-k", 4, "-o", "out.zarr")
    predicted(run, "png")
    assert "give --column-major" in run.messages
    np.testing.assert_allclose(predicted(run, "png", "--column-major").distance, distances)
    run("fit", "png", "-k", 4, "--resize", "3x4", "-o", "out.zarr")
    assert (predicted(run, "png").label == labels_in("out.zarr")).all()


def test_a_pipeline_keeps_what_auto_chose_on_its_first_night(tmp_path, client):
    project, rng = Project(tmp_path, client.scheduler.address), np.random.default_rng(0)
    table = pd.DataFrame(
        {"x": rng.normal(50, 9, 300), "cars": rng.integers(2, size=300), "pets": rng.integers(3, size=300)}
    )
    table.to_csv(tmp_path / "rows.csv", index=False)
    project.configure(
        read={"categorical": "auto"}, fit={"k": 3, "log": "auto"}, runs={"start_from_previous": True}
    )
    project.run()
    table.loc[:1, ["x", "cars"]] = 9000, 2
    table.assign(pets=table.pets % 2).to_csv(tmp_path / "rows.csv", index=False)
    result = xarray.open_zarr(project.run()["outputs"]["result"])
    assert result.feature.values.tolist() == ["x", "cars=0", "cars=1", "cars=2", "pets"]
    assert not result.feature_is_logged.any()


def test_a_store_without_the_models_categories_is_told_how_to_get_them(run, table):
    run("fit", "table.csv", "-k", 3, *RAW, "-o", "out.zarr")
    run("ingest", "table.csv", "--missing", "impute", "-o", "data.zarr")
    assert "such as --categorical" in run("predict", "out.zarr", "data.zarr", "-o", "rows.csv", status=2)
    run("ingest", "table.csv", *RAW[:4], "-o", "data.zarr")
    assert (predicted(run, "data.zarr").label == labels_in("out.zarr")).all()
