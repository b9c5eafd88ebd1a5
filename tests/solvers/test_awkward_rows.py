"""What must hold on every route, for rows that are awkward but ordinary. The references are plain NumPy.

`PKM_AWKWARD_SEEDS` asks for more draws than one.
"""

import os
import zlib

import numpy as np
import pytest
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

from pkm_dask.solvers.labelling import ScoringSink
from tests.solvers.harness import solve
from tests.solvers.routes import ROUTES as FORCED
from tests.solvers.routes import SAMPLED
from tests.support import squared_distances

K, N_ROWS, N_FEATURES = 3, 150, 16
TREE = SAMPLED | {"search": "tree", "tree_rounds": 3}
ROUTES = {name: {"force": force, "solver": solver} for name, (force, solver, _) in FORCED.items()} | {
    "fast": {"effort": "fast"},
    "fast tree": {"effort": "fast", "force": TREE | {"in_rounds": True}},
    "active set": {"solver": "msagp", "init": "sample"},
    "fuzzy": {"solver": "fcm", "m": 1.3},
    "sparse": {"is_sparse": True},
    "sparse descent": {"is_sparse": True, "init": "random"},
    "sparse fuzzy": {"is_sparse": True, "solver": "fcm", "m": 1.3},
}
MAPS = {
    "standardize": {"standardize": True},
    "whiten": {"whiten": True, "pca": K - 1},
    "kernel": {"kernel": "rbf"},
    "cosine": {"metric": "cosine"},
}
on_every_route = pytest.mark.parametrize("route", ROUTES)


@pytest.fixture(params=range(int(os.environ.get("PKM_AWKWARD_SEEDS", 1))))
def rng(request):
    """Each test draws other rows."""
    return np.random.default_rng(zlib.crc32(request.node.name.encode()))


def groups(rng):
    """Clear groups, on a grid that shifts and scales keep exactly. Returns the rows and their groups."""
    members = rng.permutation(N_ROWS) % K
    X = rng.integers(-2, 3, (N_ROWS, N_FEATURES)) / 4 + 8 * (np.arange(N_FEATURES) % K == members[:, None])
    return X, members


def fit(route, X, k=K, weights=None, **more):
    """Fit, and check what holds of every fit."""
    options = {"block_rows": 64, **ROUTES[route], **more}
    rows = sparse.csr_array(X) if options.pop("is_sparse", False) else X
    run = solve(rows, k, weights=weights, sink=ScoringSink(), **options)
    weights, model = np.ones(len(X)) if weights is None else weights, run.fit.model
    assert run.fit.converged
    assert len(run.history) < 200 or route == "deferred" or model.is_soft

    mapped = model.feature_map.apply(np.array(X))[0]
    distances = squared_distances(mapped, model.mapped_centers)
    rest = 1 - np.square(mapped, dtype=float).sum(axis=1) if "kernel" in more else 0
    slack = 1e-5 if model.feature_map else 1e-9
    own = distances[np.arange(len(X)), run.labels]
    np.testing.assert_allclose(own, distances.min(axis=1), rtol=slack, atol=1e-12 * bool(model.feature_map))
    assert run.fit.labelled.sse == pytest.approx(
        weights @ (own + rest), rel=slack, abs=1e-9 * bool(model.feature_map)
    )

    n_filled, n_distinct = (len(np.unique(each[weights > 0], axis=0)) for each in (run.labels, mapped + 0))
    assert n_filled == min(k, n_distinct) or (model.is_soft and "smaller m" in run.fit.warning)
    assert model.is_soft or bool(run.fit.warning) == (n_filled < k)
    assert ("too few distinct" in (run.fit.warning or "")) == (n_distinct < k)
    return run


def assert_alike(run, other, members, factor=1):
    """Both have found the groups, with the same error and index. `run` may have more rows, at the end."""
    rel = 0.02 if run.fit.plan.trusts_sample else 1e-3
    assert adjusted_rand_score(members, run.labels[: len(members)]) == 1
    assert run.scores.sse == pytest.approx(other.scores.sse * factor, rel=rel, abs=0)
    assert run.scores.metrics["dbi"] == pytest.approx(other.scores.metrics["dbi"], rel=rel)


@on_every_route
def test_an_offset_changes_nothing(route, rng):
    X, members = groups(rng)
    plain, first = fit(route, X), np.arange(N_FEATURES) == 0
    assert_alike(fit(route, X + 1.7e9 * first), plain, members)
    assert_alike(fit(route, (X + 2**20 * first).astype("f4")), plain, members)
    assert_alike(fit(route, np.c_[X, np.full(N_ROWS, 1.7e12)]), plain, members)


