"""What the encoding computes, against pandas."""

import warnings

import dask.array
import dask.dataframe
import numpy as np
import pandas as pd
import pytest
import xarray
from scipy import sparse, stats
from sklearn.cluster import KMeans

from pkm_dask import FuzzyCMeans, InputError, PKMeans
from pkm_dask.maps.levels import MOST_LEVELS
from pkm_dask.maps.profile import Observed
from pkm_dask.readers import limits
from pkm_dask.readers.levels import code_of
from tests.support import local_client
from tests.tables.support import AS_RAW, CATEGORIES, NUMBERS, RAW, by_hand, customers, labels_in, sse_of

TABLE = customers().drop(columns=["customer", "joined", "note"])


def test_telco_in_one_command(run, shared_data):
    source = shared_data / "raw" / "Telco-Customer-Churn.csv"
    summary = run("fit", source, "-k", 4, *RAW, "--carry", "Churn", "-o", "out.zarr")
    table, numbers, labels = (
        pd.read_csv(source),
        ["tenure", "MonthlyCharges", "TotalCharges"],
        labels_in("out.zarr"),
    )
    X = by_hand(table, numbers, table.columns.drop([*numbers, "customerID", "Churn"]))
    assert (summary["n_samples"], summary["filled"]) == (7043, {"TotalCharges": 11})
    assert summary["sse"] == pytest.approx(sse_of(X, labels), rel=1e-9)
    assert summary["sse"] <= KMeans(4, n_init=50, random_state=0).fit(X).inertia_ * (1 + 1e-12)
    assert (PKMeans.load("out.zarr").predict(table) == labels).all()
    with pytest.warns(UserWarning, match=r"'customerID' \(ids\)"):
        assert (PKMeans(4, **AS_RAW).fit(table.drop(columns="Churn")).labels_ == labels).all()


@pytest.mark.parametrize("block_rows", [None, 64])
@pytest.mark.parametrize(
    ("own", "same"),
    [
        ({}, {}),
        ({"log": ["spend"]}, {"logged": ["spend"]}),
        ({"column_weights": {"age": 3, "plan": 0.5}}, {"weights": {"age": 3, "plan": 0.5}}),
        (
            {"standardize": False, "log": "spend", "column_weights": {0: 0.01}},
            {"standardize": False, "logged": ["spend"], "weights": {"age": 0.01}},
        ),
    ],
)
def test_the_error_is_that_of_the_encoding_by_hand(own, same, block_rows):
    model = PKMeans(3, tol=0, block_rows=block_rows, **AS_RAW | own).fit(TABLE)
    assert model.inertia_ == pytest.approx(sse_of(by_hand(TABLE, **same), model.labels_), rel=1e-9)
    assert (model.predict(TABLE[TABLE.columns[::-1]]) == model.labels_).all()


@pytest.mark.parametrize("maps", [{}, {"pca": 4}, {"metric": "cosine"}, {"kernel": "rbf", "landmarks": 50}])
def test_centres_are_in_the_users_terms(maps):
    model = PKMeans(3, tol=0, **AS_RAW, **maps).fit(TABLE)
    centers = pd.DataFrame(model.cluster_centers_, columns=model.feature_names_in_)
    filled = TABLE[NUMBERS].fillna(TABLE[NUMBERS].mean())
    np.testing.assert_allclose(centers[NUMBERS], filled.groupby(model.labels_).mean())
    shares = pd.crosstab(model.labels_, TABLE.plan.fillna("(missing)"), normalize="index").add_prefix("plan=")
    np.testing.assert_allclose(centers[shares.columns], shares, atol=1e-12)
    assert [name for name in centers if name.startswith(("is_new", "région"))] == [
        *("is_new=False", "is_new=True", "is_new=(missing)"),
        *("région=7", "région=Nord", "région=Süd", "région=West", "région=(missing)"),
    ]


def test_a_logged_centre_is_turned_back_and_a_gap_is_filled_neutrally():
    table = pd.DataFrame({"amount": [-9, 0, 99, 9999, np.nan]})
    model = PKMeans(1, log="amount", missing="impute").fit(table)
    assert model.cluster_centers_[0, 0] == pytest.approx(10 ** (5 / 4) - 1)
    assert model.transform(table)[-1, 0] == pytest.approx(0, abs=1e-12)


