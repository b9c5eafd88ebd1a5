"""What the two estimators share: fitting, the fitted attributes, saving and loading."""

import copy
import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from pkm_dask import __version__
from pkm_dask.checks import column_list, plain, require_number, require_whole
from pkm_dask.core.sparse_rows import dense
from pkm_dask.errors import InputError
from pkm_dask.estimators.backend import warn
from pkm_dask.estimators.checkpoints import CheckpointFolder
from pkm_dask.estimators.fitting import Fitted, fit_input
from pkm_dask.estimators.outputs import bare, one_hot_of
from pkm_dask.estimators.predicting import Predicting
from pkm_dask.estimators.released import missing_since, upgraded
from pkm_dask.estimators.saving import load_result, of_the_fit, save_result, stored_parameters
from pkm_dask.events import Job, ignore
from pkm_dask.monitor.terminal import terminal_progress
from pkm_dask.readers.columns import Wanted
from pkm_dask.readers.objects.arrays import Request
from pkm_dask.readers.objects.opening import open_object
from pkm_dask.readers.objects.pairing import weighted
from pkm_dask.readers.objects.python_input import PythonInput, is_dask_array, is_xarray
from pkm_dask.readers.objects.read_only import read_only
from pkm_dask.readers.options import ReadOptions
from pkm_dask.settings import (
    DEFAULT_CHECKPOINT_SECONDS,
    DEFAULT_WORKER_TIMEOUT,
    STARTS,
    KernelName,
    Metric,
    Settings,
)
from pkm_dask.solvers.encoding import Encoded
from pkm_dask.solvers.model import Model
from pkm_dask.solvers.preparing import Candidate
from pkm_dask.store.location import Location
from pkm_dask.store.result import Result

# The sampled start seeds its searches in this way.
_START_ALIASES = {"k-means++": "sample", "k-means||": "sample"}
_GIVEN_CENTERS = "centers"
_MAX_SEED = 2**31 - 1


