"""Fit the encoding of a table and the scaling of its columns, in one pass before the fit; or apply them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.engine.blocks import Block
from pkm_dask.engine.executor import Executor
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.entries import COLUMN_SCALING
from pkm_dask.errors import InputError
from pkm_dask.events import Listener, Notice, Stage, ignore
from pkm_dask.maps.columns import ColumnScaling, signed_exp
from pkm_dask.maps.encoding import GAP_CODE, Encoding, Oddities
from pkm_dask.maps.levels import MOST_LEVELS, Category
from pkm_dask.maps.profile import GapsAsLevels, Profile, has_long_tail, profile_of
from pkm_dask.maps.scaling import Scaling
from pkm_dask.maps.screen import Screen
from pkm_dask.readers.columns import distinct_names, listing
from pkm_dask.readers.levels import without_auto
from pkm_dask.readers.roles import Columns
from pkm_dask.settings import Settings, parse_weights
from pkm_dask.solvers.layout import plain_layout, readable
from pkm_dask.solvers.model import Model
from pkm_dask.solvers.survey import require_enough_rows
from pkm_dask.store.dataset import Dataset


@dataclass(frozen=True)
class Encoded:
    """A data set and settings, ready to be fitted. They are unchanged if no column needs encoding."""

    dataset: Dataset
    settings: Settings
    encoding: Encoding | None = None
    """As the model is to keep it."""
    scaling: ColumnScaling | None = None
    filled: Mapping[str, int] = field(default_factory=dict)
    n_bytes_read: int = 0


def _sweeper(dataset: Dataset, executor: Executor, listener: Listener, block_rows: int | None) -> Sweeper:
    """Over the columns themselves."""
    is_coded = np.isin(dataset.feature_names, list(dataset.levels))
    dataset = replace(dataset, chunk_rows=1) if dataset.levels else dataset
    dataset = replace(dataset, encoder=GapsAsLevels(is_coded), n_entries=None)
    return Sweeper(executor, dataset.blocks(plain_layout(dataset, block_rows)), None, listener)


def _chosen(dataset: Dataset, items: Sequence[str], flag: str, usable: Sequence[str]) -> list[str]:
    """A pattern or a range takes those that can be used. One that is named must be such."""
    names = tuple(dict.fromkeys((*dataset.feature_names, *dataset.columns)))
    picked = Columns("the input", names, dataset.columns or dataset.feature_names).picked(items, flag)
    if unusable := {name for name, is_named in picked.items() if is_named} - set(usable):
        what = "a category, not a number" if min(unusable) in dataset.levels else "not among the features"
        raise InputError(f"{flag}: column {min(unusable)} is {what}. Leave it out of {flag}.")
    return [name for name in usable if name in picked]


def fit_encoding(
    dataset: Dataset,
    settings: Settings,
    executor: Executor,
    listener: Listener,
    long_tails: Sequence[str] | None = None,
) -> Encoded:
    """`long_tails` are the columns for ``log="auto"``, if they have been chosen already."""
    if not (dataset.levels or dataset.fills_missing or settings.log or settings.column_weights):
        return Encoded(dataset, settings)
    if dataset.n_entries is not None:
        raise InputError(
            "The rows are sparse, but categories, imputing, logarithms and column weights are for dense "
            "ones. Leave those settings out, and prepare the matrix first."
        )
    require_enough_rows(1, dataset.n_rows)
    names, (is_auto, to_log) = dataset.feature_names, without_auto(settings.log)
    is_coded = np.isin(names, list(dataset.levels))
    numeric = [name for name in names if name not in dataset.levels]
    is_logged, weights = np.isin(numeric, _chosen(dataset, to_log, "--log", numeric)), np.ones(len(names))
    for item, weight in parse_weights(settings.column_weights):
        weights[np.isin(names, _chosen(dataset, [item], "--column-weights", names))] = weight

    listener(Stage("encode"))
    sweeper = _sweeper(dataset, executor, listener, settings.block_rows)
    is_tamed = is_coded | np.isin(names, np.array(numeric, object)[is_logged])
    screen = Screen.of(sweeper, settings.trim, is_tamed) if settings.trim else None
    take = partial(
        profile_of, names=names, is_coded=is_coded, logs=bool(settings.log), with_tails=is_auto, screen=screen
    )
    profile: Profile = sweeper.summarize("profile", take)
    if not profile.n_rows:
        raise InputError(
            "Every row has a missing value. Give --missing impute, or drop the column that is empty."
        )
    moments, logged = profile.plain.moments, (profile.logged or profile.plain).moments
    if is_auto and profile.logged:
        is_logged |= (
            has_long_tail(profile.plain, profile.logged)
            if long_tails is None
            else np.isin(numeric, long_tails)
        )
        chosen = listing(np.array(numeric, object)[is_logged]) or "no column, since none has a long tail"
        listener(Notice(f"Taking the logarithm of {chosen}."))
    moments = replace(
        moments, mean=np.where(is_logged, logged.mean, moments.mean),
        scatter=np.where(is_logged, logged.scatter, moments.scatter),
    )  # fmt: skip

    def by_column(of_numbers: Array, otherwise: Any) -> Array:
        values = np.full(len(names), otherwise, of_numbers.dtype)
        values[~is_coded] = of_numbers
        return values

    fills = moments.mean.copy()
    fills[is_logged] = signed_exp(fills[is_logged])
    encoding, features = _encoding_of(dataset, profile, by_column(fills, np.nan), listener)
    encoded, sources = encoding.of_dataset(dataset, features), encoding.sources
    settings = replace(settings, is_encoded=bool(dataset.levels or settings.standardize))
    scaling = None
    if COLUMN_SCALING in settings.map_steps:
        is_sparse = readable(encoded, settings, None, ignore).n_entries is not None
        usual = Scaling.of(moments, dataset.dtype, is_sparse)
        mean, scale = (usual.mean, usual.scale) if settings.standardize else (0 * fills, np.ones(len(fills)))
        arrays = by_column(mean, 0), by_column(scale, 1), weights, by_column(is_logged, False), is_coded
        scaling = ColumnScaling(*(values[sources] for values in arrays))
    gaps = zip(numeric, profile.n_gaps.tolist(), strict=True)
    filled = {name: count for name, count in gaps if dataset.fills_missing and 0 < count < profile.n_rows}
    kept = encoding.without_empty_columns() if dataset.has_names else encoding
    return Encoded(encoded, settings, kept, scaling, filled, sweeper.blocks.nbytes)


def _encoding_of(
    dataset: Dataset, profile: Profile, means: Array, listener: Listener
) -> tuple[Encoding, tuple[str, ...]]:
    """Also gives the names of the features."""
    counts, gaps = {each.name: each for each in profile.levels}, iter(profile.n_gaps.tolist())
    names, sources, empty = list[str](), list[int](), list[str]()
    codes, code_features = [np.empty(0)], [np.empty(0, int)]
    for column, name in enumerate(dataset.feature_names):
        if name not in counts:
            # If gaps are not filled, the survey names the first.
            own = [] if next(gaps) == profile.n_rows and dataset.fills_missing else [name]
        elif (counts[name].codes == GAP_CODE).all():
            own = []
        else:
            category = Category.of(counts[name], dataset.levels[name])
            own = [f"{name}={level}" for level in category.names]
            codes.append(category.codes)
            code_features.append(len(sources) + category.places)
            for text in category.look_alikes:
                listener(Notice(text, warning=True))
            if category.n_pooled:
                text = f"Column {name} keeps its {MOST_LEVELS} commonest levels"
                listener(Notice(f"{text}, and pools {category.n_pooled:,} rarer ones.", warning=True))
        empty += [name] * (not own)
        names += own
        sources += [column] * len(own)
    if not names:
        raise InputError(f"No column has any value: {listing(empty)}. Check the input.")
    if empty:
        listener(Notice(f"Left out, for want of any value: {listing(empty)}.", warning=True))
    columns = np.array(dataset.feature_names, object)
    encoding = Encoding(columns, means, np.array(sources), *map(np.concatenate, (codes, code_features)))
    return encoding, tuple(names) if len(set(names)) == len(names) else distinct_names(names)


def _oddities(block: Block, *, encoding: Encoding, fills: bool) -> Oddities:
    return encoding.oddities(block.X, fills=fills)


def require_means(fills_missing: bool, model: Model) -> None:
    if fills_missing and model.encoding is None:
        raise InputError(
            "This model has no means to fill gaps with. Fit it with --missing impute (missing='impute' in "
            "Python), or give drop here."
        )


def count_oddities(dataset: Dataset, encoding: Encoding, executor: Executor, listener: Listener) -> Oddities:
    """The data set has the encoding's columns. Warns of any level that the fit did not see."""
    coded = replace(dataset, levels=dict.fromkeys(encoding.categorical, ()), weights=None)
    count = partial(_oddities, encoding=encoding, fills=dataset.fills_missing)
    found: Oddities = _sweeper(coded, executor, listener, None).summarize("profile", count)
    if text := found.warning(dataset.levels):
        listener(Notice(text, warning=True))
    return found