@on_every_route
def test_a_common_unit_changes_nothing(route, rng):
    X, members = groups(rng)
    plain = fit(route, X)
    for unit, dtype in (
        (2.0**-70, "f8"),
        (2.0**70, "f8"),
        (2.0**-30, "f4"),
        (2.0**-85, "f4"),
        (2.0**85, "f4"),
    ):
        assert_alike(fit(route, (X * unit).astype(dtype)), plain, members, unit**2)


@on_every_route
def test_a_weight_is_that_many_copies(route, rng):
    (X, members), copies = groups(rng), rng.integers(1, 4, N_ROWS)
    copied = fit(route, np.repeat(X, copies, axis=0))
    assert_alike(fit(route, X, weights=copies * 1.0), copied, members)
    assert_alike(fit(route, X, weights=copies * 1e-9), copied, members, 1e-9)


@on_every_route
def test_rows_without_weight_change_nothing(route, rng):
    X, members = groups(rng)
    idle = rng.standard_cauchy((100, N_FEATURES)) * 1e6
    assert_alike(
        fit(route, np.r_[X, idle], weights=np.repeat([1.0, 0], [N_ROWS, 100])), fit(route, X), members
    )


@pytest.mark.parametrize("route", [name for name in ROUTES if "fuzzy" not in name])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_rare_groups_win_a_centre(route, metric, rng):
    """They are no farther from the mean than the others, and a sample of 30 rows seldom holds them."""
    members = rng.permutation(np.repeat(np.arange(5), [200, 200, 200, 2, 1]))
    X = 100 * np.eye(N_FEATURES)[members] + rng.normal(size=(len(members), N_FEATURES)) / 2
    force = {**ROUTES[route].get("force", {}), "sample_rows": 30, "search_rows": 30}
    if route == "deferred" and metric == "cosine":
        del force["descent"]
    run = fit(route, X, 5, force=force, metric=metric, relocate=True, block_rows=256)
    assert adjusted_rand_score(members, run.labels) == 1


@pytest.mark.parametrize("route", ["sparse", "sparse descent", "sparse fuzzy"])
@pytest.mark.parametrize("column", ["zeros", "time", "time or none", "one wild cell"])
def test_sparse_rows_fare_as_dense_ones(route, column, rng):
    (X, members), is_late = (
        groups(rng),
        np.arange(N_ROWS) < {"time or none": 75, "one wild cell": 1}.get(column, 0),
    )
    X, members = np.c_[X, 1.7e9 * (is_late | (column == "time"))], np.where(is_late, K, members)
    X[is_late, :-1] *= 0
    k = members.max() + 1
    assert_alike(fit(route, X, k), fit("fuzzy" if "fuzzy" in route else "soft", X, k), members)


@on_every_route
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_heavy_tails_leave_no_cluster_empty(route, dtype, rng):
    X = rng.standard_cauchy((60, 3)) ** 3
    fit(route, X.astype(dtype), 5, weights=rng.pareto(0.7, 60) if dtype == "f8" else None)


@on_every_route
def test_often_repeated_rows_leave_no_cluster_empty(route, rng):
    distinct = np.eye(14) if rng.random() < 0.5 else rng.normal(size=(14, 4))
    picks = rng.permutation(
        np.r_[np.arange(14), (rng.zipf(2.5, 30 if route == "deferred" else 900) - 1) % 14]
    )
    fit(route, distinct[picks].astype("f4"), 12)


@on_every_route
@pytest.mark.parametrize("n_distinct", [1, 3, 4])
def test_with_a_centre_for_every_distinct_row_a_fit_stops_at_once(route, n_distinct, rng):
    X = (rng.normal(size=(n_distinct, 4)) + 1e4)[np.arange(N_ROWS) % n_distinct]
    run = fit(route, X.astype("f4"), 4)
    assert (len(run.history), run.fit.labelled.sse) == (1, 0)
    assert any("error is 0" in getattr(event, "text", "") for event in run.events)


