import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

from pkm_dask import InputError, PKMeans
from pkm_dask.events import NotConverged
from pkm_dask.settings import Settings
from tests.solvers.harness import plan_for, solve
from tests.support import blobs, public_set


@pytest.mark.parametrize("n_rows", [10_000, 1_000_000])
def test_a_vertex_takes_tens_of_iterations_whatever_the_size(n_rows):
    run = solve(blobs(n_rows, 4, 5, spread=2, dtype="float32")[0], 5, init="random", relocate=False)
    assert 5 < run.count("soft") < 99
    assert run.count("vertex") > 0


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_vertex_steps_are_lloyds(dtype):
    X = blobs(3000, 5, 4, spread=1, dtype=dtype)[0]
    run = solve(X, 6, centers=X[:6], tol=0, block_rows=700)
    lloyd = KMeans(6, init=X[:6].astype(float), n_init=1, tol=0).fit(X.astype(float))
    np.testing.assert_array_equal(run.labels, lloyd.labels_)
    np.testing.assert_allclose(
        run.centers, lloyd.cluster_centers_, atol=1e-5 if dtype == "float32" else 1e-12
    )
    assert run.history[-1] == pytest.approx(lloyd.inertia_, rel=1e-6 if dtype == "float32" else 1e-12)
    assert run.centers.dtype == dtype


@pytest.mark.parametrize("solver", ["batched", "fmsagp", "msagp"])
def test_an_empty_cluster_is_refilled(solver):
    X = blobs(90, 2, 3, spread=30)[0]
    run = solve(X, 3, solver=solver, centers=np.array([X[0], [1e6, 1e6], [-1e6, 1e6]]), tol=0)
    np.testing.assert_allclose(run.centers, [X[run.labels == j].mean(axis=0) for j in range(3)])
    assert run.history[-1] == pytest.approx(run.sse)


@pytest.mark.parametrize("solver", ["batched", "fmsagp", "msagp"])
def test_weights_are_repeated_rows(solver):
    X = blobs(80, 3, 4, spread=2)[0]
    weights = np.random.default_rng(0).integers(0, 4, 80)
    start = X[weights > 0][:4]
    weighted = solve(X, 4, solver=solver, weights=weights.astype(float), centers=start, tol=0)
    repeated = solve(X.repeat(weights, axis=0), 4, solver=solver, centers=start, tol=0)
    assert weighted.sse == pytest.approx(repeated.sse)


@pytest.mark.parametrize("init", ["random", "sample"])
def test_relocation_mends_what_descent_alone_cannot(init):
    X, members = blobs(4000, 2, 30, spread=300)
    alone, relocated = (solve(X, 30, init=init, relocate=relocate) for relocate in (False, True))
    assert adjusted_rand_score(members, relocated.labels) == 1
    assert alone.sse >= relocated.sse * (2 if init == "random" else 1 - 1e-9)
    assert (np.diff(relocated.history) <= 1e-9 * relocated.history[0]).all()


def test_the_sample_holds_a_small_far_cluster():
    X = np.concatenate([blobs(300_000, 2, 2, spread=10)[0], np.full((3, 2), 1e4)])
    assert 3 in np.bincount(solve(X, 3, init="sample").labels)


@pytest.mark.parametrize(("dtype", "scale"), [("float32", 1e-25), ("float32", 1e25), ("float64", 1e100)])
@pytest.mark.parametrize("init", ["random", "sample"])
def test_the_units_do_not_matter(dtype, scale, init):
    X, members = blobs(300, 3, 3, spread=20)
    run = solve((X * scale).astype(dtype), 3, init=init)
    assert adjusted_rand_score(members, run.labels) == 1
    assert run.history[-1] == pytest.approx(run.sse, rel=1e-4)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_sentinel_value_costs_the_other_rows_nothing(dtype):
    X, members = blobs(600, 3, 3, spread=20, dtype=dtype)
    X[5], members[5] = 1e20, 3
    run = solve(X, 4)
    assert adjusted_rand_score(members, run.labels) == 1
    assert run.sse == pytest.approx(solve(np.delete(X, 5, axis=0), 3).sse, rel=1e-5)


def test_a_run_cut_short_keeps_its_soft_state_and_says_so():
    run = solve(blobs()[0], 3, max_iter=2)
    assert not run.fit.converged
    assert len(run.history) == 2
    assert run.fit.soft_state is not None
    assert sum(isinstance(event, NotConverged) and "max_iter" in event.text for event in run.events) == 1


def test_a_limit_of_exactly_the_iterations_needed_changes_nothing():
    X = blobs()[0]
    free = solve(X, 5, relocate=False)
    limited = solve(X, 5, relocate=False, max_iter=len(free.history))
    assert limited.fit.converged
    assert limited.bits() == free.bits()


def test_a_limit_that_falls_just_before_the_relocation_is_not_called_convergence():
    X = blobs()[0]
    whole = solve(X, 5)
    cut = solve(X, 5, max_iter=len(whole.history) - whole.count("confirm"))
    assert (whole.fit.converged, cut.fit.converged) == (True, False)
    assert sum(isinstance(event, NotConverged) and "max_iter" in event.text for event in cut.events) == 1


def test_standardizing_equals_clustering_scaled_rows():
    X = blobs(400, 3)[0] * [1, 1000, 0] + [5, 0, 7]
    scale = np.array([*X.std(axis=0)[:2], 1])
    ours, plain = solve(X, 3, standardize=True), solve((X - X.mean(axis=0)) / scale, 3)
    assert ours.sse == pytest.approx(plain.sse)
    np.testing.assert_allclose(
        ours.centers[ours.labels], plain.centers[plain.labels] * scale + X.mean(axis=0)
    )


@pytest.mark.parametrize(
    ("settings", "shape", "init", "relocate"),
    [
        (Settings(5), (11_500, 178), "random", True),
        (Settings(10), (5850, 1200), "random", True),
        (Settings(100), (10_000, 2), "sample", True),
        (Settings(10), (90_000, 784), "sample", True),
        (Settings(100, "fmsagp"), (100_000, 2), "random", False),
        (Settings(5, init="earlier.zarr"), (100, 2), "earlier.zarr", False),
    ],
)
def test_automatic_choices(settings, shape, init, relocate):
    decided = plan_for(np.broadcast_to(0.0, shape), settings).decided(settings)
    assert (decided.init, decided.relocate) == (init, relocate)


@pytest.mark.parametrize(
    ("value", "words"), [(np.nan, "is missing"), (np.inf, "is infinity"), (-1e200, "too large")]
)
def test_a_bad_value_is_named(value, words):
    X = blobs(100, 3)[0]
    X[70, 2] = value
    with pytest.raises(InputError, match=f"Row 70 .*'f2'.* {words}"):
        solve(X, 3, block_rows=30)


@pytest.mark.parametrize(("name", "k", "best"), [("unbalance", 8, 2.14492063e11), ("a3", 50, 2.89374151e10)])
def test_hard_public_sets_reach_the_best_known_error(shared_data, name, k, best):
    assert solve(public_set(shared_data, name)[0], k).sse <= best * 1.0005


@pytest.mark.parametrize("seed", range(3))
def test_small_groups_in_many_dimensions_get_their_own_centres(seed):
    rng = np.random.default_rng(seed)
    members = np.repeat(range(30), [1500] * 20 + [40] * 10)
    X = rng.normal(0, 2, (30, 32))[members] + rng.standard_normal((len(members), 32))
    found = PKMeans(30, init="sample", random_state=seed).fit_predict(X)
    assert len(set(found)) == len(set(zip(found, members, strict=True))) == 30
