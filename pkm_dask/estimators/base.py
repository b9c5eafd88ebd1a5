"""What the two estimators share: fitting, the fitted attributes, saving and loading."""

import os
import warnings
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import KW_ONLY, asdict, dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from pkm_dask import __version__
from pkm_dask.checks import require_number, require_whole
from pkm_dask.errors import InputError
from pkm_dask.estimators.backend import warn
from pkm_dask.estimators.checkpoints import CheckpointFolder
from pkm_dask.estimators.fitting import Fitted, Safeguards, fit_best
from pkm_dask.estimators.outputs import bare, one_hot_of
from pkm_dask.estimators.predicting import Predicting
from pkm_dask.estimators.saving import load_result, save_result
from pkm_dask.events import ignore
from pkm_dask.monitor.live import LivePage
from pkm_dask.monitor.terminal import terminal_progress
from pkm_dask.readers.columns import Wanted
from pkm_dask.readers.objects.arrays import Request
from pkm_dask.readers.objects.opening import open_object
from pkm_dask.readers.objects.pairing import weighted
from pkm_dask.readers.objects.python_input import PythonInput, is_dask_array, is_xarray
from pkm_dask.settings import (
    DEFAULT_CHECKPOINT_SECONDS,
    DEFAULT_TOL,
    DEFAULT_WORKER_TIMEOUT,
    MAP_SETTINGS,
    STARTS,
    KernelName,
    Metric,
    Settings,
)
from pkm_dask.store.location import Location
from pkm_dask.store.result import Result

# The sampled start seeds its searches in this way.
_START_ALIASES = {"k-means++": "sample", "k-means||": "sample"}
_GIVEN_CENTERS = "centers"
_MAX_SEED = 2**31 - 1


def _missing_since(version: str, missing: str) -> str:
    """In version 0.1, "error" dropped the masked cells of a cube."""
    return "auto" if missing == "error" and version.startswith("0.1.") else missing


