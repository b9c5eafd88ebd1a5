"""What an encoding is fitted from: the moments of the observed cells, and the count of each level."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.moments import Moments
from pkm_dask.core.summary import Additive
from pkm_dask.engine.blocks import BadValueError, Block, refuse_worst_value
from pkm_dask.maps.columns import signed_log
from pkm_dask.maps.encoding import level_codes
from pkm_dask.maps.screen import Screen
from pkm_dask.readers import limits

_LONG_TAIL, _TAMED_SHARE = 5, 0.75


@dataclass(frozen=True)
class Observed:
    """For each column, over the cells that have a value: their mass, mean, and sums of w (x - mean)^p."""

    mass: Array
    mean: Array
    squares: Array
    cubes: Array
    fourths: Array

    @classmethod
    def of(cls, values: Array, weights: Array, *, with_tails: bool = True) -> "Observed":
        """values (n, C), with NaN for a gap; weights (n,). Without tails, the higher sums are 0."""
        found = np.zeros((len(fields(cls)), values.shape[1]))
        with np.errstate(over="ignore", invalid="ignore"):
            for place, cells in enumerate(np.ascontiguousarray(values.T, np.float64)):
                is_seen = ~np.isnan(cells)
                x, w = (cells, weights) if is_seen.all() else (cells[is_seen], weights[is_seen])
                if not (mass := w.sum()):
                    continue
                # Measuring from one of the cells keeps a constant's scatter at exactly zero.
                origin = x[w.argmax()]
                x = x - origin
                x -= (offset := w @ x / mass)
                squares = x * x
                tails = (w * squares) @ x if with_tails else 0, (w * squares) @ squares if with_tails else 0
                found[:, place] = mass, origin + offset, w @ squares, *tails
        return cls(*found)

    def __add__(self, other: "Observed") -> "Observed":
        mass = self.mass + other.mass
        with np.errstate(over="ignore", invalid="ignore"):
            mean = self.mean + (other.mean - self.mean) * (other.mass / np.where(mass > 0, mass, 1))
            return Observed(mass, mean, *(self._sums_about(mean) + other._sums_about(mean)))

    def _sums_about(self, origin: Array) -> Array:
        d = np.where(self.mass > 0, self.mean - origin, 0)
        return np.array([
            self.squares + self.mass * d**2,
            self.cubes + 3 * d * self.squares + self.mass * d**3,
            self.fourths + 4 * d * self.cubes + 6 * d**2 * self.squares + self.mass * d**4,
        ])  # fmt: skip

    @property
    def kurtosis(self) -> Array:
        """3 for a Gaussian, and 9 for an exponential. NaN for a constant."""
        with np.errstate(all="ignore"):
            return self.fourths / self.squares * (self.mass / self.squares)

    @property
    def moments(self) -> Moments:
        """As if each column had a mass of 1."""
        return Moments(1, 1, 1.0, self.mean, self.squares / np.where(self.mass > 0, self.mass, 1))


def has_long_tail(plain: Observed, logged: Observed) -> Array:
    """For each column: whether it has one, which the logarithm shortens."""
    return (plain.kurtosis > _LONG_TAIL) & (logged.kurtosis < _TAMED_SHARE * plain.kurtosis)


@dataclass(frozen=True)
class LevelCounts:
    name: str
    codes: Array
    counts: Array

    def __add__(self, other: "LevelCounts") -> "LevelCounts":
        codes, places = np.unique(np.concatenate([self.codes, other.codes]), return_inverse=True)
        counts = np.bincount(places, np.concatenate([self.counts, other.counts]))
        return LevelCounts(self.name, codes, counts)

    def __post_init__(self) -> None:
        if len(self.codes) > limits.LEVELS + 1:
            raise limits.too_many_levels(self.name)


@dataclass(frozen=True)
class Profile(Additive):
    """All but `levels` are of the numeric columns, in order."""

    n_rows: int
    n_gaps: Array
    plain: Observed
    logged: Observed | None
    levels: Array
    """Of `LevelCounts`, one for each category."""


@dataclass(frozen=True)
class GapsAsLevels:
    """An encoder that only keeps a category's gap from dropping its row."""

    is_coded: Array

    def __call__(self, rows: Array, is_sparse: bool) -> Array:
        rows = rows.astype(np.float64)
        rows[:, self.is_coded] = level_codes(rows[:, self.is_coded])
        return rows


def profile_of(
    block: Block,
    *,
    names: Sequence[str],
    is_coded: Array,
    logs: bool,
    with_tails: bool,
    screen: Screen | None,
) -> Profile:
    """Rows that a screen takes for wild count in no moment."""
    numbers = block.X[:, ~is_coded]
    weights = block.weights * screen.passes(block.X) if screen else block.weights
    plain = Observed.of(numbers, weights, with_tails=with_tails)
    if not (plain.squares < 1e290).all() or np.isinf(block.X).any():
        try:
            refuse_worst_value(replace(block, values=np.where(np.isnan(block.X), 0, block.X)))
        except BadValueError as error:
            # The sweeper would look for an earlier fault, and take a gap for one.
            raise error.explain(names) from None
    levels = np.empty(is_coded.sum(), object)
    for place, column in enumerate(np.flatnonzero(is_coded).tolist()):
        levels[place] = LevelCounts(names[column], *np.unique(block.X[:, column], return_counts=True))
    logged = Observed.of(signed_log(numbers), weights, with_tails=with_tails) if logs else None
    return Profile(len(numbers), np.isnan(numbers).sum(axis=0), plain, logged, levels)
