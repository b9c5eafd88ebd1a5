import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn import metrics

from pkm_dask.metrics.agreement import agreement, contingency_of
from pkm_dask.metrics.compactness import davies_bouldin
from pkm_dask.metrics.sample import preview_of, silhouette
from pkm_dask.solvers.labelling import label_rows, recorder_of, score
from pkm_dask.solvers.model import Model
from pkm_dask.store.dataset import Dataset
from tests.solvers.harness import sweeper_of
from tests.support import blobs, squared_distances, write_table


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 4)), min_size=1, max_size=20))
@pytest.mark.filterwarnings("ignore:The number of unique classes")
def test_agreement(pairs):
    labels, classes = np.array(pairs).T
    expected = {
        "nmi": metrics.normalized_mutual_info_score(classes, labels),
        "ari": metrics.adjusted_rand_score(classes, labels),
        "v_measure": metrics.v_measure_score(classes, labels),
    }
    assert agreement(contingency_of(labels, classes, 4, 5)) == pytest.approx(expected, abs=1e-9)


def test_billions_of_rows_do_not_overflow():
    assert agreement(sparse.csr_array(np.array([[3, 1], [1, 3]]) * 10**10))["ari"] == pytest.approx(0.25)


@given(st.integers(0, 99), st.integers(2, 6), st.integers(20, 300), st.sampled_from(["float32", "float64"]))
def test_blockwise_sse_and_davies_bouldin(seed, k, block_rows, dtype):
    X = blobs(300, 3, spread=2, seed=seed, dtype=dtype)[0]
    # These centres are not the means of their rows, and the last has no rows.
    centers = np.vstack([X[:k], [[1e3] * 3]])
    sweeper, model, recorder = (
        sweeper_of(X, block_rows),
        Model(centers),
        recorder_of(Dataset(None, 300, (), dtype)),
    )
    scores = score(sweeper, model, label_rows(sweeper, model, recorder=recorder))
    distances = squared_distances(X, centers)
    assert scores.sse == pytest.approx(distances.min(axis=1).sum(), rel=1e-12)
    expected = metrics.davies_bouldin_score(X.astype(float), distances.argmin(axis=1))
    assert scores.metrics["dbi"] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    "moved",
    [
        lambda means: means,
        lambda means: means + 1e5 * (np.arange(len(means)) % 3)[:, None],
        lambda means: np.vstack([means[1:], 1e30 * means[:1]]),
        lambda means: np.round(means / 2),
        lambda means: 0 * means,
    ],
    ids=["plain", "closer than float32 can tell", "one far mean", "ties and repeats", "all alike"],
)
@pytest.mark.parametrize("unit", [1e-60, 1, 1e60])
def test_davies_bouldin_is_exact_across_tiles(monkeypatch, moved, unit):
    monkeypatch.setattr("pkm_dask.kernels.stats.members._TILE", 150)
    rng = np.random.default_rng(0)
    means, masses = unit * moved(rng.normal(size=(400, 7))), rng.integers(9, size=400)
    spreads = unit * rng.lognormal(sigma=0.3, size=400) * (masses > 1)
    distances, kept = cdist(means[masses > 0], means[masses > 0]), spreads[masses > 0]
    expected = ((kept + kept[:, None]) / np.where(distances > 0, distances, np.inf)).max(axis=1).mean()
    assert davies_bouldin(means, spreads, masses) == pytest.approx(expected, rel=1e-13, abs=0)


@pytest.mark.parametrize(("n_rows", "tolerance"), [(500, 1e-9), (9000, 0.01)])
def test_silhouette(n_rows, tolerance):
    X = blobs(n_rows, 2, 3, spread=3)[0]
    expected = metrics.silhouette_score(X, squared_distances(X, X[:3]).argmin(axis=1))
    assert silhouette(sweeper_of(X, 400), Model(X[:3]).clusters_of, n_rows, n_rows) == pytest.approx(
        expected, abs=tolerance
    )


@pytest.mark.parametrize("n_features", [1, 2, 40])
def test_the_preview_shows_the_principal_axes(n_features):
    X = blobs(300, n_features, 4)[0]
    variances = np.linalg.svd(X - X.mean(axis=0), compute_uv=False) ** 2
    expected = np.append(variances, 0)[:2] / variances.sum()
    np.testing.assert_allclose(preview_of(X, X[:4], Model(X[:4]).clusters_of).explained, expected, rtol=1e-6)


@pytest.mark.parametrize(("n_rows", "tolerance"), [(300, 1e-9), (5000, 0.01)])
def test_the_silhouette_takes_a_weight_as_copies(n_rows, tolerance):
    X, members = blobs(n_rows, 2, 3, spread=3)
    copies = np.random.default_rng(0).integers(0, 2, n_rows) * np.where(members == 0, 4, 1) + (n_rows > 4000)
    copied = np.repeat(X, copies, axis=0)[:: 1 + 2 * (n_rows > 4000)]
    expected = metrics.silhouette_score(copied, squared_distances(copied, X[:3]).argmin(axis=1))
    found = silhouette(
        sweeper_of(X, 400, weights=copies * 1.0),
        Model(X[:3]).clusters_of,
        copies.sum(),
        np.count_nonzero(copies),
    )
    assert found == pytest.approx(expected, abs=tolerance)


def test_the_command_scores_and_chooses_k_as_if_rows_were_copied(run, tmp_path):
    rng, (X, members) = np.random.default_rng(0), blobs(300, 2, 4, spread=4)
    copies, kinds = rng.integers(0, 4, 300) * (members != 3), np.where(rng.random(300) < 0.3, 0, members)
    write_table(tmp_path / "weighted.csv", X, w=copies, kind=kinds)
    write_table(tmp_path / "copied.csv", np.repeat(X, copies, axis=0), kind=np.repeat(kinds, copies))
    weighted, copied = (
        run(
            "fit",
            tmp_path / f"{name}.csv",
            "-k",
            "2:4",
            "--label",
            "kind",
            "-o",
            tmp_path / f"{name}.zarr",
            *more,
        )
        for name, more in (("weighted", ["--weights", "w"]), ("copied", []))
    )
    assert weighted["n_clusters"] == copied["n_clusters"]
    assert weighted["k_range"][:2] == [pytest.approx(each) for each in copied["k_range"][:2]]
    assert weighted["metrics"] == pytest.approx(copied["metrics"])
    assert run("evaluate", tmp_path / "weighted.zarr")["metrics"] == pytest.approx(copied["metrics"])
