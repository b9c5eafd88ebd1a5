"""The methods that apply a fitted estimator to rows."""

from contextlib import AbstractContextManager
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn import get_config
from sklearn.utils.validation import check_is_fitted

from pkm_dask.checks import plain, require_whole
from pkm_dask.engine.executor import ThreadExecutor
from pkm_dask.errors import InputError
from pkm_dask.estimators.backend import one_pass, warn, warn_from_task
from pkm_dask.estimators.chunking import n_parts_for
from pkm_dask.estimators.fitting import Fitted
from pkm_dask.estimators.outputs import (
    as_frame,
    bare,
    eagerly,
    labels_and_distances,
    lazy_values,
    like,
    output_bytes,
    piecewise,
)
from pkm_dask.events import Notice
from pkm_dask.readers.objects.arrays import Request
from pkm_dask.readers.objects.opening import open_object
from pkm_dask.readers.objects.pairing import shuffles_of, weighted
from pkm_dask.readers.objects.python_input import PythonInput, is_a, is_dask_frame
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.rules import ReadRules
from pkm_dask.solvers.encoding import count_oddities, require_means
from pkm_dask.solvers.labelling import Rows, label_rows
from pkm_dask.solvers.model import Measure, Model


def _check_centers(centers: NDArray[Any], width: int) -> None:
    if centers.shape[1:] != (width,) or not len(centers):
        fault = f"has the shape {centers.shape}"
    elif centers.dtype.kind not in "fiu" or not np.isfinite(centers).all():
        fault = "holds something else"
    else:
        return
    raise InputError(
        f"cluster_centers_ must be finite numbers of shape (n_clusters, {width}), but {fault}. "
        "Correct it, or fit again."
    )


