"""Warnings that one column of a table, the tail of one, or a few far rows would decide the clusters."""

import shlex
from collections.abc import Iterator, Sequence

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.moments import Moments
from pkm_dask.kernels.assign.nearest import nearest_centers
from pkm_dask.maps.chain import FeatureMap
from pkm_dask.maps.columns import ColumnScaling, signed_log
from pkm_dask.maps.profile import Observed, has_long_tail
from pkm_dask.readers.columns import listing
from pkm_dask.settings import Settings
from pkm_dask.solvers.labelling import Labelled
from pkm_dask.solvers.model import Model

# Of the largest variance to the median of the others. Columns in one unit seldom differ so much.
_UNLIKE_UNITS = 25
# The farthest rows, their least share of their column's variance, and of all the variance.
_TAIL, _SHARE_OF_COLUMN, _SHARE_OF_ALL = 0.01, 0.4, 0.03
_LEAST_ROWS = 100
# A handful is so many rows, or this share of all; and in either case at most this share of an even cluster.
_HANDFUL, _HANDFUL_SHARE, _SHARE_OF_A_CLUSTER = 20, 1e-4, 0.1
# In root mean square distances from a centre.
_FAR = 6


def column_warnings(
    names: Sequence[str], moments: Moments, sample: Array, feature_map: FeatureMap, settings: Settings
) -> Iterator[str]:
    """The moments and the sample (n, D) are of the mapped rows. The map mixes no columns."""
    step = next((step for step in feature_map.steps if isinstance(step, ColumnScaling)), None)
    is_plain = ~(step.is_level | step.is_logged) if step else np.ones(len(names), bool)
    shares = moments.scatter / (moments.total_scatter or np.inf)
    most, others = int(shares.argmax()), np.sort(shares[shares > 0])[:-1]
    is_unscaled = not (settings.standardize or settings.column_weights or (step and step.is_level[most]))
    if is_unscaled and len(others) and shares[most] > max(0.5, _UNLIKE_UNITS * np.median(others)):
        yield (
            f"Column {names[most]} has {np.floor(100 * shares[most]):.0f}% of the variance, so it nearly "
            "decides the clusters alone. If the columns have different units, give --standardize "
            "(standardize=True in Python)."
        )
    columns = np.flatnonzero(is_plain & (shares > _SHARE_OF_ALL))
    if len(sample) < _LEAST_ROWS or not len(columns):
        return
    values, weights = feature_map.to_input(sample.astype(np.float64))[:, columns], np.ones(len(sample))
    squares = np.sort(np.square(values - values.mean(axis=0)), axis=0)
    tails = squares[-round(_TAIL * len(sample)) :].sum(axis=0) / np.maximum(squares.sum(axis=0), 1e-300)
    is_tamed = has_long_tail(Observed.of(values, weights), Observed.of(signed_log(values), weights))
    decides = is_tamed & (tails > _SHARE_OF_COLUMN) & (tails * shares[columns] > _SHARE_OF_ALL)
    if tailed := [names[column] for column in columns[decides]]:
        columns_flag = shlex.quote(",".join(tailed)) if len(tailed) <= 5 else "auto"
        yield (
            f"A long tail in {listing(tailed, 5)} would decide the clusters, since a few extreme rows hold "
            f"much of the variance. To tame it, give --log {columns_flag} (log= in Python)."
        )


def far_rows_warning(model: Model, labelled: Labelled, settings: Settings) -> str | None:
    """If the fit has spent clusters on a handful of rows that lie far from all the other centres."""
    (masses, counts), k = labelled.sizes.T, len(labelled.sizes)
    is_few = (counts > 0) & (counts <= max(_HANDFUL, _HANDFUL_SHARE * counts.sum()))
    is_few &= masses <= _SHARE_OF_A_CLUSTER * masses.sum() / k
    if settings.trim or settings.solver != Settings.solver or not is_few.any() or not labelled.error:
        return None
    centers = model.mapped_centers
    squares = nearest_centers(centers[is_few], centers[~is_few & (counts > 0)]).squared_distances
    if not len(far := np.flatnonzero(is_few)[squares > _FAR**2 * labelled.error / masses.sum()]):
        return None
    # Twice their share, since others may have joined the large clusters.
    share, n_rows = float(f"{2 * masses[far].sum() / masses.sum():.1g}"), int(counts[far].sum())
    return (
        f"{len(far):,} of the {k:,} clusters went to only {n_rows:,} far row{'s' * (n_rows > 1)}. If "
        f"{'those are outliers' if n_rows > 1 else 'that is an outlier'}, give "
        f"--trim {np.format_float_positional(share)} (trim= in Python)."
    )
