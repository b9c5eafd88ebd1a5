"""The search and the descent under limits, on every route, and their bits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

from pkm_dask import InputError, PKMeans
from pkm_dask.engine.client import ClientExecutor
from pkm_dask.engine.executor import SerialExecutor
from pkm_dask.events import ignore
from pkm_dask.kernels.transport import scaling
from pkm_dask.kernels.transport.islands import ferries
from pkm_dask.settings import Settings
from pkm_dask.solvers.checkpointing import StoreCheckpointer
from pkm_dask.solvers.limits.apportion import deserved
from pkm_dask.solvers.limits.bounds import Bounds
from pkm_dask.store.checkpoint import CheckpointStore
from pkm_dask.store.location import Location
from tests.limits.reference import check_labels
from tests.solvers.harness import Watcher, plan_for, solve
from tests.solvers.routes import SAMPLED, STREAM
from tests.support import blobs, public_set

TREE = SAMPLED | {"search": "tree", "priced_rounds": 2}
QUICK = {"n_searches": 2, "search_budget": 1e6, "priced_budget": 1e7}
# The forced fields, the limits, and a phase that the fit must pass through.
ROUTES = {
    "searches": (SAMPLED | {"sample_rows": 400}, {"balance": True, "trim": 0.02}, "priced-searches"),
    "cheap steps": (SAMPLED | {"priced_cheap_steps": 5, "priced_tol": 1e-4}, {"balance": True}, "priced"),
    "after a sample": (SAMPLED | {"search": "multi-start"}, {"size_max": 0.28}, "priced-searches"),
    "after a last pass": ({}, {"size_min": 0.22}, "soft"),
    "after a stream": (TREE | STREAM | {"priced_rounds": 0}, {"size_max": 0.28}, "priced-moves"),
    "moves on a sample": (TREE | {"tree_rounds": 2}, {"balance": True}, "priced-moves"),
    "moves on all rows": (TREE, {"trim": 0.02}, "screened"),
}


def unequal(sizes=(400, 100, 60, 40), n_features=2):
    rng, members = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    X = rng.normal(0, 15, (len(sizes), n_features))[members] + rng.normal(size=(len(members), n_features))
    return rng.permutation(X)


def with_wild_rows(X, count, reach=1e4):
    rng = np.random.default_rng(1)
    return np.vstack(
        [X, rng.choice([-1, 1], (count, X.shape[1])) * rng.uniform(1, 5, (count, X.shape[1])) * reach]
    )


def on_route(route, **more):
    force, limits, _ = ROUTES[route]
    return solve(unequal(), 4, force=QUICK | force, block_rows=150, **limits, **more)


def bits_of(run):
    return *run.bits(), run.fit.model.arrays["price"].tobytes(), run.fit.labelled.counts.tobytes()


@pytest.mark.parametrize("route", ROUTES)
def test_every_route_meets_the_limits_with_the_same_bits_on_any_workers(route, client):
    names, (_, limits, phase) = [], ROUTES[route]
    run = on_route(route, checkpointer=Watcher(lambda _, each: names.append(each.name)))
    assert phase in names
    assert (run.fit.converged, run.fit.plan.descent) == (True, "priced")
    assert run.fit.labelled.n_trimmed == int(600 * limits.get("trim", 0))
    if "trim" not in limits:
        check_labels(unequal(), run.centers, run.labels, **limits)
    for executor in (SerialExecutor(), ClientExecutor(lambda: client)):
        assert bits_of(on_route(route, executor=executor)) == bits_of(run)


class KilledError(Exception):
    pass


class Mortal(StoreCheckpointer):
    """Dies once it has saved the first or the last step of any phase that it has not yet died in."""

    def __init__(self, folder, deaths):
        super().__init__(CheckpointStore(Location.of(folder)), {}, 0, ignore)
        self.deaths = deaths

    def after_step(self, sweeper, progress):
        progress = super().after_step(sweeper, progress)
        if (
            place := (progress.phase.name, progress.phase.is_over, getattr(progress.phase, "turn", 0))
        ) not in self.deaths:
            self.deaths.append(place)
            raise KilledError
        return progress


@pytest.mark.parametrize("route", ROUTES)
def test_a_kill_in_each_phase_leaves_the_same_bits(route, tmp_path):
    deaths, run = [], None
    while run is None:
        try:
            run = on_route(route, checkpointer=Mortal(tmp_path / "checkpoints", deaths))
        except KilledError:
            continue
    assert {ROUTES[route][2], "priced"} <= {name for name, *_ in deaths}
    assert bits_of(run) == bits_of(on_route(route))


@pytest.mark.parametrize("n_rows", [600, 80_000])
def test_bounds_that_do_not_bind_leave_the_plain_fit(n_rows):
    X, _ = blobs(n_rows, 4, 8)
    plain, bounded = solve(X, 8), solve(X, 8, size_min=5, size_max=0.5)
    assert (bounded.bits(), bounded.passes) == (plain.bits(), plain.passes)
    assert not bounded.fit.model.arrays["price"].any()


@pytest.mark.parametrize("force", [None, TREE | {"tree_rounds": 2}, TREE])
@pytest.mark.parametrize("limits", [{"balance": True}, {"size_max": 130}])
def test_the_search_gives_a_large_group_the_centres_that_it_needs(limits, force):
    """A plain fit spends its centres on the wide groups. Prices alone would drag rows across the gaps."""
    rng, places = np.random.default_rng(0), 1000 * np.array([[0, 0], [1, 0], [0, 1]])
    X = np.vstack(
        [
            rng.normal(place, width, (size, 2))
            for place, width, size in zip(places, [0.1, 9, 9], [400, 100, 100], strict=True)
        ]
    )
    run = solve(X, 6, force=force, **limits)
    assert np.bincount(np.square(run.centers[:, None] - places).sum(axis=2).argmin(axis=1)).tolist() == [
        4,
        1,
        1,
    ]


@pytest.mark.parametrize("name", ["iris", "glass", "unbalance"])
def test_balanced_fits_reach_the_best_known_error(shared_data, name):
    k, best = pd.read_csv(shared_data / "balanced.csv", index_col="set").loc[name]
    X, _ = public_set(shared_data, name)
    model = PKMeans(int(k), balance=True, random_state=0).fit(X)
    assert (
        check_labels(X, model.cluster_centers_, model.labels_, balance=True, is_optimal=False) < 1.002 * best
    )


@pytest.mark.parametrize("force", [None, TREE | {"tree_rounds": 2}, TREE])
def test_no_start_is_led_by_wild_rows(force):
    clean, members = blobs(1000, 3, 6, spread=20)
    run = solve(with_wild_rows(clean, 30), 6, trim=0.03, force=force)
    assert adjusted_rand_score(members, run.labels[:1000]) == 1
    assert run.fit.labelled.sse <= solve(clean, 6).sse * (1 + 1e-9)


@pytest.mark.parametrize(
    "settings",
    [
        {"standardize": True},
        {"standardize": True, "missing": "impute"},
        {"standardize": True, "column_weights": {0: 2}},
        {"pca": 2, "whiten": True},
        {"standardize": True, "kernel": "rbf", "landmarks": 60, "gamma": 0.2},
    ],
)
def test_no_map_is_led_by_wild_rows(settings):
    rng, members = np.random.default_rng(0), np.arange(1000) % 2
    X = np.column_stack([rng.normal(10 * members), rng.normal(size=1000), rng.normal(0, 0.1, 1000)])
    X[:10, 0], X[10:20, 2] = 999_999, -999_999
    labels = PKMeans(2, trim=0.02, effort="fast", random_state=0, **settings).fit_predict(X)
    assert np.flatnonzero(labels < 0).tolist() == list(range(20))
    assert adjusted_rand_score(members[20:], labels[20:]) > 0.99


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_sparse_rows_take_the_limits(metric):
    rng, members = np.random.default_rng(0), np.repeat([0, 1, 2], [300, 60, 40])
    X = (rng.random((400, 300)) < 0.15 * (np.arange(300) // 100 == members[:, None])) * rng.random((400, 300))
    model = PKMeans(4, balance=True, trim=0.05, metric=metric, effort="fast", random_state=0).fit(
        sparse.csr_array(X)
    )
    rows = X / np.linalg.norm(X, axis=1, keepdims=True) if metric == "cosine" else X
    check_labels(rows, model.cluster_centers_, model.labels_, balance=True, trim=0.05)


def test_the_sample_is_larger_only_where_there_would_be_a_working_set():
    def plan(n_rows, **limits):
        return plan_for(np.broadcast_to(np.float32(0), (n_rows, 8)), Settings(16, **limits))

    assert plan(262_144, balance=True).sample_rows == 65_536 > plan(262_144).sample_rows
    assert plan(262_143, balance=True).sample_rows == plan(262_143).sample_rows
    assert [
        plan(n_rows, trim=0.1).priced_cheap_steps > 0 for n_rows in (32_768, 32_769, 262_143, 262_144)
    ] == [False, True, True, False]
    assert replace(plan(10**6, size_max=0.5), priced_budget=0, priced_tol=0, priced_rounds=0) == plan(10**6)


@pytest.mark.parametrize(
    ("limits", "message", "fix"),
    [
        (
            {"size_min": 34},
            "3 clusters of at least 34 rows hold at least 102 rows, but there are 100",
            {"size_min": 33},
        ),
        (
            {"size_max": 0.33},
            "hold at most 99 rows, but there are 100 rows. Give a size_max of at least 34",
            {"size_max": 34},
        ),
        (
            {"size_min": 31, "trim": 0.1},
            "90 rows after trimming. Give a size_min of at most 30",
            {"size_min": 30, "trim": 0.1},
        ),
        ({"trim": 0.98}, "leaves 2 of 100 rows", {"trim": 0.97}),
        ({"size_max": 40.5}, "a whole number of rows, such as 500, or a share", {"size_max": 40.0}),
        ({"size_min": True}, "a whole number of rows", {"size_min": np.int64(1)}),
        ({"trim": 2}, "from 0 to below 1", {"trim": np.float32(0.02)}),
        ({"balance": True, "size_max": 50}, "Leave out either it or size_max", {"size_max": 50}),
        ({"trim": 0.1, "solver": "msagp"}, "The solver msagp cannot take trim", {"trim": 0.1}),
    ],
)
def test_limits_that_cannot_be_met_are_refused_before_a_row_is_read(limits, message, fix):
    X, _ = blobs(100)
    with pytest.raises(InputError, match=message):
        PKMeans(3, **limits).fit(X * np.nan)
    assert len(PKMeans(3, effort="fast", random_state=0, **fix).fit_predict(X)) == 100


def test_weights_and_dropped_rows_are_counted_before_the_limits_are_judged():
    X, _ = blobs(100)
    with pytest.raises(InputError, match="hold at most a weight of 120, but there is a weight of 200"):
        PKMeans(3, size_max=40).fit(X, sample_weight=np.full(100, 2))
    X[:10] = np.nan
    labels = PKMeans(3, size_max=30, missing="drop", effort="fast", random_state=0).fit_predict(X)
    assert np.bincount(labels + 1).tolist() == [10, 30, 30, 30]


@pytest.mark.parametrize(
    ("n_far", "settings", "warns"),
    [(3, {}, True), (0, {}, False), (300, {}, False), (3, {"trim": 0.01}, False)],
)
def test_a_plain_fit_that_spends_clusters_on_a_few_far_rows_names_trim(notices, n_far, settings, warns):
    X, _ = blobs(1000)
    PKMeans(4, random_state=0, **settings).fit(np.vstack([X, X[:n_far] + 500]))
    assert (
        "1 of the 4 clusters went to only 3 far rows. If those are outliers, give --trim 0.006"
        in notices.getvalue()
    ) == warns
    assert ("--trim" in notices.getvalue()) == warns


def test_a_row_that_outweighs_a_cluster_draws_a_warning():
    X, weights = np.random.default_rng(0).normal(size=(300, 2)), np.r_[200, np.ones(299)]
    with pytest.warns(ConvergenceWarning, match="weigh from .* heaviest row's weight"):
        PKMeans(5, balance=True, effort="fast", random_state=0).fit(X, sample_weight=weights)


def far_groups(sizes):
    rng = np.random.default_rng(0)
    return np.vstack([rng.normal(rng.uniform(-1000, 1000, 4), size=(size, 4)) for size in sizes])


@pytest.mark.parametrize("limits", [{"balance": True}, {"size_max": 42, "trim": 0.01}, {"size_min": 38}])
@pytest.mark.filterwarnings("ignore:Stopped at max_iter")
def test_far_groups_that_must_share_rows_get_the_optimal_labels(monkeypatch, limits):
    X, drifted = far_groups([610, 350, 240]), []
    monkeypatch.setattr(scaling, "ferries", lambda *given: drifted.append(given) or ferries(*given))
    model = PKMeans(30, init=X[::40], max_iter=1, block_rows=500, **limits).fit(X)
    check_labels(X, model.cluster_centers_, model.labels_, None, **limits)
    assert drifted or "balance" not in limits


def test_far_groups_get_centres_by_their_rows():
    X = far_groups([2000, 600, 200, 200])
    model = PKMeans(30, balance=True, effort="fast", random_state=0).fit(X)
    assert model.inertia_ < 4 * len(X)


@pytest.mark.parametrize(
    ("least", "most", "counts"), [(100, 100, [7, 2, 1]), (0, 150, [5, 2, 3]), (50, np.inf, [4, 4, 2])]
)
def test_centres_are_apportioned_as_the_bounds_require(least, most, counts):
    bounds = Bounds(10, 1000, 0, least, most)
    assert deserved(np.array([1, 1, 8]), np.array([690.0, 200, 110]), bounds).tolist() == counts
