"""The plan: each threshold from both sides, and each route forced on small data."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from pkm_dask.core.geometry import FLAT, SPHERE
from pkm_dask.engine.blocks import Blocks
from pkm_dask.engine.client import ClientExecutor
from pkm_dask.settings import Settings
from pkm_dask.solvers.plan import DataShape, make_plan
from tests.solvers.harness import solve
from tests.solvers.routes import ROUTES
from tests.support import blobs


def plan_of(
    n_rows, n_features, k, *, entries_a_row=None, geometry=FLAT, n_kept=None, explained=1, **settings
):
    blocks = Blocks((), n_rows, ("",) * n_features, np.dtype("f4"), False, entries_a_row=entries_a_row)
    shape = DataShape(blocks, geometry, n_features, n_kept or n_rows, n_kept or n_rows, explained)
    return make_plan(Settings(k, **settings), shape)


@pytest.mark.parametrize(
    ("field", "shape", "settings", "below", "above"),
    [
        ("start", (2**16, 2, 8), {}, "random", "sample"),
        ("start", (2**13, 1024, 2), {}, "random", "sample"),
        ("descent", (2**15, 2, 3), {}, "lloyd", "working-set"),
        ("working_rows", (4 * 4096 * 5 - 1, 2, 5), {}, None, 4096 * 5),
        ("search", (100, 400, 3), {}, "span", "multi-start"),
        ("search", (500, 32_000, 3), {}, "span", "multi-start"),
        ("descent", (999, 2, 3), {"solver": "fmsagp"}, "active-set", "deferred"),
        ("descent", (1999, 99, 10), {"solver": "fmsagp"}, "active-set", "deferred"),
        ("descent", (8 * 2**15 - 1, 2, 3), {"solver": "fcm"}, "fuzzy", "sampled-fuzzy"),
        ("descent", (2**21, 64, 1000), {}, "working-set", "stream"),
        ("descent", (16384 * 200 - 1, 64, 200), {}, "stream", "working-set"),
        ("descent", (16 * 4000 - 1, 128, 4000), {"explained": 0.1}, "working-set", "stream"),
        ("tree_rounds", (2 * 128 * 1000 - 1, 64, 1000), {}, 0, 12),
        ("merge_split", (2 * 128 * 1000 - 1, 64, 1000), {}, True, False),
    ],
)
def test_one_more_row_crosses_a_threshold(field, shape, settings, below, above):
    plans = (plan_of(shape[0] + more, *shape[1:], **settings) for more in (0, 1))
    assert [getattr(plan, field) for plan in plans] == [below, above]


@pytest.mark.parametrize(
    ("field", "shape", "settings", "below", "above"),
    [
        ("search", (10**6, 256, 32), {}, "multi-start", "tree"),
        ("search", (10**6, 256, 128), {"effort": "best"}, "multi-start", "tree"),
        ("search", (10**6, 256, 32), {"effort": "fast"}, "multi-start", "tree"),
        ("most_probes", (10**6, 8, 255), {}, None, 16),
        ("list_length", (10**6, 8, 16), {}, 4, 8),
        ("working_rows", (10**9, 8, 4096), {}, 4096**2, None),
        ("descent", (10**5, 127, 16), {"solver": "fmsagp"}, "deferred", "active-set"),
    ],
)
def test_one_more_cluster_crosses_a_threshold(field, shape, settings, below, above):
    plans = (plan_of(*shape[:2], shape[2] + more, **settings) for more in (0, 1))
    assert [getattr(plan, field) for plan in plans] == [below, above]


@pytest.mark.parametrize(
    ("n_features", "explained", "descent"),
    [(128, 0.24, "stream"), (128, 0.25, "working-set"), (127, 0.24, "working-set")],
)
def test_rows_that_fit_in_memory_stream_only_if_they_are_wide_and_flat(n_features, explained, descent):
    assert plan_of(100_000, n_features, 1000, explained=explained).descent == descent


def test_sparse_rows_and_the_sphere_choose_their_own_routes():
    plan = plan_of(1000, 5000, 4, entries_a_row=20.0)
    assert (plan.start, plan.search, plan.descent) == ("sample", "sparse", "sparse")
    assert plan_of(5000, 2, 3, geometry=SPHERE, solver="fmsagp").descent == "active-set"


def test_only_a_descent_by_vertices_has_a_working_set():
    given = {"solver": "msagp", "init": "given"}
    plans = [
        plan_of(10**6, 2, 3, **each) for each in ({}, given | {"relocate": True}, given, {"solver": "fcm"})
    ]
    assert [plan.working_rows for plan in plans] == [62_500, 62_500, None, None]


def test_dropped_rows_change_the_descent_but_not_the_start_that_the_layout_was_made_for():
    whole, thinned = plan_of(100_000, 2, 8), plan_of(100_000, 2, 8, n_kept=500)
    assert (whole.start, whole.descent) == ("sample", "working-set")
    assert (thinned.start, thinned.descent, thinned.sample_rows) == ("sample", "lloyd", 500)


@pytest.mark.parametrize("route", ROUTES)
def test_a_forced_route_finds_clear_clusters_in_few_rows(route):
    (X, members), (force, solver, mark) = blobs(600, 4, 3), ROUTES[route]
    run, free = solve(X, 3, solver=solver, force=force), solve(X, 3, solver=solver)
    assert run.fit.plan == replace(free.fit.plan, **force)
    assert run.count(mark)
    assert (run.passes != free.passes or run.bits() != free.bits()) == bool(force)
    assert run.fit.converged
    assert adjusted_rand_score(members, run.labels) == 1


@pytest.mark.parametrize("seed", [4, 5])
def test_without_a_tolerance_rounds_end_alike_on_threads_and_on_workers(seed, client):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4, 2))[rng.integers(4, size=33_000)] * 2 + rng.normal(size=(33_000, 2))
    options = {"tol": 0, "init": "sample", "seed": seed, "max_iter": 20}
    there = solve(X, 4, executor=ClientExecutor(lambda: client), **options)
    assert there.fit.converged
    assert there.bits() == solve(X, 4, **options).bits()
