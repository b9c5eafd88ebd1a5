"""Each map against scikit-learn, or against its definition."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from sklearn.datasets import make_circles
from sklearn.decomposition import PCA
from sklearn.kernel_approximation import Nystroem
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.preprocessing import normalize, scale

from pkm_dask import FuzzyCMeans, InputError, PKMeans
from tests.maps.support import MAPS, SOLVERS, estimator_for, means_of
from tests.support import blobs, public_set, squared_distances


def map_of(model):
    return model._fitted.model.feature_map


def assert_solves(model, mapped, *, on_sphere=False, weights=None, rtol=1e-7, rest=0):
    """The fit is a fixed point of Lloyd's step on rows that a reference has mapped."""
    centers = means_of(mapped, model.labels_, weights)
    distances = squared_distances(mapped, normalize(centers) if on_sphere else centers)
    np.testing.assert_array_equal(model.labels_, distances.argmin(axis=1))
    errors = distances.min(axis=1) + rest
    assert model.inertia_ == pytest.approx(errors.sum() if weights is None else weights @ errors, rel=rtol)
    return distances


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"init": "sample"},
        {"effort": "best"},
        {"relocate": False},
        *({"solver": name} for name in SOLVERS[1:4]),
    ],
    ids=str,
)
def test_cosine_is_spherical_k_means(options):
    X, _ = blobs(120, 5, 6, spread=1.5)
    rng = np.random.default_rng(0)
    X, weights = X * rng.lognormal(0, 3, (120, 1)), rng.uniform(0.5, 2, 120)
    model = PKMeans(4, metric="cosine", tol=0, random_state=0, block_rows=50, **options)
    model.fit(X, sample_weight=weights)
    distances = assert_solves(model, normalize(X), on_sphere=True, weights=weights)
    np.testing.assert_allclose(np.linalg.norm(model.cluster_centers_, axis=1), 1)
    np.testing.assert_allclose(model.transform(X) ** 2, distances, atol=1e-9)
    assert model.objective_history_[-1] == pytest.approx(model.inertia_)
    assert (np.diff(model.objective_history_) <= 1e-9 * model.inertia_).all()


@pytest.mark.parametrize(("n_rows", "k"), [(70_000, 5), (40_000, 300)])
def test_cosine_holds_on_the_paths_for_many_rows_and_many_clusters(n_rows, k):
    X, _ = blobs(n_rows, 8, k, spread=2, dtype="float32")
    model = PKMeans(k, metric="cosine", init="sample", random_state=0).fit(X)
    rows, centers = normalize(X.astype(float)), model.cluster_centers_.astype(float)
    np.testing.assert_allclose(np.linalg.norm(centers, axis=1), 1, rtol=1e-6)
    assert model.inertia_ == pytest.approx((2 - 2 * (rows @ centers.T).max(axis=1)).sum(), rel=1e-4)
    # One more step of spherical k-means gains next to nothing.
    stepped = normalize(means_of(rows, model.labels_))
    assert (2 - 2 * (rows @ stepped.T).max(axis=1)).sum() > 0.999 * model.inertia_


def test_fuzzy_cosine_is_a_fixed_point_of_its_two_equations():
    X, _ = blobs(200, 5, 3, spread=2)
    model, rows = FuzzyCMeans(3, metric="cosine", tol=1e-14, random_state=0).fit(X), normalize(X)
    shares = normalize(1 / squared_distances(rows, model.cluster_centers_), "l1")
    np.testing.assert_allclose(model.probabilities_, shares, atol=1e-9)
    np.testing.assert_allclose(model.cluster_centers_, normalize(shares.T**2 @ rows), atol=1e-6)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_cosine_takes_any_length_and_drops_a_row_of_zeros(dtype):
    X, _ = blobs(90, dtype=dtype)
    expected = PKMeans(3, metric="cosine", random_state=0).fit(X)
    extreme = X.copy()
    extreme[::3] *= np.finfo(dtype).max / 100
    extreme[1::3] *= np.finfo(dtype).tiny
    np.testing.assert_array_equal(expected.predict(extreme), expected.labels_)
    with pytest.warns(UserWarning, match="2 of the rows lack"):
        model = PKMeans(3, metric="cosine", random_state=0).fit(np.insert(extreme, [0, 50], 0, axis=0))
    np.testing.assert_array_equal(model.labels_, np.insert(expected.labels_, [0, 50], -1))
    assert np.isnan(model.transform(0 * X[:1])).all()