def test_rows_that_differ_in_one_category_are_one_apart_and_an_unseen_level_is_zero():
    table = pd.DataFrame({"colour": ["red", "green", "blue"] * 3})
    model = PKMeans(3, categorical=["colour"], standardize=True).fit(table)
    np.testing.assert_allclose(np.sort(model.transform(table[:1])[0]), [0, 1, 1], atol=1e-12)
    new = pd.DataFrame({"colour": ["pink", "pink", None, "red"]})
    with pytest.warns(UserWarning, match=r"3 rows in colour \(such as a gap, 'pink'\)"):
        np.testing.assert_allclose(model.transform(new)[:3] ** 2, 0.5)
    lazy = model.transform(dask.dataframe.from_pandas(new, npartitions=1))
    with pytest.warns(UserWarning, match="3 rows in colour"):
        np.testing.assert_allclose(lazy.compute(scheduler="sync")[:3] ** 2, 0.5)


def test_weights_count_as_copies_in_the_means_and_deviations():
    copies = np.random.default_rng(0).integers(0, 4, len(TABLE))
    options = AS_RAW | {"log": "spend"}
    weighted = PKMeans(1, **options).fit(TABLE, sample_weight=copies)
    repeated = PKMeans(1, **options).fit(TABLE.loc[TABLE.index.repeat(copies)])
    assert weighted.inertia_ == pytest.approx(repeated.inertia_)
    np.testing.assert_allclose(weighted.cluster_centers_, repeated.cluster_centers_)


def test_only_a_gap_among_numbers_drops_a_row_or_is_refused():
    model, is_whole = (
        PKMeans(3, tol=0, **AS_RAW | {"missing": "drop"}).fit(TABLE),
        TABLE[NUMBERS].notna().all(axis=1),
    )
    assert ((model.labels_ >= 0) == is_whole).all()
    assert model.inertia_ == pytest.approx(sse_of(by_hand(TABLE[is_whole]), model.labels_[is_whole]))
    with pytest.raises(InputError, match=r"column '(age|spend)' is missing.*impute"):
        PKMeans(3, categorical="auto").fit(TABLE)
    with pytest.raises(InputError, match=r"Row 7 .*'spend' is infinity"):
        PKMeans(3, **AS_RAW).fit(TABLE.assign(spend=TABLE.spend.where(TABLE.index != 7, np.inf)))


def test_moments_of_observed_cells_add_up_as_scipy_has_them():
    rng = np.random.default_rng(0)
    X = 1e6 + np.sort(rng.lognormal(size=(300, 3)), axis=0)
    X[rng.random(X.shape) < 0.2], X[:100, 2] = np.nan, np.nan
    first, *others = (Observed.of(part, np.ones(len(part))) for part in np.split(X, [100, 130]))
    found = sum(others, first)
    np.testing.assert_allclose(found.moments.deviations, np.nanstd(X, axis=0))
    np.testing.assert_allclose(found.kurtosis, stats.kurtosis(X, fisher=False, nan_policy="omit"), rtol=1e-6)


def test_a_column_without_any_value_is_named_and_not_needed_later():
    with pytest.warns(UserWarning, match="for want of any value: void"):
        model = PKMeans(3, missing="impute", standardize=True).fit(TABLE[NUMBERS].assign(void=np.nan))
    assert list(model.feature_names_in_) == NUMBERS
    assert (model.predict(TABLE) == model.labels_).all()
    X = TABLE[NUMBERS].assign(void=np.nan).to_numpy()[:, ::-1]
    with pytest.warns(UserWarning, match="for want of any value: 0"):
        model = PKMeans(3, missing="impute", standardize=True).fit(X)
    assert (model.predict(X) == model.labels_).all()


