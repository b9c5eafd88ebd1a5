"""The streaming descent: its sums, its quality, and its bits wherever the rows are kept."""

import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

from pkm_dask.engine.batches import Deal
from pkm_dask.engine.client import ClientExecutor
from pkm_dask.events import Estimate, Iteration, ignore
from pkm_dask.kernels.assign.batch import ERROR, MASS, N_TOTALS, UTILITY
from pkm_dask.solvers.checkpointing import StoreCheckpointer
from pkm_dask.solvers.kmeans.center_index import CenterIndex
from pkm_dask.solvers.stream.batch import _sum_pieces
from pkm_dask.solvers.stream.descent import Stream
from pkm_dask.store.checkpoint import CheckpointStore
from pkm_dask.store.location import Location
from pkm_dask.store.spill import ZarrSpillStore
from tests.engine.test_same_bits import NoMemory
from tests.solvers.harness import solve, sweeper_of
from tests.solvers.routes import STREAM
from tests.support import blobs, squared_distances

K = 40
X, MEMBERS = blobs(4000, 20, K, spread=1.5, dtype="float32")
WEIGHTS = np.random.default_rng(0).pareto(2, len(X)) * (np.arange(len(X)) % 7 > 0)
FORCE = STREAM | {"start": "sample", "search": "tree", "sample_rows": 16 * K, "search_rows": 8 * K}
CASES = {
    "plain": {},
    "weights": {"weights": WEIGHTS},
    "cosine": {"metric": "cosine"},
    "standardize": {"standardize": True},
    "components": {"pca": 9, "standardize": True},
}


def stream(rows=X, k=K, force=None, **options):
    return solve(rows, k, force=FORCE | (force or {}), **{"block_rows": 700, **options})


def test_a_batch_sums_what_plain_arithmetic_does():
    anchors, rows = X[:K].copy(), np.arange(0, len(X), 3)
    axes = np.eye(K, X.shape[1], dtype="f4")
    (block,) = sweeper_of(X, len(X), weights=WEIGHTS).collect("test", lambda block: block)
    index, unit = CenterIndex(anchors, handicaps=np.zeros(K)), 2.0**-16
    sums = _sum_pieces([(block, rows)], index=index, axes=axes, scales=np.full((K, N_TOTALS), 1 / unit))

    squares = squared_distances(X[rows], anchors)
    labels, (least, second) = squares.argmin(axis=1), np.sort(squares)[:, :2].T
    members, offsets = np.eye(K)[labels].T * WEIGHTS[rows], X[rows] - anchors[labels]
    signs = np.copysign(1, (offsets * axes[labels]).sum(axis=1))
    np.testing.assert_allclose(sums.residuals * unit, members @ offsets, atol=1e-3)
    np.testing.assert_allclose(sums.sided[:20] * unit, (members * signs @ offsets)[:20], atol=1e-3)
    totals = sums.totals * unit
    np.testing.assert_allclose(totals[:, MASS], members.sum(axis=1), atol=1e-3)
    np.testing.assert_allclose(totals[:, ERROR], members @ least, rtol=1e-4, atol=1e-3)
    # A row's list may lack its second centre, and then overstates the margin.
    ratios = totals[:, UTILITY] / (members @ (second - least))
    assert [ratios.min(), np.median(ratios)] == pytest.approx([1, 1], rel=1e-3)