@pytest.mark.parametrize("whiten", [False, True])
def test_components_are_those_of_scikit_learn(whiten):
    X = blobs(400, 12, 5, spread=2)[0] + 1e4
    model = PKMeans(5, pca=4, whiten=whiten, tol=0, random_state=0, block_rows=64).fit(X)
    reference = PCA(4, whiten=whiten, svd_solver="full").fit(X)
    np.testing.assert_allclose(map_of(model).apply(X)[0], reference.transform(X), atol=1e-8)
    assert_solves(model, reference.transform(X))
    np.testing.assert_allclose(model.cluster_centers_, means_of(X, model.labels_))


def test_weights_count_as_repeated_rows_in_the_components():
    X, weights = blobs(100, 6)[0], np.arange(100) % 3
    ours = map_of(PKMeans(3, pca=3).fit(X, sample_weight=weights)).steps[0]
    reference = PCA(3).fit(np.repeat(X, weights, axis=0))
    np.testing.assert_allclose(ours.components, reference.components_, atol=1e-9)


@pytest.mark.parametrize(
    "n_rows", [500, pytest.param(66_000, marks=pytest.mark.slow)], ids=["on all rows", "on a sample first"]
)
def test_many_features_get_their_components_by_iteration(n_rows):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n_rows, 30), "f4") / np.arange(1, 31, dtype="f4")
    X = X @ rng.standard_normal((30, 1100), "f4") + rng.standard_normal((n_rows, 1100), "f4") + 3
    ours = map_of(PKMeans(2, pca=8, whiten=True, random_state=0).fit(X)).apply(X)[0]
    reference = PCA(8, whiten=True, svd_solver="covariance_eigh").fit_transform(X.astype(float))
    np.testing.assert_allclose(ours, reference, atol=0.05)
    np.testing.assert_allclose(np.cov(ours.T), np.eye(8), atol=1e-4)


def test_whitening_leaves_out_a_direction_without_variance():
    X, _ = blobs(200, 3)
    padded = np.column_stack([X, X.sum(axis=1), np.full(200, 7.0)])
    with pytest.warns(UserWarning, match="leaves out 2 of 5 directions.*Set pca to 3"):
        model = PKMeans(3, whiten=True, tol=0, random_state=0).fit(padded)
    assert_solves(model, PCA(whiten=True).fit_transform(X))


def test_the_maps_follow_each_other_in_the_documented_order():
    X = blobs(300, 8, 4)[0] * np.arange(1, 9)
    model = PKMeans(4, standardize=True, metric="cosine", pca=3, whiten=True, tol=0, random_state=0).fit(X)
    mapped = normalize(PCA(3, whiten=True).fit_transform(normalize(scale(X))))
    assert_solves(model, mapped, on_sphere=True)


def kernel_distances(gram, labels):
    """From each row to each cluster's mean in the kernel's own space, as exact kernel k-means has them."""
    shares = normalize(np.eye(labels.max() + 1)[labels], "l1", axis=0)
    return np.diag(gram)[:, None] - 2 * gram @ shares + np.diag(shares.T @ gram @ shares)


@pytest.mark.parametrize("solver", SOLVERS[:2])
def test_with_every_row_a_landmark_it_is_exact_kernel_k_means(solver):
    X, _ = blobs(150, 6, 4, spread=1.5)
    model = PKMeans(4, kernel="rbf", solver=solver, tol=0, random_state=0, block_rows=40).fit(X)
    assert model.gamma_ == pytest.approx(1 / np.median(pdist(X, "sqeuclidean")))
    distances = kernel_distances(rbf_kernel(X, gamma=model.gamma_), model.labels_)
    np.testing.assert_array_equal(model.labels_, distances.argmin(axis=1))
    np.testing.assert_allclose(model.transform(X) ** 2, distances, atol=1e-8)
    assert model.inertia_ == pytest.approx(distances.min(axis=1).sum())


def test_fewer_landmarks_give_the_features_of_scikit_learn():
    X, _ = blobs(500, 6, 4, spread=1.5)
    model = PKMeans(4, kernel="rbf", gamma=0.05, landmarks=50, tol=0, random_state=0).fit(X)
    landmarks = map_of(model).steps[-1].landmarks
    assert len(np.unique(landmarks, axis=0)) == 50
    mapped = Nystroem(gamma=0.05, n_components=50).fit(landmarks).transform(X)
    # In the kernel's own space every row has length 1. The landmarks miss the rest.
    rest = 1 - np.square(mapped).sum(axis=1)
    distances = assert_solves(model, mapped, rest=rest)
    np.testing.assert_allclose(model.transform(X) ** 2, distances + rest[:, None], atol=1e-8)
    assert model.objective_history_[-1] == pytest.approx(model.inertia_)
    assert model.transform(100 * X[:1]).min() > model.transform(X).min(axis=1).max()