@pytest.mark.parametrize("effort", ["fast", "default"])
def test_behind_an_index_of_centres_no_cluster_is_left_empty(effort, rng):
    picks = np.r_[np.arange(600), (rng.zipf(1.5, 6000) - 1) % 600]
    X = (rng.normal(size=(600, 4)) + 1e3).astype("f4")[rng.permutation(picks)]
    force = {"search": "tree", "sample_rows": 3000, "in_rounds": True, "most_probes": 3}
    fit("fast", X, 400, effort=effort, block_rows=2048, force=force | {"start": "sample"})


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_the_search_sees_float32_rows_whose_squares_leave_its_range(unit, rng):
    members = np.arange(1200) % 30
    X = np.c_[members % 6, members // 6] * 30 + rng.normal(size=(1200, 2))
    run = fit(
        "multi-start", (X * unit).astype("f4"), 30, force=SAMPLED | {"sample_rows": 600}, block_rows=600
    )
    assert adjusted_rand_score(members, run.labels) == 1


def test_one_wild_cell_neither_merges_fuzzy_centres_nor_stops_them_early(rng):
    X = rng.normal(size=(N_ROWS, 2)) * [3, 1]
    plain, run = fit("fuzzy", X, 2, m=2), fit("fuzzy", np.r_[X, [[9.97e36, 0]]], 3, m=2)
    np.testing.assert_allclose(run.centers[:2], plain.centers, atol=0.03)


under_each_map = pytest.mark.parametrize("name", MAPS)
on_some_routes = pytest.mark.parametrize("route", ["soft", "fast tree", "fuzzy", "sparse"])


@under_each_map
@on_some_routes
def test_under_a_map_a_weight_is_that_many_copies(route, name, rng):
    (X, members), copies = groups(rng), rng.integers(0, 4, N_ROWS)
    copies[members == 0] *= 2
    copied = fit(route, np.repeat(X, copies, axis=0), **MAPS[name])
    assert_alike(fit(route, X, weights=copies * 1.0, **MAPS[name]), copied, members)


@under_each_map
@on_some_routes
def test_under_a_map_the_units_that_it_removes_change_nothing(route, name, rng):
    X, members = groups(rng)
    changed = {
        "standardize": (X + 1e6) * 10.0 ** rng.integers(-20, 20, N_FEATURES),
        "whiten": X * 1e-20,
        "kernel": X * 1e3 + 1.7e12 * (np.arange(N_FEATURES) == 0),
        "cosine": X * 10.0 ** rng.integers(-20, 20, (N_ROWS, 1)),
    }[name]
    if route == "sparse" and name == "standardize":
        changed = (X + 1e9 * (np.arange(N_FEATURES) == 0)) * 10.0 ** rng.integers(-20, 20, N_FEATURES)
    assert_alike(fit(route, changed, **MAPS[name]), fit(route, X, **MAPS[name]), members)


@on_some_routes
def test_whitening_keeps_every_direction_in_any_units(route, rng):
    X = groups(rng)[0][:, :5]
    X = np.c_[X, X[:, 0] - X[:, 1]]
    run = fit(route, X * 10.0 ** rng.permutation([-12, -3, 0, 6, 9, 15]), 1, whiten=True)
    assert run.scores.sse == pytest.approx(5 * (N_ROWS - 1))
    assert any("leaves out 1 of 6" in getattr(event, "text", "") for event in run.events)


@pytest.mark.parametrize("names", [["standardize"], ["whiten"], ["standardize", "whiten"]], ids="+".join)
@pytest.mark.parametrize(("dtype", "constant"), [("f8", 0.3), ("f8", 3e20), ("f4", 0.3)])
@on_some_routes
def test_a_column_that_differs_only_by_rounding_is_constant(route, names, dtype, constant, rng):
    (X, members), constant = groups(rng), np.dtype(dtype).type(constant)
    column = np.where(rng.random(N_ROWS) < 0.5, constant, np.nextafter(constant, 2 * constant))
    options, X = dict.fromkeys(names, True), X[:, : K - 1]
    assert_alike(fit(route, np.c_[X, column].astype(dtype), **options), fit(route, X, **options), members)


@pytest.mark.parametrize(
    ("dtype", "wild"), [("f8", 2**31 - 1), ("f4", 9_999_999), ("f4", -3e38), ("f8", 1e99)]
)
@on_some_routes
def test_one_wild_cell_does_not_take_over_a_kernel(route, dtype, wild, rng):
    X, members = groups(rng)
    plain, X = fit(route, X, kernel="rbf"), np.r_[X, X[:1]].astype(dtype)
    X[-1, 0] = wild
    run = fit(route, X, kernel="rbf")
    assert adjusted_rand_score(members, run.labels[:-1]) == 1
    # The wild row's features have length 1, and lie at right angles to all others.
    assert 1 < run.scores.sse - plain.scores.sse < 2.1
