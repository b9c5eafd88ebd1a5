"""The n nearest centres of each row, against a full sort of distances taken from the differences."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from pkm_dask import PKMeans
from pkm_dask.errors import InputError
from pkm_dask.solvers import model as models
from tests.estimators.support import nothing_computed, raster, with_centers
from tests.support import blobs


def assert_nearest(model, X, n, dense=None):
    squares = cdist(X if dense is None else dense, model.cluster_centers_, "sqeuclidean")
    order = np.argsort(squares, axis=1, kind="stable")[:, :n]
    labels, distances = model.nearest_centers(X, n)
    np.testing.assert_array_equal(labels, order.astype(np.int32), strict=True)
    np.testing.assert_array_equal(labels[:, 0], model.predict(X))
    np.testing.assert_allclose(distances**2, np.take_along_axis(squares, order, 1), rtol=1e-10)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1, 1e6), (1e-20, 0), (1e17, 0)])
@pytest.mark.parametrize(("k", "n"), [(1, 1), (7, 7), (40, 1), (1100, 9), (1100, 700)])
def test_it_is_the_head_of_a_full_sort(dtype, scale, offset, k, n):
    points = (np.random.default_rng(0).normal(size=(k + 60, 19)) * scale + offset).astype(dtype)
    assert_nearest(with_centers(PKMeans, points[:k]), points[-70:], n)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_ties_go_to_the_lower_number(form):
    points = (np.random.default_rng(0).random((1400, 40)) < 0.04).astype("f4")
    assert_nearest(with_centers(PKMeans, points[100:]), form(points[:100]), 6, points[:100])


def test_differences_that_float32_products_cannot_see():
    rng = np.random.default_rng(0)
    points = (rng.normal(size=(700, 8)) + rng.choice([-1e5, 0, 1e5], (700, 1))).astype("f4")
    assert_nearest(with_centers(PKMeans, points[100:]), points[:100], 5)


@pytest.mark.parametrize(
    "settings", [{"standardize": True}, {"metric": "cosine"}, {"pca": 2}, {"kernel": "rbf"}], ids=str
)
def test_it_agrees_with_transform_under_a_map(estimator, settings):
    X = blobs(120)[0]
    model, new = estimator(5, **settings).fit(X), np.vstack([X[:30] + 0.3, X[:2] * 3])
    (labels, distances), everything = model.nearest_centers(new, 3), model.transform(new)
    np.testing.assert_array_equal(labels[:, 0], model.predict(new))
    np.testing.assert_allclose(distances, np.sort(everything)[:, :3], rtol=1e-9)
    np.testing.assert_allclose(distances, np.take_along_axis(everything, labels, 1), rtol=1e-9)


@pytest.mark.parametrize("kind", ["array", "frame"])
def test_lazy_rows_are_ranked_once_for_both_outputs(kind, monkeypatch):
    X, ranked, rank = blobs(200)[0], [], models.ranked_centers
    model = PKMeans(6, random_state=0).fit(X)
    expected = model.nearest_centers(X, 3)
    lazy = da.from_array(X, (64, 2)) if kind == "array" else dd.from_pandas(pd.DataFrame(X), 3)
    with nothing_computed():
        outputs = model.nearest_centers(lazy, 3)
    monkeypatch.setattr(models, "ranked_centers", lambda X, *rest: ranked.append(len(X)) or rank(X, *rest))
    for found, wanted in zip(dask.compute(*outputs, scheduler="threads"), expected, strict=True):
        np.testing.assert_array_equal(found, wanted, strict=True)
    assert sum(ranked) == len(X)


@pytest.mark.parametrize("chunks", [None, {"y": 5, "x": 16}])
def test_a_cube_keeps_its_coordinates_and_its_gaps(chunks, scheduler):
    cube, classes = raster()
    model = PKMeans(3, feature_dim="band", random_state=0).fit(cube)
    labels, distances = dask.compute(*model.nearest_centers(cube.chunk(chunks) if chunks else cube, 2))
    assert labels.dims == distances.dims == ("y", "x", "rank")
    assert labels.sel(rank=1, drop=True).equals(model.labels_)
    assert (labels.values[classes < 0] == -1).all()
    np.testing.assert_allclose(distances, np.sort(model.transform(cube).values)[..., :2])


def test_bad_counts_and_values_are_refused():
    X = blobs(50)[0]
    model = PKMeans(3, random_state=0).fit(X)
    for n, text in ((0, "at least 1"), (1.5, "whole number"), (True, "whole number"), (4, "at most 3")):
        with pytest.raises(InputError, match=text):
            model.nearest_centers(da.from_array(X), n)
    for value, text in ((np.nan, "missing"), (np.inf, "infinity"), (1e200, "too large")):
        X[7, 1] = value
        with pytest.raises(InputError, match=f"Row 7 .*{text}"):
            model.nearest_centers(X, np.int64(2))


@pytest.mark.filterwarnings("error")
def test_a_model_of_one_vector_column_takes_its_vectors_in_any_form():
    X = np.random.default_rng(0).normal(size=(40, 32))
    frame = pd.DataFrame({"embedding": list(X)})
    model = PKMeans(3, random_state=0).fit(frame)
    for queries in (frame, frame.embedding, X):
        assert_nearest(model, queries, 2, X)
    with pytest.warns(UserWarning, match="together with 'n_words'"):
        PKMeans(3, random_state=0).fit(frame.assign(n_words=range(40)))