class Predicting:
    """No scikit-learn base here: it would wrap `transform` in code that computes lazy output."""

    cluster_centers_: NDArray[Any]
    feature_dim: str | int | None
    missing: str
    block_rows: int | None
    worker_timeout: float
    _fitted: Fitted
    fit: Any
    get_feature_names_out: Any

    def predict(self, X: Any, *, nearest: bool = False) -> Any:
        """Find the cluster of each row: its nearest centre, unless the model has prices or trims.

        Parameters
        ----------
        X : array, sparse matrix, frame or cube of shape (n_samples, n_features)
            In memory or lazy, with the features of the fit.
        nearest : bool, default=False
            Give every row its nearest centre, without the prices of limits on size, and without trimming.

        Returns
        -------
        labels : int32 array of shape (n_samples,)
            -1 for a dropped or a trimmed row. Lazy if X is. No sizes are promised.
        """
        data, model = self._open(X), self._model()
        return like(
            data.template,
            self._values(data, model.without_limits() if nearest else model, "labels"),
            "labels",
        )

    def assign(self, X: Any, column: str = "cluster") -> Any:
        """Add each row's label to a frame, whatever order its rows come in.

        Parameters
        ----------
        X : pandas or Dask DataFrame
            With the features of the fit.
        column : str, default="cluster"
            The name of the new column.

        Returns
        -------
        frame : DataFrame
            Of the same kind as X.
        """
        data = self._open(X)
        if is_a(X, "pandas", "DataFrame"):
            return X.assign(**{column: self._measure(data, "labels")})
        if not is_dask_frame(X):
            raise InputError("assign takes a pandas or Dask frame. For any other input, use predict.")
        labels, meta = (
            partial(piecewise(data.dataset, data.to_matrix, "labels"), model=self._model()),
            X._meta.assign(**{column: np.int32(0)}),
        )
        return X.map_partitions(lambda part: part.assign(**{column: labels(part)}), meta=meta)

    def predict_proba(self, X: Any) -> Any:
        """Give each row's share in every cluster.

        Parameters
        ----------
        X : array, sparse matrix, frame or cube of shape (n_samples, n_features)
            In memory or lazy, with the features of the fit.

        Returns
        -------
        probabilities : array of shape (n_samples, n_clusters)
            One-hot for `PKMeans`, and memberships for `FuzzyCMeans`. Lazy if X is.
        """
        return self._measure(self._open(X), "probabilities")

    def margin(self, X: Any) -> Any:
        """Measure how firmly each row belongs to its cluster.

        Parameters
        ----------
        X : array, sparse matrix, frame or cube of shape (n_samples, n_features)
            In memory or lazy, with the features of the fit.

        Returns
        -------
        margins : array of shape (n_samples,)
            The squared distance to the second nearest centre, less that to the nearest, each with any price.
            Lazy if X is.
        """
        return self._measure(self._open(X), "margin")

    def nearest_centers(self, X: Any, n: int) -> tuple[Any, Any]:
        """Find the n nearest centres of each row, without the whole of `transform`.

        Parameters
        ----------
        X : array, sparse matrix, frame or cube of shape (n_samples, n_features)
            In memory or lazy, with the features of the fit.
        n : int
            How many, from 1 to the number of centres.

        Returns
        -------
        labels : int32 array of shape (n_samples, n)
            Nearest first, and of equals the lower number. -1 for a dropped row. Lazy if X is.
        distances : float64 array of shape (n_samples, n)
            As in `transform`, and NaN for a dropped row. ``dask.compute(labels, distances)`` works once.
        """
        check_is_fitted(self)
        model, n = self._model(), plain(n)
        model.check_n_nearest("n", n)
        data = self._open(X)
        return labels_and_distances(data.template, self._values(data, model, "nearest", n))

    def transform(self, X: Any) -> Any:
        """Measure the distance from each row to each centre.

        Parameters
        ----------
        X : array, sparse matrix, frame or cube of shape (n_samples, n_features)
            In memory or lazy, with the features of the fit.

        Returns
        -------
        distances : array of shape (n_samples, n_clusters)
            Euclidean, after any feature map. Lazy if X is.
        """
        data, chosen = self._open(X), getattr(self, "_sklearn_output_config", {})
        library = chosen.get("transform", get_config()["transform_output"])
        if library == "default" or data.rows.values.ndim > 2:
            return self._measure(data, "distances")
        columns = self.get_feature_names_out().tolist()
        if not is_dask_frame(X):
            index = X.index if is_a(X, "pandas", "DataFrame") else None
            return as_frame(bare(self._measure(data, "distances")), columns, index, library)
        distances = partial(piecewise(data.dataset, data.to_matrix, "distances"), model=self._model())
        meta = as_frame(np.empty((0, len(columns)), data.dataset.dtype), columns, X._meta.index, "pandas")
        if (n_parts := n_parts_for(len(columns))) > 1:
            X = X.repartition(npartitions=X.npartitions * n_parts)
        return X.map_partitions(
            lambda part: as_frame(distances(part), columns, part.index, "pandas"), meta=meta
        )

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """Cluster X, and measure the distance from each of its rows to each centre.

        Parameters
        ----------
        X : array, sparse matrix, frame or cube of shape (n_samples, n_features)
            In memory or lazy.
        y : Ignored
        sample_weight : array-like of shape (n_samples,), default=None
            A weight of at least 0 for each row.

        Returns
        -------
        distances : array of shape (n_samples, n_clusters)
            As from `transform`.
        """
        return self.fit(X, sample_weight=sample_weight).transform(X)

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """Cluster X, and give the label of each of its rows.

        Parameters
        ----------
        X : array, sparse matrix, frame or cube of shape (n_samples, n_features)
            In memory or lazy.
        y : Ignored
        sample_weight : array-like of shape (n_samples,), default=None
            A weight of at least 0 for each row.

        Returns
        -------
        labels : int32 array of shape (n_samples,)
            The same as `labels_`.
        """
        return self.fit(X, sample_weight=sample_weight).labels_

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Score the centres on X, so that higher is better.

        Parameters
        ----------
        X : array, sparse matrix, frame or cube of shape (n_samples, n_features)
            In memory or lazy, with the features of the fit.
        y : Ignored
        sample_weight : array-like of shape (n_samples,), default=None
            A weight of at least 0 for each row.

        Returns
        -------
        score : float
            Minus the weighted sum of squared distances to the centres of `predict`. Trimmed rows add nothing.
        """
        data, model = weighted(self._open(X), sample_weight, warn), self._model()
        with self._one_pass(data, model) as rows:
            return -label_rows(rows.sweeper, model).sse

    def _parameters(self) -> dict[str, Any]:
        return {part.name: plain(getattr(self, part.name)) for part in fields(self)}  # type: ignore[arg-type]

    def _model(self, *, for_fitted_rows: bool = False) -> Model:
        """The model with `cluster_centers_`, which people reorder, edit, shorten and extend."""
        model = self._fitted.model if for_fitted_rows else self._fitted.model.for_new_rows()
        centers = np.asarray(self.cluster_centers_)
        _check_centers(centers, model.centers.shape[1])
        is_edited = model.mapped is not None and not np.array_equal(centers, model.centers)
        if is_edited and (model.places_of(centers) < 0).any():
            text = (
                f"This model's centres lie among the mapped rows ({model.feature_map}), and cluster_centers_ "
                "only holds their members' means. One that you change, however little, is mapped like a row, "
                "and may land far from where it was. Only reorder or drop them, or fit again."
            )
            warn(Notice(text, warning=True))
        return model.with_centers(
            centers if centers.dtype in (np.float32, np.float64) else centers.astype(float)
        )

    def _one_pass(self, data: PythonInput, model: Model, output: int = 0) -> AbstractContextManager[Rows]:
        if (block_rows := plain(self.block_rows)) is not None:
            require_whole("block_rows", block_rows, 1)
        return one_pass(data, model, block_rows, plain(self.worker_timeout), output)

    def _open(self, X: Any) -> PythonInput:
        check_is_fitted(self)
        fitted = self._fitted
        wanted = fitted.model.wanted(fitted.feature_names, fitted.has_names, type(self).__name__)
        options = (fitted.rules or ReadRules()).for_model(ReadOptions(), wanted, is_encoded=True)
        data = open_object(
            X, Request(plain(self.feature_dim), wanted, fitted.unpacks, options), self.missing, warn
        )
        require_means(data.dataset.fills_missing, fitted.model)
        if (encoding := fitted.model.encoding) is None:
            return data
        if encoding.categorical and not data.is_lazy and data.dataset.n_rows:
            count_oddities(data.dataset, encoding, ThreadExecutor(), warn)
        listener = warn_from_task if encoding.categorical and data.is_lazy else None
        return replace(data, dataset=encoding.of_dataset(data.dataset, fitted.feature_names, listener))

    def _measure(self, data: PythonInput, name: Measure) -> Any:
        return like(data.template, self._values(data, self._model(), name), name)

    def _values(self, data: PythonInput, model: Model, name: Measure, n_nearest: int = 0) -> Any:
        if not data.is_lazy:
            output = output_bytes(data.dataset, model, name, n_nearest)
            with self._one_pass(weighted(data, None, warn), model, output) as rows:
                return eagerly(rows, model, name, n_nearest)
        if shuffles_of(data.rows.values):
            text = "After a Dask merge, sort or shuffle, this output may not be in the order of X's rows."
            warn(Notice(f"{text} Use assign(X), or persist X first.", warning=True))
        return lazy_values(data, model, name, n_nearest)
