"""The methods that apply a fitted estimator to rows."""

import warnings
from dataclasses import replace
from typing import Any

from numpy.typing import NDArray
from scipy import sparse
from sklearn import get_config
from sklearn.utils.validation import check_is_fitted

from pkm_dask.engine.executor import ThreadExecutor
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.errors import InputError
from pkm_dask.estimators.backend import active_executor
from pkm_dask.estimators.containers import as_frame, bare
from pkm_dask.estimators.fitting import Fitted, sse_over
from pkm_dask.estimators.measures import DISTANCES, LABELS, MARGIN, PROBABILITIES, sizing_for
from pkm_dask.estimators.opening import open_rows
from pkm_dask.estimators.rows import Rows
from pkm_dask.solvers.model import Model


class Predicting:
    """No scikit-learn base here: it would wrap `transform` in code that computes lazy output."""

    cluster_centers_: NDArray[Any]
    feature_dim: str | int | None
    missing: str
    _fitted: Fitted
    fit: Any
    get_feature_names_out: Any

    def predict(self, X: Any) -> Any:
        """The nearest centre of each row: (n_samples,) int32, and -1 for a dropped row."""
        return LABELS.of(self._matching_rows(X), self._model())

    def predict_proba(self, X: Any) -> Any:
        """(n_samples, n_clusters): one-hot for `PKMeans`, and memberships for `FuzzyCMeans`."""
        if sparse.issparse(X):
            # scikit-learn's checks take whatever accepts sparse input here for a classifier.
            raise InputError(
                "predict_proba does not take a sparse matrix. Pass dask.array.from_array(X), which is made "
                "dense a chunk at a time, or X.toarray()."
            )
        return PROBABILITIES.of(self._matching_rows(X), self._model())

    def margin(self, X: Any) -> Any:
        """How firmly each row belongs: the squared distance to its second centre, less that to its first."""
        return MARGIN.of(self._matching_rows(X), self._model())

    def transform(self, X: Any) -> Any:
        """The Euclidean distance from each row to each centre: (n_samples, n_clusters)."""
        distances = DISTANCES.of(self._matching_rows(X), self._model())
        chosen = getattr(self, "_sklearn_output_config", {})
        library = chosen.get("transform", get_config()["transform_output"])
        if library == "default" or distances.ndim > 2:
            return distances
        return as_frame(bare(distances), self.get_feature_names_out().tolist(), X, library)

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """`fit`, then `transform`."""
        return self.fit(X, sample_weight=sample_weight).transform(X)

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """`fit`, and return `labels_`."""
        return self.fit(X, sample_weight=sample_weight).labels_

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the weighted sum of squared distances to the nearest centres, so higher is better."""
        rows, model = self._matching_rows(X).counted(sample_weight), self._model()
        blocks = rows.blocks(rows.cuts(sizing_for(model))).scaled(model.scaling)
        return -sse_over(Sweeper(active_executor() if rows.is_lazy else ThreadExecutor(), blocks), model)

    def _model(self) -> Model:
        # People reorder `cluster_centers_` to renumber the clusters.
        return replace(self._fitted.model, centers=self.cluster_centers_)

    def _matching_rows(self, X: Any) -> Rows:
        check_is_fitted(self)
        names, has_names, owner = self._fitted.feature_names, self._fitted.has_names, type(self).__name__
        rows = open_rows(X, self.feature_dim, self.missing, names if has_names else None)
        if rows.n_features != len(names):
            raise InputError(
                f"X has {rows.n_features} features, but {owner} is expecting {len(names)} features as input."
            )
        if has_names and rows.names is None:
            warnings.warn(
                f"X does not have valid feature names, but {owner} was fitted with feature names. Its "
                "columns are taken in order.",
                stacklevel=3,
            )
        return rows
