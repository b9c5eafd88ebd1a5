import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from pkm_dask.settings import Settings
from pkm_dask.solvers.kmeans.soft import _probabilities
from tests.solvers.harness import Watcher, gather_state, solve
from tests.support import squared_distances

SOLVERS = ["batched", "fmsagp", "msagp", "agp"]


@st.composite
def problems(draw):
    """Small and awkward: ties, repeated rows, zero weights, offsets and scales."""
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    n_rows, n_features = draw(st.integers(1, 30)), draw(st.integers(1, 4))
    X = rng.normal(0, 2, (n_rows, n_features))
    X = X.round() if draw(st.booleans()) else X
    scale = draw(st.sampled_from([1, 1e-6, 1e8]))
    X = (X + draw(st.sampled_from([0, 1e3]))) * scale
    weights = np.append(1.0, rng.integers(0, 4, n_rows - 1)) if draw(st.booleans()) else None
    options = {
        "block_rows": draw(st.integers(7, 30)),
        "seed": draw(st.integers(0, 99)),
        "step_size": 3 / scale**2,
    }
    return X, draw(st.integers(1, min(n_rows, 5))), {"weights": weights, **options}


def scatter(X):
    return 3 * np.square(X - X.mean(axis=0)).sum() + 1e-18 * np.square(X).sum()


@pytest.mark.parametrize("solver", SOLVERS)
@given(problem=problems())
def test_rows_stay_on_the_simplex_and_the_objective_never_rises(solver, problem):
    X, k, options = problem
    seen = []

    def dense(block):
        return _probabilities(block, Settings(k, seed=options["seed"])).dense(k)

    def look(sweeper, phase):
        if phase.name == "soft" and not phase.is_over:
            seen.append(np.concatenate(sweeper.collect("test", dense, phase.state)))
        elif phase.name == "active-set" and not phase.is_over:
            seen.append(gather_state(sweeper, phase.state, "probabilities"))

    run = solve(X, k, solver=solver, checkpointer=Watcher(look), max_iter=2000, **options)
    assume(run.count("distinct") == 0)
    assert np.min(seen) >= 0
    np.testing.assert_allclose(np.sum(seen, axis=2), 1, atol=1e-9)
    assert (np.diff([*run.history, run.sse]) <= 1e-10 * scatter(X)).all()


@pytest.mark.parametrize(
    ("solver", "init"),
    [("batched", "random"), ("batched", "sample"), ("fmsagp", "random"), ("msagp", "sample")],
)
@given(problem=problems())
def test_without_a_tolerance_no_multiplier_is_negative(solver, init, problem):
    X, k, options = problem
    run = solve(X, k, solver=solver, init=init, tol=0, **options)
    weights = np.ones(len(X)) if options["weights"] is None else options["weights"]
    assert run.fit.converged
    filled = np.unique(run.labels[weights > 0])
    assert len(filled) == min(k, len(np.unique(X[weights > 0] + 0.0, axis=0)))
    # The gradient at the final P uses the means of its own clusters, not the centres that were reported.
    means = [np.average(X[run.labels == j], axis=0, weights=weights[run.labels == j]) for j in filled]
    gradient = squared_distances(X[weights > 0], means)
    own = gradient[np.arange(len(gradient)), np.searchsorted(filled, run.labels[weights > 0])]
    assert (gradient - own[:, None]).min() >= -1e-10 * scatter(X)
    assert run.sse == pytest.approx(weights[weights > 0] @ own, abs=1e-10 * scatter(X))