def test_rare_levels_are_pooled_and_still_told_from_unseen_ones():
    common, rare = [f"a{at:03}" for at in range(MOST_LEVELS)], [f"z{at}" for at in range(50)]
    table = pd.DataFrame({"city": np.random.default_rng(0).permutation(3 * common + rare)})
    with pytest.warns(UserWarning, match="pools 50 rarer"):
        model = PKMeans(1, categorical="city", block_rows=100).fit(table)
    assert list(model.feature_names_in_) == [*(f"city={name}" for name in common), "city=(other)"]
    assert model.cluster_centers_[0, -1] == pytest.approx(50 / 800)
    with pytest.warns(UserWarning, match=r"1 row in city \(such as 'new'\)"):
        pooled, unseen = model.transform(pd.DataFrame({"city": ["z7", "new"]}))[:, 0] ** 2
    assert pooled - unseen == pytest.approx(0.5 * (1 - 2 * 50 / 800))


@pytest.mark.parametrize(
    "maps", [{}, {"log": "spend"}, {"pca": 5}, {"metric": "cosine"}, {"solver": "fmsagp"}]
)
def test_a_wide_encoding_is_sparse_and_computes_the_same(run, maps):
    table = TABLE.assign(shop=[f"shop {at}" for at in np.random.default_rng(1).integers(90, size=len(TABLE))])
    table.to_csv("wide.csv", index=False)
    flags = [part for name, value in maps.items() for part in (f"--{name}", value)]
    summary = run("fit", "wide.csv", "-k", 3, *RAW, *flags, "--tol", 0, "--max-iter", 3000, "-o", "out.zarr")
    assert (summary["route"]["descent"] == "sparse") == (maps.keys() <= {"log"})
    model, labels = PKMeans.load("out.zarr"), labels_in("out.zarr")
    assert (model.predict(table) == labels).all()
    assert (model.predict(dask.dataframe.from_pandas(table, 3)).compute() == labels).all()
    if maps.keys() <= {"log", "solver"}:
        X = by_hand(table, categories=[*CATEGORIES, "shop"], logged=maps.values())
        assert summary["sse"] == pytest.approx(sse_of(X, labels))
    run("export", "out.zarr", "--with", "shop", "-o", "rows.csv")
    assert pd.read_csv("rows.csv").shop.tolist() == table.shop.tolist()


def test_too_many_levels_are_refused_when_named_and_left_out_by_auto(run, monkeypatch):
    monkeypatch.setattr(limits, "LEVELS", 30)
    table = pd.DataFrame({"x": np.arange(400.0) % 7, "word": [f"w{at % 40}" for at in range(400)]})
    table.to_csv("table.csv", index=False)
    assert "too many distinct values" in run(
        "fit", "table.csv", "-k", 2, "--categorical", "word", "-o", "o", status=2
    )
    assert run("fit", "table.csv", "-k", 2, "--categorical", "auto", "-o", "o")["n_features"] == 1
    assert "word (over 30 distinct values)" in run.messages
    for X in (table, np.arange(400)[:, None] % [7, 40]):
        with pytest.raises(InputError, match="too many distinct values"):
            PKMeans(2, categorical=[1]).fit(X)


def test_levels_that_look_alike_draw_a_warning():
    table = pd.DataFrame(
        {"a": ["Yes", "yes", "No"] * 4, "b": ["New York", "NewYork", "x"] * 4, "c": ["x ", "x", "y"] * 4}
    )
    with pytest.warns(UserWarning, match="differ only in") as caught:
        model = PKMeans(2, categorical="auto").fit(table)
    for warning, shown in zip(
        caught, ["'Yes' and 'yes'", "'New York' and 'NewYork'", "'x' and 'x '"], strict=True
    ):
        assert shown in str(warning.message)
    assert model.n_features_in_ == 3 + 3 + 2


def test_the_codes_that_stores_hold_never_change():
    assert [code_of(text) for text in ("007", "2.5", "True", " Süd ")] == [7, 2.5, 1, code_of("Su\u0308d")]
    assert code_of("Yes") == 5370723991174623
    assert np.isnan([code_of(text) for text in ("", "NA", "?", "null")]).all()


