"""`fmsagp` with sleeping rows, against the dense reference and against sweeps of every row."""

import numpy as np
import pytest
from hypothesis import given

from pkm_dask.core.seeds import Purpose
from pkm_dask.core.soft import random_probabilities
from pkm_dask.engine.client import ClientExecutor
from pkm_dask.events import Iteration
from pkm_dask.monitor import terminal
from pkm_dask.solvers.paper import deferred
from tests.solvers import paper_reference as paper
from tests.solvers.harness import gather_state, solve, sweeper_of
from tests.solvers.test_properties import problems, scatter
from tests.support import blobs

DEFERRED = {"descent": "deferred"}


@pytest.fixture
def sleepy(monkeypatch):
    """Most rows sleep, however few there are."""
    for name, value in {"_WATCHED": 0, "_WATCHED_AT_A_VERTEX": 0, "_SPARE_ROWS": 4}.items():
        monkeypatch.setattr(deferred, name, value)


@pytest.mark.usefixtures("sleepy")
@pytest.mark.parametrize("seed", range(8))
def test_iterates_are_those_of_the_dense_method(seed):
    X = np.random.default_rng(seed).normal(0, 2, (24, 2))
    start = random_probabilities(24, 3, float, np.random.default_rng([seed, Purpose.START, 0]))
    expected = [P for P, _ in paper.iterates(X, start, "fmsagp", None)]
    run = solve(X, 3, solver="fmsagp", force=DEFERRED, seed=seed)
    np.testing.assert_allclose(run.history, [paper.objective(X, P) for P in expected], rtol=1e-9)
    cut = solve(X, 3, solver="fmsagp", force=DEFERRED, seed=seed, max_iter=30)
    P = gather_state(sweeper_of(X, 24), cut.fit.soft_state, "probabilities")
    np.testing.assert_allclose(P, expected[29], atol=1e-8)


@pytest.mark.usefixtures("sleepy")
@given(problem=problems())
def test_awkward_rows_still_descend_to_a_local_minimum(problem):
    X, k, options = problem
    run = solve(X, k, solver="fmsagp", force=DEFERRED if k > 1 else None, **options)
    assert run.fit.converged
    assert (np.diff([*run.history, run.sse]) <= 1e-10 * scatter(X)).all()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_many_rows_take_few_sweeps_to_the_same_iterates(dtype):
    X, weights = blobs(1200, 3, 3, spread=0.7, dtype=dtype)[0] + 1000, np.arange(1200) % 4 * 1.0
    fast, plain = (solve(X, 3, solver=name, weights=weights, block_rows=700) for name in ("fmsagp", "msagp"))
    assert len(plain.history) > 2400
    np.testing.assert_allclose(fast.history, plain.history, rtol=1e-9)
    np.testing.assert_array_equal(fast.labels, plain.labels)
    assert fast.passes < plain.passes / 10


@pytest.mark.slow
def test_the_bits_are_the_same_on_worker_processes(client):
    X, options = blobs(1200, 3, 3, spread=1)[0], {"solver": "fmsagp", "block_rows": 500}
    assert (
        solve(X, 3, executor=ClientExecutor(lambda: client), **options).bits()
        == solve(X, 3, **options).bits()
    )


def test_the_time_left_follows_the_pace(monkeypatch):
    status, lines = terminal.Status(), []
    for now, remaining in [(0, 1000), (10, 900), (20, 0), (30, 8), (40, 4)]:
        monkeypatch.setattr(terminal.time, "monotonic", lambda now=now: now)
        status.update(Iteration("active-set", 1, 1.0, (1.0,), remaining=remaining))
        lines.append(status.line.partition("objective 1")[2])
    assert lines[:2] == ["", "; about 90 s to the first vertex, which is not the end"]
    assert set(lines[2:]) == {"; releasing constraints, for an unknown time"}
