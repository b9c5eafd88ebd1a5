"""Which columns are categories, in every form of a table, and the columns that ride along."""

import datetime
from pathlib import Path

import dask.dataframe
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray

from pkm_dask import PKMeans
from tests.tables.support import AS_RAW, CATEGORIES, RAW, by_hand, customers, labels_in, sse_of


def write_parts(table, write, cuts=(1, 3, 150, 390)):
    Path("parts").mkdir()
    for at, (start, stop) in enumerate(zip((0, *cuts), (*cuts, None), strict=True)):
        write(table[start:stop], f"parts/{at}")
    return "parts"


def written(write, name):
    write(name)
    return name


def as_dictionaries(table):
    text = table.assign(spend=table.spend.map(str, na_action="ignore").fillna(" "))
    return text.astype(dict.fromkeys(["plan", "région", "spend", "customer", "note"], "category"))


FORMS = {
    "european": lambda t: written(
        lambda f: t.to_csv(f, sep=";", decimal=",", index=False, encoding="cp1252"), "a.csv"
    ),
    "tabs": lambda t: written(lambda f: t.to_csv(f, sep="\t", na_rep="NA", encoding="utf-16"), "a.txt"),
    "quoted": lambda t: written(
        lambda f: t.to_csv(f, quoting=1, na_rep="?", lineterminator="\r\n"), "a.csv.gz"
    ),
    "excel": lambda t: written(
        lambda f: t.assign(plan=t.plan.str.strip("=")).to_excel(f, index=False), "a.xlsx"
    ),
    "parquet": lambda t: written(as_dictionaries(t).to_parquet, "a.parquet"),
    "json": lambda t: written(lambda f: t.to_json(f, orient="records", lines=True), "a.jsonl"),
    "csv parts": lambda t: write_parts(t, lambda part, name: part.to_csv(f"{name}.csv", index=False)),
    "parquet parts": lambda t: write_parts(
        t, lambda part, name: part.to_parquet(f"{name}.parquet", index=False)
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_table_gives_the_labels_of_its_frame(run, table, form):
    with pytest.warns(UserWarning, match=r"'customer' \(ids\), 'joined' \(dates\), 'note' \(free text\)"):
        model = PKMeans(3, **AS_RAW).fit(table)
    summary = run("fit", source := FORMS[form](table), "-k", 3, *RAW, "-o", "out.zarr")
    assert "joined (dates), note (free text)" in run.messages
    assert summary["filled"] == table[["age", "spend"]].isna().sum().to_dict()
    assert summary["sse"] == pytest.approx(model.inertia_, rel=1e-12)
    assert (labels_in("out.zarr") == model.labels_).all()
    run("predict", "out.zarr", source, "-o", "again.zarr")
    assert (labels_in("again.zarr") == model.labels_).all()
    assert "never saw" not in run.messages


@pytest.mark.parametrize(
    "convert",
    [
        as_dictionaries,
        pd.DataFrame.convert_dtypes,
        lambda table: table.astype(object),
        lambda table: pa.table(as_dictionaries(table)),
        lambda table: pl.from_pandas(table).with_columns(pl.col("plan").cast(pl.Categorical)),
        lambda table: dask.dataframe.from_pandas(as_dictionaries(table), 9),
    ],
)
@pytest.mark.filterwarnings("ignore:These columns are not features")
def test_every_kind_of_frame_gives_the_same_labels(table, convert):
    expected, model = (PKMeans(3, **AS_RAW).fit(X) for X in (table, convert(table)))
    assert list(model.feature_names_in_) == list(expected.feature_names_in_)
    assert (np.asarray(model.labels_) == expected.labels_).all()
    assert (np.asarray(expected.predict(convert(table))) == expected.labels_).all()


def test_a_larger_table_is_cut_alike_from_a_file_and_from_a_frame(run):
    table = customers(40_000).drop(columns=["customer", "joined", "note"])
    table["shop"] = [f"s{at}" for at in np.random.default_rng(0).integers(25, size=len(table))]
    table.to_parquet("table.parquet")
    run("fit", "table.parquet", "-k", 7, *RAW, "--no-probabilities", "-o", "out.zarr")
    assert (labels_in("out.zarr") == PKMeans(7, **AS_RAW).fit(table).labels_).all()


ROWS = np.arange(3000)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize(
    ("values", "n_features"),
    [
        (np.where(ROWS < 2500, ROWS % 2, 5), 1),
        (np.where(ROWS < 2500, None, np.where(ROWS % 2, "a", "b")), 3),
        (np.where(ROWS < 2500, None, ROWS.astype(str)), 1),
        (np.char.add("town ", (ROWS % 120).astype(str)), 120),
        (np.char.add("t", np.minimum(ROWS, ROWS % 3 + 9999 * (ROWS > 100)).astype(str)), 0),
        (np.array(["0", "1", "2", "3+"])[ROWS % 4], 4),
        (np.where(ROWS % 4, ROWS.astype(str), np.char.add("PC ", ROWS.astype(str))), 0),
        (np.char.add((ROWS % 50).astype(str), " kg"), 0),
        (np.array(["3 Jan 2024", "Feb 7, 2024", "12/31/2023 10:00"])[ROWS % 3], 0),
        (np.array(["10-19", "20-29", "May", "None"])[ROWS % 4], 4),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_auto_judges_a_column_by_all_its_rows(run, values, n_features, suffix):
    table = pd.DataFrame({"x": np.sin(ROWS), "column": values})
    getattr(table, f"to_{suffix}")(f"table.{suffix}", index=False)
    assert (
        run("fit", f"table.{suffix}", "-k", 2, *RAW, "--dry-run", "-o", "o")["n_features"] == 1 + n_features
    )
    assert PKMeans(1, **AS_RAW).fit(table).n_features_in_ == 1 + n_features


def test_a_stray_word_among_numbers_is_named_with_fixes_that_work(run):
    Path("t.csv").write_text(
        "x,size\n" + "".join(f"{at % 5},{'unknown' if at == 9 else at % 40}\n" for at in range(99))
    )
    fit = ("fit", "t.csv", "-k", 2, *RAW, "-o", "out.zarr")
    message = run(*fit, status=2)
    assert "--missing-mark 'unknown'" in message
    assert "--categorical size" in message
    assert run(*fit, "--missing-mark", "unknown")["filled"] == {"size": 1}
    assert run(*fit, "--categorical", "size")["n_features"] == 1 + 41


def test_without_the_flag_text_is_left_out_and_the_flag_is_named(run, table):
    assert run("fit", "table.csv", "-k", 3, "--missing", "drop", "-o", "out.zarr")["n_features"] == 3
    assert "give --categorical auto" in run.messages
    assert xarray.open_zarr("out.zarr").attrs["format_version"] == 1
    with pytest.warns(UserWarning, match="categorical='auto'"):
        PKMeans(3, missing="drop").fit(table.drop(columns="is_new"))


@pytest.mark.parametrize("header", [True, False])
def test_a_table_of_categories_alone(run, table, header):
    only = table[["plan", "région"]].fillna("other").replace("7", "Ost")
    only.to_csv("only.csv", index=False, header=header)
    assert "--categorical auto" in run("fit", "only.csv", "-k", 3, "-o", "out.zarr", status=2)
    summary = run("fit", "only.csv", "-k", 3, "--categorical", "auto", "-o", "out.zarr")
    assert summary["sse"] == pytest.approx(sse_of(by_hand(only, [], only.columns), labels_in("out.zarr")))
    run("predict", "out.zarr", "only.csv", "-o", "again.zarr")
    assert (labels_in("again.zarr") == labels_in("out.zarr")).all()


def test_codes_and_the_word_none_survive_a_reading_by_pandas(run):
    columns = {
        "zip": ["00501", "94110", "02134"],
        "garage": ["None", "None", "Two"],
        "at": ["NA", "EU", "EU"],
    }
    pd.DataFrame({name: 9 * cells for name, cells in columns.items()}).to_csv("table.csv", index=False)
    run("fit", "table.csv", "-k", 3, "--categorical", "zip,garage,at", "-o", "out.zarr")
    model = PKMeans.load("out.zarr")
    assert (
        " ".join(model.feature_names_in_)
        == "zip=00501 zip=02134 zip=94110 garage=Two garage=None at=EU at=NA"
    )
    assert model.score(pd.read_csv("table.csv")) == pytest.approx(0, abs=1e-20)


def test_a_store_keeps_the_categories_and_takes_further_flags(run, table):
    run("fit", "table.csv", "-k", 3, *RAW, "--carry", "note", "-o", "direct.zarr")
    run("ingest", "table.csv", *RAW[:4], "--carry", "note", "-o", "data.zarr")
    run("fit", "data.zarr", "-k", 3, "--standardize", "-o", "out.zarr")
    assert (labels_in("out.zarr") == labels_in("direct.zarr")).all()
    assert [xarray.open_zarr(name).attrs["format_version"] for name in ("data.zarr", "out.zarr")] == [3, 3]
    summary = run("fit", "data.zarr", "-k", 3, *RAW, "--carry", "age", "--drop", "plan", "-o", "out.zarr")
    X = by_hand(table, ["spend"], CATEGORIES[1:])
    assert summary["sse"] == pytest.approx(sse_of(X, labels_in("out.zarr")), rel=1e-4)
    run("export", "out.zarr", "--with", "joined", "-o", "rows.csv")
    assert list(pd.read_csv("rows.csv"))[:4] == ["customer", "joined", "note", "age"]
    run("export", "direct.zarr", "--input", "data.zarr", "--with", "région", "-o", "rows.csv")
    pd.testing.assert_frame_equal(
        pd.read_csv("rows.csv")[["note", "région"]], table[["note", "région"]], check_dtype=False
    )
    assert "Ingest the input again" in run(
        "fit", "data.zarr", "-k", 3, "--carry", "joined", "-o", "o", status=2
    )


def test_carried_columns_keep_their_types_and_need_no_input(run):
    n_rows = 2500
    carried = {
        "when": pa.array(pd.date_range("2024-03-30", periods=n_rows, freq="h", tz="Europe/Berlin")),
        "day": pa.array([datetime.date(2024, 1, 1), None] * (n_rows // 2)),
        "big": pa.array([2**62 + 1, None] * (n_rows // 2)),
        "revenue": pa.array(np.random.default_rng(0).normal(size=n_rows)),
        "label": pa.array(["", "=1+1", None, "a\x1fb", "é"] * (n_rows // 5)),
    }
    pq.write_table(pa.table({"x": np.sin(np.arange(n_rows)), **carried}), "table.parquet")
    assert (
        run("fit", "table.parquet", "-k", 2, "--carry", "1:", "--block-rows", 999, "-o", "out.zarr")[
            "n_features"
        ]
        == 1
    )
    Path("table.parquet").unlink()
    run("export", "out.zarr", "-o", "rows.parquet")
    rows = pq.read_table("rows.parquet")
    assert rows.column_names == [
        "row",
        "when",
        "day",
        "big",
        "revenue",
        "label_input",
        "label",
        "distance",
        "margin",
    ]
    assert [column.combine_chunks() for column in rows.columns[1:6]] == list(carried.values())


@pytest.mark.parametrize("cuts", [(), (2100, 2450)])
def test_carried_text_gets_the_narrowest_type_that_all_its_rows_fit(run, cuts):
    rows = np.arange(2500).astype(str)
    table = pd.DataFrame(
        {"x": np.sin(np.arange(2500)), "count": rows, "amount": rows, "code": np.char.add(rows, ".50")}
    )
    table.loc[2499, ["count", "amount", "code"]] = ["NA", "2.5", "none of these"]
    source = write_parts(table, lambda part, name: part.to_csv(f"{name}.csv", index=False), cuts)
    run("fit", source, "-k", 2, "--carry", "count,amount,code", "-o", "out.zarr")
    run("export", "out.zarr", "-o", "rows.parquet")
    found = pq.read_table("rows.parquet").select(["count", "amount", "code"]).take([1, 2499]).to_pydict()
    assert found == {"count": [1, None], "amount": [1.0, 2.5], "code": ["1.50", "none of these"]}


def test_arrays_carry_their_own_columns_and_those_beside_them(run):
    X = np.random.default_rng(0).normal(size=(30, 3))
    np.savez("rows.npz", X=X, site=np.array(["a", "b", "c"] * 10))
    assert run("fit", "rows.npz", "-k", 2, "--carry", "site,2", "-o", "out.zarr")["n_features"] == 2
    run("predict", "out.zarr", "rows.npz", "-o", "rows.parquet")
    rows = pd.read_parquet("rows.parquet")
    assert (rows.site.tolist(), rows["2"].tolist()) == (["a", "b", "c"] * 10, X[:, 2].tolist())


def test_a_carried_column_never_gives_way_to_one_of_ours(run):
    pd.DataFrame({"x": np.sin(np.arange(9)), "row": list("ABC") * 3, "source_file": 7}).to_csv(
        "t.csv", index=False
    )
    run("fit", "t.csv", "-k", 2, "--carry", "1:", "-o", "out.zarr")
    run("export", "out.zarr", "--source", "-o", "rows.csv")
    rows = pd.read_csv("rows.csv")
    assert (rows.row.tolist(), "".join(rows.row_input)) == (list(range(9)), "ABC" * 3)
    assert (rows.source_file[0], rows.source_file_input[0]) == ("t.csv", 7)


def test_declared_versions_and_dates_are_levels_and_padded_codes_draw_a_warning(run):
    table = pd.DataFrame({
        "version": pd.Categorical(["3.1", "3.10", "3.9"] * 9),
        "day": pd.to_datetime(["2024-02-01", "2024-02-02", "2024-02-02"] * 9),
        "zip": ["00501", "02134", "90210"] * 9,
    })  # fmt: skip
    table.to_parquet("t.parquet")
    run("fit", "t.parquet", "-k", 2, "--categorical", "auto,day", "-o", "out.zarr")
    assert "give --categorical zip" in run.messages
    names = "version=3.1 version=3.9 version=3.10 day=2024-02-01 day=2024-02-02 zip"
    assert " ".join(PKMeans.load("out.zarr").feature_names_in_) == names
    with pytest.warns(UserWarning, match="'zip' looks like a code"):
        assert (
            " ".join(PKMeans(2, categorical=["auto", "day"], standardize=True).fit(table).feature_names_in_)
            == names
        )


@pytest.mark.parametrize(
    ("old", "new"), [("a,,\n" + "a,1,2\nb,3,3\n" * 9, "b,,\nb,3,3\n"), ("a,x\na,y\nb,x\n" * 6, "a,x\nb,y\n")]
)
def test_a_first_row_without_numbers_is_no_title_or_header(run, old, new):
    Path("old.csv").write_text(old)
    Path("new.csv").write_text(new)
    assert run("fit", "old.csv", "-k", 2, *RAW, "-o", "out.zarr")["n_samples"] == old.count("\n")
    assert run("predict", "out.zarr", "new.csv", "-o", "new.zarr")["n_samples"] == 2
