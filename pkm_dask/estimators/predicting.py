"""The methods that apply a fitted estimator to rows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn import get_config
from sklearn.utils.validation import check_is_fitted

from pkm_dask.errors import InputError
from pkm_dask.estimators.backend import one_pass, warn
from pkm_dask.estimators.fitting import Fitted
from pkm_dask.estimators.outputs import as_frame, bare, lazily, like, piecewise
from pkm_dask.events import Notice
from pkm_dask.jobs.labelling import label_rows
from pkm_dask.readers.columns import Wanted
from pkm_dask.readers.objects.arrays import Request
from pkm_dask.readers.objects.opening import open_object
from pkm_dask.readers.objects.pairing import shuffles_of, weighted
from pkm_dask.readers.objects.python_input import PythonInput, is_a, is_dask_frame
from pkm_dask.solvers.model import Measure, Model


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

    def predict(self, X: Any) -> Any:
        """The nearest centre of each row: (n_samples,) int32, and -1 for a dropped row."""
        return self._measure(self._open(X), "labels")

    def assign(self, X: Any, column: str = "cluster") -> Any:
        """A pandas or Dask frame with one more column: each row's label, whatever order the rows come in."""
        data = self._open(X)
        if is_a(X, "pandas", "DataFrame"):
            return X.assign(**{column: self._measure(data, "labels")})
        if not is_dask_frame(X):
            raise InputError("assign takes a pandas or Dask frame. For any other input, use predict.")
        labels, meta = (
            piecewise(data.dataset, data.to_matrix, self._model(), "labels"),
            X._meta.assign(**{column: np.int32(0)}),
        )
        return X.map_partitions(lambda part: part.assign(**{column: labels(part)}), meta=meta)

    def predict_proba(self, X: Any) -> Any:
        """(n_samples, n_clusters): one-hot for `PKMeans`, and memberships for `FuzzyCMeans`."""
        return self._measure(self._open(X), "probabilities")

    def margin(self, X: Any) -> Any:
        """How firmly each row belongs: the squared distance to its second centre, less that to its first."""
        return self._measure(self._open(X), "margin")

    def transform(self, X: Any) -> Any:
        """The Euclidean distance from each row to each centre, after any map: (n_samples, n_clusters)."""
        data, chosen = self._open(X), getattr(self, "_sklearn_output_config", {})
        library = chosen.get("transform", get_config()["transform_output"])
        if library == "default" or data.rows.values.ndim > 2:
            return self._measure(data, "distances")
        columns = self.get_feature_names_out().tolist()
        if not is_dask_frame(X):
            index = X.index if is_a(X, "pandas", "DataFrame") else None
            return as_frame(bare(self._measure(data, "distances")), columns, index, library)
        distances = piecewise(data.dataset, data.to_matrix, self._model(), "distances")
        meta = as_frame(np.empty((0, len(columns)), data.dataset.dtype), columns, X._meta.index, "pandas")
        return X.map_partitions(
            lambda part: as_frame(distances(part), columns, part.index, "pandas"), meta=meta
        )

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """`fit`, then `transform`."""
        return self.fit(X, sample_weight=sample_weight).transform(X)

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """`fit`, and return `labels_`."""
        return self.fit(X, sample_weight=sample_weight).labels_

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the weighted sum of squared distances to the nearest centres, so higher is better."""
        data, model = weighted(self._open(X), sample_weight, warn), self._model()
        with one_pass(data, model, self.block_rows, self.worker_timeout) as sweeper:
            return -label_rows(sweeper, model).sse

    def _model(self) -> Model:
        return self._fitted.model.with_centers(self.cluster_centers_)

    def _open(self, X: Any) -> PythonInput:
        check_is_fitted(self)
        fitted = self._fitted
        wanted = Wanted(fitted.feature_names, fitted.has_names, type(self).__name__)
        return open_object(X, Request(self.feature_dim, wanted, fitted.unpacks), self.missing, warn)

    def _measure(self, data: PythonInput, name: Measure) -> Any:
        model = self._model()
        if not data.is_lazy:
            with one_pass(weighted(data, None, warn), model, self.block_rows, self.worker_timeout) as sweeper:
                labelled = label_rows(sweeper, model, keep=[name])
            return like(data.template, labelled.joined(name, data.dataset.row_shape), name)
        if shuffles_of(data.rows.values):
            text = "After a Dask merge, sort or shuffle, this output may not be in the order of X's rows."
            warn(Notice(f"{text} Use assign(X), or persist X first.", warning=True))
        return lazily(data, model, name)