@pytest.mark.parametrize("n_rows", [300, 6000])
def test_the_usual_gamma_takes_a_weight_as_copies(n_rows):
    X, members = blobs(n_rows, 2, 2, spread=20)
    copies = np.where(members, 9, 1)
    distances = pdist(np.repeat(X, copies, axis=0)[:: 1 + 12 * (n_rows > 300)], "sqeuclidean")
    found = PKMeans(2, kernel="rbf", landmarks=20, random_state=0).fit(X, sample_weight=copies).gamma_
    assert found == pytest.approx(1 / np.median(distances[distances > 0]), rel=0.1 if n_rows > 300 else 1e-9)


def test_the_usual_gamma_passes_over_rows_that_differ_only_by_rounding():
    X = np.r_[np.random.default_rng(0).choice([0.3, 0.1 + 0.2], (400, 2)), blobs(100, 2)[0]]
    distances = pdist(X.round(12), "sqeuclidean")
    assert PKMeans(2, kernel="rbf").fit(X).gamma_ == pytest.approx(1 / np.median(distances[distances > 0]))


def test_iterated_components_are_whitened_beside_a_huge_unit():
    X, members = blobs(300, 1100, 3, spread=1)
    X[:, 0], X[:, 1] = 1.7e18, 1.7e18 + np.random.default_rng(0).random(300) * 3e16
    mapped = map_of(PKMeans(1, pca=3, whiten=True).fit(X)).apply(X)[0]
    np.testing.assert_allclose(np.cov(mapped.T), np.eye(3), atol=1e-9)
    assert adjusted_rand_score(members, PKMeans(3, random_state=0).fit_predict(mapped[:, 1:])) == 1


def test_a_kernel_parts_two_rings():
    X, rings = make_circles(600, noise=0.05, factor=0.3, random_state=0)
    assert adjusted_rand_score(rings, PKMeans(2, random_state=0).fit_predict(X)) < 0.1
    assert adjusted_rand_score(rings, PKMeans(2, kernel="rbf", gamma=5, random_state=0).fit_predict(X)) == 1


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_takes_all_the_maps_at_once(solver):
    X, members = blobs(60, 6, spread=20)
    model = estimator_for(solver, 3, **MAPS["all"] | {"pca": 2}).fit(X)
    assert adjusted_rand_score(members, model.labels_) == 1
    np.testing.assert_allclose(model.cluster_centers_, means_of(X, model.labels_))


@pytest.mark.parametrize("name", MAPS)
def test_a_map_traces_a_bad_value_to_its_column_or_drops_its_row(name):
    X, _ = blobs(90, 6)
    X[70, 4] = np.nan
    with pytest.raises(InputError, match=r"Row 70 .*4' is missing"):
        PKMeans(3, block_rows=32, **MAPS[name]).fit(X)
    model = PKMeans(3, block_rows=32, missing="drop", **MAPS[name]).fit(X)
    assert np.flatnonzero(model.labels_ < 0).tolist() == [70]
    X[70, 4] = np.inf
    with pytest.raises(InputError, match=r"Row 70 .*4' is infinity"):
        model.predict(X)


@pytest.mark.filterwarnings("ignore:Number of distinct clusters", "ignore:Whitening leaves out")
@pytest.mark.parametrize("name", ["cosine", "pca", "whiten", "kernel"])
def test_rows_that_are_all_alike_have_no_error(name):
    model = PKMeans(2, **MAPS[name]).fit(np.full((20, 4), 3.0))
    assert model.inertia_ == pytest.approx(0, abs=1e-12)
    assert np.isfinite(model.cluster_centers_).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": "manhattan"}, "Choose from euclidean, cosine"),
        ({"kernel": "poly"}, "Choose from rbf"),
        ({"gamma": 1}, "belongs to a kernel"),
        ({"landmarks": 10}, "belongs to a kernel"),
        ({"kernel": "rbf", "gamma": 0}, "above 0"),
        ({"kernel": "rbf", "landmarks": 10**5}, "at most 8,192"),
        ({"pca": 0.9}, "whole number"),
        ({"pca": 5}, "has only 4"),
        ({"whiten": "no"}, "True or False"),
    ],
)
def test_a_map_that_cannot_be_made_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        PKMeans(3, **options).fit(blobs(30)[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "least"),
    [
        ("epileptic", {"kernel": "rbf"}, 0.22),
        ("yaleb_2000x600", {"metric": "cosine"}, 0.8),
        ("yaleb_ext_32x32", {"metric": "cosine", "pca": 100, "whiten": True}, 0.5),
    ],
)
def test_the_maps_find_the_seizures_and_the_people(shared_data, name, options, least):
    X, classes = public_set(shared_data, name)
    fits = (PKMeans(len(set(classes)), random_state=seed, **options).fit(X) for seed in range(5))
    assert np.mean([normalized_mutual_info_score(classes, fit.labels_) for fit in fits]) >= least