@pytest.mark.parametrize("period", [1, 2, 16, 1000])
def test_every_row_is_in_one_batch_and_no_period_of_the_rows_favours_any(period):
    sweeper, deal = sweeper_of(np.zeros((64_000, 1)), 9000), Deal(16, 16, seed=3)
    batches = [
        np.concatenate(sweeper.collect("test", lambda block, at=at: block.start + deal.rows_of(block, at)))
        for at in range(16)
    ]
    assert sorted(np.concatenate(batches)) == list(range(64_000))
    for rows in batches:
        assert np.count_nonzero(rows // period % 2) == pytest.approx(2000, rel=0.02)


@pytest.mark.parametrize("order", ["shuffled", "sorted"])
def test_it_revives_centres_and_so_beats_lloyds_steps(order):
    rows = X if order == "shuffled" else X[MEMBERS.argsort()]
    run = stream(rows, force={"n_batches": 8, "stream_turns": 40})
    planted = sum(np.square(X[j == MEMBERS] - X[j == MEMBERS].mean(axis=0)).sum() for j in range(K))
    assert run.sse <= 1.002 * planted < KMeans(K, init="random", n_init=1, random_state=0).fit(X).inertia_
    assert [event.phase for event in run.events if isinstance(event, Iteration)] == ["vertex"]
    estimates = [event.objective for event in run.events if isinstance(event, Estimate)][-8:]
    assert np.mean(estimates) == pytest.approx(run.sse, rel=0.1)


def test_it_follows_rows_that_drift_along_the_file():
    rows = (np.linspace(0, 60, len(X))[:, None] + np.random.default_rng(0).normal(size=X.shape)).astype("f4")
    reference = KMeans(K, n_init=1, random_state=0).fit(rows).inertia_
    assert stream(rows, force={"n_batches": 8, "stream_turns": 40}).sse <= 1.01 * reference


@pytest.mark.parametrize("heavy", [1e4, 1e12])
def test_one_very_heavy_row_does_not_overflow_the_sums(heavy):
    rows, members = blobs(2000, 4, 5, spread=50)
    weights = np.where(np.arange(len(rows)) == 1500, heavy, 1.0)
    assert adjusted_rand_score(members, stream(rows, 5, weights=weights).labels) == 1


@pytest.mark.parametrize(
    "case", ["plain", *(pytest.param(each, marks=pytest.mark.slow) for each in [*CASES][1:])]
)
def test_the_bits_are_the_same_from_a_copy_and_without_room_for_one(case, tmp_path):
    held, store = stream(**CASES[case]), ZarrSpillStore(Location.of(tmp_path))
    copied = stream(executor=NoMemory(), spill_store=store, **CASES[case])
    reread = stream(executor=NoMemory(), **CASES[case])
    assert copied.bits() == reread.bits() == held.bits()
    assert copied.reads <= copied.passes == held.passes < reread.reads
    for run in (held, copied, reread):
        assert any("each of the 16 batches" in getattr(each, "text", "") for each in run.events) == (
            run is reread
        )


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_bits_are_the_same_on_workers(case, client, monkeypatch):
    monkeypatch.setattr("pkm_dask.engine.client._SHARED_BYTES", 1000)
    assert (
        stream(executor=ClientExecutor(lambda: client), **CASES[case]).bits() == stream(**CASES[case]).bits()
    )


@pytest.mark.parametrize(
    ("case", "turn", "is_held"),
    [
        ("cosine", 6, True),
        pytest.param("plain", 14, False, marks=pytest.mark.slow),
        pytest.param("standardize", 1, False, marks=pytest.mark.slow),
        pytest.param("weights", 16, True, marks=pytest.mark.slow),
    ],
)
def test_it_resumes_to_the_same_bits(case, turn, is_held, tmp_path):
    class Crashing(StoreCheckpointer):
        def after_step(self, sweeper, progress):
            progress = super().after_step(sweeper, progress)
            if isinstance(progress.phase, Stream) and progress.phase.turn == turn:
                raise SystemExit
            return progress

    store = CheckpointStore(Location.of(tmp_path))
    options = CASES[case] | {"executor": None if is_held else NoMemory()}
    with pytest.raises(SystemExit):
        stream(checkpointer=Crashing(store, {}, 0, ignore), **options)
    resumed, whole = (
        stream(checkpointer=StoreCheckpointer(store, {}, 1e9, ignore), **options),
        stream(**CASES[case]),
    )
    assert resumed.fit.resumed
    assert (resumed.bits(), resumed.passes) == (whole.bits(), whole.passes)
