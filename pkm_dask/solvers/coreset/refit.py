"""Fitting a model again on a coreset, so that its clusters keep their numbers."""

from dataclasses import dataclass, replace

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.sparse_rows import Matrix, SparseRows, dense, sums_by_label, times_rows
from pkm_dask.engine.executor import ThreadExecutor
from pkm_dask.errors import InputError
from pkm_dask.events import Event, Listener, Notice
from pkm_dask.kernels.assign.nearest import Nearest
from pkm_dask.maps.step import squares_of
from pkm_dask.settings import Settings
from pkm_dask.solvers.checkpointing import Checkpointer
from pkm_dask.solvers.coreset.points import Coreset
from pkm_dask.solvers.fit import fit_dataset
from pkm_dask.solvers.model import Model
from pkm_dask.solvers.numbering import order_by_members
from pkm_dask.solvers.preparing import Candidate
from pkm_dask.solvers.solve import Fit
from pkm_dask.store.dataset import Dataset

# Many local minima are about as good, and to hop between them would change labels for nothing. So a search
# has to gain two standard errors, within these shares of the SSE.
_LEAST_GAIN, _SURE_GAIN = 5e-4, 2.5e-3


def require_summarizable(settings: Settings, what: str) -> None:
    if settings.solver != Settings.solver:
        raise InputError(
            f"{what} fits on summaries, which the solver {settings.solver} cannot. Use the default solver."
        )
    if settings.limits:
        raise InputError(
            f"{what} fits on summaries, which cannot honour {next(iter(settings.limits))}, since each point "
            "stands for many rows. Leave that out, or fit all the rows at once."
        )


@dataclass(frozen=True)
class Refit:
    model: Model
    history: Array
    converged: bool
    reused: list[int]
    """The numbers that now stand for other rows than before."""


@dataclass(frozen=True)
class _InMemory:
    values: Matrix

    def read(self, start: int, stop: int) -> Array:
        return self.values[start:stop]  # type: ignore[return-value]


def _as_dataset(coreset: Coreset, model: Model) -> Dataset:
    points, weights = coreset.points, coreset.masses / coreset.masses.mean()
    if not model.feature_map.geometry.centers_are_means:
        # Among centres of length 1, a mean pulls like its direction, with its length as a further weight.
        lengths = np.sqrt(squares_of(points))
        points = times_rows(points, (1 / np.where(lengths, lengths, 1)).astype(points.dtype))
        weights = weights * lengths
    names = tuple(map(str, range(points.shape[1])))
    dataset = Dataset(_InMemory(points), len(points), names, points.dtype.name, weights=_InMemory(weights))
    return dataset.storing(len(points.values)) if isinstance(points, SparseRows) else dataset


def refit(
    coreset: Coreset, model: Model, settings: Settings, listener: Listener, is_old: Array | None = None
) -> Refit:
    """Descend from the model's centres, and search too unless `settings.relocate` is False.

    It runs on this process's threads. Numbers follow the points that `is_old` marks, by default all.
    """
    if len(coreset) < len(model.centers):
        text = f"The centres stay as they are, since the rows that count ({len(coreset):,}) are fewer than k."
        listener(Notice(text, warning=True))
        return Refit(model, np.array([coreset.error(coreset.nearest(model))]), True, [])
    dataset, is_flat = _as_dataset(coreset, model), model.feature_map.geometry.centers_are_means
    plain = Settings(
        len(model.centers), init="centers", tol=settings.tol, max_iter=settings.max_iter,
        effort=settings.effort, seed=settings.seed + len(coreset),
        metric="euclidean" if is_flat else "cosine",
    )  # fmt: skip

    def listen(event: Event) -> None:
        # What it says of its rows is not true of the user's.
        if not isinstance(event, Notice):
            listener(event)

    def fit_from(centers: Array, relocate: bool) -> tuple[Fit, Nearest]:
        candidates = [Candidate(replace(plain, relocate=relocate), Model(centers))]
        fit = fit_dataset(
            dataset, candidates, ThreadExecutor(), lambda *_: Checkpointer(), listener=listen
        ).fit
        return fit, coreset.nearest(Model(fit.model.centers))

    fit, nearest = fit_from(model.mapped_centers, False)
    if settings.relocate is not False and len(model.centers) > 1:
        found, other = fit_from(fit.model.mapped_centers, True)
        fit, nearest = (found, other) if _is_clearly_better(coreset, other, nearest) else (fit, nearest)
    error = coreset.error(nearest)
    # A mere descent, too, can drag a centre away from its rows.
    known, centers = coreset if is_old is None else coreset.only(is_old), fit.model.mapped_centers
    before, after = (known.nearest(each).labels for each in (model, Model(centers)))
    order, reused = order_by_members(model.mapped_centers, centers, before, after, known.masses)
    history = error + (fit.history - fit.history[-1]) * coreset.masses.mean()
    return Refit(_with_centers(model, centers[order], coreset, error), history, fit.converged, reused)


def _is_clearly_better(coreset: Coreset, new: Nearest, old: Nearest) -> bool:
    gains = coreset.masses * (old.squared_distances - new.squared_distances) / (coreset.error(old) or 1)
    standard_error = np.sqrt((np.square(gains) / coreset.counts).sum())
    return bool(gains.sum() > np.clip(2 * standard_error, _LEAST_GAIN, _SURE_GAIN))


def _with_centers(model: Model, centers: Array, coreset: Coreset, error: float) -> Model:
    if coreset.inputs is None:
        exact = replace(model, centers=model.feature_map.to_input(centers))
        return exact.rounded(coreset.points.dtype, centers, coreset.masses.sum(), error)
    labels = coreset.nearest(Model(centers)).labels
    masses = np.bincount(labels, coreset.masses, len(centers))
    sums = sums_by_label(coreset.inputs, labels, coreset.masses / masses[labels], len(centers))
    means = dense(SparseRows(sums)) if isinstance(coreset.inputs, SparseRows) else sums
    means[masses == 0] = model.centers[masses == 0]
    return replace(model, centers=means.astype(model.centers.dtype), mapped=centers)