@dataclass(repr=False, eq=False)
class Clusterer(Predicting, ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):
    """The fields are the parameters, which scikit-learn finds in the generated ``__init__``."""

    _kind: ClassVar[str]
    """The name under which the table of methods knows it."""

    n_clusters: int = 8
    _: KW_ONLY
    init: Any = "auto"
    tol: float = Settings.tol
    max_iter: int | None = None
    random_state: int | np.random.RandomState | np.random.Generator | None = None
    n_init: int | Literal["auto"] = "auto"
    standardize: bool = False
    metric: Metric = "euclidean"
    pca: int | None = None
    whiten: bool = False
    kernel: KernelName | None = None
    gamma: float | None = None
    landmarks: int | None = None
    categorical: str | Sequence[str | int] | None = None
    log: str | Sequence[str | int] | None = None
    column_weights: Mapping[str | int, float] | None = None
    missing: Literal["auto", "error", "drop", "impute"] = "auto"
    feature_dim: str | int | None = None
    block_rows: int | None = None
    verbose: int = 0
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_every: float = DEFAULT_CHECKPOINT_SECONDS
    worker_timeout: float = DEFAULT_WORKER_TIMEOUT

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Cluster the rows of X, on the active Dask client or else on threads.

        Parameters
        ----------
        X : array, sparse matrix, frame or cube of shape (n_samples, n_features)
            In memory or lazy. A cube's cells are its rows; see `feature_dim`.
        y : Ignored
        sample_weight : array-like of shape (n_samples,), default=None
            A weight of at least 0 for each row.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        settings, seeds, given = self._settings(), self._seeds(), self._parameters()
        options = ReadOptions(categorical=column_list("categorical", self.categorical))
        data = open_object(X, Request(given["feature_dim"], options=options), self.missing, warn)
        data = weighted(data, sample_weight, warn, is_for_fit=True)
        with (
            self._checkpoint_folder() as folder,
            terminal_progress() if self.verbose else nullcontext(ignore) as listener,
        ):
            seeds = folder.seeds(seeds, are_arbitrary=self.random_state is None) if folder else seeds
            candidates = list[Candidate]()

            def candidates_of(encoded: Encoded) -> list[Candidate]:
                for number, seed in enumerate(seeds):
                    own, start = replace(encoded.settings, seed=seed), self._start(data, encoded, seed)
                    candidates.append(Candidate(own, start, name=f"start{number}", scaling=encoded.scaling))
                return candidates

            timing = given["checkpoint_every"], given["worker_timeout"]
            shape = f"{data.dataset.n_rows:,} x {len(data.dataset.feature_names):,}"
            job = Job(f"{type(self).__name__}.fit", f"{type(X).__name__}, {shape}", str(settings.n_clusters))
            fitted, texts = fit_input(data, settings, candidates_of, folder, *timing, job, listener)
        # Given centres are kept as the fit read them: as numbers, in the order of the features.
        start = None if callable(self.init) else candidates[0].start
        given["init"] = start.centers if start else self.init if isinstance(self.init, str) else "auto"
        self._adopt(replace(fitted, parameters=of_the_fit(given)))
        for text in texts:
            warnings.warn(text, ConvergenceWarning, stacklevel=2)
        return self

    @cached_property
    def labels_(self) -> Any:
        """The cluster of each fitted row. It is set on the instance, so this runs only if there is none."""
        check_is_fitted(self)
        raise AttributeError(
            f"This {type(self).__name__} was saved without its rows, or pickled after a fit on lazy input. "
            "Use predict(X) and predict_proba(X)."
        )

    @property
    def probabilities_(self) -> Any:
        """(n_samples, n_clusters). A one-hot P is built from `labels_` at each access."""
        labels, fitted = self.labels_, self._fitted
        if fitted.soft_probabilities is not None:
            return fitted.soft_probabilities
        if fitted.model.is_soft:
            raise AttributeError("The result was written without probabilities. Use predict_proba(X).")
        return one_hot_of(labels, len(fitted.model.centers), fitted.dtype)

    @property
    def gamma_(self) -> float:
        """The kernel's gamma, whether it was given or found."""
        check_is_fitted(self)
        if gamma := self._fitted.model.feature_map.arrays().get("kernel_gamma"):
            return float(gamma)
        raise AttributeError("Only a model with a kernel has gamma_.")

    @property
    def _n_features_out(self) -> int:
        return len(self.cluster_centers_)

    def save(self, path: str | os.PathLike[str], X: Any = None, *, sample_weight: Any = None) -> None:
        """Write a result store, for `load` and ``pkm predict``.

        Parameters
        ----------
        path : path or URL
            The Zarr store to write. It replaces an earlier result there.
        X : array, sparse matrix, frame or cube, default=None
            Rows to label and write too, which the other subcommands need.
        sample_weight : array-like of shape (n_samples,), default=None
            The weights of those rows.

        Returns
        -------
        None
        """
        check_is_fitted(self)
        if X is None and sample_weight is not None:
            raise InputError("sample_weight belongs to rows. Pass X too, or leave it out.")
        rows = None if X is None else weighted(self._open(X), sample_weight, warn)
        # Quotas touch only rows that tie exactly, so other rows of the same number take no harm from them.
        are_own = rows is not None and rows.dataset.n_rows == getattr(vars(self).get("labels_"), "size", None)
        fitted, model, given = self._fitted, self._model(for_fitted_rows=are_own), self._parameters()
        # The fit's error is that of these centres only if they are the same, in whatever order.
        is_same = np.array_equal(np.unique(model.centers, axis=0), np.unique(fitted.model.centers, axis=0))
        masses = (
            None
            if fitted.masses is None
            else np.append(fitted.masses, 0)[fitted.model.places_of(model.centers)]
        )
        fitted = replace(fitted, model=model, sse=fitted.sse if is_same else np.nan, masses=masses)
        save_result(
            Location.of(path), fitted, rows, self.get_params(deep=False) | given, given["worker_timeout"]
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Open a store that `save` or ``pkm fit`` wrote. Its rows are read lazily.

        Parameters
        ----------
        path : path or URL
            The Zarr store.

        Returns
        -------
        estimator : object
            Fitted, and with the parameters as they were given.
        """
        result = Result.open(Location.of(path))
        fitted, estimator = load_result(result), cls()
        settings, known = fitted.settings, estimator.get_params()
        if (other := settings.method.estimator) != cls._kind:
            raise InputError(f"{result.location} was fitted by {settings.solver}. Load it with {other}.load.")
        parameters = stored_parameters(result, settings)
        estimator.set_params(**{name: value for name, value in parameters.items() if name in known})
        estimator._adopt(replace(fitted, parameters=of_the_fit(estimator._parameters())))
        return estimator

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__(), _pkm_version=__version__)
        state["init"] = read_only(self.init)
        # A lazy array holds the whole input, or futures that mean nothing once their client is gone.
        if is_dask_array(bare(state.get("labels_"))):
            del state["labels_"]
            state["_fitted"] = replace(self._fitted, soft_probabilities=None)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        state["missing"] = missing_since(state.pop("_pkm_version", "0.1.0"), state["missing"])
        if "_fitted" in state:
            state["_fitted"] = upgraded(state["_fitted"])
        super().__setstate__(state)

    def __sklearn_clone__(self) -> Self:
        # A copy goes through `__getstate__`, so the parameters that scikit-learn then copies are safe.
        is_safe = read_only(self.init) is self.init
        return BaseEstimator.__sklearn_clone__(self if is_safe else copy.copy(self))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing in ("drop", "impute")
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _settings(self, **own: Any) -> Settings:
        """Each parameter that is named like a setting is that setting. `own` take their place."""
        given, init = self._parameters(), _GIVEN_CENTERS
        if isinstance(self.init, str) and (init := _START_ALIASES.get(self.init, self.init)) not in STARTS:
            choices = ", ".join(map(repr, (*STARTS, *_START_ALIASES)))
            raise InputError(f"init must be one of {choices}, or an array of centres, not {self.init!r}.")
        values = {part.name: given[part.name] for part in fields(Settings) if part.name in given}
        for name in (part.name for part in fields(Settings) if part.type is bool and part.name in given):
            if isinstance(values[name], str):
                raise InputError(f"{name} must be True or False, not {values[name]!r}.")
            values[name] = bool(values[name])
        values.update(init=init, **own)
        settings = Settings(**values)
        if (other := settings.method.estimator) != self._kind:
            raise InputError(f"The solver {settings.solver} has an estimator of its own. Use {other}.")
        return settings

    def _checkpoint_folder(self) -> AbstractContextManager[CheckpointFolder | None]:
        require_number("worker_timeout", plain(self.worker_timeout), 0, inclusive=False)
        require_number("checkpoint_every", plain(self.checkpoint_every), 0, inclusive=True)
        if self.checkpoint is None:
            if self.checkpoint_every != DEFAULT_CHECKPOINT_SECONDS:
                raise InputError("checkpoint_every needs a folder to write to. Give checkpoint too.")
            return nullcontext()
        if not isinstance(self.checkpoint, str | os.PathLike) or not os.fspath(self.checkpoint):
            raise InputError(f"checkpoint must be the path or URL of a folder, not {self.checkpoint!r}.")
        return CheckpointFolder(Location.of(self.checkpoint)).held()

    def _seeds(self) -> list[int]:
        """The first is `random_state` itself if that is a number, so it means what ``--seed`` does."""
        n_init: Any = 1 if isinstance(self.n_init, str) and self.n_init == "auto" else plain(self.n_init)
        require_whole("n_init, unless it is 'auto',", n_init, 1)
        source = plain(self.random_state)
        if isinstance(source, np.random.Generator):
            first = int(source.integers(_MAX_SEED))
        elif source is None or isinstance(source, np.random.RandomState):
            first = int(check_random_state(source).randint(_MAX_SEED))
        else:
            require_whole("random_state, unless it is None or a generator,", source, 0)
            first = int(source)
        if n_init > 1 and not (isinstance(self.init, str) or callable(self.init)):
            text = f"Explicit initial center position passed: performing only one init, not n_init={n_init}."
            warnings.warn(f"{text} Leave n_init out.", RuntimeWarning, stacklevel=3)
            return [first]
        return [first, *np.random.default_rng(first).integers(_MAX_SEED, size=n_init - 1).tolist()]

    def _start(self, data: PythonInput, encoded: Encoded, seed: int) -> Model | None:
        """Centres may be given as features, or as rows of the table that are yet to be encoded."""
        centers, dataset = read_only(self.init), encoded.dataset
        if isinstance(centers, str):
            return None
        if callable(centers):
            centers = centers(data.decoded(), self.n_clusters, random_state=check_random_state(seed % 2**32))
        if hasattr(centers, "columns") or is_xarray(centers):
            columns = (
                data.dataset
                if data.dataset.levels.keys() & set(map(str, getattr(centers, "columns", ())))
                else dataset
            )
            wanted = Wanted(columns.feature_names, columns.has_names, "the fit", frozenset(columns.levels))
            dim = self.feature_dim if self.feature_dim in getattr(centers, "dims", ()) else None
            centers = open_object(centers, Request(dim, wanted), "error", ignore).decoded()
        try:
            centers = np.array(centers.toarray() if hasattr(centers, "toarray") else centers, np.float64)
        except (TypeError, ValueError):
            raise InputError("init must be a name, or numbers of shape (n_clusters, n_features).") from None
        are_rows = centers.shape[1:] == (len(data.dataset.feature_names),) != (len(dataset.feature_names),)
        return Model(dense(dataset.encoder(centers, False)) if dataset.encoder and are_rows else centers)

    def _adopt(self, fitted: Fitted) -> None:
        self._fitted = replace(fitted, labels=None)
        # A copy, so that `with_centers` sees an edit.
        self.cluster_centers_ = fitted.model.centers.copy()
        self.inertia_ = fitted.sse
        self.objective_history_ = fitted.history
        self.n_iter_ = len(fitted.history)
        self.converged_ = bool(fitted.converged)
        self.n_features_in_ = fitted.model.centers.shape[1]
        if fitted.labels is not None:
            self.labels_ = fitted.labels
        if fitted.has_names:
            self.feature_names_in_ = np.array(fitted.feature_names, object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