def test_arrays_take_numeric_codes_and_sparse_rows_are_refused(run):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.normal(size=200), rng.integers(2, size=200), 10 * rng.integers(4, size=200)])
    X[3] = np.nan
    expected = by_hand(pd.DataFrame(X), [0], [1, 2])
    for rows in (X, dask.array.from_array(X, 70), X.astype(object)):
        model = PKMeans(3, tol=0, **AS_RAW | {"categorical": ["auto", -1]}).fit(rows)
        assert model.inertia_ == pytest.approx(sse_of(expected, np.asarray(model.predict(rows))))
    np.save("rows.npy", X)
    summary = run("fit", "rows.npy", "-k", 3, *RAW, "--categorical", "2", "--tol", 0, "-o", "out.zarr")
    assert summary["sse"] == pytest.approx(sse_of(expected, labels_in("out.zarr")))
    assert xarray.open_zarr("out.zarr").feature.values.tolist()[:3] == ["0", "1=0", "1=1"]
    with pytest.raises(InputError, match="rows are sparse"):
        PKMeans(2, log="auto").fit(sparse.random_array((50, 100), density=0.05, rng=0))


def test_any_workers_give_the_same_bits(client):
    lazy = dask.dataframe.from_pandas(TABLE.sort_values("plan").reset_index(drop=True), 11)
    options = AS_RAW | {"block_rows": 50, "log": "auto"}
    alone = PKMeans(3, **options).fit(lazy.compute())
    with local_client(1) as one:
        for each in (one, client):
            with each.as_current(), dask.config.set(scheduler=each):
                model = PKMeans(3, **options).fit(lazy)
                assert (model.labels_.compute() == alone.labels_).all()
            assert model.cluster_centers_.tobytes() == alone.cluster_centers_.tobytes()


def test_a_range_of_k_and_a_dry_run_see_the_encoded_features(run, table):
    summary = run("fit", "table.csv", "-k", "2:4", *RAW, "-o", "out.zarr")
    X = by_hand(table)
    assert summary["sse"] == pytest.approx(sse_of(X, labels_in("out.zarr")), rel=1e-4)
    assert run("fit", "table.csv", "-k", 3, *RAW, "--dry-run", "-o", "dry.zarr")["n_features"] == X.shape[1]


def test_fuzzy_fits_and_given_centres_take_the_raw_table():
    assert FuzzyCMeans(3, m=1.3, **AS_RAW).fit(TABLE).predict_proba(TABLE).shape == (len(TABLE), 3)
    first = PKMeans(3, **AS_RAW).fit(TABLE)
    rows = TABLE.dropna().groupby(first.labels_[TABLE.dropna().index]).head(1)
    for init in (
        first.cluster_centers_,
        pd.DataFrame(first.cluster_centers_, columns=first.feature_names_in_),
        rows,
    ):
        assert PKMeans(3, init=init, **AS_RAW).fit(TABLE).inertia_ == pytest.approx(first.inertia_, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ({"log": "plan"}, "plan is a category"),
        ({"log": "spent"}, "Did you mean 'spend'"),
        ({"log": True}, "a column or a list of columns"),
        ({"column_weights": {"age": 0}}, "a number above 0"),
        ({"column_weights": {"age": "heavy"}}, "is not COLUMN=WEIGHT"),
        ({"column_weights": [1, 2]}, "is not COLUMN=WEIGHT"),
        ({"categorical": ["auto", "nothing"]}, "no such column"),
    ],
)
def test_bad_settings_are_refused(options, fault):
    with pytest.raises(InputError, match=fault):
        PKMeans(3, **AS_RAW | options).fit(TABLE)


def test_a_column_or_a_tail_that_would_decide_draws_a_warning_whose_flag_helps(run, notices):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.normal(size=3000), "b": rng.exponential(size=3000) / 1e3})
    table.assign(income=rng.lognormal(8, 1.5, 3000)).to_csv("table.csv", index=False)

    def warned(*flags):
        run("fit", "table.csv", "-k", "2:3", "-o", "out.zarr", *flags)
        return [run.messages.count(text) for text in ("income has 99% of the variance", "--log income")]

    assert warned() == [1, 1]
    assert warned("--standardize") == [0, 1]
    assert warned("--standardize", "--log", "income") == [0, 0]
    assert warned("--standardize", "--log", "auto") == [0, 0]
    assert "Taking the logarithm of income." in run.messages
    with warnings.catch_warnings(action="error"):
        PKMeans(2).fit(pd.read_csv("table.csv"))
    assert "standardize=True" in notices.getvalue()
    with pytest.warns(UserWarning, match="--log income"):
        PKMeans(2, **AS_RAW).fit(pd.read_csv("table.csv"))