@dataclass(repr=False, eq=False)
class Clusterer(Predicting, ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):
    """The fields are the parameters, which scikit-learn finds in the generated ``__init__``."""

    n_clusters: int = 8
    _: KW_ONLY
    init: Any = "auto"
    tol: float = DEFAULT_TOL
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
    missing: Literal["auto", "error", "drop"] = "auto"
    feature_dim: str | int | None = None
    block_rows: int | None = None
    verbose: int = 0
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_every: float = DEFAULT_CHECKPOINT_SECONDS
    worker_timeout: float = DEFAULT_WORKER_TIMEOUT

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Cluster the rows of X, on the active Dask client or else on threads. `y` is ignored."""
        settings, seeds = self._settings(), self._seeds()
        data = open_object(X, Request(self.feature_dim), self.missing, warn)
        data = weighted(data, sample_weight, warn, is_for_fit=True)
        with (
            self._checkpoint_folder() as folder,
            terminal_progress() if self.verbose else nullcontext(ignore) as terminal,
            closing(LivePage(terminal)) as listener,
        ):
            seeds = folder.seeds(seeds, are_arbitrary=self.random_state is None) if folder else seeds
            starts = [(seed, self._initial_centers(data, seed)) for seed in seeds]
            safeguards = Safeguards(self.worker_timeout, folder, self.checkpoint_every)
            fitted = fit_best(data, settings, starts, safeguards, listener)
        self._adopt(fitted)
        for doubt in fitted.doubts:
            warnings.warn(doubt, ConvergenceWarning, stacklevel=2)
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
        if fitted.model.m:
            raise AttributeError("The result was written without probabilities. Use predict_proba(X).")
        return one_hot_of(labels, len(self.cluster_centers_), fitted.dtype)

    @property
    def gamma_(self) -> float:
        """The kernel's gamma, whether it was given or found."""
        check_is_fitted(self)
        if kernel := self._fitted.model.feature_map.kernel:
            return kernel.gamma
        raise AttributeError("Only a model with a kernel has gamma_.")

    def save(self, path: str | os.PathLike[str], X: Any = None, *, sample_weight: Any = None) -> None:
        """Write a result store, for `load` and ``pkm predict``.

        With X, its rows are labelled and written too, which the other subcommands need.
        """
        check_is_fitted(self)
        if X is None and sample_weight is not None:
            raise InputError("sample_weight belongs to rows. Pass X too, or leave it out.")
        rows = None if X is None else weighted(self._open(X), sample_weight, warn)
        reading = {
            "feature_dim": None if self.feature_dim is None else str(self.feature_dim),
            "missing": None if self.missing == "auto" else self.missing,
        }
        save_result(
            Location.of(path), replace(self._fitted, model=self._model()), rows, reading, self.worker_timeout
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """The fitted estimator of a store that `save` or ``pkm fit`` wrote. Its rows are read lazily."""
        result = Result.open(Location.of(path))
        fitted, estimator = load_result(result), cls()
        settings, known = fitted.settings, estimator.get_params()
        if (settings.solver == "fcm") != ("m" in known):
            other = "FuzzyCMeans" if settings.solver == "fcm" else "PKMeans"
            raise InputError(f"{result.location} was fitted by {settings.solver}. Load it with {other}.load.")
        reading = result.attributes.get("read_options", {})
        dim = reading.get("feature_dim")
        parameters = asdict(settings) | {
            "init": settings.init if settings.init in STARTS else "auto",
            "random_state": settings.seed,
            "feature_dim": int(dim) if dim and dim.removeprefix("-").isdecimal() else dim,
            "missing": _missing_since(result.attributes["pkm_version"], reading.get("missing") or "auto"),
        }
        estimator.set_params(**{name: value for name, value in parameters.items() if name in known})
        estimator._adopt(fitted)
        return estimator

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__(), _pkm_version=__version__)
        # A lazy array holds the whole input, or futures that mean nothing once their client is gone.
        if is_dask_array(bare(state.get("labels_"))):
            del state["labels_"]
            state["_fitted"] = replace(self._fitted, soft_probabilities=None)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        state["missing"] = _missing_since(state.pop("_pkm_version", "0.1.0"), state["missing"])
        super().__setstate__(state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing == "drop"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _solver_settings(self) -> dict[str, Any]:
        raise NotImplementedError

    def _settings(self) -> Settings:
        init = _START_ALIASES.get(self.init, self.init) if isinstance(self.init, str) else _GIVEN_CENTERS
        if isinstance(self.init, str) and init not in STARTS:
            choices = ", ".join(map(repr, (*STARTS, *_START_ALIASES)))
            raise InputError(f"init must be one of {choices}, or an array of centres, not {self.init!r}.")
        mapping = {name: getattr(self, name) for name in MAP_SETTINGS}
        for name in ("standardize", "whiten"):
            if isinstance(mapping[name], str):
                raise InputError(f"{name} must be True or False, not {mapping[name]!r}.")
            mapping[name] = bool(mapping[name])
        return Settings(
            self.n_clusters, init=init, tol=self.tol, max_iter=self.max_iter, block_rows=self.block_rows,
            **mapping, **self._solver_settings(),
        )  # fmt: skip

    def _checkpoint_folder(self) -> AbstractContextManager[CheckpointFolder | None]:
        require_number("worker_timeout", self.worker_timeout, 0, inclusive=False)
        require_number("checkpoint_every", self.checkpoint_every, 0, inclusive=True)
        if self.checkpoint is None:
            if self.checkpoint_every != DEFAULT_CHECKPOINT_SECONDS:
                raise InputError("checkpoint_every needs a folder to write to. Give checkpoint too.")
            return nullcontext()
        if not isinstance(self.checkpoint, str | os.PathLike) or not os.fspath(self.checkpoint):
            raise InputError(f"checkpoint must be the path or URL of a folder, not {self.checkpoint!r}.")
        return CheckpointFolder(Location.of(self.checkpoint)).held()

    def _seeds(self) -> list[int]:
        """The first is `random_state` itself if that is a number, so it means what ``--seed`` does."""
        n_init: Any = 1 if isinstance(self.n_init, str) and self.n_init == "auto" else self.n_init
        require_whole("n_init, unless it is 'auto',", n_init, 1)
        source = self.random_state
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

    def _initial_centers(self, data: PythonInput, seed: int) -> NDArray[Any] | None:
        centers, dataset = self.init, data.dataset
        if isinstance(centers, str):
            return None
        if callable(centers):
            centers = centers(data.decoded(), self.n_clusters, random_state=check_random_state(seed % 2**32))
        if hasattr(centers, "columns") or is_xarray(centers):
            wanted = Wanted(dataset.feature_names, dataset.has_names, "the fit")
            dim = self.feature_dim if self.feature_dim in getattr(centers, "dims", ()) else None
            centers = open_object(centers, Request(dim, wanted), "error", ignore).decoded()
        try:
            return np.array(centers.toarray() if hasattr(centers, "toarray") else centers, np.float64)
        except (TypeError, ValueError):
            raise InputError("init must be a name, or numbers of shape (n_clusters, n_features).") from None

    def _adopt(self, fitted: Fitted) -> None:
        self._fitted = replace(fitted, labels=None)
        # A copy, so that `with_centers` sees an edit.
        self.cluster_centers_ = fitted.model.centers.copy()
        self.inertia_ = fitted.sse
        self.objective_history_ = fitted.history
        self.n_iter_ = len(fitted.history)
        self.converged_ = bool(fitted.converged)
        self._n_features_out, self.n_features_in_ = fitted.model.centers.shape
        if fitted.labels is not None:
            self.labels_ = fitted.labels
        if fitted.has_names:
            self.feature_names_in_ = np.array(fitted.feature_names, object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
