import numpy as np
import pytest

from pkm_dask.core.geometry import FLAT
from pkm_dask.engine.client import ClientExecutor
from pkm_dask.engine.executor import ThreadExecutor
from pkm_dask.events import Notice
from pkm_dask.kernels.soft.sums import soft_sums
from pkm_dask.kernels.stats.moments import moments_of
from pkm_dask.settings import Settings
from pkm_dask.solvers.phase import Problem
from tests.solvers import paper_reference as paper
from tests.solvers.harness import gather_state, plan_for, solve, sweeper_of
from tests.support import blobs, public_set, squared_distances

PAPER_SOLVERS = ["agp", "msagp", "fmsagp"]


def blockwise_iterates(X, settings):
    """The starting P, and then P and J after each iteration."""
    problem = Problem(settings, plan_for(X, settings), moments_of(X, np.ones(len(X))), FLAT, sweeper_of(X, 5))
    progress = settings.method.load()().descend(problem, None)
    yield gather_state(problem.sweeper, progress.state, "probabilities")
    while not progress.is_over:
        before, progress = progress, progress.sweep(problem)
        if progress.iteration > before.iteration:
            state = progress.catch_up(problem)[0].state
            yield gather_state(problem.sweeper, state, "probabilities"), progress.objective


@pytest.mark.parametrize("solver", PAPER_SOLVERS)
def test_iterates_are_those_of_the_dense_method(solver):
    n_releases = 0
    for seed in range(20):
        X = np.random.default_rng(seed).normal(0, 2, (14, 2))
        start, *ours = blockwise_iterates(X, Settings(3, solver, relocate=False, seed=seed, step_size=0.2))
        for (P, objective), (expected, released) in zip(
            ours, paper.iterates(X, start, solver, 0.2), strict=True
        ):
            np.testing.assert_allclose(P, expected, atol=1e-8)
            assert objective == pytest.approx(paper.objective(X, expected), rel=1e-9)
            n_releases += released
    assert n_releases >= 3


def test_gradient_is_the_squared_distance_and_agrees_with_finite_differences():
    rng = np.random.default_rng(0)
    X, P = rng.normal(size=(7, 3)), rng.dirichlet(np.ones(3), 7)
    nudges = 1e-6 * np.eye(P.size).reshape(-1, *P.shape)
    slopes = [(paper.objective(X, P + nudge) - paper.objective(X, P - nudge)) / 2e-6 for nudge in nudges]
    moments = moments_of(X, np.ones(7))
    ours = squared_distances(
        X, soft_sums(X, np.ones(7), P, moments.mean).centers(moments, FLAT, moments.mean)
    ).ravel()
    np.testing.assert_allclose(paper.gradient(X, P), slopes, rtol=1e-6)
    np.testing.assert_allclose(ours, slopes, rtol=1e-6)


@pytest.mark.parametrize(("a", "b"), [(0.5, 0.5), (0.2, 0.2), (0.0, 1.0), (1.0, 0.0), (0.3, 0.9)])
def test_two_point_example_of_equation_9(a, b):
    X, P = np.array([[1.0, 1], [2, 2]]), np.array([[a, 1 - a], [b, 1 - b]])
    expected = (a + b - a**2 - b**2) / ((a + b) * (2 - a - b)) * 2
    moments = moments_of(X, np.ones(2))
    assert paper.objective(X, P) == pytest.approx(expected)
    assert soft_sums(X, np.ones(2), P, moments.mean).objective(moments, FLAT) == pytest.approx(
        expected, abs=1e-15
    )


@pytest.mark.parametrize("solver", [*PAPER_SOLVERS, "batched"])
def test_two_points_end_in_a_cluster_each(solver):
    run = solve(np.array([[1.0, 1], [2, 2]]), 2, solver=solver)
    assert sorted(run.labels) == [0, 1]
    assert run.sse == pytest.approx(0, abs=1e-20)


@pytest.mark.parametrize("solver", ["msagp", "fmsagp"])
@pytest.mark.parametrize(
    ("name", "k", "most_iterations", "sse", "tolerance"),
    [
        ("iris", 3, 327, 78.95, 1e-3),
        ("parkinson", 2, 198, 1343350.02, 1e-6),
        ("seeds", 3, 437, 588.05, 2e-3),
        ("glass", 6, 1127, 379.03, 0.02),
        ("segmentation", 7, 1300, 996913, 0.03),
        ("dermatology", 6, 1824, 11842, 0.02),
        ("ionosphere", 2, 359, 2419.36, 1e-4),
        ("breast_cancer", 2, 686, 19323.2, 1e-5),
    ],
)
@pytest.mark.slow
def test_iterations_and_error_on_the_papers_sets(
    shared_data, solver, name, k, most_iterations, sse, tolerance
):
    X, _ = public_set(shared_data, name)
    runs = [solve(X, k, solver=solver, seed=seed) for seed in range(5)]
    assert len(X) * (k - 1) <= np.median([len(run.history) for run in runs]) <= most_iterations
    assert np.median([run.sse for run in runs]) == pytest.approx(sse, rel=tolerance)


def test_fmsagp_on_two_worker_processes(client):
    X, _ = blobs(60, 2, 3)
    options = {"solver": "fmsagp", "block_rows": 30}
    assert (
        solve(X, 3, executor=ClientExecutor(lambda: client), **options).bits()
        == solve(X, 3, **options).bits()
    )


def test_a_long_run_is_announced():
    run = solve(blobs(3000)[0], 3, solver="msagp", max_iter=1)
    first = next(event.text for event in run.events if isinstance(event, Notice))
    assert "6,000 iterations" in first
    assert "batched" in first


@pytest.mark.parametrize("solver", PAPER_SOLVERS)
def test_light_iterations_share_a_task_and_change_no_bit(solver):
    class Distant(ThreadExecutor):
        round_seconds, n_rounds = 1.0, 0

        def map(self, *arguments):
            self.n_rounds += 1
            return super().map(*arguments)

    X, distant, near = blobs(200, 2, 3)[0], Distant(), Distant()
    near.round_seconds = 0.0
    together, apart = (
        solve(X, 3, solver=solver, step_size=1, block_rows=64, executor=each) for each in (distant, near)
    )
    assert (together.bits(), together.passes) == (apart.bits(), apart.passes)
    assert distant.n_rounds < len(apart.history) / 4 < near.n_rounds / 4
