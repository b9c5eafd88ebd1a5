"""Probabilistic K-Means as a scikit-learn estimator."""

import warnings
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from pkm_dask.checks import plain
from pkm_dask.errors import InputError
from pkm_dask.estimators.backend import warn
from pkm_dask.estimators.base import Clusterer
from pkm_dask.estimators.outputs import lazily, like
from pkm_dask.estimators.streaming import Stream
from pkm_dask.events import Notice
from pkm_dask.monitor.terminal import terminal_progress
from pkm_dask.readers.objects.pairing import weighted
from pkm_dask.settings import EffortName, Settings, Solver
from pkm_dask.solvers.coreset.growing import summarize
from pkm_dask.solvers.coreset.points import Coreset
from pkm_dask.solvers.coreset.refit import require_summarizable
from pkm_dask.solvers.labelling import label_rows


@dataclass(repr=False, eq=False, kw_only=True)
class PKMeans(Clusterer):
    """Probabilistic K-Means, for arrays, frames and cubes, in memory or lazy.

    It minimises the k-means error over a matrix P of probabilities. Every minimum is a vertex, so **a
    converged P is one-hot**. For how firmly a row belongs, use `margin`; for soft memberships, `FuzzyCMeans`.

    Parameters
    ----------
    n_clusters : int, default=8
        The number of clusters.
    effort : {"fast", "default", "best"}, default="default"
        "fast" trains on a sample. "best" searches some twenty times as long. All label every row exactly.
    solver : {"batched", "fmsagp", "msagp", "agp"}, default="batched"
        The last three are the paper's, and take about n_samples * (n_clusters - 1) iterations.
    init : {"auto", "random", "sample"}, array of shape (n_clusters, n_features) or callable, default="auto"
        "random" is a random P over all rows. "sample" solves a weighted sample first; "k-means++" and
        "k-means||" mean the same. "auto" is "random" while P is small, and for the paper's solvers.
    relocate : "auto" or bool, default="auto"
        Search for better places for the centres. "auto" does so for "batched", unless centres are given.
    size_min, size_max : int or float, default=None
        Bounds on every cluster's size, which `labels_` meet exactly. A whole number counts rows, and a float
        up to 1 is a share of those that are not trimmed. With weights they bound the weight, to within one
        row's.
    balance : bool, default=False
        Give every cluster the same number of rows, to within one.
    trim : float, default=0.0
        The share of the rows, or of their weight, to leave out. The farthest get the label -1, and count in
        no centre and not in `inertia_`.
    step_size : float, default=0.1
        The step length of "agp".
    tol : float, default=2e-5
        Stop when the objective falls by less than this share. With 0, run until no row would move.
    max_iter : int, default=None
        None is 1000, and no limit for the paper's solvers. The steps towards a vertex count too.
    random_state : int, RandomState or Generator, default=None
        A number is the seed of ``pkm fit --seed``.
    n_init : "auto" or int, default="auto"
        Fit this many times and keep the best. "auto" is once.
    standardize : bool, default=False
        Cluster features of mean 0 and variance 1. Centres stay in the input's units; distances do not.
    metric : {"euclidean", "cosine"}, default="euclidean"
        "cosine" is spherical k-means: rows and centres have length 1. A row of zeros gets the label -1.
    pca : int, default=None
        Cluster this many principal components.
    whiten : bool, default=False
        Give each component variance 1. Without `pca`, all are kept.
    kernel : "rbf", default=None
        Cluster Nystroem's features for exp(-gamma |x - y|^2). It follows any of the maps above.
    gamma : float, default=None
        None is 1 / the median squared distance between rows.
    landmarks : int, default=None
        The rows that the kernel's features are made from. None is 512.
    categorical : "auto", or list of names or positions, default=None
        Cluster these columns as categories. "auto" takes text, booleans, and columns of only 0 and 1.
    log : "auto", or list of names or positions, default=None
        Take sign(x) log(1 + |x|) of these columns first. "auto" takes those with long tails.
    column_weights : dict, default=None
        How many times a column counts in a squared distance, by its name or position. Others count once.
    missing : {"auto", "error", "drop", "impute"}, default="auto"
        What to do with a row that holds NaN or a masked value. "auto" drops a cube's, and refuses a table's.
        "impute" fills in the column's mean.
    feature_dim : str or int, default=None
        The name or position of a cube's dimension that holds the features.
    block_rows : int, default=None
        The rows in a task. By default the shape decides.
    verbose : int, default=0
        Above 0, show progress on standard error.
    checkpoint : path or URL, default=None
        A folder for checkpoints. The same fit resumes from it after a crash, and removes it at the end.
    checkpoint_every : float, default=60
        The seconds between checkpoints.
    worker_timeout : float, default=60
        Give up after this many seconds in which the cluster has no worker that can move.
    copy_x, algorithm, oversampling_factor, init_max_iter, precompute_distances, n_jobs
        Taken so that code written for scikit-learn or dask-ml runs. They have no effect.

    Attributes
    ----------
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        In the input's units. With `pca`, `whiten` or `kernel`, the mean of each cluster's members.
        A category has a feature for each level, which holds that level's share.
    gamma_ : float
        Only with a kernel.
    labels_ : array of shape (n_samples,)
        Equal to ``predict(X)``, but for rows that tie at a limit; -1 for a dropped or a trimmed row. Lazy for
        lazy input, and a cube's has its shape.
    prices_ : ndarray of shape (n_clusters,)
        Only with limits. A row goes to the least squared distance plus price. Above 0, a price holds its
        cluster down to `size_max`; below 0, up to `size_min`.
    trim_radius_ : float
        Only with `trim`. A row is trimmed if its squared distance plus price exceeds the square of this.
    probabilities_ : array of shape (n_samples, n_clusters)
        One-hot, unless the fit stopped at `max_iter` before a vertex.
    inertia_ : float
        The weighted sum of squared distances from the rows to their centres, after any map.
    objective_history_ : ndarray of shape (n_iter_,)
        The objective after each iteration.
    n_iter_ : int
        The number of iterations.
    converged_ : bool
        Whether the fit ended before `max_iter`.
    n_features_in_ : int
        The number of features.
    feature_names_in_ : ndarray of shape (n_features,)
        Only if X named its features. Those of a category are named like "colour=red".

    See Also
    --------
    FuzzyCMeans : Gives each row a degree of membership in every cluster.
    sklearn.cluster.KMeans : Minimises the same error, for data in memory.

    Examples
    --------
    >>> import numpy as np
    >>> from pkm_dask import PKMeans
    >>> X = np.array([[1, 2], [1, 4], [1, 0], [10, 2], [10, 4], [10, 0]])
    >>> model = PKMeans(2, random_state=0).fit(X)
    >>> model.labels_
    array([0, 0, 0, 1, 1, 1], dtype=int32)
    >>> model.cluster_centers_.round().tolist()
    [[1.0, 2.0], [10.0, 2.0]]

    The second of these rows lies almost between the clusters:

    >>> model.predict([[0, 0], [6, 2]])
    array([0, 1], dtype=int32)
    >>> model.margin([[0, 0], [6, 2]]).round()
    array([99.,  9.])

    Lazy input gives lazy output:

    >>> import dask.array as da
    >>> model.predict(da.from_array(X, chunks=3)).compute()
    array([0, 0, 0, 1, 1, 1], dtype=int32)
    """

    _kind = "PKMeans"

    effort: EffortName = "default"
    solver: Solver = "batched"
    relocate: bool | Literal["auto"] = "auto"
    step_size: float = Settings.step_size
    size_min: int | float | None = None
    size_max: int | float | None = None
    balance: bool = False
    trim: float = 0.0
    copy_x: bool = True
    algorithm: str = "lloyd"
    oversampling_factor: float = 2
    init_max_iter: int | None = None
    precompute_distances: bool | str = "auto"
    n_jobs: int | None = None

    @property
    def prices_(self) -> Any:
        """What each cluster adds to a squared distance, so that it keeps within its bounds."""
        return self._of_limits("price", "size_min, size_max, balance or trim").copy()

    @property
    def trim_radius_(self) -> float:
        """The distance of the farthest row that the fit kept."""
        return float(np.sqrt(self._of_limits("squared_radius", "trim")))

    def _of_limits(self, name: str, settings: str) -> Any:
        check_is_fitted(self)
        if (values := self._model().arrays.get(name)) is None:
            raise AttributeError(f"Only a model that was fitted with {settings} has this attribute.")
        return values

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Cluster the rows of X together with all rows so far, of which it keeps a summary of bounded size.

        The first call is a `fit`, which fixes any feature map and levels. Later calls keep the clusters'
        numbers. `labels_` and `inertia_` are those of X. To resume a stream, `save` and `load` the estimator.

        Parameters
        ----------
        X : array, sparse matrix, frame or cube of shape (n_samples, n_features)
            In memory or lazy. Only the first needs as many rows as there are clusters.
        y : Ignored
        sample_weight : array-like of shape (n_samples,), default=None
            A weight of at least 0 for each row.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        require_summarizable(settings := self._settings(), "partial_fit")
        if is_first := not hasattr(self, "_fitted"):
            self.fit(X, sample_weight=sample_weight)
        fitted, model = self._fitted, self._model()
        require_summarizable(fitted.settings, "partial_fit")
        if settings.n_clusters not in (k := len(model.centers), fitted.settings.n_clusters):
            raise InputError(f"partial_fit keeps the model's {k} clusters. For another n_clusters, use fit.")
        # The fit has warned of this input already.
        with warnings.catch_warnings(action="ignore") if is_first else nullcontext():
            data = weighted(self._open(X), sample_weight, warn, is_for_fit=True)
        with (
            self._one_pass(data, model) as rows,
            terminal_progress() if self.verbose else nullcontext(warn) as listener,
        ):
            if is_first:
                self._fitted = replace(
                    fitted, stream=Stream(summarize(rows.sweeper, model, fitted.settings.seed))
                )
                return self
            settings = replace(settings, seed=fitted.settings.seed)
            stream, found = self._stream().after(rows.sweeper, model, settings, listener)
            labelled = label_rows(rows.sweeper, found.model, keep=() if data.is_lazy else ["labels"])
        labels = (
            lazily(data, found.model, "labels")
            if data.is_lazy
            else like(data.template, labelled.joined("labels", rows.layout.shape), "labels")
        )
        self._adopt(
            replace(
                fitted, model=found.model, history=found.history, converged=found.converged, sse=labelled.sse,
                labels=labels, soft_probabilities=None, masses=None, stream=stream,
            )
        )  # fmt: skip
        return self

    def _stream(self) -> Stream:
        """After a plain fit, each cluster's rows stand as its centre."""
        fitted, masses = self._fitted, self._fitted.masses
        if fitted.stream:
            return fitted.stream
        if masses is None and "labels_" in vars(self):
            masses = (
                np.bincount(np.ravel(self.labels_) + 1, minlength=len(fitted.model.centers) + 1)[1:] * 1.0
            )
        if masses is None:
            text = "This model was stored without its clusters' sizes, so each centre counts as only one row."
            warn(Notice(text, warning=True))
            masses = np.ones(len(fitted.model.centers))
        return Stream(Coreset.of_centers(fitted.model, masses, fitted.sse))

    def _settings(self, **own: Any) -> Settings:
        relocate = plain(self.relocate)
        if not (isinstance(relocate, bool) or str(relocate) == "auto"):
            raise InputError(f"relocate must be 'auto', True or False, not {self.relocate!r}.")
        return super()._settings(relocate=relocate if isinstance(relocate, bool) else None)
