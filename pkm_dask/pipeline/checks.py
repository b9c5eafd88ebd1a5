"""The value of each check, and a sentence that says where it comes from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.moments import Moments
from pkm_dask.engine.executor import add_as_tree
from pkm_dask.pipeline.measuring import FeatureMoments, Measured
from pkm_dask.readers.columns import counted, listing

# A difference within so many standard errors is put down to chance, lest a small file raise the alarm.
_STANDARD_ERRORS = 4.5
# If the baseline would give so many rows another value, a feature that has only one is stuck.
_ROWS_THAT_WOULD_VARY = 12
# JSON has no infinity.
LARGEST = 1e9
# Of a feature's deviation, the least that counts as its deviation within clusters.
_LEAST_WITHIN = 1e-3
_FEATURES_NAMED = 3


@dataclass(frozen=True)
class Value:
    value: float
    file: str | None = None
    """The one that is most to blame."""
    detail: str = ""
    by_file: Mapping[str, float] = field(default_factory=dict)
    is_chance: bool = False
    """Whether so few rows could well give it without any change."""


def _ratio(new: Any, old: Any) -> Any:
    with np.errstate(all="ignore"):
        return np.minimum(np.where(new == old, 1, np.divide(new, old)), LARGEST)


def _worst(files: Mapping[str, Measured], value_of: Callable[[Measured], tuple[float, str]]) -> Value:
    """Of any one file, or of all together. So good files do not hide a bad one, nor do small ones a trend."""
    values = [
        Value(value, name, detail) for name, each in files.items() for value, detail in [value_of(each)]
    ]
    worst = max(values, key=lambda each: each.value)
    together, detail = value_of(add_as_tree(files.values()))
    by_file = {name: each.value for name, each in zip(files, values, strict=True)}
    return Value(
        max(together, worst.value), worst.file, detail if together > worst.value else worst.detail, by_file
    )


def error_ratio(
    files: Mapping[str, Measured], earlier: float, usual: Moments | None, n_earlier: int
) -> Value:
    """That of all the new rows, or of one file if that is higher by more than chance.

    `usual` are the baseline's errors. They tell what chance can do, since a few wild rows would make the new
    rows' own mean too uncertain to raise any alarm.
    """

    def certain(rows: Measured) -> float:
        chance = _STANDARD_ERRORS * rows.errors.deviations[0] / np.sqrt(rows.errors.n_weighted)
        return rows.error if rows.error - chance > earlier else 0.0

    together, errors = add_as_tree(files.values()), {name: certain(each) for name, each in files.items()}
    error = max(*errors.values(), together.error)
    worst = max(
        files, key=lambda name: (errors[name], files[name].errors.mass * (files[name].error - earlier))
    )
    variation = usual.deviations[0] / usual.mean[0] if usual and usual.mean[0] else 0.0
    noise = variation * np.sqrt(1 / together.errors.n_weighted + 1 / max(n_earlier, 1))
    return Value(
        float(_ratio(error, earlier)), worst,
        f"The new rows' mean squared distance is {error:.4g}, and that of the earlier rows {earlier:.4g}.",
        {name: float(_ratio(each, earlier)) for name, each in errors.items() if each},
        is_chance=bool(not any(errors.values()) and error <= earlier * (1 + _STANDARD_ERRORS * noise)),
    )  # fmt: skip


def _beyond_chance(difference: Array, new: Moments, old: Moments) -> Array:
    """The moments are of what was averaged. It is taken to vary no less than in the baseline."""
    noise = np.hypot(
        np.maximum(new.deviations, old.deviations) / np.sqrt(new.n_weighted),
        old.deviations / np.sqrt(old.n_weighted),
    )
    return np.abs(difference) > _STANDARD_ERRORS * noise


def _resolution(old: FeatureMoments) -> Array:
    """A difference below this is rounding."""
    return 1e-6 * old.values.deviations + 1e-13 * np.abs(old.values.mean) + 1e-150


def _within(old: FeatureMoments) -> Array:
    return np.maximum(
        old.residuals.deviations, np.maximum(_LEAST_WITHIN * old.values.deviations, _resolution(old))
    )


def _shifts(new: FeatureMoments, old: FeatureMoments) -> Array:
    """From the centres, in deviations within clusters; or of the mean, in deviations overall, if more.

    Where clusters tile a feature's range, shifted rows only find other centres.
    """
    shifts = []
    overall = np.maximum(old.values.deviations, _resolution(old))
    for ours, theirs, unit in (
        (new.residuals, old.residuals, _within(old)),
        (new.values, old.values, overall),
    ):
        difference = ours.mean - theirs.mean
        shifts.append(
            np.clip(difference / unit, -LARGEST, LARGEST) * _beyond_chance(difference, ours, theirs)
        )
    return np.where(np.abs(shifts[0]) >= np.abs(shifts[1]), *shifts)


def _spreads(new: FeatureMoments, old: FeatureMoments) -> Array:
    """Each feature's standard deviation, as a multiple of the baseline's."""
    ours, theirs = (np.maximum(each.values.deviations, _resolution(old)) for each in (new, old))
    # At least this share of the baseline's rows differ from any one value (Paley and Zygmund).
    varying = 1 / (1 + np.square(old.squares.deviations / theirs**2))
    is_stuck = (ours < _LEAST_WITHIN * theirs) & (varying * new.values.n_weighted > _ROWS_THAT_WOULD_VARY)
    is_sure = _beyond_chance(ours**2 - theirs**2, new.squares, old.squares)
    return np.select([is_stuck, is_sure], [0.5 / LARGEST, _ratio(ours, theirs)], 1)


def _largest(sizes: Array) -> list[int]:
    return [
        at
        for at in np.argsort(-sizes, kind="stable")[:_FEATURES_NAMED].tolist()
        if sizes[at] > sizes.max() / 4
    ]


def _spread_in_words(name: str, ratio: float) -> str:
    return (
        f"{name} has stopped varying" if ratio < _LEAST_WITHIN else f"{name} has {ratio:.3g} times its spread"
    )


@dataclass(frozen=True)
class Baseline:
    """Rows of an accepted night, and new files, all as that night's model measures them."""

    rows: Measured
    names: Sequence[str]
    files: Mapping[str, Measured]
    is_mapped: bool
    """Whether the features are those in which errors are measured, so that their squares compare."""

    def _features(self, rows: Measured) -> tuple[FeatureMoments, FeatureMoments]:
        assert rows.features is not None
        assert self.rows.features is not None
        return rows.features, self.rows.features

    @property
    def has_features(self) -> bool:
        return all(each.features for each in (self.rows, *self.files.values()))

    def feature_shift(self) -> Value:
        def value_of(rows: Measured) -> tuple[float, str]:
            sizes = np.abs(shifts := _shifts(*self._features(rows)))
            moved = listing(f"{self.names[at]} by {shifts[at]:+.3g}" for at in _largest(sizes))
            return float(sizes.max()), f"Moved most, in deviations: {moved}." * bool(moved)

        return _worst(self.files, value_of)

    def feature_spread(self) -> Value:
        def value_of(rows: Measured) -> tuple[float, str]:
            factors = np.maximum(ratios := _spreads(*self._features(rows)), 1 / ratios)
            changed = listing(
                _spread_in_words(self.names[at], ratios[at]) for at in _largest(np.log(factors))
            )
            return float(min(factors.max(), LARGEST)), f"Against the baseline, {changed}." * bool(changed)

        return _worst(self.files, value_of)

    def share_change(self) -> Value:
        before = self.rows.masses / self.rows.masses.sum()

        def value_of(rows: Measured) -> tuple[float, str]:
            after = rows.masses / rows.masses.sum()
            sizes = (rows.errors.n_weighted, self.rows.errors.n_weighted)
            variance = np.maximum(before * (1 - before), after * (1 - after)) * (1 / sizes[0] + 1 / sizes[1])
            changes = np.abs(after - before)
            changes[changes <= _STANDARD_ERRORS * np.sqrt(variance)] = 0
            at = int(changes.argmax())
            text = f"The baseline's cluster {at} went from {before[at]:.1%} to {after[at]:.1%} of the rows."
            return float(changes[at]), text

        return _worst(self.files, value_of)

    def moved_most(self, file: str | None) -> str:
        """The features that add most to the error of that file."""
        if file is None or not (self.has_features and file in self.files):
            return ""
        new, old = self._features(self.files[file])
        shifts, unit = new.residuals.mean - old.residuals.mean, _within(old)
        growth = _ratio(np.hypot(new.residuals.deviations, shifts), unit)
        moved = _largest(np.maximum(growth**2 - 1, 0) * (np.square(unit) if self.is_mapped else 1))
        told = listing(f"{self.names[at]} lies {growth[at]:.3g} times as far" for at in moved)
        return f" Against the baseline, and measured from the centres, {told}." * bool(told)


def dropped(files: Mapping[str, Measured]) -> Value:
    def value_of(rows: Measured) -> tuple[float, str]:
        lost = rows.n_rows - rows.errors.n_rows
        return lost / rows.n_rows, f"Of {counted(rows.n_rows, 'row')}, {lost:,} got no label."

    return _worst(files, value_of)


def center_move(drift: Mapping[str, Any]) -> Value:
    """A cluster of equal rows has no spread, so any real move of it counts as one whole spread."""
    shifts = np.array(drift["center_shift"])
    moves = np.array(drift["relative_shift"], float)
    moves = np.where(np.isnan(moves), shifts > 1e-9 * max(shifts.max(), 1), np.minimum(moves, LARGEST))
    at = int(moves.argmax())
    return Value(float(moves[at]), None, f"Centre {at} moved by {moves[at]:.3g} of its cluster's spread.")
